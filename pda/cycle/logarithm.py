"""Analysis in the logarithm, which keeps a variable such as chlorophyll positive."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import member_name
from pda.errors import InputError
from pda.grids.space import Space
from pda.observations.table import Fate, Source


@dataclass(frozen=True)
class Logarithms:
    """The variables that are analyzed as logarithms, each with the floor that its bounds give it, or 0."""

    floors: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, names: Sequence[str], bounds: Mapping[str, tuple[float, float]]) -> "Logarithms":
        return cls({name: max(bounds.get(name, (0.0, 0.0))[0], 0.0) for name in names})

    @contextmanager
    def taken(self, states: Array, space: Space) -> Iterator[None]:
        """Within the block, states (members, size) hold the logarithms. Collective.

        A value whose logarithm is not changed comes back bit for bit.
        """
        originals = {name: states[:, space.span(name)].copy() for name in self.floors}
        if not originals:
            yield
            return
        with space.comm.together():
            for name, original in originals.items():
                for member, values in enumerate(original):
                    states[member, space.span(name)] = self._logarithm(values, name, member, space)
        yield
        for name, original in originals.items():
            for member, values in enumerate(original):
                result = states[member, space.span(name)]
                change = result - self._logarithm(values, name, member, space).astype(result.dtype)
                floored = np.maximum(values, self.floors[name], dtype=np.float64)
                result[...] = np.where(change == 0, values, floored * np.exp(change, dtype=np.float64))

    def _logarithm(self, values: Array, name: str, member: int, space: Space) -> Array:
        span = space.span(name)
        floored = np.where(space.wet[span], np.maximum(values, self.floors[name], dtype=np.float64), 1.0)
        for place in np.flatnonzero(floored <= 0)[:1]:
            raise InputError(
                f"[ensemble] logarithm: {space.describe(span.start + int(place))} is {values[place]:g} in "
                f"{member_name(member)}; give it a floor, as in bounds = {{ {name} = [1e-6, inf] }}"
            )
        return np.log(floored)

    def _floors_at(self, table: Array, sources: Sequence[Source]) -> Array:
        """NaN for a record of another variable."""
        return np.array([self.floors.get(each.variable, np.nan) for each in sources], float)[table["source"]]

    def reject(self, table: Array, sources: Sequence[Source]) -> None:
        """Reject the observations that have no logarithm."""
        unfit = ~np.isnan(self._floors_at(table, sources)) & (table["value"] <= 0)
        table["status"][unfit & (table["status"] == Fate.USED)] = Fate.NOT_POSITIVE

    def errors(self, errors: Array, used: Array, sources: Sequence[Source]) -> Array:
        """Those of the logarithms of lognormal observations that have these errors (p,)."""
        chosen, errors = ~np.isnan(self._floors_at(used, sources)), errors.copy()
        errors[chosen] = np.sqrt(np.log1p(np.square(errors[chosen] / used["value"][chosen])))
        return errors

    def restate(self, values: Array, used: Array, sources: Sequence[Source], space: Space) -> Array:
        """Values (k, p) at the records `used`, with logarithms for these variables. Collective."""
        floors, values = self._floors_at(used, sources), values.copy()
        chosen = np.flatnonzero(~np.isnan(floors))
        floored = np.maximum(values[:, chosen], floors[chosen])
        with space.comm.together():
            for place in chosen[(floored <= 0).any(axis=0)][:1]:
                source = sources[used["source"][place]]
                raise InputError(
                    f"[ensemble] logarithm: a member gives {values[:, place].min():g} for an observation of "
                    f"{source.name}; give it a floor, as in bounds = {{ {source.variable} = [1e-6, inf] }}"
                )
        values[:, chosen] = np.log(floored)
        return values
