"""An analysis as a CF file: what `mean.nc` and the files of `series/` have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import cftime
import numpy as np

from pda.arrays import Array
from pda.grids.depths import at_depths
from pda.grids.space import Space, Variable
from pda.observations.clock import Clock
from pda.results import cf
from pda.results.bands import level_dim
from pda.results.fields import FieldWriter

TITLE = "pda analysis"
KINDS = {
    "analysis": ("{}", "{}", "{}"),
    "spread": ("{}_spread", "spread of {}", "{} standard_error"),
    "increment": ("{}_increment", "analysis minus forecast of {}", ""),
    "smoothed": ("{}_smoothed", "{} smoothed with later observations", "{}"),
    "truth": ("{}_truth", "{} of the true run", "{}"),
    "free": ("{}_free", "{} of the free run", "{}"),
}
"""For each kind of field, the patterns of its name, its long name and its standard name."""


@dataclass(frozen=True)
class Moment:
    """When an analysis holds."""

    time: float
    units: str | None
    """Those of a date; None for a bare number."""
    calendar: str

    @classmethod
    def of_cycle(cls, clock: Clock, cycle: int) -> Self:
        return cls(cycle * clock.length, clock.units, clock.calendar)

    @classmethod
    def of_date(cls, date: Any) -> Self:
        units = f"seconds since {date.year:04d}-{date.month:02d}-{date.day:02d} 00:00:00"
        return cls(float(cftime.date2num(date, units, date.calendar)), units, date.calendar)


class AnalysisForm:
    """How the chosen variables of a state lie in a file. Making one is collective.

    With `as_record`, fields lie on a time axis of length one, along which files can be joined.
    """

    def __init__(self, space: Space, names: Sequence[str] | None = None, as_record: bool = False) -> None:
        self._space, self._as_record = space, as_record
        self.variables = [each for name, each in space.variables.items() if names is None or name in names]
        self._taken = set(space.variables)
        for variable in self.variables:
            self._taken |= {*variable.grid.dims, *(each.name for each in variable.grid.coordinates())}
            self._taken.add(level_dim(variable) or "")
        self._time = self._free("time")
        self._leading = (self._time,) * as_record
        self.depth_fields: dict[str, Variable] = {}
        """Depths that differ by column, each by its name and with the first variable that lies at them."""
        self._depth_of: dict[str, str] = {}
        for variable in self.variables:
            self._find_depths(variable)

    def _free(self, name: str) -> str:
        """A name for a variable of pda's own that the model does not use."""
        return self._free(f"analysis_{name}") if name in self._taken else name

    def _find_depths(self, variable: Variable) -> None:
        """Variables share a field of depths if they lie alike, whatever the state."""
        comm, nominal = self._space.comm, self._space.depths_of(variable.name)
        varying = variable.depths is None and comm.any(np.isfinite(nominal).any())
        if not level_dim(variable) or not (variable.driver or varying):
            return
        for name, other in self.depth_fields.items():
            alike = all(
                getattr(other, key) == getattr(variable, key) for key in ("grid", "level_dim", "driver")
            )
            theirs = self._space.depths_of(other.name)
            if (
                alike
                and variable.level_dim
                and not comm.any(not np.array_equal(theirs, nominal, equal_nan=True))
            ):
                self._depth_of[variable.name] = name
                return
        self._depth_of[variable.name] = name = self._free(f"{variable.name}_depth")
        self.depth_fields[name] = variable

    def _with_time(self, values: Array) -> Array:
        return values[None] if self._as_record else values

    def write(
        self,
        writer: FieldWriter,
        fields: Mapping[str, Array],
        moment: Moment | None,
        carried: Sequence[Array],
    ) -> None:
        """Add (size,) fields by kind, with their time and the depths that the analysis gives. Collective.

        `carried` has each member's share of the variables that move levels without being analyzed.
        """
        if moment is not None:
            attributes = cf.time(moment.units, moment.calendar)
            writer.write_list(self._time, self._leading, self._with_time(np.array(moment.time)), **attributes)
        if self.depth_fields:
            mean = sum(each.astype(np.float64) for each in carried) / max(len(carried), 1)
            self._write_depths(writer, at_depths(self._space, fields["analysis"], np.asarray(mean)))
        for kind, values in fields.items():
            self.write_field(writer, kind, values, self._time if moment and not self._as_record else "")

    def _write_depths(self, writer: FieldWriter, space: Space) -> None:
        for name, variable in self.depth_fields.items():
            shape = (variable.levels, space.block_of(variable.name).columns.size)
            depths = np.broadcast_to(space.depths_of(variable.name).astype(np.float32), shape)
            labels = cf.DEPTH | {"long_name": f"depth of {variable.name} below the surface"}
            writer.write_one(name, variable, self._with_time(depths), self._leading, labels)

    def write_field(self, writer: FieldWriter, kind: str, values: Array, scalar: str = "") -> None:
        """Add one (size,) field; `scalar` names a scalar coordinate of it."""
        pattern, long_name, standard = KINDS[kind]
        for variable in self.variables:
            labels = cf.described(variable, long_name)
            labels["standard_name"] = cf.standard_name(variable) and standard.format(
                cf.standard_name(variable)
            )
            labels["coordinates"] = f"{self._depth_of.get(variable.name, '')} {scalar}"
            if kind == "analysis":
                labels["ancillary_variables"] = self._free(KINDS["spread"][0].format(variable.name))
            part = self._with_time(self._space.view(values, variable.name))
            name = variable.name if kind == "analysis" else self._free(pattern.format(variable.name))
            writer.write_one(name, variable, part, self._leading, labels, self._space.dtype)

    def write_number(self, writer: FieldWriter, name: str, number: int, long_name: str) -> None:
        values = self._with_time(np.array(number, np.int32))
        writer.write_list(self._free(name), self._leading, values, long_name=long_name, units="1")
