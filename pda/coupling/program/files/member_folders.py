"""Where each member runs, which of its forecasts are kept, and which of them count as finished."""

import json
import re
import shutil
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import FREE_RUN, TRUTH
from pda.coupling.program.files.late_files import all_shown, wait_until
from pda.coupling.program.files.names import Restart, RestartFile, paths_of
from pda.errors import InputError, RunError
from pda.files.atomic import replacing, sync
from pda.grids.space import Space
from pda.kernels.compiled import kernel, subroutine
from pda.parallel.draws import scramble
from pda.results import checkpoint

_FORMAT_VERSION = 1
_MARK = ".made-by-pda"
_LIST = ".files.json"
FORECAST, ANALYSIS = "forecast", "analysis"
_KEPT = re.compile(rf"({FORECAST}|{ANALYSIS})-(\d{{6,}})(\.nc)?")
_scramble = subroutine(scramble)


@kernel
def _digest(bits: Array, first: int, stride: int, columns: Array) -> Any:
    """Of (levels, columns) whose global indices are first + level * stride + column."""
    total = np.uint64(0)
    for level in range(len(bits)):
        for place in range(len(columns)):
            index = np.uint64(first + level * stride + columns[place])
            total += _scramble(np.uint64(bits[level, place]) + _scramble(index))
    return total


def fingerprint(state: Array, space: Space) -> int:
    """A digest of a state's bits that is the same on any number of ranks. Collective."""
    bits, total = state.view(f"u{state.itemsize}"), 0
    for name, variable in space.variables.items():
        columns = space.block_of(name).columns.astype(np.int64, copy=False)
        total += int(_digest(space.view(bits, name), space.offset(name), variable.grid.size, columns))
    return int(space.comm.sum(np.uint64(total % 2**64)))


def copy_restart(source: Restart, target: Restart, *, durable: bool = False) -> None:
    """`durable` copies appear whole or not at all, and survive a crash."""
    for old, new in zip(paths_of(source), paths_of(target), strict=True):
        new.parent.mkdir(parents=True, exist_ok=True)
        with replacing(new) if durable else nullcontext(new) as draft:
            shutil.copyfile(old, draft)


def is_kept(path: Path) -> bool:
    """Whether a file in a member's folder is one of pda's own."""
    return bool(_KEPT.fullmatch(path.name)) or path.name == _MARK


class MemberFolders:
    """The folders under `output/forecasts`. No method is collective.

    A receipt says that a forecast file was made from a certain input. Receipts lie with the checkpoints, so
    whatever starts a run anew removes them, and an earlier run's files never pass for this one's.
    """

    def __init__(self, output: Path) -> None:
        self.root = output / "forecasts"
        self._receipts = output / checkpoint.FOLDER / "finished"

    def folder(self, number: int) -> Path:
        return self.root / {TRUTH: "truth", FREE_RUN: "free"}.get(number, f"member-{number + 1:03d}")

    def place(self, number: int, cycle: int, kind: str = FORECAST) -> Path:
        """The folder of a state in several files. One in a single file has this name and `.nc`."""
        return self.folder(number) / f"{kind}-{cycle:06d}"

    def forecast(self, number: int, cycle: int, kind: str = FORECAST) -> Restart:
        """The files of a forecast that was kept; none if it is gone."""
        place = self.place(number, cycle, kind)
        if place.with_suffix(".nc").is_file():
            return [RestartFile(0, "", place.with_suffix(".nc"))]
        with suppress(OSError, ValueError):
            listed = json.loads((place / _LIST).read_bytes())["files"]
            return [RestartFile(entry, tile, place / name) for entry, tile, name in listed]
        return []

    def shown(self, number: int, cycle: int, seconds: float) -> Restart:
        """As `forecast`, for one that another node has just kept."""
        marks = self.place(number, cycle).with_suffix(".nc"), self.place(number, cycle) / _LIST
        wait_until(lambda: any(all_shown([mark]) for mark in marks), seconds)
        if not (found := self.forecast(number, cycle)):
            raise RunError(f"{marks[1].parent} does not show on all nodes; is [output] dir on a shared disk?")
        return found

    def allot(self, number: int, cycle: int, like: Restart, kind: str = FORECAST) -> Restart:
        """The places for a state with such files."""
        place = self.place(number, cycle, kind)
        self._drop(number, cycle, kind)
        if [(file.entry, file.tile) for file in like] == [(0, "")]:
            return [RestartFile(0, "", place.with_suffix(".nc"))]
        apart = len({file.path.name for file in like}) < len(like)
        listed = [(file.entry, file.tile, f"{file.entry + 1}-" * apart + file.path.name) for file in like]
        place.mkdir()
        with replacing(place / _LIST) as draft:
            draft.write_text(json.dumps({"format_version": _FORMAT_VERSION, "files": listed}))
        return self.forecast(number, cycle, kind)

    def keep(self, number: int, cycle: int, outputs: Restart) -> None:
        """Take the files that a program has written as the forecast of a cycle."""
        for output, target in zip(
            paths_of(outputs), paths_of(self.allot(number, cycle, outputs)), strict=True
        ):
            (shutil.copyfile if output.is_symlink() else shutil.move)(output, target)
            sync(target)

    def _drop(self, number: int, cycle: int, kind: str) -> None:
        if kind == FORECAST:
            self.revoke(number, cycle)
        place = self.place(number, cycle, kind)
        place.with_suffix(".nc").unlink(missing_ok=True)
        if place.is_dir():
            shutil.rmtree(place)

    def prune(self, number: int, cycle: int, *, analyzed: bool) -> None:
        """Keep what this cycle's checkpoint and the one before need. `analyzed` states need no forecast."""
        folder = self.folder(number)
        for found in filter(None, (_KEPT.fullmatch(each.name) for each in folder.glob("*-*"))):
            if int(found[2]) < cycle - 1:
                self._drop(number, int(found[2]), found[1])
        if analyzed:
            self._drop(number, cycle, FORECAST)

    def supersede(self, written: Sequence[Path], inputs: Sequence[Path]) -> None:
        """Remove an earlier end's `analysis/` files that have other names, such as those of another step."""
        record, output = self.root / "analysis.json", self.root.parent
        spared = {path.resolve() for path in (*written, *inputs)}
        with suppress(FileNotFoundError, ValueError):
            for path in (output / name for name in json.loads(record.read_bytes())["files"]):
                if path.resolve() not in spared and path.parent.resolve().is_relative_to(output.resolve()):
                    path.unlink(missing_ok=True)
        with replacing(record) as draft:
            names = [str(path.relative_to(output)) for path in written]
            draft.write_text(json.dumps({"format_version": _FORMAT_VERSION, "files": names}))

    def _receipt(self, number: int, cycle: int) -> Path:
        return self._receipts / f"{self.folder(number).name}-{cycle:06d}.json"

    def _claim(self, number: int, cycle: int, source: int, others: Sequence[Path]) -> dict[str, Any]:
        size = sum(file.path.stat().st_size for file in self.forecast(number, cycle))
        stamps = {path.name: [path.stat().st_size, path.stat().st_mtime_ns] for path in others}
        claim = {"format_version": _FORMAT_VERSION, "input": source, "bytes": size}
        return claim | ({"others": stamps} if stamps else {})

    def finished(self, number: int, cycle: int, source: int, others: Sequence[Path]) -> bool:
        """Whether this cycle's forecast from the input with that fingerprint is there already.

        `others` are further files of it, which stay where the program wrote them.
        """
        with suppress(OSError, ValueError):
            receipt = json.loads(self._receipt(number, cycle).read_bytes())
            return receipt == self._claim(number, cycle, source, others)
        return False

    def certify(self, number: int, cycle: int, source: int, others: Sequence[Path]) -> None:
        self._receipts.mkdir(parents=True, exist_ok=True)
        with replacing(self._receipt(number, cycle)) as draft:
            draft.write_text(json.dumps(self._claim(number, cycle, source, others)))

    def revoke(self, number: int, cycle: int) -> None:
        self._receipt(number, cycle).unlink(missing_ok=True)

    def empty(self, number: int) -> None:
        """Make a folder ready for the first cycle."""
        folder = self.folder(number)
        if folder.exists() and any(folder.iterdir()):
            if not (folder / _MARK).exists():
                raise InputError(f"{folder} was not made by pda; move it, or choose another [output] dir")
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()

    def prepare(self, number: int, cycle: int) -> None:
        """Make a folder ready for a forecast."""
        self.folder(number).mkdir(parents=True, exist_ok=True)
        self._drop(number, cycle, FORECAST)
        self.prune(number, cycle - 1, analyzed=False)
