"""The sum of a variable along a dimension, such as the concentration of sea ice over its categories."""

import re
from dataclasses import dataclass

import numpy as np

from pda.errors import suggest
from pda.grids.space import Space, Variable
from pda.observations.operators.rule import Rule, Sides
from pda.observations.operators.sampler import Sampler, has_dimension, level_sizes
from pda.observations.operators.terms import Terms

_CATEGORIES = re.compile(r"(?i)(?<!lo)cat|class|species|^(nc|ct|jpl|n?itd|n?fsd|n?bins?|n?types?)$")
_VERTICAL = re.compile(r"(?i)dep|lev|lay|sig|height|pres|vert|alt|rho|^(n_?)?[zk]|[zk]\d*$|^(s|n|s_w|nr|nl)$")
_OF_ICE = re.compile(r"(?i)aicen?|a_i|part_size|siconc|siitdconc")


@dataclass(frozen=True)
class CategorySum(Rule):
    over: str

    @classmethod
    def choose(cls, sides: Sides) -> Rule | None:
        if (over := sides.settings.sum_over) is None:
            refuse_one_category(sides, sides.variable)
            return None
        if not has_dimension(sides.variable, over):
            dims = level_sizes(sides.variable)
            others = suggest(over, dims) if dims else "it has one value at each place"
            raise sides.refusal(f"sum_over: {sides.variable.name} has no dimension {over}; {others}")
        require_positions(sides)
        return cls(over)

    @property
    def words(self) -> str:
        return f"the sum over {self.over}"

    def samples(self, sampler: Sampler, name: str) -> list[Terms]:
        return [sampler.take(name, over=self.over)]


def levels_left(variable: Variable, over: str | None) -> int:
    """How many levels a variable has once it is summed."""
    sizes = level_sizes(variable)
    return variable.levels // sizes.get(over, sizes.get("", 1)) if over else variable.levels


def require_positions(sides: Sides) -> None:
    if sides.by != "depth":
        raise sides.refusal(f"sum_over cannot be used with observations that name a {sides.by} of the state")


def refuse_one_category(sides: Sides, variable: Variable) -> None:
    """Without a sum, an observation would see only the first of a variable's categories. Collective."""
    if sides.by != "depth" or variable.levels == 1:
        return
    sizes = {dim: size for dim, size in level_sizes(variable).items() if size > 1}
    placed = _has_depths(sides.space, variable)
    unknown = [dim for dim in sizes if not _VERTICAL.search(dim) and (len(sizes) > 1 or not placed)]
    of_ice = "sea_ice_area_fraction" in (sides.observed, variable.standard_name)
    categories = [dim for dim in sizes if _CATEGORIES.search(dim)]
    if of_ice or _OF_ICE.fullmatch(variable.name):
        categories = categories or list(sizes)
    for dim in categories:
        raise sides.refusal(
            f"{variable.name} has {sizes[dim]} categories{f' along {dim}' * bool(dim)}, and only the first "
            f'would be observed; set sum_over = "{dim or "categories"}" to observe their sum, or give each '
            'observation its category, counted from 1, as a depth with vertical = "level"'
        )
    for dim in filter(None, unknown):
        sides.assume(
            f"{dim} is assumed to count the levels of {variable.name} from the top, and only the first is "
            f'observed; if it counts categories, set sum_over = "{dim}"'
        )


def _has_depths(space: Space, variable: Variable) -> bool:
    block = space.block_of(variable.name)
    own = block.depths is not None and np.isfinite(block.depths[block.rows_of(variable.name)]).any()
    return space.comm.any(variable.depths is not None or own)
