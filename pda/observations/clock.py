"""When the cycles of a run happen."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """Cycle k, counted from 1, takes the observations with (k - 1) * length < time <= k * length.

    With a `start` date, times are seconds since that date in `calendar`. Without one they are bare numbers
    in the model's own unit, counted from the start of the run.
    """

    count: int
    length: float
    start: str | None = None
    """As in `2020-01-31 12:00:00`."""
    calendar: str = "standard"

    @property
    def units(self) -> str | None:
        """The CF units of times; None without a start date."""
        return None if self.start is None else f"seconds since {self.start}"
