"""The keys of `[model] name = "ocean"`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pda.settings import NonNegative, Number, Positive, Settings, Whole, as_list

Points = Annotated[Whole, Field(ge=4)]
Layers = Annotated[list[Positive], BeforeValidator(as_list), Field(min_length=1)]
Latitude = Annotated[Number, Field(ge=-85, le=85)]
Polygon = Annotated[list[tuple[Number, Number]], Field(min_length=3)]


class OceanSettings(Settings):
    """`[model] name = "ocean"`. The defaults are the demonstration basin. Units are SI unless stated."""

    nx: Points = 62
    """The cells from west to east."""
    ny: Points = 80
    """The cells from south to north."""
    size: tuple[Positive, Positive] = (1240.0, 1600.0)
    """The width and the length of a beta plane, in km."""
    latitude: Latitude = 35.0
    """The latitude of the middle of a beta plane, which sets the Coriolis parameter and its slope."""
    lon: tuple[Number, Number] | None = None
    """The first and the last longitude. With `lat`, it puts the basin on the sphere."""
    lat: tuple[Latitude, Latitude] | None = None
    """The first and the last latitude."""
    stretch: Annotated[Number, Field(ge=1, le=20)] = 1.0
    """The spacing of the rows at the southern and northern walls over that in the middle."""
    periodic: bool = False
    """Join the eastern edge to the western one, to make a channel."""
    land: list[Polygon] = Field(default_factory=list)
    """Polygons of [x, y] in km or of [lon, lat]. A cell whose center is inside one is land."""

    thickness: Layers = [500.0, 1000.0]  # noqa: RUF012
    """Each layer's thickness at rest, from the top. An abyss at rest lies under the last."""
    reduced_gravity: Layers = [0.01, 0.01]  # noqa: RUF012
    """Gravity times the relative jump in density, at the base of each layer."""
    min_thickness: Positive = 1.0
    """No layer gets thinner than this."""
    temperature: Annotated[list[Number], BeforeValidator(as_list)] | None = None
    """Adds the passive tracer `temp`: each layer's temperature at the equator, in degrees Celsius. It is
    restored toward this times the squared cosine of latitude."""
    restoring_days: Positive = 180.0
    """The time scale on which temperature is restored."""

    wind: Literal["double-gyre", "trades"] = "double-gyre"
    """The pattern of the zonal wind: westerlies between easterlies, or two trade winds and their doldrums."""
    wind_stress: Number = 0.07
    """The strength of the wind, in N/m2."""
    seasonal: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """The amplitude of the wind's yearly cycle, as a share of its strength."""
    mixed_depth: Positive = 50.0
    """The wind acts evenly on the water above this depth."""

    viscosity: NonNegative = 0.0
    """Laplacian viscosity, in m2/s."""
    biharmonic_viscosity: NonNegative = 6e10
    """In m4/s."""
    leith: NonNegative = 0.05
    """Raises the biharmonic viscosity to leith dx^5 |Laplacian of the velocity| where the flow is rough, as
    at the edge of a layer that has run dry, up to what the time step allows."""
    diffusivity: NonNegative = 0.0
    """Laplacian diffusivity of thickness, in m2/s."""
    biharmonic_diffusivity: NonNegative = 2e10
    """Of thickness, in m4/s."""
    diapycnal_diffusivity: NonNegative = 0.0
    """In m2/s. It moves water across the interfaces, toward layers that have been drawn thin."""
    slip: Annotated[Number, Field(ge=0, le=1)] = 0.9
    """1 for free slip along the coasts, 0 for no slip, or anything between."""
    interface_drag: NonNegative = 0.0
    """The stress between two layers over density and their difference in velocity, in m/s."""
    bottom_drag: NonNegative = 1e-4
    """The same between the last layer and the abyss."""

    time_step: Positive = 3600.0
    """A step beyond the stability limit is refused."""
    precision: Literal["double", "single"] = "double"
    """Of the states and the arithmetic. Single precision takes half the memory and about half the time."""
    spin_up_years: NonNegative = 6.0
    """The time from rest to a typical state, in years of 360 days."""
    snapshot_days: Positive = 40.0
    """The time between the states of a free run that make the first members, or a basis."""

    @model_validator(mode="after")
    def _check_basin(self) -> Self:
        if (self.lon is None) != (self.lat is None):
            raise ValueError("lon and lat go together: give both for the sphere, or neither for a beta plane")
        for key, ends in (("lon", self.lon), ("lat", self.lat)):
            if ends and not 0 < ends[1] - ends[0] < 360:
                hint = "; write 70 W as 290" if key == "lon" else ""
                raise ValueError(f"{key} = {list(ends)} must rise, by less than 360 degrees{hint}")
        for key in ("size", "latitude"):
            if self.lon and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} is for a beta plane, but lon and lat choose the sphere: remove one")
        return self

    @model_validator(mode="after")
    def _check_layers(self) -> Self:
        for key in ("reduced_gravity", "temperature"):
            values = getattr(self, key)
            if values is not None and len(values) != len(self.thickness):
                raise ValueError(
                    f"{key} needs a number for each of the {len(self.thickness)} layers of thickness, "
                    f"not {len(values)}"
                )
        if self.min_thickness >= min(self.thickness):
            raise ValueError(
                f"min_thickness = {self.min_thickness:g} must be less than the thinnest layer at rest, "
                f"{min(self.thickness):g} m"
            )
        return self
