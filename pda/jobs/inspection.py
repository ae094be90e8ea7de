"""What `pda check` looks at: the state, the members and the observations of a configuration."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from pda.arrays import Array
from pda.config.reading import Config
from pda.coupling.forecaster import Forecaster
from pda.cycle.assimilation import Assimilation
from pda.cycle.slabs import Slabs
from pda.cycle.twin import TwinFeed
from pda.diagnostics.guard import Guard
from pda.diagnostics.innovations import count_fates
from pda.diagnostics.mistakes import SAMPLE, Evidence, pick
from pda.filters.base import Ensemble, Filter
from pda.grids.space import Space
from pda.jobs.analysis_inputs import AnalysisInputs
from pda.jobs.assembly import make_assimilation, make_feed, open_model, review_dates, run_clock
from pda.jobs.streaming import slabs_to_fit
from pda.kernels.moments import scatter
from pda.members.files import MemberFiles
from pda.observations.clock import Clock
from pda.observations.operators.slabs import SlabOperator
from pda.observations.table import Batch, Fate, Feed, new_table
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws


def job_of(config: Config) -> str:
    """The command that a configuration is chiefly for."""
    if config.model is not None and (config.cycle or config.filter):
        return "run"
    return "analyze" if config.observations or config.filter else "eof"


class Inspection:
    """Reads every member and every observation once, and advances no model. Making one is collective."""

    def __init__(self, config: Config, comm: Comm, stack: ExitStack) -> None:
        self.config, self.command = config, job_of(config)
        for section in {"run": ("cycle", "filter"), "analyze": ("observations", "filter")}.get(
            self.command, ()
        ):
            config.need(section)
        self.forecaster: Forecaster | None = None
        self.files: MemberFiles | None = None
        self.clock: Clock | None = None
        if config.model is not None:
            self.forecaster = stack.enter_context(closing(open_model(config, comm)))
            self.space: Space = self.forecaster.space
            self.clock = run_clock(config, self.forecaster.time_step) if self.command == "run" else None
        if config.ensemble.files or config.model is None:
            self.files = MemberFiles(config.ensemble, comm)
            self.space = self.files.space
            if config.model is None:
                review_dates(config, self.files, "snapshots" if self.command == "eof" else "states")
        self.states = self.files.count if self.files else config.ensemble.members
        self.feed = make_feed(config, self.space, self.clock) if self.clock or config.observations else None
        self.work = Assimilation(config.filter or Filter(), self.space, [])
        if self.feed:
            self.work = make_assimilation(config, self.work.filter, self.space, self.feed, self.clock)
        self.batch: Batch | None = None
        """That of the cycle with the most observations to use."""
        self.empty_cycles = 0
        self._sample = new_table(0)
        self.counts = self._tally(self.feed) if self.feed else np.zeros((0, len(Fate)), np.int64)
        """Observations by source and fate."""
        self.predicted: Array | None = None
        """What members in files give for that batch, (members, records)."""
        self.statistics = self._scan(self.files) if self.files else {}
        """The lowest value, the highest and the RMS spread of each variable, where members are in files."""

    def _tally(self, feed: Feed) -> Array:
        comm, sources, most = self.space.comm, len(feed.sources), -1
        counts = count_fates(feed.leftovers(), sources, comm)
        for cycle in range(self.clock.count if self.clock and not isinstance(feed, TwinFeed) else 1):
            batch = feed.batch(cycle + 1)
            found = count_fates(batch.table, sources, comm)
            counts, used = counts + found, found[:, Fate.USED].sum()
            self.empty_cycles += not used
            other = self.batch if used > most else batch
            if used > most:
                most, self.batch = used, batch
            if other is not None:
                self._sample = pick(np.concatenate([self._sample, pick(other.table, SAMPLE)]), SAMPLE)
        return counts

    def _scan(self, files: MemberFiles) -> dict[str, tuple[float, float, float]]:
        """Read the members slab by slab, for their statistics and for what they give at the observations."""
        comm, members = files.comm, _Scan(files, slabs_to_fit(AnalysisInputs(self.config, files)))
        if batch := self.batch:
            operator = SlabOperator(batch.operator.given(files.carried), files.space, members.spaces)
            self.counts -= count_fates(batch.table, len(self.counts), comm)
            self.predicted = self.work.see(members, operator, batch.table)
            self.counts += count_fates(batch.table, len(self.counts), comm)
            if not isinstance(self.feed, TwinFeed):
                self._compare(members, batch, self.predicted)
            if self._other_forecast:
                self.work.look_ahead(_Scan(files, len(members.spaces)))
        for number in sorted(members.unread):
            members.load(number)
        return {
            name: (float(comm.min(low)), float(comm.max(high)), float(np.sqrt(comm.sum(variance))))
            for name, (low, high, variance) in members.found.items()
        }

    @property
    def _other_forecast(self) -> bool:
        """Whether the job will compare the observations with more than these members and their spread."""
        can = self.work.filter.abilities()
        return bool(self.clock or can.static or not can.sampled)

    def _compare(self, members: Slabs, batch: Batch, predicted: Array) -> None:
        """Note the members' forecast. Only in a single analysis is it the one that the gates will use."""
        sources = [
            replace(each, errors=None, gate=None if self.clock else each.gate) for each in self.work.sources
        ]
        self.counts -= count_fates(batch.table, len(sources), self.space.comm)
        work = replace(self.work, filter=Filter(), sources=sources)
        if self._other_forecast:
            work = replace(work, guard=Guard())
        work.compare(members.ensemble, batch, predicted, Draws(self.config.seed, 1))
        self.counts += count_fates(batch.table, len(sources), self.space.comm)

    def evidence(self) -> Evidence:
        table = np.concatenate([self.batch.table, self._sample]) if self.batch else self._sample
        return Evidence(
            self.space, self.work.filter, self.feed, table, self.clock, self.files and self.files.date
        )


class _Scan(Slabs):
    """Members in files, whose lowest values, highest values and variances are noted as they are read."""

    def __init__(self, files: MemberFiles, count: int) -> None:
        super().__init__(Ensemble(np.empty((files.count, 0))), files.slabs(count))
        self._files, self.unread, self.carried = files, set(range(count)), files.carried
        self.found = {name: [np.inf, -np.inf, 0.0] for name in files.fields}

    def fetch(self, number: int) -> Ensemble:
        files, slab = self._files, self.spaces[number]
        weights, unbiased = np.full(files.count, 1 / files.count), files.count / max(files.count - 1, 1)
        states = files.read(slab)
        self.unread.remove(number)
        for name, sums in self.found.items():
            part, wet = states[:, slab.span(name)], slab.wet[slab.span(name)]
            sums[0] = min(sums[0], float(part.min(initial=np.inf, where=wet)))
            sums[1] = max(sums[1], float(part.max(initial=-np.inf, where=wet)))
            sums[2] += scatter(weights, part).sum() * unbiased / files.fields[name].wet_points
        return Ensemble(states)
