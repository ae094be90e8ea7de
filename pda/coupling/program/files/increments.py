"""The file from which a program reads an increment, to add it gradually itself."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.program.placeholders import fill
from pda.coupling.settings import CommandSettings
from pda.errors import InputError
from pda.grids.space import Space
from pda.results.fields import field_file


class IncrementFile:
    """One netCDF file of the whole grid, however the member is tiled, with zero on land."""

    def __init__(self, settings: CommandSettings, space: Space, job: JobContext) -> None:
        self._settings, self._where = settings, job.where
        self._space = Space(space.comm, [replace(block, wet=None) for block in space.blocks], space.dtype)
        if not job.gradual:
            raise InputError(
                f"{job.where} increments needs [cycle] gradual, the steps over which they are added"
            )
        self._names = settings.increment_names or {name: name for name in space.variables}
        for name in space.variables.keys() - self._names.keys():
            raise InputError(
                f"{job.where} increment_names lacks {name}, so its analysis would be lost; give the name "
                "under which the program reads its increment, or leave it out of [ensemble] variables"
            )

    def scalars(self, values: Mapping[str, Any]) -> dict[str, float]:
        numbers = {}
        for name, given in self._settings.increment_scalars.items():
            text = fill(str(given), values, f"{self._where} increment_scalars")
            try:
                numbers[name] = float(text)
            except ValueError:
                raise InputError(f"{self._where} increment_scalars: {name} is {text}, not a number") from None
        return numbers

    def write(self, path: Path, increment: Array | None, values: Mapping[str, Any]) -> None:
        """`increment` is (size,), or None for zeros. `values` fill the placeholders. Collective."""
        space = self._space
        increment = np.zeros(space.size, space.dtype) if increment is None else increment
        space.comm.on_first(lambda: path.parent.mkdir(parents=True, exist_ok=True))
        with field_file(path, space, "pda increment", "") as writer:
            for name, variable in space.variables.items():
                labels = {"long_name": f"analysis minus forecast of {name}", "units": variable.units}
                writer.write_one(self._names[name], variable, space.view(increment, name), (), labels)
            for name, number in self.scalars(values).items():
                writer.write_list(name, (), np.array(number))
