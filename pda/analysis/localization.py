"""The settings of a local analysis."""

from typing import Literal

from pda.settings import Positive, Settings


class Localization(Settings):
    """Which observations a column sees, and how much."""

    radius: Positive | None = None
    """Observations beyond this distance have no weight: km on the sphere, else the coordinates' unit.
    Leave it out for a global analysis."""
    taper: Literal["gaspari-cohn", "uniform"] = "gaspari-cohn"
    """How the weight, which multiplies the inverse error variance, falls with distance."""
