"""Eastward, northward and radial components of a current, or of any horizontal vector, on any grid.

Each component of the state is interpolated on its own grid, and each of its values is first projected on the
direction that is observed. So a cell may lie across a pole, or across a fold where the axes turn round.
"""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from pda.arrays import Array
from pda.grids.curvilinear import CurvilinearGrid
from pda.grids.directions import axis_directions, carried, is_mirrored, is_turned
from pda.grids.space import Space, Variable
from pda.grids.unstructured import UnstructuredGrid
from pda.observations.operators.rule import Rule, Sides
from pda.observations.operators.sampler import Sampler
from pda.observations.operators.terms import Terms
from pda.observations.units import scale

_DIRECTION = re.compile(r"(?:^|(?<=_))(eastward|northward|x|y|radial)_")
_VECTOR = re.compile(r"velocity|wind|stress|transport|displacement")
_PART = re.compile(r"geostrophic|barotropic|baroclinic|stokes|ekman|bolus|due_to_\w+|assuming_no_tide")
_AXES = {"eastward": 0, "northward": 1, "x": 0, "y": 1}
_OTHER = {"eastward": "northward", "northward": "eastward", "x": "y", "y": "x"}
_POLAR = 70.0
"""Poleward of this latitude, east differs too much between the corners of a cell to be taken as one."""
_NOTHING = 1e-6
_SLIGHT = 0.01
"""The sine of an angle that does not matter."""


def direction_of(standard_name: str) -> str | None:
    found = _DIRECTION.search(standard_name)
    return found[1] if found and _VECTOR.search(standard_name) else None


@dataclass(frozen=True)
class Component:
    variable: Variable
    direction: str
    factor: float = 1.0
    """To the units of the observations."""

    def projections(
        self, observed: str, polar: bool, positions: Array, bearings: Array, columns: Array
    ) -> Array:
        """The cosine between this component at each of some columns and an observation near it."""
        grid = self.variable.grid
        distinct, places = np.unique(columns, return_inverse=True)

        def pointing(direction: str) -> Array:
            if direction in ("x", "y"):
                return axis_directions(grid, distinct, _AXES[direction])[places]
            return np.tile(np.eye(2)[_AXES[direction]], (columns.size, 1))

        own = pointing(self.direction)
        if observed == "radial":
            seen = np.stack([np.sin(np.radians(bearings)), np.cos(np.radians(bearings))], axis=1)
        else:
            seen = pointing(observed)
        if polar and observed not in ("x", "y"):
            near = np.flatnonzero(np.abs(positions[:, 1]) > _POLAR)
            own[near] = carried(own[near], grid.positions(columns[near]), positions[near])
        cosines = np.einsum("pa,pa->p", own, seen)
        return np.where(np.abs(cosines) < _NOTHING, 0.0, cosines)


@dataclass(frozen=True)
class Current(Rule):
    observed: str
    own: Component
    other: Component | None
    polar: bool
    """Whether the grid may have cells that a pole distorts."""

    @classmethod
    def choose(cls, sides: Sides) -> Rule | None:
        variable, (own, other) = sides.variable, _components(sides.variable, sides.space)
        observed = direction_of(sides.observed)
        if not sides.observed and sides.space.comm.any(np.isfinite(sides.usable("bearing")).any()):
            observed = "radial"
        if sides.by == "element" or not (observed or own) or (sides.observed and not observed):
            return None
        if observed == "radial":
            _require_bearings(sides, other)
        if not (observed and own):
            _mention_assumption(sides, observed, own)
            return None
        _mention_part(sides)
        grid = variable.grid
        loose = isinstance(grid, UnstructuredGrid) and not isinstance(grid, CurvilinearGrid)
        turned = is_turned(grid)
        polar = grid.metric.spherical and (turned or loose or observed == "radial")
        if observed == own.direction and (observed in ("x", "y") or not (polar and other)):
            return Rule()
        if loose and (observed in ("x", "y")) != (own.direction in ("x", "y")):
            sides.assume(f"the mesh of {variable.name} has no axes, so x is assumed to be east, and y north")
        if turned and is_mirrored(grid) and (observed in ("x", "y")) != (own.direction in ("x", "y")):
            sides.assume(
                f"the components of {variable.name} are assumed to point where its indices rise, though that "
                "puts y to the right of x; if its files were flipped or transposed, they point elsewhere"
            )
        if not turned and _AXES.get(observed) == _AXES[own.direction] and not (polar and other):
            return Rule()
        rule = cls(observed, own, other, polar)
        if other is None:
            rule._require_one_to_do(sides)
        return rule

    def _require_one_to_do(self, sides: Sides) -> None:
        name, positions = self.own.variable.name, sides.usable("position")
        rows, columns = _corners(self.own.variable, positions)
        cosines = self.own.projections(self.observed, self.polar, positions[rows], rows * np.nan, columns)
        if sides.space.comm.any((1 - cosines**2 > _SLIGHT**2).any()):
            raise sides.refusal(
                f"it observes the {self.observed} component, and {name} is the {self.own.direction} one, "
                "which points another way there; correct variable, or have both components in [ensemble] "
                'variables, and if they have no standard names, pair them as in vectors = [["u", "v"]]'
            )

    @property
    def words(self) -> str:
        parts = " and ".join(
            f"{each.variable.name} ({each.direction})" for each in (self.own, self.other) if each
        )
        return f"the {self.observed} component, from {parts}"

    def samples(self, sampler: Sampler, name: str) -> list[Terms]:
        """The other component is needed only where the observed variable does not point the right way."""
        positions, bearings = sampler.column("position"), sampler.column("bearing")
        askew = np.zeros(len(positions), bool)

        def factors(component: Component, rows: Array, columns: Array) -> Array:
            cosines = component.projections(
                self.observed, self.polar, positions[rows], bearings[rows], columns
            )
            if component is self.own:
                askew[rows[1 - cosines**2 > _NOTHING**2]] = True
            return cosines * component.factor

        terms = sampler.take(name).reweighted(sampler.space, name, partial(factors, self.own))
        if self.other is not None:
            name = self.other.variable.name
            other = sampler.take(name, needed=askew).reweighted(
                sampler.space, name, partial(factors, self.other)
            )
            terms = terms + other.scaled(askew * 1.0)
        return [terms]


def _components(variable: Variable, space: Space) -> tuple[Component | None, Component | None]:
    """The variable as a component, and the one that completes the vector, as far as they are known."""
    if variable.vector:
        axis = variable.vector.index(variable.name)
        direction, partner = "xy"[axis], space.variables.get(variable.vector[1 - axis])
    elif (direction := direction_of(variable.standard_name) or "") in _OTHER:
        wanted = _unplaced(_DIRECTION.sub(f"{_OTHER[direction]}_", variable.standard_name, count=1))
        found = [
            each
            for each in space.variables.values()
            if _unplaced(each.standard_name) == wanted and each.levels == variable.levels
        ]
        partner = max(found, key=lambda each: _likeness(each.name, variable.name), default=None)
    else:
        return None, None
    if partner is None:
        return Component(variable, direction), None
    factor = scale(partner.units, variable.units) or 1.0
    return Component(variable, direction), Component(partner, _OTHER[direction], factor)


def _unplaced(standard_name: str) -> str:
    return re.sub(r"_at_\w+_location$", "", standard_name)


def _likeness(first: str, second: str) -> int:
    """So that `un` goes with `vn` rather than `vb`."""
    return sum(a == b for a, b in zip(first, second, strict=False)) - abs(len(first) - len(second))


def _corners(variable: Variable, positions: Array) -> tuple[Array, Array]:
    """For each column that an observation reads: the observation's number, and the column."""
    if not variable.grid.located:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    columns, weights = variable.grid.stencil(positions)
    return np.nonzero(weights)[0], columns[weights != 0].astype(np.int64)


def _require_bearings(sides: Sides, other: Component | None) -> None:
    if other is None:
        raise sides.refusal(
            f"radial currents need both components, and {sides.variable.name} is not known as one of a pair; "
            'have both in [ensemble] variables, and pair them as in vectors = [["u", "v"]]'
        )
    if sides.space.comm.any(np.isnan(sides.usable("bearing")).any()):
        raise sides.refusal(
            'radial currents need their directions; name them in the file with names = { bearing = "..." }'
        )


def _mention_part(sides: Sides) -> None:
    variable = sides.variable
    if set(_PART.findall(sides.observed)) != set(_PART.findall(variable.standard_name)):
        sides.assume(
            f"it holds {sides.observed}, and {variable.name} is assumed to hold the same part of the "
            f"flow, though it is {variable.standard_name or 'not named so'}"
        )


def _mention_assumption(sides: Sides, observed: str | None, own: Component | None) -> None:
    """It matters where the grid is turned."""
    variable, stated = sides.variable, observed or (own.direction if own else "")
    if not is_turned(variable.grid):
        return
    along = axis_directions(variable.grid, np.unique(_corners(variable, sides.usable("position"))[1]), 0)
    angle = sides.space.comm.max(np.abs(np.arctan2(along[:, 1], along[:, 0])).max(initial=0))
    if angle > _SLIGHT:
        doubt = f"though the grid is turned by up to {np.degrees(angle):.0f} degrees there"
        sides.assume(
            f"it is the {stated} component, and {variable.name} is assumed to be so too, {doubt}; if it lies "
            f'along the grid, pair it in [ensemble] as in vectors = [["u", "v"]], or else {sides.ask_state}'
            if observed
            else f"{variable.name} is the {stated} component, and the source is assumed to be so too, "
            f"{doubt}; {sides.ask_source}"
        )
