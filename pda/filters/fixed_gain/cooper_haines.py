"""The scheme of Cooper and Haines (1996), as Hoang and Baraille (2017) use it in section 7.2.3."""

from dataclasses import replace

import numpy as np

from pda.bases.separable import fit_separable
from pda.errors import InputError
from pda.filters.base import Abilities, Ensemble, Start
from pda.filters.fixed_gain.base import FixedGainFilter
from pda.filters.fixed_gain.gains import keep_separable
from pda.grids.space import Space
from pda.settings import Positive


class CooperHaines(FixedGainFilter):
    """Sea level is analyzed by optimal interpolation, and its change lowers or lifts all interfaces alike.

    The inner layers thus keep their thickness and their potential vorticity. The displacement leaves the
    pressure at the bottom as it was:

        dh[0] = g dssh / sum(reduced_gravity)

    This is the separable gain with a vertical matrix of rank one that comes from physics, not from samples.
    """

    method = "cooper-haines"

    spread: Positive | None = None
    """The standard deviation of the forecast's error in sea level. By default it is fitted to the samples;
    with both this and `length`, none are made."""

    def abilities(self, space: Space | None = None) -> Abilities:
        return replace(super().abilities(space), solves=True)

    def start(self, start: Start) -> Ensemble:
        space, layers = start.space, self.layers_of(start)
        if layers is None:
            raise InputError(
                "cooper-haines turns sea level into a displacement of isopycnal layers, and this model has "
                "no layers. If it does, describe them in [filter.layers]; else use another method"
            )
        geostrophy, name = self.geostrophy is not False, layers.sea_level
        layers.check(space, geostrophy)
        block, spread, length = space.block_of(name), self.spread, self.length
        if block.positions is None:
            raise InputError(f"cooper-haines needs coordinates, and {name} has none")
        if spread is None or length is None:
            fitted = fit_separable(self.samples(start).modes, space, [name], self.correlation, length)
            spread, length = spread or float(np.abs(fitted.vertical).max()), fitted.length
        else:
            self.warn_unsampled("with both spread and length, no samples are made")
        spread *= np.sqrt(self.variance_factor)
        vertical = np.zeros((1, block.rows))
        thickness = vertical[0, block.rows_of(layers.thickness)]
        vertical[0, block.rows_of(name)], thickness[0] = spread, spread / layers.weights[0]
        thickness[len(layers.reduced_gravity) :] = spread - thickness[0]
        ensemble = self.begin(start, layers, geostrophy)
        keep_separable(ensemble, space, name, vertical, length)
        return ensemble
