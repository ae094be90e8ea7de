"""The adaptive filter of Hoang and Baraille (2017), sections 3 and 4.2."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError
from pda.filters.base import Abilities, Ensemble, Start
from pda.filters.fixed_gain.base import kept_layers
from pda.filters.fixed_gain.pef import PEF
from pda.grids.space import Space
from pda.settings import NonNegative, Number, Positive, as_list

_REACH = 0.99
"""The share of the way from 1 to a stability bound that a parameter may go."""
_MEMORY = 0.5
"""The weight that the past keeps, at each step, in the mean square of the gradients. It is short, since
the gradients of the first cycles are orders of magnitude above the later ones."""


class Adaptive(PEF):
    """The PEF's gain K(theta), with parameters theta that SPSA tunes to make the innovations small.

    Three states are advanced: the analysis, and that same analysis made with theta + c Delta and with
    theta - c Delta, for random signs Delta. At step k, with the next innovations z of those two:

        Psi = z' R^-1 z / p                                             (3.6)
        g   = (Psi+ - Psi-) / (2 c Delta),  c = probe / k^0.101         (4.8)
        theta <- theta - g rate / (k + 10)^0.602                        (4.4)

    theta and both trials are held within 1 -+ 1 / |phi| for a mode that grows by phi in a cycle, (3.9),
    and within 0 and 2 otherwise, (3.10).
    """

    method = "adaptive"

    parameters: Literal["modes", "levels"] | None = None
    """What each parameter multiplies: the correction along a mode of the samples or of the vertical matrix,
    as in (3.9); or that of one level of a variable, which without coordinates means one value. The default is
    `modes` in the low-rank form and `levels` in the separable one."""
    theta: Annotated[list[Positive], BeforeValidator(as_list)] = Field(default=[1.0])
    """The first parameters: one number for all, or the last `theta` in an earlier run's `history.nc`."""
    rate: NonNegative = 1.0
    """SPSA's a, the scale of its steps; 0 holds theta where it starts."""
    probe: Annotated[Number, Field(gt=0, lt=1)] = 0.2
    """SPSA's c, the distance of the trials from theta."""
    normalize: bool = True
    """Divide each gradient by the root mean square of the recent ones, so that `rate` is the same for any
    problem and a first step is about a quarter of it. Without, `rate` must suit the size of Psi."""

    def abilities(self, space: Space | None = None) -> Abilities:
        return replace(super().abilities(space), continuous=False)

    def start(self, start: Start) -> Ensemble:
        ensemble = super().start(start)
        ensemble.states, memory = np.repeat(ensemble.states, 3, axis=0), ensemble.memory
        if self.parameters == "levels" or (self.parameters is None and self.abilities(start.space).solves):
            variance = self.variance(ensemble, ensemble.states)
            ensemble.fields["parameter"], count = _number_levels(ensemble, start.space, variance)
            reach = np.full(count, _REACH)
        elif "growth" in memory:
            reach = _REACH / np.maximum(memory["growth"], 1)
        else:
            reach = np.full(len(memory["vertical"]), _REACH)
        memory |= {
            "reach": reach,
            "theta": np.tile(self._first_theta(reach), (3, 1)),
            "steps": np.array(0),
            "power": np.zeros(2),
        }
        return ensemble

    def _first_theta(self, reach: Array) -> Array:
        if len(self.theta) not in (1, reach.size):
            raise InputError(f"[filter] theta has {len(self.theta)} numbers for {reach.size} parameters")
        theta = np.broadcast_to(self.theta, reach.size)
        if (beyond := np.flatnonzero(np.abs(theta - 1) > reach + 1e-6)).size:
            first = beyond[0]
            raise InputError(
                f"[filter] theta: parameter {first + 1} is {theta[first]:g}, but the filter is stable "
                f"only from {1 - reach[first]:.3g} to {1 + reach[first]:.3g}"
            )
        return theta

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        """After a cycle without observations the two trials run on, to be scored by the next that has any."""
        memory = ensemble.memory
        if step.total:
            innovations = step.values - step.predicted
            theta = self._descend(memory, step, innovations[1:]) if memory["steps"] else memory["theta"][0]
            memory["steps"] = memory["steps"] + 1
            signs = step.draws.shared("spsa").choice([-1.0, 1.0], theta.size)
            trials = theta + np.outer([0, 1, -1], signs) * (self.probe / int(memory["steps"]) ** 0.101)
            memory["theta"] = np.clip(trials, 1 - memory["reach"], 1 + memory["reach"])
            self.correct(ensemble, step.space, self._increments(ensemble, step, innovations[0]))
        step.record["theta"] = memory["theta"][0]

    def _descend(self, memory: dict[str, Array], step: Step, innovations: Array) -> Array:
        theta, plus, minus = memory["theta"]
        cost = step.gram(innovations, innovations).diagonal() / step.total
        gradient = (cost[0] - cost[1]) / (plus - minus)
        if self.normalize:
            square, weight = memory["power"] = _MEMORY * memory["power"] + [np.square(gradient).mean(), 1]
            gradient /= np.sqrt(square / weight) or 1.0
        theta = theta - self.rate / (int(memory["steps"]) + 10) ** 0.602 * gradient
        return np.clip(theta, 1 - memory["reach"], 1 + memory["reach"])

    def _increments(self, ensemble: Ensemble, step: Step, innovation: Array) -> Array:
        gain, theta = self.gain(ensemble), ensemble.memory["theta"]
        if "parameter" not in ensemble.fields:
            return gain.increments(step, innovation, theta)
        factors = theta.take(ensemble.fields["parameter"][0], axis=1)
        return factors * gain.increments(step, innovation, np.ones((1, 1)))


def _number_levels(ensemble: Ensemble, space: Space, variance: Array) -> tuple[Array, int]:
    """Each value's parameter, (1, size), and their number. A level that K leaves alone has none."""
    labels, first = np.empty(space.size, np.int64), 0
    for block, part in space.split(labels):
        width = block.variables[0].grid.size if block.positions is None else 1
        part[...] = first + width * np.arange(block.rows)[:, None] + (block.columns if width > 1 else 0)
        first += width * block.rows
    tuned = variance > 0
    if (layers := kept_layers(ensemble)) is not None:
        tuned &= ~layers.derived(space, bool(ensemble.memory["geostrophy"]))
    present = space.comm.max(np.bincount(labels[tuned], minlength=first)) > 0
    return np.maximum(np.cumsum(present) - 1, 0).astype(np.int32)[labels][None], int(present.sum())
