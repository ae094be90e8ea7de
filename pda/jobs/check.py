"""`pda check`: what a job would do and need, and what is wrong with it, without running it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from pda.arrays import Array
from pda.bases.build import check_counts, partition_of
from pda.config import Config
from pda.coupling.conformance import conformance
from pda.diagnostics.mistakes import gather_sample, warn_of_mistakes
from pda.errors import InputError, PdaWarning
from pda.grids.extent import grid_extent, spacings
from pda.grids.grid import Grid
from pda.grids.space import Space, Variable
from pda.jobs.analyze import vet
from pda.jobs.collapse import members_needed
from pda.jobs.streaming import bytes_needed, slab_count
from pda.jobs.subject import Subject
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.progress import say, table
from pda.storage.basis import read_basis

_COLUMNS = 300
_OBSERVATIONS = 20_000
_FIXED_BYTES = 300e6
_RECORD_BYTES = 500
"""An observation's records and its row of the operator."""


def check(config: Config, comm: Comm) -> list[str]:
    """Print the findings, and return the warnings. What would stop the job is an InputError. Collective."""
    found: list[warnings.WarningMessage] = []
    try:
        with ExitStack() as stack:
            found = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always", PdaWarning)
            subject = Subject(config, comm, stack)
            for section in SECTIONS:
                if lines := list(section(subject)):
                    say(comm, "\n".join(lines) + "\n")
            warn_of_mistakes(subject.evidence())
            _try_model(subject)
    finally:
        for each in found:
            warnings.warn(each.message, stacklevel=2)
    messages = list(dict.fromkeys(str(each.message) for each in found if each.category is PdaWarning))
    count = f"{len(messages)} warning{'s' * (len(messages) != 1)}"
    say(comm, f"{config.name} is fit for `pda {subject.job}`, with {count}.")
    return messages


def _job(subject: Subject) -> Iterator[str]:
    config, files = subject.config, subject.files
    if files is not None:
        first, *others = files.paths
        where = f"{len(files.paths)} files, {first} to {others[-1]}" if others else first
        yield f"{files.count} members in {where}"
    if subject.job != "eof":
        method = config.need("filter")
        radius = getattr(method, "radius", None)
        reach = "global" if radius is None else f"radius {radius:g}{_unit(subject.space)}"
        cycles = f"{subject.clock.count} cycles" if subject.clock else "One analysis"
        yield f"{cycles} with {method.method}, {reach}; results go to {config.output.dir}"
    if subject.job == "analyze" and files is not None:
        vet(config, files, getattr(subject.feed, "paths", ()))
    if subject.states is not None and subject.states < 2 and config.filter and config.filter.sampled:
        raise InputError(f"[ensemble] members: {config.filter.method} needs at least 2, not {subject.states}")


def _unit(space: Space) -> str:
    return " km" if space.metric.spherical else ""


def _grids(subject: Subject) -> Iterator[str]:
    variables = subject.space.variables.values()
    for grid in dict.fromkeys(variable.grid for variable in variables):
        yield from _grid(grid, ", ".join(each.name for each in variables if each.grid is grid), subject.space)
        for variable in variables:
            if variable.grid is grid and (words := _levels_and_land(subject, variable)):
                yield f"  {variable.name}: {words}"


def _grid(grid: Grid, names: str, space: Space) -> Iterator[str]:
    shape = ", ".join(f"{dim} {size}" for dim, size in zip(grid.dims, grid.shape, strict=True)) or "a scalar"
    if not grid.located:
        yield f"{names}: no position ({shape})"
        return
    kind = type(grid).__name__.removesuffix("Grid").lower()
    source = " and ".join(label.name for label in grid.coordinates())
    periodic = "".join(
        f", periodic in {dim}" for dim, joined in zip(grid.dims, grid.periodic, strict=True) if joined
    )
    yield f"Grid of {names}: {kind} ({shape}){periodic}, from {source}"
    steps = " by ".join(f"{step:.4g}" for step in spacings(grid))
    yield f"  {grid_extent(grid)}" + (f"; typical spacing {steps}{_unit(space)}" if steps else "")


def _levels_and_land(subject: Subject, variable: Variable) -> str:
    space, words = subject.space, []
    field = subject.files.fields[variable.name] if subject.files else None
    block = space.block_of(variable.name)
    depths = block.depths[block.rows_of(variable.name)] if block.depths is not None else variable.depths
    known = np.empty(0) if depths is None else depths[np.isfinite(depths)]
    top, bottom = space.comm.min(known.min(initial=np.inf)), space.comm.max(known.max(initial=-np.inf))
    levels = f"{variable.levels} level{'s' * (variable.levels > 1)}"
    if top <= bottom:
        origin = f", from {field.depths.source}" if field and field.depths else ""
        words.append(f"{levels} at {top:.4g} to {bottom:.5g} m{origin}")
    elif variable.levels > 1:
        words.append(f"{levels} of unknown depth")
    if field and variable.grid.located:
        words.append("land from " + ", ".join(["fill", *field.rules, *["any member"] * field.common]))
    return "; ".join(words)


def _variables(subject: Subject) -> Iterator[str]:
    space, statistics = subject.space, subject.statistics
    rows: list[list[object]] = [["Variable", "units", "values", "wet"]]
    rows[0] += ["lowest", "highest", "spread"] * bool(statistics)
    for name, variable in space.variables.items():
        block = space.block_of(name)
        wet = variable.size if block.wet is None else np.count_nonzero(block.wet[block.rows_of(name)])
        wet = space.comm.sum(variable.levels * block.columns.size if block.wet is None else wet)
        rows.append(
            [name, variable.units or "-", f"{variable.size:,}", f"{wet:,}", *statistics.get(name, ())]
        )
        if statistics and statistics[name][2] == 0 and (subject.states or 0) > 1:
            message = f"{name} is the same in all members; with no spread, it will not be corrected"
            warnings.warn(message, PdaWarning, stacklevel=1)
    yield table(rows)


def _observations(subject: Subject) -> Iterator[str]:
    if subject.feed is None:
        return
    counts = subject.counts
    fates = [fate for fate in Fate if fate == Fate.USED or counts[:, fate].any()]
    title = "Observations a cycle" if subject.config.twin and subject.job == "run" else "Observations"
    rows: list[list[object]] = [[title, "of", "read", *(fate.label.replace("_", " ") for fate in fates)]]
    for source, row in zip(subject.feed.sources, counts, strict=True):
        rows.append([source.name, source.variable, f"{row.sum():,}", *(f"{row[fate]:,}" for fate in fates)])
    yield table(rows)
    yield from (f"Note: {hint}." for hint in getattr(subject.feed, "hints", ()))
    if subject.empty_cycles and subject.clock:
        yield f"{subject.empty_cycles} of the {subject.clock.count} cycles have no observation to use."


def _reach(subject: Subject) -> Iterator[str]:
    """From a sample of the wet columns and, if they are many, of the observations."""
    radius, space = getattr(subject.config.filter, "radius", None), subject.space
    blocks = [block for block in space.blocks if block.positions is not None]
    if radius is None or subject.feed is None or subject.batch is None:
        return
    if not blocks:
        raise InputError(f"{subject.config.name}: [filter] radius needs a state with coordinates")
    columns = _some_columns(space, blocks[0].positions, blocks[0].wet)
    used = subject.batch.table[subject.batch.table["status"] == Fate.USED]
    sample, counts = gather_sample(used, space.comm, _OBSERVATIONS), np.zeros(len(columns))
    for number, source in enumerate(subject.feed.sources):
        positions = sample["position"][sample["source"] == number, : columns.shape[1]]
        weight = space.comm.sum(np.count_nonzero(used["source"] == number)) / max(len(positions), 1)
        for row, column in enumerate(columns):
            counts[row] += weight * np.sum(
                space.metric.distance(positions, column) <= (source.radius or radius)
            )
    when = ", in the fullest cycle" if subject.clock else ""
    yield (
        f"Observations in reach of a column{when}: typically {np.median(counts):,.0f}, "
        f"up to {counts.max():,.0f}; none for {np.mean(counts == 0):.0%} of the columns"
    )


def _some_columns(space: Space, positions: Array | None, wet: Array | None) -> Array:
    assert positions is not None
    positions = positions if wet is None else positions[wet.any(axis=0)]
    chance = _COLUMNS / space.comm.sum(len(positions))
    chosen = np.random.default_rng(0).permutation(len(positions))[: int(np.ceil(chance * len(positions)))]
    return np.concatenate(space.comm.allgather(positions[chosen]))


def _basis(subject: Subject) -> Iterator[str]:
    settings, space = subject.config.basis, subject.space
    if subject.job != "eof" and "basis" not in subject.config.table:
        return
    if settings.file is not None and subject.job != "eof":
        if subject.config.need("filter").sampled and subject.config.ensemble.start != "basis":
            return
        basis = read_basis(settings.file, space, settings)
        yield f"Basis: {len(basis.modes)} global and {basis.local.count if basis.local else 0} local modes"
        return
    if subject.files is not None:
        check_counts(subject.files.count, settings)
    if settings.local:
        partition_of(space, settings)


def _memory(subject: Subject) -> Iterator[str]:
    """The shares of the ensemble are exact; the rest is an estimate."""
    config, space, comm = subject.config, subject.space, subject.space.comm
    state = int(comm.max(space.size)) * space.dtype.itemsize
    ranks = f"Memory for each of {comm.size} ranks" if comm.size > 1 else "Memory on one rank"
    if subject.states is None:
        yield f"{ranks}: {_size(state)} for each state that the filter carries"
        return
    held, how = 1.5 * subject.states * state, ""
    if subject.job == "analyze" and subject.files is not None:
        slabs = slab_count(config, subject.files)
        held, how = bytes_needed(config, subject.files) / slabs, f", read in {slabs} slabs" * (slabs > 1)
    records = int(comm.max(subject.batch.table.size if subject.batch else 0))
    total = _FIXED_BYTES + held + records * (_RECORD_BYTES + 24 * subject.states)
    yield (
        f"{ranks}: about {_size(total)}; "
        f"its share of the {subject.states} states in {space.dtype} is {_size(subject.states * state)}{how}"
    )


def _try_model(subject: Subject) -> None:
    if subject.forecaster is None:
        return
    findings = conformance(subject.forecaster, subject.config.cycle.steps if subject.config.cycle else 1)
    say(subject.space.comm, "\n  ".join(["The model, in a few trial forecasts:", *map(str, findings)]) + "\n")
    for finding in findings:
        if finding.passed is False:
            raise InputError(f"{subject.config.name}: [model] {finding}")


def _size(count: float) -> str:
    unit = min(int(np.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**unit:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[unit]}"


SECTIONS: list[Callable[[Subject], Iterator[str]]] = [
    _job,
    _grids,
    _variables,
    _observations,
    _reach,
    members_needed,
    _basis,
    _memory,
]
"""Each yields the lines of a paragraph, and may warn or raise. All are collective."""
