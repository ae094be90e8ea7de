"""`pda analyze`: one analysis of members in files, which need not fit in memory."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.arrays import Array
from pda.config.reading import Config
from pda.cycle.assimilation import Stopwatch
from pda.cycle.slabs import Slabs, clip, settle
from pda.diagnostics.summary import closing_table
from pda.errors import InputError, noting_mistakes, warn
from pda.filters.base import Ensemble
from pda.grids.space import Space
from pda.jobs.analysis_inputs import ESTIMATE, AnalysisInputs, SlabStart
from pda.jobs.assembly import make_assimilation, make_feed
from pda.jobs.memory import require_memory
from pda.jobs.results import Results
from pda.jobs.streaming import analysis_demand, slab_count
from pda.members.files import MemberFiles
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws
from pda.parallel.progress import say
from pda.results import output
from pda.results.history import History
from pda.results.spool import Spool


@noting_mistakes()
def analyze(config: Config, comm: Comm) -> dict[str, Any]:
    """Analyze the members, write the results, and return the summary. Collective."""
    for section in ("ensemble", "observations", "filter"):
        config.need(section)
    folder = config.output.dir
    with output.claim(folder, comm):
        job = _Analysis(config, comm)
        summary = job.results.write_scores(*job.run())
    lines = [f"The analysis of the background is in {folder}/{ESTIMATE}"] * bool(config.ensemble.background)
    lines += [f"The {job.files.count} analyzed members are in {folder}/analysis"] * config.output.members
    say(comm, "\n".join([closing_table(summary), *lines]))
    return summary


def refuse_early(inputs: AnalysisInputs, observation_files: Sequence[Path]) -> None:
    """Refuse what would stop an analysis later. It may replace an earlier one's results, but nothing else."""
    folder, files, others, written = (
        inputs.config.output.dir,
        inputs.members,
        inputs.check(),
        inputs.written(),
    )
    with files.comm.together():
        if output.holds_run(folder):
            raise InputError(f"{folder} holds a run, whose results would be lost; use another [output] dir")
        results = [path for name, form in written.items() for path in form.targets(folder / name)]
        files.spare_inputs([*output.result_paths(folder), *results], [*observation_files, *others])


class _Analysis(Slabs):
    """The members in their files, which are read once if they fit in memory and else at most twice."""

    _previous: Array | None

    def __init__(self, config: Config, comm: Comm) -> None:
        self._config, self._comm, self._watch = config, comm, Stopwatch()
        with self._watch("read"):
            self.files = MemberFiles(config.ensemble, comm)
            self._inputs = AnalysisInputs(config, self.files)
            self.date = self._inputs.review_dates()
        space, method = self.files.space, config.need("filter").for_single_analysis()
        self.spaces = self.files.slabs(slab_count(self._inputs))
        self.carried = self._inputs.carried()
        with self._watch("observations"):
            feed = make_feed(config, space, None)
            self._batch = feed.batch(1)
        for note in feed.notes():
            say(comm, note)
        refuse_early(self._inputs, feed.paths)
        require_memory(analysis_demand(self._inputs, self._batch.table.size), comm)
        self._work = make_assimilation(config, method, space, feed)
        self.results = Results(config, space, feed, date=self.date)

    def run(self) -> tuple[History, str, Array]:
        """Analyze, and write all but the scores. The members' files appear last."""
        folder, space, draws = self._config.output.dir, self.files.space, Draws(self._config.seed, 1)
        with ExitStack() as stack:
            with self._watch("output"):
                written = self._inputs.written()
                self._writers = {
                    n: stack.enter_context(form.writer(folder / n)) for n, form in written.items()
                }
                self._increments = None
                if self._config.output.increments:
                    form = next(iter(written.values()))
                    self._increments = stack.enter_context(form.writer(folder / "increments", True))
            with self._watch("read"):
                reading = stack.enter_context(ExitStack())
                for number, files in enumerate(dict.fromkeys([self.files, self._inputs.snapshots])):
                    reading.enter_context(
                        files.unpacked(folder / f".unpacked{number or ''}", len(self.spaces))
                    )
            self._spool = Spool(space, folder, stack)
            self._start(draws)
            record = self._work.analyze(self, self._batch, draws, self._watch)
            with self._watch("output"):
                vars(self).pop("_origin", None)
                reading.close()
                leftovers = self._write_results()
                stack.close()
        self._warn_of_strays()
        history = History()
        history.append(record | self._watch.seconds)
        return history, "finished", leftovers

    def _start(self, draws: Draws) -> None:
        with self._watch("read"):
            self._draws, self._leading = draws, self._inputs.leading(self.spaces)
        count = self.files.count if self._work.filter.abilities().sampled else 1
        self.ensemble = (
            self._begin(self.spaces[0]) if len(self.spaces) == 1 else Ensemble(np.empty((count, 0)))
        )

    def _begin(self, slab: Space) -> Ensemble:
        with self._watch("read"):
            self._origin = SlabStart(self._inputs, slab, self._draws, self._leading)
            return self._work.filter.start(self._origin)

    def fetch(self, number: int) -> Ensemble:
        self._previous = None
        if len(self.spaces) == 1:
            return self.ensemble
        vars(self).pop("_origin", None)  # with the last slab's members
        return self._begin(self.spaces[number])

    def _members(self) -> Array:
        """What is written first. A filter such as SFEK carries other states than the members."""
        return self._origin.snapshots() if self._config.output.members else self._origin.background()[None]

    def before(self, part: Ensemble, variance: Array) -> None:
        self._previous = self._members().copy() if self._increments else None

    def constrain(self, part: Ensemble, slab: Space, step: Step) -> dict[str, int]:
        members, bounds = self._members(), self._config.ensemble.by_variable("bounds", slab.variables)
        settle(self._work.filter, part, step, members)
        if part.states is not members:
            clip(part.states, slab, bounds)
        return {"clipped": int(self._comm.sum(clip(members, slab, bounds)))}

    def store(self, part: Ensemble, slab: Space, mean: Array, variance: Array, increment: Array) -> None:
        members, previous = self._members(), self._previous
        with self._watch("output"):
            for name, writer in self._writers.items():
                writer.write(mean.astype(slab.dtype)[None] if name == ESTIMATE else members, slab)
                writer.send_off()
            if self._increments and previous is not None:
                self._increments.write(np.subtract(members, previous, out=previous), slab)
            with self._comm.together():
                self._spool.put("analysis", mean, slab)
                self._spool.put("spread", np.sqrt(variance), slab)
                self._spool.put("increment", increment, slab)

    def _write_results(self) -> Array:
        self._comm.on_first(output.clear, self._config.output.dir)
        self.results.write_mean(self._spool, self.carried)
        return self.results.write_observations([], self._batch.table)

    def _warn_of_strays(self) -> None:
        folder = self._config.output.dir / "analysis"
        written = set(self.files.targets(folder) if self._config.output.members else ())
        found = (path for path in folder.rglob("*") if path.is_file() and path not in written)
        if strays := self._comm.broadcast(sorted(found) if self._comm.rank == 0 else []):
            message = f"{folder} also holds {len(strays)} files that are not from this analysis, such as"
            warn(f"{message} {strays[0].name}")
