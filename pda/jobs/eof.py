"""`pda eof`: builds a basis from the members in files, or from a model's free run."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.build import build_basis, partition_of
from pda.config.reading import Config
from pda.cycle.assimilation import Stopwatch
from pda.cycle.free_run import FreeRun
from pda.cycle.other_states import snapshot_files
from pda.cycle.start import RunStart
from pda.errors import InputError
from pda.files.paths import spare_inputs
from pda.grids.space import Space
from pda.jobs.assembly import open_model, review_dates
from pda.jobs.results import read_summary, write_summary
from pda.members.files import MemberFiles
from pda.parallel.comm import Comm
from pda.parallel.progress import say
from pda.parallel.stopping import StopRequests
from pda.results import output
from pda.results.basis import write_basis

_MODES_SHOWN = 10


def eof(config: Config, comm: Comm) -> dict[str, Any]:
    """Write `basis.nc` and `summary.json`, and return the summary. Collective."""
    settings, path, watch = config.basis, config.output.dir / "basis.nc", Stopwatch("")
    with ExitStack() as stack:
        with watch("snapshots"):
            stack.enter_context(output.claim(config.output.dir, comm))
            space, read = stack.enter_context(_source(config, comm, path))
            partition = partition_of(space, settings) if settings.local else None
            snapshots = read()
        with watch("eof"):
            basis = build_basis(snapshots, space, settings, partition)
        with watch("output"):
            write_basis(path, basis, space, config.text)
        seconds = watch.seconds | {"total": sum(watch.seconds.values())}
        summary = {"status": "finished", "ranks": comm.size, "seconds": seconds}
        with comm.together():
            if comm.rank == 0:
                if "cycles" in (earlier := read_summary(path.parent)):
                    summary = earlier  # that of a run or an analysis in the same folder is only added to
                summary |= _facts(basis, len(snapshots))
                write_summary(path.parent, summary)
    say(comm, f"{_table(basis, len(snapshots))}\nThe basis is in {path}")
    return comm.broadcast(summary)


@contextmanager
def _source(config: Config, comm: Comm, target: Path) -> Iterator[tuple[Space, Callable[[], Array]]]:
    """The state's space and a function that gives the snapshots, so that cheap checks can come between."""
    spare_inputs([target], filter(None, [config.basis.functions]))
    if config.ensemble.files or (config.basis.files and config.model is None):
        apart = config.basis.files is not None
        files = (
            snapshot_files(config.ensemble, config.basis, comm)
            if apart
            else MemberFiles(config.ensemble, comm)
        )
        review_dates(config, files, "snapshots")
        files.spare_inputs([target])
        yield files.space, files.read
    elif config.model is not None:
        with ExitStack() as stack:
            stop = stack.enter_context(StopRequests(comm, config.checkpoint.stop_after))
            forecaster = stack.enter_context(closing(open_model(config, comm)))
            yield forecaster.space, RunStart(config, forecaster, FreeRun(forecaster, stop)).basis_snapshots
    else:
        raise InputError(f"{config.name}: EOFs need snapshots: [ensemble] files, or a [model] to run freely")


def _facts(basis: Basis, snapshots: int) -> dict[str, Any]:
    local = basis.local.count if basis.local else 0
    return {
        "snapshots": snapshots,
        "rank": basis.rank,
        "modes": {"global": len(basis.modes), "local": local},
        "explained": basis.explained.tolist(),
    }


def _table(basis: Basis, snapshots: int) -> str:
    shares, sums = 100 * basis.explained, 100 * np.cumsum(basis.explained)
    shown = [mode for mode in range(shares.size) if mode < _MODES_SHOWN or mode == shares.size - 1]
    lines = ["EOF  variance  together"] if shown else []
    lines += [f"{mode + 1:3d}  {shares[mode]:7.2f}%  {sums[mode]:7.2f}%" for mode in shown]
    words = f"{snapshots} snapshots give {len(basis.modes)} global EOFs"
    if basis.local:
        counts = basis.local.counts
        words += f", and {basis.local.count} local ones on {np.count_nonzero(counts)} of {counts.size} tiles"
    return "\n".join([*lines, f"{words}."])
