"""The views as a snapshot stores them."""

from msgspec import Struct


class GroupState(Struct, array_like=True):
    mask: int
    queue: list[str]
    """The keys that may be evicted, oldest first."""
    others: list[str]


class ViewsState(Struct):
    predictors: int
    current: int
    assumed: list[list[str]]
    sizes: dict[str, int] = {}
    """The sizes that were reported to the predictors, where they are not 1."""
    costs: dict[str, float] = {}
    """Those of the resident keys, where they are not 1."""
    groups: list[GroupState] = []
    weights: list[float] = []
    protected: int = 0
    just_dropped: list[str] = []

    @classmethod
    def empty(cls, predictors: int) -> "ViewsState":
        return cls(predictors, (1 << predictors) - 1, [[] for _ in range(predictors)])
