"""The settings that say where the members are and how their files are to be read."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ByteSize, Field, model_validator

from pda.errors import InputError, suggest
from pda.files.paths import matching_files
from pda.settings import Count, Location, Names, NonNegative, Number, Settings, Whole, as_list

Locations = Annotated[list[Location], BeforeValidator(as_list)]
Named = str | dict[str, str]

_BY_VARIABLE = ("lon", "lat", "x", "y", "depth", "thickness", "mask", "wet_levels", "land")


def _with_unit(size: Any) -> Any:
    if not isinstance(size, ByteSize) and not str(size).strip()[-1:].isalpha():
        raise ValueError(f'needs a unit, as in "500 MB" or "2 GB", not {size!r}')
    return size


class MemberSettings(Settings):
    """Members in netCDF files. A key that describes variables takes one value, or a table by variable."""

    files: Locations | None = None
    """A pattern or a list of them; one member a file, in natural order. Where the variables are in
    different files, list the patterns of all."""
    member_dim: str | None = None
    """The dimension along which a file holds several members."""
    members: Count | None = None
    """How many members to use; of those in files, the first."""
    variables: Names | None = None
    """The variables that make up the state. One without coordinates, such as a scalar, is a parameter."""
    select: dict[str, Whole] = Field(default_factory=dict)
    """The index to take along other dimensions, as in `{ time = -1 }` for the last record."""
    grid: Locations = Field(default_factory=list)
    """Further files in which to look for coordinates, depths and masks."""
    lon: Named | None = None
    """The variable with the longitudes, where they are not found by themselves."""
    lat: Named | None = None
    """The variable with the latitudes."""
    x: Named | None = None
    """The variable with the first coordinate on a plane or a line."""
    y: Named | None = None
    """The variable with the second coordinate on a plane."""
    periods: Annotated[list[NonNegative], BeforeValidator(as_list)] = Field(default_factory=list)
    """The lengths after which x and y repeat; 0 for one that does not. Longitude needs none."""
    triangles: str | None = None
    """The variable with the three nodes of each cell of an unstructured mesh."""
    depth: Named | None = None
    """The variable with the depths of the levels, which may vary by column."""
    thickness: Named | None = None
    """The variable with the thicknesses of the layers, top first, from which depths are summed."""
    mask: Names | dict[str, Names] | None = None
    """A variable that is zero on land (or, written `"not NAME"`, zero in the water); or `"common"`, to
    analyze only the points that every member has; or a list of these."""
    wet_levels: Named | None = None
    """The variable with the number of wet levels in each column, as in `"mbathy"` or `"nlevels - 1"`."""
    land: Number | dict[str, Number] | None = None
    """A value that marks land, besides fill and NaN."""
    memory: Annotated[ByteSize, Field(ge=1000), BeforeValidator(_with_unit)] = ByteSize(500_000_000)
    """How much of the ensemble a rank may hold at once in `pda analyze`, as in `"2 GB"`. A larger one
    is analyzed slab by slab."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        names = self.variables or []
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"variables names {repeated[0]} twice")
        if (self.lon is None) != (self.lat is None):
            raise ValueError("lon and lat go together; give both")
        if self.y is not None and self.x is None:
            raise ValueError("y needs x")
        if self.lon is not None and self.x is not None:
            raise ValueError("give lon and lat, or x and y, not both")
        if self.member_dim in self.select:
            raise ValueError(f"select cannot fix {self.member_dim}, which is the member_dim")
        for key in _BY_VARIABLE:
            for name in table if isinstance(table := getattr(self, key), dict) and names else ():
                if name not in names:
                    raise ValueError(f"{key} names {name}, which is not in variables; {suggest(name, names)}")
        return self

    def of(self, key: str, variable: str) -> Any:
        """What a key says about one variable, or None."""
        value = getattr(self, key)
        return value.get(variable) if isinstance(value, dict) else value

    def find_files(self) -> list[Path]:
        if not self.files:
            raise InputError('[ensemble] files is missing; give a pattern such as "ens/member_*.nc"')
        paths: dict[Path, Path] = {}
        for pattern in self.files:
            if not (found := matching_files(pattern)):
                raise InputError(f"[ensemble] files: no file matches {pattern}")
            for path in found:
                if paths.setdefault(path.parent.resolve() / path.name, path) is not path:
                    raise InputError(f"[ensemble] files names {path} twice")
        return list(paths.values())
