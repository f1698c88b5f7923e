"""The time by which prompts age."""

from typing import Final, final

from mypy_extensions import mypyc_attr

MEMORY: Final = 500
"""How many prompts the mean pause looks back on."""
LONGEST_PAUSE: Final = 30.0
"""In mean pauses. An idle night says nothing about which prompt will be continued."""
SHORTEST_TICK: Final = 0.1


@final
@mypyc_attr(serializable=True)
class Clock:
    """Counts in units of the mean pause between two prompts.

    People and tools set the gaps within a conversation, so seconds predict better than a count of
    prompts. In this unit any scale of seconds will do, and with no times it is that count.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self.time = 0.0
        self._prompts = 0
        self._mean_pause = 0.0

    @property
    def pause(self) -> float:
        """The unit, in seconds."""
        return self._mean_pause or 1.0

    def advance_to(self, time: float) -> None:
        """A prompt arrives at `time` seconds, which may stand still or step back."""
        pause = time - self.time if time > self.time else 0.0
        self.time = time
        if self._prompts:
            # The millisecond lets the mean recover after the time has long stood still.
            longest = LONGEST_PAUSE * self._mean_pause + 0.001 if self._mean_pause else 3600.0
            pause = min(pause, longest)
            self._mean_pause += (pause - self._mean_pause) / self._prompts
        self._prompts = min(self._prompts + 1, MEMORY)
        pauses = pause / self._mean_pause if self._mean_pause else 1.0
        self.now += SHORTEST_TICK + (1 - SHORTEST_TICK) * pauses
