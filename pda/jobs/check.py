"""`pda check`: what a job would do and need, and what is wrong with it, without running it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from pda.arrays import Array
from pda.bases.build import check_counts, partition_of
from pda.config.reading import Config
from pda.coupling.conformance import conformance
from pda.cycle.other_states import snapshot_files
from pda.diagnostics.mistakes import gather_sample, warn_of_mistakes, warn_of_no_spread
from pda.errors import InputError, PdaWarning, warn, warn_of_mistake
from pda.grids.extent import grid_extent, spacings
from pda.grids.grid import Grid
from pda.grids.space import Space, Variable
from pda.jobs.analysis_inputs import AnalysisInputs
from pda.jobs.analyze import refuse_early
from pda.jobs.collapse import members_needed
from pda.jobs.inspection import Inspection
from pda.jobs.memory import shortage
from pda.jobs.run_in_files import run_demand
from pda.jobs.series import describe_series
from pda.jobs.streaming import analysis_demand, slab_count
from pda.members.conventions.recognition import suggestion
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.parallel.progress import say, size_text, table
from pda.results.basis import read_basis

_COLUMNS = 300
_OBSERVATIONS = 20_000


def check(config: Config, comm: Comm) -> list[str]:
    """Print the findings, and return the warnings. What would stop the job is an InputError. Collective."""
    found: list[warnings.WarningMessage] = []
    try:
        with ExitStack() as stack:
            found = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always", PdaWarning)
            if advice := comm.on_first(suggestion, config.ensemble):
                say(comm, f"Note: {advice}\n")
            job = Inspection(config, comm, stack)
            for section in SECTIONS:
                if lines := list(section(job)):
                    say(comm, "\n".join(lines) + "\n")
            warn_of_mistakes(job.evidence())
            _try_model(job)
    finally:
        for each in found:
            warnings.warn(each.message, stacklevel=2)
    messages = list(dict.fromkeys(str(each.message) for each in found if each.category is PdaWarning))
    count = f"{len(messages)} warning{'s' * (len(messages) != 1)}"
    say(comm, f"{config.name} is fit for `pda {job.command}`, with {count}.")
    return messages


def _job(job: Inspection) -> Iterator[str]:
    config, files = job.config, job.files
    if files is not None:
        first, *others = files.paths
        where = f"{len(files.paths)} files, {first} to {others[-1]}" if others else first
        yield f"{files.count} members in {where}"
    if job.command != "eof":
        method = config.need("filter")
        radius = method.abilities().radius
        reach = "global" if radius is None else f"radius {radius:g}{_unit(job.space)}"
        cycles = f"{job.clock.count} cycles" if job.clock else "One analysis"
        yield f"{cycles} with {method.method}, {reach}; results go to {config.output.dir}"
    if job.command == "analyze" and files is not None:
        refuse_early(AnalysisInputs(config, files), job.feed.paths if job.feed else ())
    if job.states is not None and job.states < 2 and config.filter and config.filter.abilities().sampled:
        raise InputError(f"[ensemble] members: {config.filter.method} needs at least 2, not {job.states}")


def _unit(space: Space) -> str:
    return " km" if space.metric.spherical else ""


def _grids(job: Inspection) -> Iterator[str]:
    variables = job.space.variables.values()
    for grid in dict.fromkeys(variable.grid for variable in variables):
        yield from _grid(grid, ", ".join(each.name for each in variables if each.grid is grid), job.space)
        for variable in variables:
            if variable.grid is grid and (words := _levels_and_land(job, variable)):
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


def _levels_and_land(job: Inspection, variable: Variable) -> str:
    space, words = job.space, []
    field = job.files.fields[variable.name] if job.files else None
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


def _variables(job: Inspection) -> Iterator[str]:
    space, statistics = job.space, job.statistics
    rows: list[list[object]] = [["Variable", "units", "values", "wet"]]
    rows[0] += ["lowest", "highest", "spread"] * bool(statistics)
    alike = []
    for name, variable in space.variables.items():
        block = space.block_of(name)
        wet = variable.size if block.wet is None else np.count_nonzero(block.wet[block.rows_of(name)])
        wet = space.comm.sum(variable.levels * block.columns.size if block.wet is None else wet)
        rows.append(
            [name, variable.units or "-", f"{variable.size:,}", f"{wet:,}", *statistics.get(name, ())]
        )
        if statistics and statistics[name][2] == 0 and (job.states or 0) > 1:
            alike.append(name)
    yield table(rows)
    for name in alike:
        if job.clock or job.config.basis.file:
            yield f"Note: {name} is the same in all members, so the forecast or the basis must spread it."
        else:
            warn_of_no_spread(name)


def _observations(job: Inspection) -> Iterator[str]:
    if job.feed is None:
        return
    counts = job.counts
    fates = [fate for fate in Fate if fate == Fate.USED or counts[:, fate].any()]
    title = "Observations a cycle" if job.config.twin and job.command == "run" else "Observations"
    rows: list[list[object]] = [[title, "of", "read", *(fate.label.replace("_", " ") for fate in fates)]]
    for source, row in zip(job.feed.sources, counts, strict=True):
        rows.append([source.name, source.variable, f"{row.sum():,}", *(f"{row[fate]:,}" for fate in fates)])
    yield table(rows)
    yield from job.feed.notes()
    if job.empty_cycles and job.clock:
        yield f"{job.empty_cycles} of the {job.clock.count} cycles have no observation to use."
    yield from (f"Operator of {each.name}: {each.operator or 'interpolation'}" for each in job.feed.sources)


def _reach(job: Inspection) -> Iterator[str]:
    """From a sample of the wet columns and, if they are many, of the observations."""
    radius, space = job.work.filter.abilities().radius, job.space
    blocks = [block for block in space.blocks if block.positions is not None]
    if radius is None or job.feed is None or job.batch is None:
        return
    if not blocks:
        raise InputError(f"{job.config.name}: [filter] radius needs a state with coordinates")
    columns = _some_columns(space, blocks[0].positions, blocks[0].wet)
    used = job.batch.table[job.batch.table["status"] == Fate.USED]
    sample, counts = gather_sample(used, space.comm, _OBSERVATIONS), np.zeros(len(columns))
    for number, source in enumerate(job.feed.sources):
        positions = sample["position"][sample["source"] == number, : columns.shape[1]]
        weight = space.comm.sum(np.count_nonzero(used["source"] == number)) / max(len(positions), 1)
        for row, column in enumerate(columns):
            counts[row] += weight * np.sum(
                space.metric.distance(positions, column) <= (source.radius or radius)
            )
    when = ", in the fullest cycle" if job.clock else ""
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


def _basis(job: Inspection) -> Iterator[str]:
    settings, space = job.config.basis, job.space
    if job.command != "eof" and "basis" not in job.config.table:
        return
    if settings.file is not None and job.command != "eof":
        can = job.config.need("filter").abilities()
        if can.sampled and not can.static and job.config.ensemble.start != "basis":
            return
        basis = read_basis(settings.file, space, settings)
        yield f"Basis: {len(basis.modes)} global and {basis.local.count if basis.local else 0} local modes"
        return
    if settings.files is not None:
        count = snapshot_files(job.config.ensemble, settings, space.comm, list(space.variables)).count
        check_counts(count, settings)
        yield f"Basis: from {count} snapshots in [basis] files"
    elif job.files is not None:
        check_counts(job.files.count, settings)
    if settings.local:
        partition_of(space, settings)


def _memory(job: Inspection) -> Iterator[str]:
    """The shares of the ensemble are exact; the rest is an estimate."""
    config, space, comm = job.config, job.space, job.space.comm
    state = int(comm.max(space.size)) * space.dtype.itemsize
    ranks = f"Memory for each of {comm.size} ranks" if comm.size > 1 else "Memory on one rank"
    if job.states is None:
        yield f"{ranks}: {size_text(state)} for each state that the filter carries"
        return
    records, how = int(comm.max(job.batch.table.size if job.batch else 0)), ""
    demand = run_demand(config, job.states, state, records)
    if demand.states < job.states * state:
        how = ", which stays in files"
    if job.command == "analyze" and job.files is not None:
        slabs = slab_count(AnalysisInputs(config, job.files))
        demand, how = (
            analysis_demand(AnalysisInputs(config, job.files), records),
            f", read in {slabs} slabs" * (slabs > 1),
        )
    if words := shortage(demand, comm):
        if "slurm" not in config.table:
            raise InputError(words)
        warn(f"outside its SLURM job, {words}")
    yield (
        f"{ranks}: about {size_text(demand.estimate)}; "
        f"its share of the {job.states} states in {space.dtype} is {size_text(job.states * state)}{how}"
    )


def _try_model(job: Inspection) -> None:
    if job.forecaster is None:
        return
    findings = conformance(job.forecaster, job.config.cycle.steps if job.config.cycle else 1)
    say(job.space.comm, "\n  ".join(["The model, in a few trial forecasts:", *map(str, findings)]) + "\n")
    for finding in findings:
        if finding.warning:
            warn_of_mistake(finding.warning)
        if finding.passed is False:
            raise InputError(f"{job.config.name}: [model] {finding}")


def _disk(job: Inspection) -> Iterator[str]:
    if job.clock is not None:
        yield from describe_series(job.config, job.space, job.clock)


SECTIONS: list[Callable[[Inspection], Iterator[str]]] = [
    _job,
    _grids,
    _variables,
    _observations,
    _reach,
    members_needed,
    _basis,
    _memory,
    _disk,
]
"""Each yields the lines of a paragraph, and may warn or raise. All are collective."""
