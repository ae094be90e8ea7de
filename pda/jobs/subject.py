"""What `pda check` looks at: the state, the members and the observations of a configuration."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from pda.analysis.moments import scatter
from pda.arrays import Array
from pda.assimilation import Assimilation
from pda.config import Config
from pda.coupling.forecaster import Forecaster
from pda.diagnostics.innovations import count_fates
from pda.diagnostics.mistakes import SAMPLE, Evidence, pick
from pda.draws import Draws
from pda.errors import InputError
from pda.filters.base import Ensemble, Filter
from pda.grids.space import Space
from pda.jobs.model import open_model, run_clock
from pda.jobs.streaming import slabs_to_fit
from pda.observations.clock import Clock
from pda.observations.feed import FileFeed
from pda.observations.slabs import SlabOperator
from pda.observations.table import Batch, Fate, Feed, new_table
from pda.parallel.comm import Comm
from pda.storage.members import MemberFiles
from pda.twin import TwinFeed


def job_of(config: Config) -> str:
    """The command that a configuration is chiefly for."""
    if config.model is not None and (config.cycle or config.filter):
        return "run"
    return "analyze" if config.observations or config.filter else "eof"


class Subject:
    """Reads every member and every observation once, and advances no model. Making one is collective."""

    def __init__(self, config: Config, comm: Comm, stack: ExitStack) -> None:
        self.config, self.job = config, job_of(config)
        for section in {"run": ("cycle", "filter"), "analyze": ("observations", "filter")}.get(self.job, ()):
            config.need(section)
        self.forecaster: Forecaster | None = None
        self.files: MemberFiles | None = None
        self.clock: Clock | None = None
        if config.model is not None:
            self.forecaster = stack.enter_context(closing(open_model(config, comm)))
            self.space: Space = self.forecaster.space
            self.clock = run_clock(config, self.forecaster) if self.job == "run" else None
        if config.ensemble.files or config.model is None:
            self.files = MemberFiles(config.ensemble, comm)
            self.space = self.files.space
        for name in config.ensemble.bounds:
            self.space.variable(name, f"{config.name}: [ensemble] bounds")
        self.states = self.files.count if self.files else config.ensemble.members
        self.feed = self._feed()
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

    def _feed(self) -> Feed | None:
        config = self.config
        if self.clock and config.twin:
            return TwinFeed(config.twin, self.space, self.clock, config.seed)
        if self.clock and not config.observations:
            raise InputError(f"{config.name}: a run needs [[observations]] or a section [twin]")
        return FileFeed(config.observations, self.space, self.clock) if config.observations else None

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
        comm, slabs = files.comm, files.slabs(slabs_to_fit(self.config, files))
        batch = self.batch
        operator = batch and SlabOperator(batch.operator, files.space, slabs)
        predicted = np.zeros((files.count, batch.table.size if batch else 0))
        weights, unbiased = np.full(files.count, 1 / files.count), files.count / max(files.count - 1, 1)
        found = {name: [np.inf, -np.inf, 0.0] for name in files.fields}
        for number, slab in enumerate(slabs):
            states = files.read(slab)
            if operator:
                operator.add(predicted, number, states)
            for name, sums in found.items():
                part, wet = states[:, slab.span(name)], slab.wet[slab.span(name)]
                sums[0] = min(sums[0], float(part.min(initial=np.inf, where=wet)))
                sums[1] = max(sums[1], float(part.max(initial=-np.inf, where=wet)))
                sums[2] += scatter(weights, part).sum() * unbiased / files.fields[name].wet_points
            del states, part
        self.predicted = predicted
        if batch and isinstance(self.feed, FileFeed):
            self._compare(batch, self.feed, predicted)
        return {
            name: (float(comm.min(low)), float(comm.max(high)), float(np.sqrt(comm.sum(variance))))
            for name, (low, high, variance) in found.items()
        }

    def _compare(self, batch: Batch, feed: Feed, predicted: Array) -> None:
        """Note the members' forecast. Only in a single analysis is it the one that the gates will use."""
        sources = [
            replace(each, errors=None, gate=None if self.clock else each.gate) for each in feed.sources
        ]
        self.counts -= count_fates(batch.table, len(sources), self.space.comm)
        work = Assimilation(Filter(), self.space, sources)
        work.prepare(Ensemble(predicted[:, :0]), batch, predicted, Draws(self.config.seed, 1))
        self.counts += count_fates(batch.table, len(sources), self.space.comm)

    def evidence(self) -> Evidence:
        table = np.concatenate([self.batch.table, self._sample]) if self.batch else self._sample
        date = next(iter(self.files.fields.values())).date if self.files else None
        return Evidence(self.space, self.config.filter, self.feed, table, self.clock, date)
