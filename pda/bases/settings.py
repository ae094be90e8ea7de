"""The `[basis]` section."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from pda.limits import MOST_TILES
from pda.settings import Count, Fraction, Location, Natural, Positive, Settings, as_list


class BasisSettings(Settings):
    """A basis of EOFs: global, local or mixed. With no keys it is all the global EOFs."""

    global_: Natural | None = Field(None, alias="global")
    """The number of global EOFs. By default all of them, or none if `local` is given."""
    explained: Fraction | None = None
    """In place of `global`: the fewest global EOFs that hold this share of the variance."""
    local: Natural | None = None
    """The number of EOFs in each tile, of what the global ones leave; 0 for none."""
    tiles: Annotated[list[Count], BeforeValidator(as_list), Field(min_length=1)] | None = None
    """The number of overlapping tiles along x and y."""
    shape: Literal["hat", "cosine"] = "hat"
    """How a tile falls to zero at its neighbors' centers: linearly, or as a squared cosine, with no kink."""
    functions: Location | None = None
    """In place of `tiles`: a netCDF file with a variable (function, *grid) of functions that sum to one."""
    scale: Literal["variance", "none"] | dict[str, Positive] = "variance"
    """What makes several variables comparable: `"variance"` gives each the same total variance, `"none"`
    leaves them in their units, and a table gives a typical size by which each is divided."""
    area_weights: bool = False
    """Weight each column by its area."""
    file: Location | None = None
    """A basis that `pda eof` built earlier. `global`, `explained` and `local` then keep its leading modes."""

    files: Annotated[list[Location], BeforeValidator(as_list), Field(min_length=1)] | None = None
    """The snapshots, where they are not the members: a pattern or a list of them, for files that the other
    keys of `[ensemble]` describe too."""
    member_dim: str | None = None
    """The dimension along which one of those files holds several snapshots."""

    @property
    def keeps_all(self) -> bool:
        """Whether the covariance of the basis is simply that of the snapshots."""
        return self.file is None and self.global_ is None and self.explained is None and not self.local

    @field_validator("scale", mode="before")
    @classmethod
    def _check_scale(cls, value: Any) -> Any:
        if isinstance(value, dict):
            if all(isinstance(size, int | float) and size > 0 for size in value.values()):
                return value
        elif value in ("variance", "none"):
            return value
        raise ValueError(
            f'must be "variance", "none" or a table of positive sizes by variable, not {value!r}'
        )

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        if self.global_ is not None and self.explained is not None:
            raise ValueError("global and explained both set the number of global EOFs; keep one")
        if self.file is not None and self.files is not None:
            raise ValueError(
                "file is a finished basis, and files are snapshots from which to build one; keep one"
            )
        if self.member_dim is not None and self.files is None:
            raise ValueError("member_dim is for [basis] files; that of the members belongs in [ensemble]")
        if self.tiles is not None and self.functions is not None:
            raise ValueError("tiles and functions both set the tiles; keep one")
        if (tiles := math.prod(self.tiles or ())) > MOST_TILES:
            raise ValueError(f"tiles makes {tiles:,} of them, but the limit is {MOST_TILES:,}")
        if self.shape != "hat" and self.tiles is None:
            raise ValueError("shape needs tiles, since it says how they fall to zero")
        if self.global_ == 0 and (self.local == 0 or (self.local is None and self.file is None)):
            raise ValueError("global = 0 with no local EOFs leaves no modes")
        if self.local is None and self.file is None and (self.tiles or self.functions):
            raise ValueError("local is missing: the number of EOFs in each tile, or 0 for none")
        return self
