"""Where each member runs, which of its forecasts are kept, and which of them count as finished."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.coupling.forecaster import FREE_RUN, TRUTH
from pda.errors import InputError
from pda.files.atomic import replacing
from pda.grids.space import Space
from pda.parallel.draws import scramble
from pda.results import checkpoint

_FORMAT_VERSION = 1
_MARK = ".made-by-pda"
_CYCLES_KEPT = 3
"""The running cycle's forecast, and that of each of the two checkpoints before it."""


def fingerprint(state: Array, space: Space) -> int:
    """A digest of a state's bits that is the same on any number of ranks. Collective."""
    bits = state.view(f"u{state.itemsize}").astype(np.uint64)
    return int(space.comm.sum(scramble(bits + scramble(space.global_indices().view(np.uint64))).sum()))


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

    def forecast(self, number: int, cycle: int) -> Path:
        return self.folder(number) / f"forecast-{cycle:06d}.nc"

    def _receipt(self, number: int, cycle: int) -> Path:
        return self._receipts / f"{self.folder(number).name}-{cycle:06d}.json"

    def _claim(self, number: int, cycle: int, source: int) -> dict[str, int]:
        size = self.forecast(number, cycle).stat().st_size
        return {"format_version": _FORMAT_VERSION, "input": source, "bytes": size}

    def finished(self, number: int, cycle: int, source: int) -> bool:
        """Whether this cycle's forecast from the input with that fingerprint is there already."""
        with suppress(OSError, ValueError):
            return json.loads(self._receipt(number, cycle).read_bytes()) == self._claim(number, cycle, source)
        return False

    def certify(self, number: int, cycle: int, source: int) -> None:
        self._receipts.mkdir(parents=True, exist_ok=True)
        with replacing(self._receipt(number, cycle)) as draft:
            draft.write_text(json.dumps(self._claim(number, cycle, source)))

    def revoke(self, number: int, cycle: int) -> None:
        self._receipt(number, cycle).unlink(missing_ok=True)

    def prepare(self, number: int, cycle: int) -> None:
        """Make a folder ready for a cycle. The first one starts in an empty folder."""
        folder = self.folder(number)
        if cycle == 1 and folder.exists() and any(folder.iterdir()):
            if not (folder / _MARK).exists():
                raise InputError(f"{folder} was not made by pda; move it, or choose another [output] dir")
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
        for gone in (cycle, cycle - _CYCLES_KEPT):
            self.revoke(number, gone)
            self.forecast(number, gone).unlink(missing_ok=True)
