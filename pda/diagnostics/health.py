"""Alarms that a run raises from its history as it goes."""

from collections.abc import Sequence

import numpy as np

from pda.observations.table import Source
from pda.storage.history import History

_WINDOW = 10


def alarms(history: History, sources: Sequence[Source]) -> dict[str, str]:
    """What is wrong now, as messages under keys that stay the same while the trouble lasts."""
    if history.cycles < 2 * _WINDOW:
        return {}
    ratios = history["obs_ratio"][-_WINDOW:]
    return {
        f"diverging {index}": f"the filter is diverging from {source.name}"
        for index, source in enumerate(sources)
        if np.all(ratios[:, index] > 2)
    }
