"""Mends the thicknesses of layers without changing how much water a column has."""

import numpy as np

from pda.arrays import Array


def mend(thickness: Array, wet: Array, low: float, high: float = np.inf, slack: float = 0.0) -> int:
    """Bring the wet values of (layers, columns) within bounds, in place, and count those changed.

    What a layer lacks or has too much is settled with the layers below it, nearest first, and then with
    those above, so that distant interfaces stay where they are. A column keeps its sum unless no thicknesses
    within the bounds add up to it. One that is nowhere more than `slack` too thin or thick is left alone.
    """
    beyond = thickness < low - slack
    if high < np.inf:
        beyond |= thickness > high + slack
    chosen = np.flatnonzero((beyond & wet).any(axis=0))
    layers = thickness[:, chosen].astype(np.float64)
    wet, rest = np.broadcast_to(wet, thickness.shape)[:, chosen], np.zeros(chosen.size)
    for level in (*range(len(layers)), *reversed(range(len(layers) - 1))) if chosen.size else ():
        wanted = layers[level] + rest
        layers[level] = np.where(wet[level], wanted.clip(low, high), layers[level])
        rest = np.where(wet[level], wanted - layers[level], rest)
    mended = layers.astype(thickness.dtype)
    changed = np.count_nonzero(mended != thickness[:, chosen])
    thickness[:, chosen] = mended
    return int(changed)
