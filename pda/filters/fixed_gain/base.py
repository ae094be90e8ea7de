"""What the filters of Hoang and Baraille (2017) share: one forecast, corrected by a fixed covariance."""

from typing import Self

import numpy as np
from pydantic import model_validator

from pda.analysis.solvers.correlation import Correlation, Shape
from pda.analysis.step import Step
from pda.arrays import Array
from pda.filters.base import Abilities, Ensemble, Filter, Start
from pda.filters.fixed_gain.gains import LowRankGain, SeparableGain
from pda.filters.fixed_gain.layers import Layers
from pda.filters.fixed_gain.sampling import Sampling
from pda.grids.space import Space
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws
from pda.settings import Positive


class FixedGainFilter(Filter, Sampling):
    """xa = xf + K (y - H xf), equation 7.1. The first state is the estimate."""

    correlation: Shape = "gaspari-cohn"
    """The horizontal correlation of the separable form. `exponential` is the paper's; it joins all points
    within 36 lengths, so it is slow on a large grid. `askey` is nearly the same and ends at 4.5 lengths.
    `gaspari-cohn` ends at 2.5, and is smooth, which keeps noise out of the velocities."""
    length: Positive | None = None
    """The distance at which that correlation is 1/e: km on the sphere, else the coordinates' unit. By default
    it is fitted to the samples."""
    layers: Layers | None = None
    """The table `[filter.layers]`, in place of what the model says of its layers."""
    geostrophy: bool | None = None
    """Whether the corrections of velocity follow from those of thickness. By default they do in the separable
    form, if the model has layers."""

    @model_validator(mode="after")
    def _no_model_error(self) -> Self:
        if self.model_error is not None:
            raise ValueError(
                f"{self.method} has a fixed covariance and takes no model_error; use variance_factor"
            )
        return self

    def abilities(self, space: Space | None = None) -> Abilities:
        return Abilities(sampled=False, takes_correlations=True, continuous=True)

    def layers_of(self, start: Start) -> Layers | None:
        given = getattr(start.model, "layers", None)
        return self.layers or (None if given is None else Layers.parse(given, "the model's layers:"))

    def begin(self, start: Start, layers: Layers | None, geostrophy: bool) -> Ensemble:
        """The first guess, with the physics of the layers in its memory."""
        ensemble = Ensemble(start.background()[None].copy(), memory={"analyzed": np.array(False)})
        if layers is not None:
            ensemble.memory |= {
                "layers": np.array(layers.model_dump_json()),
                "geostrophy": np.array(geostrophy),
            }
        return ensemble

    def gain(self, ensemble: Ensemble) -> LowRankGain | SeparableGain:
        if "modes" in ensemble.fields:
            return LowRankGain(ensemble)
        correlation = Correlation.of_length(self.correlation, float(ensemble.memory["length"]))
        return SeparableGain(ensemble, correlation, self.solver)

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        ensemble.memory["analyzed"] = np.array(False)
        if "root" in ensemble.memory:
            ensemble.memory["root"] = np.eye(len(ensemble.memory["root"]))

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        if step.total:
            innovation = step.values - step.predicted[0]
            self.correct(
                ensemble, step.space, self.gain(ensemble).increments(step, innovation, np.ones((1, 1)))
            )

    def correct(self, ensemble: Ensemble, space: Space, increments: Array) -> None:
        """Make each state the first one plus its increment, once that is in the layers' balance."""
        if (layers := kept_layers(ensemble)) is not None:
            layers.fill_columns(increments, space)
            if ensemble.memory["geostrophy"]:
                layers.fill_velocities(increments, space)
        increments += ensemble.states[0]
        ensemble.states[...] = increments
        ensemble.memory["analyzed"] = np.array(True)

    def weights(self, ensemble: Ensemble) -> Array:
        return np.eye(1, len(ensemble.states))[0]

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        return self.gain(ensemble).variance(operator)


def kept_layers(ensemble: Ensemble) -> Layers | None:
    return Layers.model_validate_json(str(ensemble.memory["layers"])) if "layers" in ensemble.memory else None
