"""What filters start from: given members, or a model's free run."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.build import all_modes, build_basis, check_counts
from pda.bases.random_fields import add_smooth_noise
from pda.bases.settings import BasisSettings
from pda.coupling.forecaster import Forecaster, ForecastSpan
from pda.cycle.other_states import read_background, read_snapshots
from pda.errors import InputError
from pda.filters.algebra import exact_sample
from pda.filters.base import add_noise
from pda.filters.static import whole_modes
from pda.grids.space import Space
from pda.kernels.moments import combine
from pda.parallel.draws import Draws

if TYPE_CHECKING:
    from pda.config.reading import Config
    from pda.cycle.free_run import FreeRun

_SNAPSHOTS_BEFORE_TRUTH = 5
"""The true run starts so many snapshot intervals after the last snapshot, so that none gives it away."""


class GivenStart:
    """The `Start` of a single analysis, whose members are by default also its snapshots."""

    model: Any = None
    basis_given = True
    made_basis: Basis | None = None

    def __init__(
        self,
        space: Space,
        draws: Draws,
        members: Array | None,
        basis: BasisSettings | Basis | None = None,
        background: Array | None = None,
    ) -> None:
        self.space, self.draws = space, draws
        self.count = None if members is None else len(members)
        self._members, self._background = members, background
        self._basis = BasisSettings() if basis is None else basis

    def members(self, count: int | None = None) -> Array:
        members = self.snapshots()
        if count is not None and count > len(members):
            raise InputError(f"the filter needs {count} members, but there are {len(members)}")
        return members if count in (None, len(members)) else members[:count].copy()

    def snapshots(self) -> Array:
        assert self._members is not None
        return self._members

    def basis_snapshots(self) -> Array:
        """Those from which `[basis]` is built."""
        return self.snapshots()

    def basis(self) -> Basis:
        if isinstance(self._basis, BasisSettings):
            if self._basis.file is None:
                self._basis = self.made_basis = build_basis(self.basis_snapshots(), self.space, self._basis)
            else:
                from pda.results.basis import read_basis

                self._basis = read_basis(self._basis.file, self.space, self._basis)
        return self._basis

    def static_modes(self) -> Array:
        if isinstance(self._basis, BasisSettings) and self._basis.keeps_all:
            snapshots = self.basis_snapshots()
            check_counts(len(snapshots), self._basis)
            return all_modes(snapshots)
        modes = whole_modes(self.basis()).astype(self.space.dtype, copy=False)
        return modes if len(modes) else np.zeros((1, self.space.size), modes.dtype)

    def background(self) -> Array:
        if self._background is not None:
            return self._background
        states = self.snapshots()
        return combine(np.full(len(states), 1 / len(states)), states).astype(self.space.dtype)

    def advance(self, states: Array, cycle: int) -> None:
        raise InputError("this filter needs a model to start; use it with `pda run`")


class RunStart(GivenStart):
    """The `Start` of a run. Its snapshots are the members that the model brings, or else a free run's."""

    def __init__(self, config: "Config", forecaster: Forecaster, free_run: "FreeRun") -> None:
        ensemble, twin = config.ensemble, config.twin
        background = None if ensemble.background is None else read_background(ensemble, forecaster)
        given = forecaster.first_members()
        super().__init__(forecaster.space, Draws(config.seed), given, config.basis, background)
        self._config, self._forecaster, self._free_run = config, forecaster, free_run
        self.basis_given = bool(config.table.get("basis"))
        self._given = given is not None
        self.model, self.count = forecaster.model, ensemble.members or self.count
        if ensemble.start == "truth" and twin is None:
            raise InputError(f'{config.name}: [ensemble] start = "truth" needs a section [twin]')
        spin_up = forecaster.spin_up if twin is None or twin.spin_up is None else twin.spin_up
        interval = (twin and twin.snapshot_steps) or forecaster.snapshot_steps
        usual = max(100, 2 * (self.count or 0)) if "basis" in config.table else self.count or 100
        count = (twin and twin.snapshots) or usual
        self._steps = [spin_up + index * interval for index in range(count)]
        self.drew_members = False
        self.origin = 0
        """The model steps that come before the first cycle."""
        if given is None:
            self.origin = self._steps[-1] + _SNAPSHOTS_BEFORE_TRUTH * interval
        elif twin is not None:
            self.origin = spin_up

    def _collect(self, steps: Sequence[int]) -> Array:
        states = np.empty((len(steps), self.space.size), self.space.dtype)
        for index, state in enumerate(self._free_run.states(steps)):
            states[index] = state
        return states

    def snapshots(self) -> Array:
        if self._members is None:
            self._members = self._collect(self._steps)
        return self._members

    def basis_snapshots(self) -> Array:
        if self._config.basis.files is None:
            return self.snapshots()
        return read_snapshots(self._config.ensemble, self._config.basis, self.space)

    def static_modes(self) -> Array:
        """Always from the EOFs, so that the run leaves them in `basis.nc`."""
        self.basis()
        return super().static_modes()

    @cached_property
    def truth(self) -> Array:
        """The true run's first state, (1, size)."""
        return self._collect([self.origin])

    def members(self, count: int | None = None) -> Array:
        count, self.drew_members = count or self.count, True
        if count is None:
            raise InputError(f"{self._config.name}: [ensemble] members is missing")
        if self._config.ensemble.start in ("truth", "smooth"):
            return self._perturbed(count)
        if self._config.ensemble.start == "basis":
            return self._from_basis(count)
        if self._given:
            return super().members(count)
        if count > len(self._steps):
            raise InputError(f"[twin] snapshots = {len(self._steps)} is too few for {count} members")
        chosen = np.sort(self.draws.shared("first members").choice(len(self._steps), count, replace=False))
        return self._collect([self._steps[index] for index in chosen])

    def _perturbed(self, count: int) -> Array:
        settings = self._config.ensemble
        assert settings.spread is not None
        spread = self.space.per_value(settings.spread, "[ensemble] spread")
        if settings.start == "truth":
            states = np.repeat(self.truth, count, axis=0)
            add_noise(states, spread, self.space, self.draws, "first members")
        else:
            states = np.repeat(self.background()[None], count, axis=0)
            add_smooth_noise(states, spread, self.space, self.draws, settings.length)
        return states

    def _from_basis(self, count: int) -> Array:
        basis = self.basis()
        mean = basis.mean if self._background is None else self._background
        ddof = self._config.need("filter").abilities().ddof
        modes = basis.modes[: count - 1].astype(self.space.dtype)
        return exact_sample(mean, modes, count, self.draws.shared("first members"), ddof)

    def background(self) -> Array:
        if self._background is None and self._config.ensemble.start == "truth":
            return self._perturbed(1)[0]
        if (
            self._background is None
            and self._members is None
            and (self._config.basis.file or self._config.basis.files)
        ):
            return self.basis().mean.astype(self.space.dtype)
        return super().background()

    def advance(self, states: Array, cycle: int) -> None:
        steps = self._config.need("cycle").steps
        span = ForecastSpan(0, self.origin + (cycle - 1) * steps, steps)
        self._forecaster.advance(list(states), range(len(states)), span)
