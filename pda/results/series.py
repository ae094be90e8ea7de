"""`series/`: a file for each analysis that a run keeps.

A cycle's file is on disk before any checkpoint of that cycle, and a run that goes on from a checkpoint first
drops the files of later cycles. So however a run was ended, the folder has no gap and no stray.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from pda.arrays import Array
from pda.errors import InputError, RunError, warn
from pda.files.atomic import sync
from pda.grids.space import Space
from pda.observations.clock import Clock
from pda.results.analysis import KINDS, TITLE, AnalysisForm, Moment
from pda.results.fields import FieldWriter, field_file, revised_file
from pda.results.netcdf import open_result

FOLDER = "series"
_HEADER_BYTES, _VARIABLE_BYTES = 4000, 2300
"""About what netCDF-4 adds to a file, and to each variable."""


def series_files(output: Path) -> dict[int, Path]:
    """The files in an output folder, by rising cycle."""
    matches = (
        (re.fullmatch(r"cycle-(\d{6,})\.nc", path.name), path) for path in (output / FOLDER).glob("*.nc")
    )
    return dict(sorted((int(match[1]), path) for match, path in matches if match))


def drop_after(output: Path, cycle: int) -> None:
    """Remove the files of later cycles, the last first, and what a killed run left half written."""
    later = [path for number, path in series_files(output).items() if number > cycle]
    for path in (*reversed(later), *(output / FOLDER).glob(".cycle-*.partial")):
        path.unlink()
    with suppress(OSError):
        (output / FOLDER).rmdir()


class Series:
    """Writes every so many analyses of a run. Making one and all its methods are collective."""

    def __init__(
        self,
        output: Path,
        space: Space,
        clock: Clock,
        every: int,
        names: Sequence[str] | None = None,
        smoothed: bool = False,
        configuration: str = "",
    ) -> None:
        self._output, self._space, self._clock, self._configuration = output, space, clock, configuration
        self._form = AnalysisForm(space, names, as_record=True)
        self._kinds = ["analysis", "spread", "increment", *["smoothed"] * smoothed]
        self.cycles = range(every, clock.count + 1, every)
        """Those that get a file."""

    def _path(self, cycle: int) -> Path:
        return self._output / FOLDER / f"cycle-{cycle:06d}.nc"

    def file_bytes(self) -> int:
        """About the size of one file."""
        variables, depths = self._form.variables, self._form.depth_fields.values()
        coordinates = {each.name: each.nbytes for v in variables for each in v.grid.coordinates()}
        sizes = [each.size * self._space.dtype.itemsize for each in variables] * len(self._kinds)
        sizes += [*(each.size * 4 for each in depths), *coordinates.values(), 8, 4]
        return _HEADER_BYTES + len(self._configuration) + sum(sizes) + _VARIABLE_BYTES * len(sizes)

    def check_earlier(self, done: int) -> None:
        """Compare the files of the cycles that are done with those that are to follow."""
        stored = self._space.comm.on_first(self._stored_names, done)
        chosen = [each.name for each in self._form.variables]
        if stored["names"] and sorted(stored["names"]) != sorted(chosen):
            raise InputError(
                f"[output] variables are {', '.join(chosen)}, but the files in {self._output / FOLDER} hold "
                f"{', '.join(stored['names'])}. Put that back, or move those files elsewhere"
            )
        if missing := stored["missing"]:
            warn(
                f"{self._output / FOLDER} lacks {len(missing)} of the cycles that are done, from "
                f"{missing[0]} to {missing[-1]}; only a run with --overwrite would write them"
            )

    def _stored_names(self, done: int) -> dict[str, list]:
        files = {cycle: path for cycle, path in series_files(self._output).items() if cycle <= done}
        found: dict[str, list] = {
            "names": [],
            "missing": [k for k in self.cycles if k <= done and k not in files],
        }
        if files:
            with open_result(files[max(files)]) as dataset:
                spread = KINDS["spread"][0]
                found["names"] = [
                    name for name in self._space.variables if spread.format(name) in dataset.variables
                ]
        return found

    def write(self, cycle: int, fields: Mapping[str, Array], carried: Sequence[Array] = ()) -> None:
        """Keep the (size,) fields named analysis, spread and increment; `carried` sets their depths."""
        with self._space.comm.together():
            if self._space.comm.rank == 0:
                self._make_folder()
        with field_file(self._path(cycle), self._space, TITLE, self._configuration) as writer:
            kept = {kind: fields["analysis" if kind == "smoothed" else kind] for kind in self._kinds}
            self._form.write(writer, kept, Moment.of_cycle(self._clock, cycle), carried)
            self._form.write_number(writer, "cycle", cycle, "cycle, counted from 1")
            if "smoothed" in kept:
                self._note_smoothing(writer, cycle)

    def _make_folder(self) -> None:
        try:
            (self._output / FOLDER).mkdir(exist_ok=True)
        except OSError as error:
            raise RunError(f"{self._output / FOLDER} could not be made: {error.strerror}") from None

    def smooth(self, cycle: int, mean: Array, through: int) -> None:
        """Give a cycle's file, if any, the (size,) mean that knows the observations up to `through`."""
        if self._space.comm.on_first(self._path(cycle).exists):
            with revised_file(self._path(cycle), self._space) as writer:
                self._form.write_field(writer, "smoothed", mean)
                self._note_smoothing(writer, through)

    def _note_smoothing(self, writer: FieldWriter, through: int) -> None:
        meaning = "last cycle whose observations the smoothed fields know"
        self._form.write_number(writer, "smoothed_through", through, meaning)

    def commit(self) -> None:
        """Make the files' names last through a crash, as a checkpoint that follows will."""
        with self._space.comm.together():
            if self._space.comm.rank == 0 and (self._output / FOLDER).is_dir():
                sync(self._output / FOLDER)
                sync(self._output)
