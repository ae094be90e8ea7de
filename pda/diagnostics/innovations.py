"""Scores against the observations, for each source. Each is a sum over ranks of a few numbers."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np
from scipy.special import ndtr

from pda.arrays import Array
from pda.observations.table import Fate, scored
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

LABELS = {
    "obs_counts": "records by source and status",
    "obs_scored": "observations in the scores: used or passive",
    "obs_forecast_bias": "mean of observation minus forecast",
    "obs_forecast_rms": "RMS of observation minus forecast",
    "obs_analysis_bias": "mean of observation minus analysis",
    "obs_analysis_rms": "RMS of observation minus analysis",
    "obs_spread": "RMS forecast spread at the observations",
    "obs_error": "RMS of the stated error",
    "obs_ratio": "RMS of the innovations, each divided by sqrt(spread**2 + error**2)",
    "obs_desroziers": "mean of (observation - forecast)(observation - analysis), an error variance",
    "obs_lag_product": "mean of innovation times the last cycle's increment, over the error variance",
    "obs_lag_square": "mean square of the last cycle's increment, over the error variance",
    "obs_dfs": "degrees of freedom for signal: the sum of analysis variance over error variance",
    "obs_bias": "estimated bias of the source, after the analysis",
    "obs_bias_spread": "standard deviation of that estimate",
    "obs_impact": "change in the forecast's summed (misfit / error)**2 by the source's last analysis",
    "obs_impact_on": "that change, in the misfit to each source",
    "obs_impact_truth": "that change, in the misfit to the true state where it is observed",
    "obs_crps": "mean continuous ranked probability score of the forecast",
    "obs_ranks": "histogram of the observation's rank among the members, with the stated error added",
}

MAX_RANK_BINS = 20
_BLOCK = 4096


def crps(members: Array, weights: Array, values: Array) -> Array:
    """E|x - y| - E|x - x'| / 2 for weighted members (N, p) and observations (p,), by sorting."""
    errors = (members - values).T
    if np.ptp(weights):
        order = np.argsort(errors, axis=1)
        errors, weights = np.take_along_axis(errors, order, axis=1), weights[order]
    else:
        errors = np.sort(errors, axis=1)
    below = np.cumsum(weights, axis=-1) - weights / 2
    return 2 * (weights * errors * ((errors > 0) - below)).sum(axis=1)


def normal_crps(spread: Array, innovation: Array) -> Array:
    """The same score for a normal forecast."""
    z = np.divide(innovation, spread, out=np.copysign(np.full_like(spread, 40), innovation), where=spread > 0)
    return innovation * (2 * ndtr(z) - 1) + spread * (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)


def rank_bins(members: Array, weights: Array, values: Array, jitter: Array, bins: int) -> Array:
    """The bin of each observation among members (N, p).

    With equal weights and N + 1 bins, it is the number of members below the observation. Otherwise the
    N + 1 ranks are spread evenly over the bins with the help of `jitter`, uniform in (0, 1).
    """
    count = len(members)
    share = (np.round(weights @ (members < values) * count, 9) + jitter) / (count + 1)
    return np.minimum((share * bins).astype(np.int64), bins - 1)


def _scored_fields(table: Array) -> tuple[Array, Callable[[str], Array]]:
    """The rows that are scored, and what fetches a field of them. Whole records would be a large copy."""
    rows = np.flatnonzero(scored(table))
    return rows, lambda name: table[name][rows]


def _sums(source: Array, sources: int, comm: Comm, terms: Iterable[Array]) -> tuple[Array, Array]:
    """By source: the sums of the terms, and their means (NaN for a source without observations)."""
    totals = comm.sum([np.bincount(source, term, sources) * 1.0 for term in chain([None], terms)])
    return totals, totals[1:] / np.where(totals[0] > 0, totals[0], np.nan)


def forecast_scores(
    table: Array, sources: int, comm: Comm, sample: tuple[Array, Array] | None, draws: Draws
) -> dict[str, Array]:
    """Scores before the analysis. `sample` has the model equivalents (N, records) and weights, if any."""
    rows, field = _scored_fields(table)
    innovation, spread, error = field("value") - field("forecast"), field("forecast_spread"), field("error")
    if sample is None:
        score = normal_crps(spread, innovation)
        bins = MAX_RANK_BINS
        ranks = np.minimum((ndtr(innovation / np.hypot(spread, error)) * bins).astype(np.int64), bins - 1)
    else:
        (predicted, weights), score, ranks = sample, np.empty(rows.size), np.empty(rows.size, np.int64)
        bins = min(len(weights) + 1, MAX_RANK_BINS)
        for start in range(0, rows.size, _BLOCK):
            cut = slice(start, start + _BLOCK)
            members, values, ids = predicted[:, rows[cut]], table["value"][rows[cut]], table["id"][rows[cut]]
            score[cut] = crps(members, weights, values)
            members += error[cut] * draws.normal("rank noise", np.arange(len(members)), ids)
            ranks[cut] = rank_bins(members, weights, values, draws.uniform("ranks", 0, ids)[0], bins)

    def terms() -> Iterator[Array]:
        yield from (innovation, score)
        yield from map(np.square, (innovation, spread, error))
        yield innovation**2 / (spread**2 + error**2)

    totals, means = _sums(field("source"), sources, comm, terms())
    names = ("obs_forecast_rms", "obs_spread", "obs_error", "obs_ratio")
    return dict(zip(names, np.sqrt(means[2:]), strict=True)) | {
        "obs_scored": totals[0],
        "obs_forecast_bias": means[0],
        "obs_crps": means[1],
        "obs_ranks": comm.sum(_histogram(field("source"), sources, ranks, bins)),
    }


def analysis_scores(table: Array, sources: int, comm: Comm, variance: Array) -> dict[str, Array]:
    """Scores after the analysis, whose variance at each record is given. The table takes its root."""
    table["analysis_spread"] = np.where(np.isnan(table["analysis"]), np.nan, np.sqrt(np.maximum(variance, 0)))
    rows, field = _scored_fields(table)
    residual = field("value") - field("analysis")
    signal = np.where(field("status") == Fate.USED, variance[rows] / field("error") ** 2, 0)
    terms = [residual, residual**2, residual * (field("value") - field("forecast")), signal]
    totals, means = _sums(field("source"), sources, comm, terms)
    return {
        "obs_analysis_bias": means[0],
        "obs_analysis_rms": np.sqrt(means[1]),
        "obs_desroziers": means[2],
        "obs_dfs": totals[-1],
        "obs_counts": count_fates(table, sources, comm),
    }


def lag_scores(table: Array, sources: int, comm: Comm, increment: Array) -> dict[str, Array]:
    """How the innovations follow the last cycle's increment, which is given at each record."""
    rows, field = _scored_fields(table)
    increment = increment[rows]
    weighted = increment / field("error") ** 2
    terms = [weighted * (field("value") - field("forecast")), weighted * increment]
    _, means = _sums(field("source"), sources, comm, terms)
    return {"obs_lag_product": means[0], "obs_lag_square": means[1]}


def count_fates(table: Array, sources: int, comm: Comm) -> Array:
    """The records of all ranks by source and fate."""
    return comm.sum(_histogram(table["source"], sources, table["status"], len(Fate)))


def _histogram(source: Array, sources: int, kind: Array, kinds: int) -> Array:
    return np.bincount(source.astype(np.int64) * kinds + kind, minlength=sources * kinds).reshape(
        sources, kinds
    )
