"""The settings of a local analysis."""

from typing import Literal, Self

from pydantic import model_validator

from pda.settings import Positive, Settings


class Localization(Settings):
    """Which observations a column sees, and how much."""

    radius: Positive | None = None
    """Observations beyond this distance have no weight: km on the sphere, else the coordinates' unit.
    Leave it out for a global analysis."""
    taper: Literal["gaspari-cohn", "gaspari-cohn-squared", "uniform"] = "gaspari-cohn"
    """How the weight, which multiplies the inverse error variance, falls with distance. The square is
    EnKF-C's weight, since that tapers the anomalies: with it, `radius` is its `LOCRAD`."""
    vertical_radius: Positive | None = None
    """Observations more than this many metres above or below a value have no weight for it; the same taper
    multiplies the horizontal one. It does not limit a value or an observation that has no depth."""
    weight_spacing: Positive | None = None
    """Solve the local analysis only at points this far apart, in the unit of `radius`, and interpolate the
    weights between them: faster, but not exact. Three grid spacings solve at every third column."""

    @model_validator(mode="after")
    def _refinements_need_a_radius(self) -> Self:
        for name in ("vertical_radius", "weight_spacing"):
            if getattr(self, name) is not None and self.radius is None:
                raise ValueError(f"{name} needs a radius: it refines a local analysis")
        if self.weight_spacing and self.radius and self.weight_spacing > self.radius / 2:
            raise ValueError(
                f"weight_spacing must be at most half the radius, {self.radius / 2:g}, "
                f"not {self.weight_spacing:g}"
            )
        return self

    def horizontal(self) -> "Localization":
        """The exact taper of horizontal distance alone."""
        return Localization(radius=self.radius, taper=self.taper)
