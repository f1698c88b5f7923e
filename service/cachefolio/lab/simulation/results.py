"""What one policy did at one capacity."""

from dataclasses import dataclass, field

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.objective import Tally


@dataclass
class Course:
    """A run, seen at evenly spaced moments."""

    missed: Tally = field(default_factory=Tally)
    steps: list[int] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    """What is being minimised, summed up to each of `steps`."""
    weights: list[list[float]] = field(default_factory=list)
    """At each of `steps`, the weight of each predictor. Empty for a policy that runs alone."""
    steps_asleep: dict[str, int] = field(default_factory=dict)
    """For each predictor that may sleep."""


@dataclass(frozen=True)
class Result:
    policy: str
    capacity: Capacity
    course: Course
    cpu_seconds: float

    @property
    def misses(self) -> int:
        return self.course.missed.count

    @property
    def missed_bytes(self) -> int:
        return self.course.missed.bytes

    @property
    def miss_cost(self) -> float:
        return self.course.missed.cost

    @property
    def loss(self) -> float:
        """The total of whichever of the three was being minimised."""
        return self.course.losses[-1]
