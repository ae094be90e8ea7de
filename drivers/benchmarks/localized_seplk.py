"""A localized SEPLK analysis against a local ETKF of 40 members, and on ten times the state."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

import pda
from drivers.benchmarks.timing import Line, alternate, in_seconds, peak_bytes
from drivers.benchmarks.workloads import RADIUS, W3, Workload
from pda.analysis.step import Step
from pda.api.from_arrays import array_space, array_step
from pda.arrays import Array
from pda.bases.settings import BasisSettings
from pda.cycle.start import GivenStart
from pda.filters.base import Ensemble, Filter
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

FORMS = {"radius": pda.SEPLK(radius=RADIUS), "tiles": pda.SEPLK(localization="tiles")}
SIZES = {(25, 25): W3, (80, 79): replace(W3, nx=2 * 224, ny=2 * 282)}
"""By the tiles along x and y. With 8 modes in each, there are 5,000 local modes and 50,560."""


def smooth_states(count: int, work: Workload) -> Array:
    """Eddies of unit variance, some 12 cells wide. Unlike noise, they make neighboring modes much alike."""
    random = np.random.default_rng(0)
    fields = gaussian_filter(random.standard_normal((count, 2, work.ny, work.nx)), (0, 0, 3, 3))
    angles = np.linspace(0, 3, work.rows)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1) @ (fields / fields.std()).reshape(count, 2, -1)


class Problem:
    """The observations of W3 for some snapshots, and the filters that start from those."""

    def __init__(self, count: int, work: Workload, tiles: tuple[int, int]) -> None:
        states = smooth_states(count + 1, work)
        y, x = np.divmod(np.arange(work.nx * work.ny), work.nx)
        seen = np.flatnonzero((x % work.stride == 0) & (y % work.stride == 0))
        noise = np.random.default_rng(1).normal(0, 0.5, seen.size)
        self._observations, self._shape = (
            pda.Observations(states[0, 0, seen] + noise, 0.5, seen),
            states.shape[1:],
        )
        self._space = array_space(states, Comm(), np.column_stack([x, y]).astype(float))
        basis = BasisSettings(global_=9, local=8, tiles=list(tiles))
        self._start = GivenStart(self._space, Draws(1), states[1:].reshape(count, -1), basis)

    def analysis(self, method: Filter) -> "Repeated":
        ensemble = method.start(self._start)
        method.forecast(ensemble, self._space, Draws(1))
        step = array_step(self._observations, self._space, ensemble.states, self._shape, Draws(1), method)
        return Repeated(method, ensemble, step)


class Repeated:
    """The first analysis of a run, again and again. Its time follows from the step, which stays the same."""

    def __init__(self, method: Filter, ensemble: Ensemble, step: Step) -> None:
        self._analyze, self._ensemble = partial(method.analyze, step=step), ensemble

    def __call__(self) -> None:
        self._analyze(replace(self._ensemble, memory=dict(self._ensemble.memory)))


def seplk(rounds: int) -> Iterator[Line]:
    (few, work), (many, wide) = SIZES.items()
    small, large = Problem(40, work, few), Problem(20, wide, many)
    for name, method in FORMS.items():
        calls = [small.analysis(method), small.analysis(pda.ETKF(radius=RADIUS)), large.analysis(method)]
        own, yardstick, tenfold = alternate(calls, rounds)
        what = f"W3, SEPLK by {name}"
        yield Line(what, own / yardstick, "local ETKF", most=2, detail=in_seconds(own, yardstick))
        detail = f"{in_seconds(tenfold, own)}; {peak_bytes(calls[2]) / 1e6:.0f} MB of work space"
        yield Line(f"{what}, 10 times the state", tenfold / own, "times as long", most=12, detail=detail)
