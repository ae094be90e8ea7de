"""What `pda check` says of the filters that need many members: whether there are enough."""

from collections.abc import Iterator

import numpy as np

from pda.arrays import Array
from pda.cycle.free_run import FreeRun
from pda.cycle.start import RunStart
from pda.diagnostics.geometry import Shells
from pda.errors import warn
from pda.filters.weighted.base import WeightedFilter
from pda.filters.weighted.particle import Particle
from pda.filters.weighted.second_order import SecondOrder
from pda.jobs.inspection import Inspection
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.parallel.stopping import Stopped, StopRequests

_MOST_MEMBERS = 500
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
        ratios = signal_to_noise(predicted[:_MOST_MEMBERS, used] / batch.table["error"][used], comm)
        yield from _verdict(method, count, ratios, min(count, _MOST_MEMBERS) <= total)


def signal_to_noise(scaled: Array, comm: Comm) -> Array:
    """The eigenvalues (N,) of R^-1/2 H B H' R^-1/2, from model equivalents over their errors (N, p)."""
    anomalies = scaled - scaled[0]
    anomalies -= anomalies.mean(axis=0)
    return np.maximum(np.linalg.eigvalsh(comm.sum(anomalies @ anomalies.T)), 0) / (len(scaled) - 1)


def _verdict(method: WeightedFilter, count: int, ratios: Array, short_of_rank: bool) -> Iterator[str]:
    """The weights depend only on what is observed, so the geometry is taken there, in units of the errors.

    N- looks at distances alone, and so misses a few very accurate observations. The ratio of the volumes of
    the forecast and the analysis covariance, sqrt(det B / det A), does not.
    """
    identity = np.eye(ratios.size)
    geometry = Shells.from_matrices(np.diag(ratios), identity, identity)
    shrinkage = np.log10(1 + ratios).sum() / 2
    needed = max(geometry.log10_minimum_size, shrinkage)
    yield (
        f"At the observations the first members have an effective dimension of "
        f"{geometry.forecast.dimension:.3g}."
    )
    yield (
        f"N- is {_count(geometry.log10_minimum_size)}, N99 is {_count(geometry.log10_covering_size)}, "
        f"and an analysis divides the volume that they fill by {_count(shrinkage)}."
    )
    amount = f"{'at least' if short_of_rank else 'about'} {_count(needed)} members"
    if not isinstance(method, Particle):
        yield f"Without a predictor, weighting would need {amount}."
        return
    errors = " with Gaussian errors" if method.likelihood else ""
    yield f"For its weights to survive that one analysis{errors}, the particle filter needs {amount}."
    if np.log10(count) < needed:
        warn(
            f"the particle filter will collapse: it has {count} members and needs {amount}. "
            "Use fewer or less accurate observations, or a Kalman filter such as etkf with a radius"
        )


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
        return job.batch.operator(start.members(min(job.states, _MOST_MEMBERS)))
    except Stopped:
        return None


def _count(log10: float) -> str:
    return f"{np.ceil(10**log10):,.0f}" if log10 < 6 else f"10^{log10:.0f}"
