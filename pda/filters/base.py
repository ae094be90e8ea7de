"""What the loop asks of a filter, and what it offers in return."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from pda.analysis.solvers.system import Solver
from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError, warn
from pda.grids.space import Space
from pda.kernels.moments import scatter
from pda.observations.correlation import ErrorModel
from pda.observations.operators.base import Operator
from pda.parallel.draws import Draws
from pda.settings import NonNegative, Positive, Settings

if TYPE_CHECKING:
    from pda.analysis.plan import Plan
    from pda.bases.basis import Basis

ModelError = NonNegative | list[NonNegative] | dict[str, NonNegative]

_BLOCK = 8192
_NEED_CYCLES = (
    "model_error",
    "error_memory",
    "adaptive_forgetting",
    "min_forgetting",
    "rate",
    "probe",
    "lag",
    "fixed_forgetting",
)


@dataclass
class Ensemble:
    """All that a filter carries from one cycle to the next. A checkpoint holds exactly this."""

    states: Array
    """(members, size): the states that the model advances. Their number stays the same."""
    fields: dict[str, Array] = field(default_factory=dict)
    """Other arrays (k, size), of any type, that are spread over the ranks like the states."""
    memory: dict[str, Array] = field(default_factory=dict)
    """Small arrays that are the same on every rank."""
    static: Array | None = None
    """Modes F (k, size) whose F' F is now a part of the error covariance, beside the states' own.
    Observations see them as they see the states. Unlike the rest they are not kept: `forecast` sets them."""


class Start(Protocol):
    """What a filter may start from. Each method is collective, and does its work only when called."""

    space: Space
    draws: Draws
    count: int | None
    """`[ensemble] members`, where the user gave it."""
    model: Any
    """The Python model, if there is one."""
    basis_given: bool
    """Whether `basis()` is what the user asked for: there is a `[basis]`, or no model."""
    made_basis: "Basis | None"
    """The basis that `basis()` built, or that a filter made and left here. A run saves it as `basis.nc`."""

    def members(self, count: int | None = None) -> Array:
        """First members (count, size) as `[ensemble]` asks; by default as many as it names."""

    def snapshots(self) -> Array:
        """(snapshots, size): the members in files, or a sample of a free run. Not to be changed."""

    def basis(self) -> "Basis":
        """The basis that `[basis]` names or describes."""

    def static_modes(self) -> Array:
        """(k, size): modes F such that F' F is the covariance of that basis. Not to be changed."""

    def background(self) -> Array:
        """(size,): the first guess of a filter that carries a single state."""

    def advance(self, states: Array, cycle: int) -> None:
        """Advance states (k, size) in place over the time of a cycle, counted from 1."""


@dataclass(frozen=True)
class Abilities:
    """What a method can do with the settings that it has. Code outside the filters asks only this."""

    sampled: bool = True
    """The states are a sample of the errors, so that ranks and CRPS can be taken from them."""
    takes_correlations: bool = False
    """The analysis applies R^-1 by `Step.weigh`, and so can use correlated observation errors."""
    takes_radii: bool = False
    """An observation may have a radius in place of the filter's."""
    streams: bool = False
    """`plan` works from the observations alone, so the states may come slab by slab."""
    skips_land: bool = False
    """A single analysis keeps each value to itself, so that land may hold NaN."""
    solves: bool = False
    """The analysis solves a system in observation space, even with independent errors."""
    radius: float | None = None
    """The reach of an observation; None in a global analysis."""
    ddof: int = 1
    """The covariance of N states is divided by N - ddof."""
    combines: bool = False
    """The analysis combines the members, by a `Correction` that may be applied to other values of theirs."""
    continuous: bool = False
    """Each analyzed state is its own forecast plus an increment, which may be added gradually."""
    static: bool = False
    """The covariance has static modes from `[basis]`, in `Ensemble.static`."""
    lag: int = 0
    """The later cycles whose observations smooth an analysis."""
    forgetting: float = 1.0
    """The rho of a method that combines, where it is fixed and inflates the members."""
    unbounded: bool = False
    """Inflation can raise the spread without limit where observations do not hold it."""


class Filter(Settings):
    """A method of assimilation: its settings, and its algebra on this rank's share of the columns.

    In each cycle the loop advances `Ensemble.states`, then calls `forecast` and `analyze`.
    """

    method: ClassVar[str]
    sampled: ClassVar[Any] = property(lambda self: self.abilities().sampled)
    takes_correlations: ClassVar[Any] = property(lambda self: self.abilities().takes_correlations)
    """A user's subclass may set these two to a bool, instead of overriding `abilities`."""

    solver: Solver = Solver()
    """The table `[filter.solver]`, for systems in observation space."""
    model_error: ModelError | None = None
    """The standard deviation of the error that the model adds in a cycle: one number, a table by variable,
    or a list with a number for each value of a small state."""

    def abilities(self, space: Space | None = None) -> Abilities:
        """Only `solves` may depend on the space."""
        kind, settings = type(self), self.__dict__
        return Abilities(
            sampled=bool(kind.sampled),
            takes_correlations=kind.takes_correlations is True,
            takes_radii=True,
            radius=settings.get("radius"),
            ddof=settings.get("ddof", 1),
        )

    def for_single_analysis(self) -> Self:
        """The filter without the settings that mean something only from one cycle to the next."""
        usual = {name: each.default for name, each in type(self).model_fields.items() if name in _NEED_CYCLES}
        idle = {name: value for name, value in usual.items() if getattr(self, name) != value}
        for name in idle:
            warn(f"{name} acts over cycles and has no effect on one analysis", 3)
        return self.model_copy(update=idle) if idle else self

    def start(self, start: Start) -> Ensemble:
        """The first states to advance, and the filter's first memory."""
        states = start.members()
        if len(states) < 2:
            raise InputError(f"[ensemble] members: {self.method} needs at least 2, not {len(states)}")
        return Ensemble(states)

    def forecast(self, ensemble: Ensemble, space: Space, draws: Draws) -> None:
        """Finish the forecast once the states have been advanced; by default, add the model's error."""
        if self.model_error is not None:
            add_noise(ensemble.states, space.per_value(self.model_error, "model_error"), space, draws)

    def admit(self, step: Step, models: Sequence[ErrorModel | None], sources: Array, numbers: Array) -> Step:
        """Refuse what the method cannot use; give the step correlated errors if `models[sources]` have any.

        `numbers` are the observations' places in their matrices. Collective.
        """
        can = self.abilities(step.space)
        if step.radii is not None and not can.takes_radii:
            remedy = "give it a radius too" if "radius" in self.__dict__ else "use a local filter"
            raise InputError(
                f"{self.method} has no radius here, so its observations cannot have one; leave theirs out, "
                f"or {remedy}"
            )
        if not any(models):
            if self.solver.model_fields_set and not can.solves:
                message = (
                    f"[filter.solver] has no effect: {self.method} solves no system in observation space"
                )
                warn(f"{message} with these settings and observations")
            return step
        if not can.takes_correlations:
            raise InputError(
                f"{self.method} cannot use correlated observation errors; choose a global Kalman filter, "
                "or thin the observations"
            )
        from pda.analysis.solvers.correlated import ErrorCorrelation

        correlation = ErrorCorrelation(step.space, models, sources, numbers, step.positions, self.solver)
        return replace(step, correlation=correlation)

    def plan(self, ensemble: Ensemble, step: Step) -> "Plan":
        """For a method that streams: all of the analysis but the pass over the states."""
        raise NotImplementedError

    def apply_plan(self, plan: "Plan", part: Ensemble, slab: Space) -> None:
        """Apply that plan to the ensemble on some of the columns."""
        plan.apply(part.states, slab)

    def analyze(self, ensemble: Ensemble, step: Step) -> None:
        """Correct the forecast, leaving the states to advance next. Called even with no observations."""
        raise NotImplementedError

    def equalize(self, ensemble: Ensemble, step: Step) -> None:
        """After a single analysis, whose members must stand alone: resample them if they have weights."""

    def weights(self, ensemble: Ensemble) -> Array:
        """(members,), summing to one: the filter's estimate is `weights @ states`."""
        count = len(ensemble.states)
        return np.full(count, 1 / count)

    def variance(self, ensemble: Ensemble, states: Array, operator: Operator | None = None) -> Array:
        """The error variance that the filter believes in, before or after an analysis.

        Without an operator, `states` are the ensemble's and the result is (size,). With one, they are what
        it gives for them, the result is for its observations, and the call is collective; it then leaves
        out `Ensemble.static`.
        """
        weights = self.weights(ensemble)
        return scatter(weights, states) / max(1 - weights @ weights, np.finfo(float).eps)


class FiniteDifferences(Settings):
    """The setting of the filters whose tangent model is a difference of two forecasts."""

    perturbation: Positive | None = None
    """eps, the step of the finite differences in standard deviations of the error. The default is 1e-5 for
    float64 states and 0.1 for float32. A model that is noisy, or rounds its files, needs about 1."""

    def eps(self, dtype: np.dtype) -> float:
        return self.perturbation or (0.1 if dtype == np.float32 else 1e-5)


def add_noise(states: Array, scale: Array, space: Space, draws: Draws, purpose: str = "model error") -> None:
    """Add independent normal noise of standard deviation `scale` (size,) to states (k, size)."""
    indices, members = space.global_indices(), np.arange(len(states))
    for start in range(0, space.size, _BLOCK):
        span = slice(start, start + _BLOCK)
        states[:, span] += scale[span] * draws.normal(purpose, members, indices[span])
