"""Root-mean-square sizes of fields, by variable."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from pda.arrays import Array
from pda.diagnostics.growth import growth_labels
from pda.grids.space import Space
from pda.parallel.comm import Comm

_MEANINGS = {
    "spread_forecast": "RMS spread of the forecast",
    "spread_analysis": "RMS spread of the analysis",
    "increment": "RMS of analysis minus forecast",
    "rmse_forecast": "RMS error of the forecast",
    "rmse_analysis": "RMS error of the analysis",
    "rmse_free": "RMS error of the free run",
    "rmse_smoothed": "RMS error of the smoothed analysis of `lag` cycles before",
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


class FieldScores:
    """Roots of the means of fields of squares over wet values, which may come slab by slab."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._sums: defaultdict[str, Array] = defaultdict(lambda: np.zeros(2))

    def add(self, kind: str, squares: Array, slab: Space) -> None:
        """Count (slab.size,) squares toward `KIND_VAR`. Errors also give the top's, `KIND_surface_VAR`."""
        for name, variable in slab.variables.items():
            spans = {name: slab.span(name)}
            if variable.levels > 1 and kind.startswith("rmse"):
                width, level = slab.block_of(name).columns.size, variable.depths
                top = spans[name].start + width * (0 if level is None else int(np.argmin(level)))
                spans[f"surface_{name}"] = slice(top, top + width)
            for label, span in spans.items():
                wet = slab.wet[span]
                self._sums[f"{kind}_{label}"] += squares[span].sum(where=wet), np.count_nonzero(wet)

    def add_difference(self, kind: str, first: Array, second: Array, slab: Space) -> None:
        difference = np.subtract(first, second, dtype=np.float64)
        self.add(kind, np.square(difference, out=difference), slab)

    def scores(self) -> dict[str, float]:
        """Collective."""
        totals, counts = self._comm.sum(list(self._sums.values())).T
        return dict(zip(self._sums, np.sqrt(totals / np.maximum(counts, 1)).tolist(), strict=True))


def relative_errors(space: Space, scores: Mapping[str, float]) -> dict[str, float]:
    """RRMS: the error of the analysis over that of the free run."""
    return {
        f"rrms_{name}": scores[f"rmse_analysis_{name}"] / (scores[f"rmse_free_{name}"] or np.nan)
        for name in space.variables
    }


def score_labels(space: Space) -> dict[str, dict[str, str]]:
    """The netCDF attributes of those scores, and of what filters record."""
    labels = {name: {"long_name": text} for name, text in _OF_THE_FILTER.items()}
    labels |= growth_labels(space)
    for name, variable in space.variables.items():
        units = {"units": variable.units} if variable.units else {}
        labels[f"rrms_{name}"] = {"long_name": f"analysis error of {name} over the free run's", "units": "1"}
        for kind, meaning in _MEANINGS.items():
            labels[f"{kind}_{name}"] = {"long_name": f"{meaning}: {name}"} | units
            labels[f"{kind}_surface_{name}"] = {"long_name": f"{meaning}: {name} at the top level"} | units
    return labels
