"""Color scales by quantity, from cmocean (Thyng et al. 2016)."""

import re
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from pda.arrays import Array
from pda.diagnostics.report.stored import ResultField
from pda.observations.units import spelled

LAND, COAST, WATER = (0.78, 0.75, 0.68, 1.0), (0.35, 0.33, 0.3, 1.0), (0.9, 0.94, 0.97, 1.0)

_QUANTITIES = {
    "ice": r"ice.*(fraction|concentration|thickness|area)|\b(aice|siconc|hice)",
    "thermal": r"temp|theta|\b(sst|degc|k|tn|tb|toce)\b",
    "haline": r"salin|salt|\b(sss|psu|so|sn|sb|soce)\b",
    "algae": r"chlor|phyto|\bchl",
    "dense": r"density|\b(rho|sigma)",
    "balance": r"surface height|sea level|elevation|free surface|\b(ssh|zeta|eta|zos|sla)",
    "delta": r"veloc|current|momentum|\b([uvw][nbo]?|[uv]vel|[uv]bar|m/s)\b",
    "deep": r"thickness|depth",
}
"""The scale for a variable whose names or units match. `balance` and `delta` diverge."""
_KINDS = {"signed": "balance", "spread": "amp", "misfit": "matter", "signal": "tempo"}


@cache
def _colors(name: str) -> ListedColormap:
    """From the package's tables: importing it builds all its maps, by calls that matplotlib deprecates."""
    package = find_spec("cmocean")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("the report needs cmocean", name="cmocean")
    return ListedColormap(np.loadtxt(Path(package.origin).with_name("rgb") / f"{name}-rgb.txt"), name)


def _of_quantity(field: ResultField) -> str:
    for words in (field.standard_name, field.long_name, field.name, spelled(field.units)):
        for scale, pattern in _QUANTITIES.items():
            if re.search(pattern, words.replace("_", " "), re.IGNORECASE):
                return scale
    return "haline"


def color_scale(kind: str, samples: Iterable[Array], field: ResultField | None = None) -> ScalarMappable:
    """One scale for all the samples, which a few extremes do not stretch.

    `kind` is signed, spread, misfit or signal, or else the values are those of `field` itself.
    """
    name = _KINDS.get(kind) or (_of_quantity(field) if field else "haline")
    finite = np.concatenate([np.zeros(0), *(each[np.isfinite(each)] for each in samples)])
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0.0, 0.0)
    if low == high and finite.size:
        low, high = finite.min(), finite.max()
    if kind == "signed" or (name in ("balance", "delta") and low < 0 < high):
        high = max(-low, high) or 1.0
        low = -high
    elif kind in _KINDS:
        low, high = 0.0, high or 1.0
    elif high - low <= 1e-6 * abs(high):  # the same everywhere, but for round-off
        margin = 0.01 * abs(high) or 1.0
        low, high = low - margin, high + margin
    return ScalarMappable(Normalize(low, high), _colors(name))
