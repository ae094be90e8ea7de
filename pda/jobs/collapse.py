"""What `pda check` says of the filters that need many members: whether there are enough."""

from collections.abc import Iterator

from pda.arrays import Array
from pda.cycle.free_run import FreeRun
from pda.cycle.start import RunStart
from pda.diagnostics.particles import MOST_MEMBERS, MembersNeeded, written
from pda.errors import warn
from pda.filters.weighted.base import WeightedFilter
from pda.filters.weighted.particle import Particle
from pda.filters.weighted.second_order import SecondOrder
from pda.jobs.inspection import Inspection
from pda.observations.table import Fate
from pda.parallel.stopping import Stopped, StopRequests

_SPIN_UP_SECONDS = 10.0


class _Budget(StopRequests):
    """Gives up a spin-up at once, whether or not it could be saved."""

    def reason(self, seconds_needed: float = 0.0) -> None:
        if found := super().reason(seconds_needed):
            raise Stopped(found)


def members_needed(job: Inspection) -> Iterator[str]:
    """The lines of a paragraph, and a warning if the members are too few. Collective."""
    method, batch, count, comm = job.config.filter, job.batch, job.states, job.space.comm
    if not isinstance(method, WeightedFilter | SecondOrder) or batch is None or count is None:
        return
    used = batch.table["status"] == Fate.USED
    if not (total := int(comm.sum(used.sum()))):
        return
    if isinstance(method, SecondOrder):
        needed = method.members_needed(job.space, total)
        yield f"The rank condition asks for {needed:,} members."
        if count < needed:
            advice = "" if method.rank else ", unless they span only a part of the state; or set rank"
            warn(f"second-order needs {needed:,} members and has {count}{advice}")
    elif (predicted := _predicted(job)) is None:
        yield "The members needed are not estimated: making the first ones takes a long run of the model."
    else:
        yield from _verdict(method, count, MembersNeeded.of(predicted, used, batch.table["error"], comm))


def _verdict(method: WeightedFilter, count: int, needed: MembersNeeded) -> Iterator[str]:
    geometry = needed.geometry
    yield (
        f"At the observations the first members have an effective dimension of "
        f"{geometry.forecast.dimension:.3g}."
    )
    yield (
        f"N- is {written(geometry.log10_minimum_size)}, N99 is {written(geometry.log10_covering_size)}, "
        f"and an analysis divides the volume that they fill by {written(needed.log10_shrinkage)}."
    )
    if not isinstance(method, Particle):
        yield f"Without a predictor, weighting would need {needed}."
        return
    errors = " with Gaussian errors" if method.likelihood else ""
    yield f"For its weights to survive that one analysis{errors}, the particle filter needs {needed}."
    needed.warn_if_more_than(count)


def _predicted(job: Inspection) -> Array | None:
    """What the first members give for the records of the fullest cycle; None if they take long to make."""
    if job.files is not None and (job.command != "run" or job.config.ensemble.start == "snapshots"):
        return job.predicted
    assert job.forecaster is not None and job.batch is not None and job.states is not None
    if job.files is None and job.forecaster.model is None:
        return None
    stop = _Budget(job.space.comm, _SPIN_UP_SECONDS / 60)
    start = RunStart(job.config, job.forecaster, FreeRun(job.forecaster, stop))
    try:
        members = start.members(min(job.states, MOST_MEMBERS))
        return job.batch.operator.given(job.forecaster.carried(range(len(members))))(members)
    except Stopped:
        return None
