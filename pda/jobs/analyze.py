"""`pda analyze`: one analysis of members in files, which need not fit in memory."""

import shutil
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.assimilation import Assimilation, analyze_members, clip, for_single_analysis
from pda.config import Config
from pda.cycle import Stopwatch
from pda.diagnostics.mistakes import Evidence, warn_of_mistakes
from pda.diagnostics.scores import field_scores
from pda.diagnostics.summary import closing_table
from pda.draws import Draws
from pda.errors import InputError, PdaWarning
from pda.filters.base import Ensemble
from pda.filters.ensemble import EnsembleFilter
from pda.grids.space import Space
from pda.jobs.results import Results
from pda.jobs.streaming import slab_count
from pda.observations.feed import FileFeed
from pda.observations.slabs import SlabOperator
from pda.parallel.comm import Comm
from pda.progress import Progress, say
from pda.start import GivenStart
from pda.storage import output
from pda.storage.checkpoint import LEDGER
from pda.storage.history import History
from pda.storage.ledger import Ledger
from pda.storage.members import MemberFiles
from pda.storage.spool import Spool


def analyze(config: Config, comm: Comm) -> dict[str, Any]:
    """Analyze the members, write the results, and return the summary. Collective."""
    for section in ("ensemble", "observations", "filter"):
        config.need(section)
    folder = config.output.dir
    with output.claim(folder, comm):
        job = _Analysis(config, comm)
        summary = job.results.write_scores(*job.run())
    say(
        comm, f"{closing_table(summary)}\nThe {job.files.count} analyzed members are in {folder / 'analysis'}"
    )
    return summary


def vet(config: Config, files: MemberFiles, observation_files: Sequence[Path]) -> None:
    """Refuse what would stop an analysis later. It may replace an earlier one's results, but nothing else."""
    folder, settings, method = config.output.dir, config.ensemble, config.need("filter")
    if settings.background and method.sampled:
        raise InputError(
            f"{config.name}: [ensemble] background is of no use to {method.method}; leave it out"
        )
    for name in settings.bounds:
        files.space.variable(name, f"{config.name}: [ensemble] bounds")
    with files.comm.together():
        if output.holds_run(folder):
            raise InputError(
                f"{folder} holds a run, whose results would be lost; choose another [output] dir"
            )
        results = [*output.result_paths(folder), *files.targets(folder / "analysis")]
        others = [*observation_files, *filter(None, [settings.background, config.basis.file])]
        files.spare_inputs(results, others)


class _Analysis:
    def __init__(self, config: Config, comm: Comm) -> None:
        self._config, self._comm, self._watch = config, comm, Stopwatch()
        self._draws = Draws(config.seed, 1)
        with self._watch("read"):
            self.files = MemberFiles(config.ensemble, comm)
        space, method = self.files.space, for_single_analysis(config.need("filter"))
        self._slabs = self.files.slabs(slab_count(config, self.files))
        with self._watch("observations"):
            feed = FileFeed(config.observations, space, None)
            self._batch = feed.batch(1)
        vet(config, self.files, feed.paths)
        self._work = Assimilation(method, space, feed.sources)
        self.results = Results(config, space, feed)
        self._squares: Counter[str] = Counter()
        self._clipped = 0

    def run(self) -> tuple[History, str, Array]:
        """Analyze, and write all but the scores. The members' files appear last."""
        folder, space = self._config.output.dir, self.files.space
        with ExitStack() as stack:
            with self._watch("output"):
                self._members = stack.enter_context(self.files.writer(folder / "analysis"))
                self._increments = None
                if self._config.output.increments:
                    self._increments = stack.enter_context(self.files.writer(folder / "increments", True))
            self._spool = Spool(space, folder, stack)
            record = self._in_memory() if len(self._slabs) == 1 else self._streamed()
            with self._watch("output"):
                leftovers = self._write_results()
                stack.close()
        self._warn_of_strays()
        record |= {name: np.sqrt(square) for name, square in self._squares.items()}
        history = History()
        history.append(record | {"clipped": self._comm.sum(self._clipped)} | self._watch.seconds)
        return history, "finished", leftovers

    def _in_memory(self) -> dict[str, Any]:
        method, space, settings = self._work.filter, self.files.space, self._config.ensemble
        with self._watch("read"):
            members = self.files.read()
            background = self.files.read_file(settings.background) if settings.background else None
        with self._watch("analysis"):
            ensemble = method.start(GivenStart(space, self._draws, members, self._config.basis, background))
        step = self._prepare(ensemble, self._batch.operator(ensemble.states))
        with self._changing(ensemble, members, space):
            analyze_members(method, ensemble, step, members)
        with self._watch("diagnostics"):
            return self._work.conclude(ensemble, self._batch, step, self._batch.operator(ensemble.states))

    def _streamed(self) -> dict[str, Any]:
        """Read the members once for what the observations see, and again to change them."""
        method, files, slabs = self._work.filter, self.files, self._slabs
        assert isinstance(method, EnsembleFilter)
        hollow = method.start(GivenStart(files.space, self._draws, np.empty((files.count, 0))))
        with self._watch("observations"):
            operator = SlabOperator(self._batch.operator, files.space, slabs)
        shape = (files.count, self._batch.table.size)
        step = self._prepare(hollow, self._predict(operator, np.zeros(shape)))
        with self._watch("analysis"):
            correction = method.plan(hollow, step)
        analyzed = np.zeros(shape)
        with Progress(self._comm, "slab", len(slabs)) as progress:
            for number, slab in enumerate(map(copy, slabs)):  # a copy takes its cached mask with it
                with self._watch("read"):
                    states = files.read(slab)
                with self._changing(Ensemble(states), states, slab):
                    correction.apply(states, slab)
                with self._watch("diagnostics"):
                    operator.add(analyzed, number, states)
                del states
                progress.update(number + 1)
        with self._watch("diagnostics"):
            return self._work.conclude(hollow, self._batch, step, analyzed)

    def _predict(self, operator: SlabOperator, predicted: Array) -> Array:
        with self._watch("read"):
            for number in np.flatnonzero(operator.needed).tolist():
                operator.add(predicted, number, self.files.read(self._slabs[number]))
        return predicted

    def _prepare(self, ensemble: Ensemble, predicted: Array) -> Step:
        work, table = self._work, self._batch.table
        with self._watch("diagnostics"):
            step = work.prepare(ensemble, self._batch, predicted, self._draws)
            warn_of_mistakes(Evidence(work.space, work.filter, self.results.feed, table))
        return step

    @contextmanager
    def _changing(self, ensemble: Ensemble, members: Array, slab: Space) -> Iterator[None]:
        """The block analyzes the members on a slab. Bound them, score the change and write them."""
        with self._watch("diagnostics"):
            forecast, before = self._work.moments(ensemble)
            previous = members.copy() if self._increments else None
        with self._watch("analysis"):
            yield
            self._clipped += clip(members, slab, self._config.ensemble.bounds)
            if ensemble.states is not members:
                clip(ensemble.states, slab, self._config.ensemble.bounds)
        with self._watch("diagnostics"):
            analysis, after = self._work.moments(ensemble)
            increment = np.subtract(analysis, forecast, out=forecast)
            self._score(
                slab, {"spread_forecast": before, "spread_analysis": after, "increment": increment**2}
            )
        with self._watch("output"):
            self._members.write(members, slab)
            if self._increments and previous is not None:
                self._increments.write(np.subtract(members, previous, out=previous), slab)
            with self._comm.together():
                for name, values in (
                    ("analysis", analysis),
                    ("spread", np.sqrt(after)),
                    ("increment", increment),
                ):
                    self._spool.put(name, values, slab)

    def _score(self, slab: Space, squares: dict[str, Array]) -> None:
        """Add a slab's part of the mean squares over the whole state."""
        scores = field_scores(slab, squares)
        for name, field in self.files.fields.items():
            share = self._comm.sum(np.count_nonzero(slab.view(slab.wet, name))) / field.wet_points
            self._squares.update(
                {f"{kind}_{name}": share * scores[f"{kind}_{name}"] ** 2 for kind in squares}
            )

    def _write_results(self) -> Array:
        folder = self._config.output.dir
        with self._comm.together():
            if self._comm.rank == 0:
                output.clear(folder)
        self.results.write_mean(self._spool)
        ledger = Ledger(folder / LEDGER, self._comm, "analysis")
        with self._comm.together():
            ledger.add(self._batch.table)
        leftovers = self.results.write_observations(ledger.commit())
        with self._comm.together():
            if self._comm.rank == 0:
                shutil.rmtree(ledger.folder, ignore_errors=True)
        return leftovers

    def _warn_of_strays(self) -> None:
        folder = self._config.output.dir / "analysis"
        written = set(self.files.targets(folder))
        found = (path for path in folder.rglob("*") if path.is_file() and path not in written)
        if strays := self._comm.broadcast(sorted(found) if self._comm.rank == 0 else []):
            message = f"{folder} also holds {len(strays)} files that are not from this analysis, such as"
            warnings.warn(f"{message} {strays[0].name}", PdaWarning, stacklevel=2)
