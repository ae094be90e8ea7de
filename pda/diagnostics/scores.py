"""Root-mean-square sizes of fields, by variable."""

from collections.abc import Mapping

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space

_MEANINGS = {
    "spread_forecast": "RMS spread of the forecast",
    "spread_analysis": "RMS spread of the analysis",
    "increment": "RMS of analysis minus forecast",
    "rmse_forecast": "RMS error of the forecast",
    "rmse_analysis": "RMS error of the analysis",
    "rmse_free": "RMS error of the free run",
}
_OF_THE_FILTER = {
    "forgetting": "forgetting factor; its mean over the observed values, if local",
    "error_scale": "Pham's scale of the observation error variance",
    "effective_size": "effective number of members",
    "entropy_gap": "entropy of equal weights less that of the weights",
    "resampled": "1 if the members were resampled",
    "theta": "parameters of the gain",
    "correlation_length": "e-folding distance of the horizontal correlation",
    "solver_iterations": "most Krylov iterations of a solve",
    "solver_residual": "largest relative residual of a solve",
    "clipped": "values clipped to their bounds",
    "adjusted": "values that the model adjusted after the analysis",
}


def field_scores(space: Space, squares: Mapping[str, Array]) -> dict[str, float]:
    """The root of the mean of each (size,) field of squares over wet values, as `NAME_VAR`. Collective.

    The errors of a variable with several levels are also given for its top one, as `NAME_surface_VAR`.
    """
    spans = {}
    for name, variable in space.variables.items():
        span = spans[name] = space.span(name)
        if variable.levels > 1:
            width = space.block_of(name).columns.size
            top = span.start + width * (0 if variable.depths is None else int(np.argmin(variable.depths)))
            spans[f"surface_{name}"] = slice(top, top + width)
    wet = space.wet
    counts, *sums = space.comm.sum(
        [
            [float(np.count_nonzero(wet[span])) for span in spans.values()],
            *([field[span].sum(where=wet[span]) for span in spans.values()] for field in squares.values()),
        ]
    )
    return {
        f"{kind}_{label}": float(np.sqrt(total / max(count, 1)))
        for kind, totals in zip(squares, sums, strict=True)
        for label, total, count in zip(spans, totals, counts, strict=True)
        if label in space.variables or kind.startswith("rmse")
    }


def difference_scores(space: Space, name: str, first: Array, second: Array) -> dict[str, float]:
    """The scores of the difference between two states."""
    difference = np.subtract(first, second, dtype=np.float64)
    return field_scores(space, {name: np.square(difference, out=difference)})


def relative_errors(space: Space, scores: Mapping[str, float]) -> dict[str, float]:
    """RRMS: the error of the analysis over that of the free run."""
    return {
        f"rrms_{name}": scores[f"rmse_analysis_{name}"] / (scores[f"rmse_free_{name}"] or np.nan)
        for name in space.variables
    }


def score_labels(space: Space) -> dict[str, dict[str, str]]:
    """The netCDF attributes of those scores, and of what filters record."""
    labels = {name: {"long_name": text} for name, text in _OF_THE_FILTER.items()}
    for name, variable in space.variables.items():
        units = {"units": variable.units} if variable.units else {}
        labels[f"rrms_{name}"] = {"long_name": f"analysis error of {name} over the free run's", "units": "1"}
        for kind, meaning in _MEANINGS.items():
            labels[f"{kind}_{name}"] = {"long_name": f"{meaning}: {name}"} | units
            labels[f"{kind}_surface_{name}"] = {"long_name": f"{meaning}: {name} at the top level"} | units
    return labels
