"""Waiting longer after each failure in a row."""

from typing import Generic, TypeVar

Wait = TypeVar("Wait", int, float)


class Backoff(Generic[Wait]):
    """Waits that double from `first` up to `longest`, in seconds, steps or any other unit."""

    def __init__(self, first: Wait, longest: Wait) -> None:
        self.first: Wait = first
        self.longest: Wait = longest
        self.wait: Wait = 0
        """The latest one, or 0 while nothing has failed."""

    def lengthen(self) -> Wait:
        self.wait = min(max(self.first, 2 * self.wait), self.longest)
        return self.wait

    def reset(self) -> None:
        self.wait = 0

    def forgive(self, worked_for: float) -> None:
        """What has worked for longer than the longest wait starts again from the first."""
        if worked_for > self.longest:
            self.reset()
