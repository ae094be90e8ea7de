"""The prediction error filter of Hoang and Baraille (2017), sections 6.3 and 7.2."""

from dataclasses import replace
from typing import Literal

import numpy as np

from pda.bases.separable import fit_separable
from pda.errors import InputError
from pda.filters.base import Abilities, Ensemble, Start
from pda.filters.fixed_gain.base import FixedGainFilter
from pda.filters.fixed_gain.gains import keep_separable
from pda.filters.fixed_gain.layers import Layers
from pda.grids.space import Space
from pda.settings import Names


class PEF(FixedGainFilter):
    """PEF: optimal interpolation with the covariance of samples that grew along the dominant Schur vectors.

    For the samples s (size,), of which each iteration makes L:

        Md = the mean of s s'                           (7.4)
        M  = Md, or the Mv x Mh that is nearest to it   (7.2), (7.7)
        K  = M H' (H M H' + R)^-1                       (6.6)
    """

    method = "pef"

    form: Literal["low-rank", "separable"] | None = None
    """`low-rank` uses the covariance of the samples as it is. `separable` fits it with a vertical matrix
    times a horizontal correlation, and is the default for a state that has coordinates."""
    variables: Names | None = None
    """The variables that the separable form corrects, all on one grid. The default is all of them, but for
    velocities that follow by geostrophy."""

    def abilities(self, space: Space | None = None) -> Abilities:
        separable = self.form == "separable" if self.form else bool(space and space.dimensions)
        return replace(super().abilities(space), solves=separable)

    def start(self, start: Start) -> Ensemble:
        space, layers = start.space, self.layers_of(start)
        separable = self.abilities(space).solves
        geostrophy = separable and layers is not None if self.geostrophy is None else self.geostrophy
        self._check(space, layers, separable, geostrophy)
        names = self._corrected(space, layers, geostrophy) if separable else []
        basis, ensemble = self.samples(start), self.begin(start, layers, geostrophy)
        modes = basis.modes * space.dtype.type(np.sqrt(self.variance_factor))
        if layers is not None:
            layers.fill_columns(modes, space)
        if separable:
            fitted = fit_separable(modes, space, names, self.correlation, self.length)
            keep_separable(ensemble, space, names[0], fitted.vertical, fitted.length)
            return ensemble
        if layers is not None and geostrophy:
            layers.fill_velocities(modes, space)
        ensemble.fields["modes"], ensemble.memory["root"] = modes, np.eye(len(modes))
        ensemble.memory["growth"] = np.ones(len(modes)) if basis.growth is None else basis.growth
        return ensemble

    def _check(self, space: Space, layers: Layers | None, separable: bool, geostrophy: bool) -> None:
        if layers is not None:
            layers.check(space, geostrophy)
        elif geostrophy:
            raise InputError("[filter] geostrophy needs a model with layers, or a table [filter.layers]")
        for key in ("correlation", "length", "variables"):
            if not separable and key in self.model_fields_set:
                raise InputError(f'[filter] {key} belongs to form = "separable", which needs coordinates')

    def _corrected(self, space: Space, layers: Layers | None, geostrophy: bool) -> list[str]:
        derived = layers.velocity if layers and geostrophy else ()
        names = self.variables or list(space.variables)
        names = [space.variable(name, "[filter] variables").name for name in names if name not in derived]
        names = list(dict.fromkeys([*names, *((layers.thickness, layers.sea_level) if layers else ())]))
        for name in names:
            if space.block_of(name).positions is None:
                raise InputError(
                    f'the separable form needs coordinates, and {name} has none; use form = "low-rank", or '
                    "leave it out of [filter] variables"
                )
            if space.block_of(name) is not space.block_of(names[0]):
                raise InputError(
                    f"the separable form needs its variables on one grid, which {names[0]} and {name} are "
                    "not; choose them by [filter] variables"
                )
        return names
