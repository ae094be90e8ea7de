"""The observations in users' files, as batches for each cycle."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError
from pda.files.mapped import spacious
from pda.grids.space import Space, Variable
from pda.observations.clock import Clock
from pda.observations.correlation import read_error_matrix
from pda.observations.loading import OpenSource, load, open_source, raw
from pda.observations.operators.category_sum import levels_left
from pda.observations.operators.choice import choose_rule
from pda.observations.operators.composite import Stacked
from pda.observations.operators.rule import Rule, Sides
from pda.observations.operators.terms import Terms
from pda.observations.placing import Placer
from pda.observations.quality.duplicates import mark_duplicates
from pda.observations.quality.merging import reduce
from pda.observations.readers.base import Request
from pda.observations.records import HELD, value_units
from pda.observations.shelf import Shelf
from pda.observations.sources import SourceSettings
from pda.observations.table import RECORD, Batch, Fate, Feed, Source, new_table
from pda.observations.timeline import Timeline

MAX_SOURCES = 10_000
_SAMPLE = 1000
_NEVER = 2**31 - 1


@dataclass(frozen=True)
class Stock:
    """The records of one source that this rank has read, by cycle and then in the order of reading."""

    source: OpenSource
    placer: Placer
    records: Shelf
    starts: Array
    """Where the records of cycle 0, 1 and so on begin, and where the last one's end."""

    def of_cycle(self, cycle: int) -> Array:
        return self.records[slice(*self.starts.take([cycle, cycle + 1], mode="clip"))]

    def located(self, cycle: int, most: int | None = None) -> tuple[Shelf, list[Terms]]:
        """A cycle's records with their fates, on the ranks they lie on, and their samples. Collective.

        With `most`, only about so many of the usable ones.
        """
        settings, placer, records = self.source.request.settings, self.placer, self.of_cycle(cycle)
        if most:
            usable = np.flatnonzero(records["status"] == Fate.USED)
            records = records[usable[:: usable.size // most + 1]]
        if placer.space.comm.size > 1:
            rows = np.flatnonzero(records["status"] == Fate.USED)
            records = placer.send(records, rows, placer.owners(records["position"][rows]))
        samples = placer.locate(records)
        parts = samples.parts
        if settings.superob or settings.thin:
            records, parts = reduce(records, samples, placer, settings)
        if settings.passive:
            records["status"][records["status"] == Fate.USED] = Fate.PASSIVE
        return Shelf(records), parts


class FileFeed(Feed):
    """A `Feed` from files. Making it is collective, and reads them all, so bad input shows before any work.

    Without a clock there is one cycle, which takes all that the sources' own windows let through.
    """

    def __init__(
        self,
        settings: Sequence[SourceSettings],
        space: Space,
        clock: Clock | None = None,
        labeled: Space | None = None,
    ) -> None:
        """`labeled` is the same space, with more said of what its variables hold."""
        if len(settings) > MAX_SOURCES:
            raise InputError(
                f"there are more [[observations]] than the limit of {MAX_SOURCES:,}; use patterns"
            )
        self.space, self.clock, self._labeled = space, clock, labeled or space
        requests = [
            request_for(each, self._labeled.variable(each.variable, "[[observations]] variable"), clock)
            for each in settings
        ]
        opened = [open_source(request, space.comm) for request in requests]
        readers = [reader for source in opened for reader in source.readers]
        for reader in readers:
            if "error" not in reader.roles and reader.request.settings.error is None:
                raise reader.fault(
                    "it gives no errors; set error, a standard deviation, in its [[observations]]"
                )
        timeline = Timeline(clock, readers)
        self.time_units, self.calendar = timeline.units, timeline.calendar
        self.paths = [reader.path for reader in readers] + [
            path for each in settings for path in each.other_files
        ]
        self.sources: list[Source] = []
        self.hints: list[str] = []
        self.first_cycles: list[int] = []
        self.count = 0
        loaded = [self._add(*each, timeline) for each in zip(_distinct_names(settings), opened, strict=True)]
        mark_duplicates(
            [(source, records) for source, _, records in loaded], bool(self.time_units), space.comm
        )
        self._stocks = [
            Stock(source, placer, Shelf(records), np.append(0, np.bincount(records["cycle"]).cumsum()))
            for source, placer, records in loaded
        ]

    def _add(self, name: str, source: OpenSource, timeline: Timeline) -> tuple[OpenSource, Placer, Array]:
        settings, comm, placer = source.request.settings, self.space.comm, Placer(self.space, source)
        records, count = load(source, timeline, comm, self.count)
        placer.prepare(records)
        if (np.diff(records["cycle"]) < 0).any():
            records = raw(records)[np.argsort(records["cycle"], kind="stable")].view(HELD)
        errors = settings.error_model()
        if settings.error_matrix and source.readers:
            with comm.together():
                errors = read_error_matrix(settings.error_matrix, count, self.count)
        own_units = next(map(value_units, source.readers), "")
        placer.rule = choose_rule(
            Sides(
                name,
                settings,
                source.standard_name,
                own_units,
                source.units,
                placer.by,
                records,
                self._labeled,
            )
        )
        self.sources.append(
            Source(
                name,
                settings.variable,
                source.units,
                settings.radius,
                settings.gate,
                errors,
                settings.estimate_bias,
                guard=settings.guard,
                operator=placer.rule.words,
                k_factor=settings.k_factor,
            )
        )
        self.hints += [f"{name}: {hint}" for hint in source.hints()]
        self.count += count
        first = comm.min(records["cycle"].min(initial=_NEVER, where=records["status"] == Fate.USED))
        self.first_cycles.append(1 if first == _NEVER else int(first))
        return source, placer, records

    def batch(self, cycle: int) -> Batch:
        return self._batch([(stock.placer.rule, *stock.located(cycle)) for stock in self._stocks])

    def first_batch(self) -> Batch:
        firsts = zip(self._stocks, self.first_cycles, strict=True)
        return self._batch([(stock.placer.rule, *stock.located(cycle, _SAMPLE)) for stock, cycle in firsts])

    def _batch(self, found: list[tuple[Rule, Shelf, list[Terms]]]) -> Batch:
        """From each source's rule, records and samples. The linear operators become one."""
        shelves = [records for _, records, _ in found]
        linear, others, rows, end = [self._no_terms(0)] * (not found), [], [], 0
        while found:  # which lets go of each source's samples in turn
            rule, records, samples = found.pop(0)
            linear.append(samples[0] if rule.linear else self._no_terms(records.size))
            if not rule.linear:
                others.append(rule.operator(samples, records[:], self.space))
                rows.append(np.arange(end, end + records.size))
            end += records.size
            del records, samples
        linear = [Terms.stack(linear)]
        operator = linear.pop().operator(self.space)
        table = _table(shelves)  # last, when the samples have gone
        return Batch(
            table, Stacked([operator, *others], [np.arange(end), *rows], end) if others else operator
        )

    def _no_terms(self, count: int) -> Terms:
        return Terms(sparse.csr_array((count, self.space.global_size)))

    def leftovers(self) -> Array:
        return _table([stock.of_cycle(0) for stock in self._stocks])


def request_for(settings: SourceSettings, variable: Variable, clock: Clock | None) -> Request:
    """What a user's function gives need be neither the quantity of its variable nor in its units."""
    grid, direct = variable.grid, settings.operator is None
    return Request(
        settings,
        units=variable.units if direct else "",
        standard_name=variable.standard_name if direct else "",
        spherical=grid.metric.spherical,
        dimensions=grid.positions(np.zeros(0, np.int64)).shape[1] if grid.located else 0,
        layered=levels_left(variable, settings.sum_over) > 1,
        by_element=not grid.located and grid.size > 1,
        length_units=getattr(grid, "units", ""),
        bare_times=clock is not None and clock.start is None,
    )


def _distinct_names(settings: Sequence[SourceSettings]) -> list[str]:
    """Sources that would share a name are told apart by their variable, or failing that by their number."""
    labels, pairs = Counter(s.label for s in settings), Counter((s.label, s.variable) for s in settings)
    return [
        s.label
        if labels[s.label] == 1
        else f"{s.label} ({s.variable if pairs[s.label, s.variable] == 1 else n})"
        for n, s in enumerate(settings, 1)
    ]


def _table(by_source: Sequence[Array | Shelf]) -> Array:
    """Copied in runs that stay in the cache, since each field strides through all the records."""
    table = spacious(sum(records.size for records in by_source), RECORD)
    shared, end = [name for name in HELD.names or () if name in (RECORD.names or ())], 0
    for source, records in enumerate(by_source):
        for start in range(0, records.size, 4096):
            part = records[start : start + 4096]
            run = new_table(part.size)
            run["source"] = source
            for name in shared:
                run[name] = part[name]
            raw(table)[end : end + part.size] = raw(run)
            end += part.size
    return table
