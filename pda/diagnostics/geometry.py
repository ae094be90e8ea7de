"""The geometry of an analysis in many dimensions, after Pannekoucke and others (2016).

Samples of a Gaussian lie in a thin shell. A particle filter can only choose among forecast members, so it
works only if some of them lie in the shell of the analysis. Equation numbers are the paper's.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pda.analysis.step import Step
from pda.arrays import Array
from pda.errors import InputError
from pda.filters.algebra import matrix_power
from pda.filters.ensemble.base import ObservedForecast


@dataclass(frozen=True)
class Shell:
    """The mean and the standard deviation of the norm of a random vector."""

    radius: float
    thickness: float

    @classmethod
    def of(cls, covariance: Array, offset: float = 0.0, weighted_offset: float = 0.0) -> Self:
        """(A.8), for a covariance G and a mean m with |m|^2 = `offset` and m' G m = `weighted_offset`."""
        square = max(np.trace(covariance) + offset, 0.0)
        variance = _ratio(2 * weighted_offset + np.vdot(covariance, covariance), 2 * square)
        return cls(float(np.sqrt(square)), float(np.sqrt(variance)))

    @property
    def dimension(self) -> float:
        """The effective dimension: (tr G)^2 / tr(G^2) of a centered shell, or (A.7) of a sampled one."""
        return _ratio(self.radius**2, 2 * self.thickness**2)

    def reach(self, members: int) -> tuple[float, float]:
        """The smallest and the largest norm to expect among so many samples: (23) and (20)."""
        margin = self.thickness * float(np.sqrt(2 * np.log(members)))
        return max(self.radius - margin, 0.0), self.radius + margin


@dataclass(frozen=True)
class VarianceScale:
    """Estimates of the factor by which the stated error variances are too small: appendix B.

    They are divided by tr R in place of the paper's sampled norm, which is tighter. They can be negative.
    """

    value: float
    """(|d|^2 - tr H B H') / tr R, for the innovation d."""
    deviation: float
    """Its standard deviation, (B.5)."""
    by_member: Array
    """(N,): the same, with one member's squared anomaly in place of the trace. Their mean is `value`."""

    @classmethod
    def of(cls, misfit: float, squares: Array, traces: ArrayLike) -> Self:
        """From |d|^2, the members' |H e|^2, and tr S, tr S^2, tr SR, tr R and tr R^2, where S = H B H'."""
        s, ss, sr, r, rr = np.asarray(traces)
        value = (misfit - s) / r
        scale = max(value, 0.0)
        deviation = np.sqrt(2 * (ss + 2 * scale * sr + scale**2 * rr)) / r
        return cls(float(value), float(deviation), (misfit - squares) / r)


@dataclass(frozen=True, eq=False)
class Shells:
    """Where forecast and analysis members lie.

    Where the innovation is known the results are for it; `averaged()` gives those over all innovations.
    """

    _forecast: Array
    _analysis: Array
    _increment: Array | None = None
    _anomalies: Array | None = None
    variance_scale: VarianceScale | None = None
    """None without an innovation."""

    @classmethod
    def from_matrices(
        cls,
        covariance: ArrayLike,
        operator: Any,
        error_covariance: ArrayLike,
        innovation: ArrayLike | None = None,
        anomalies: ArrayLike | None = None,
    ) -> Self:
        """From B (n, n), H (p, n) and R (p, p); perhaps y - H xb (p,), and members less xb (N, n)."""
        h = np.atleast_2d(operator.toarray() if sparse.issparse(operator) else operator)
        h = _array(h, "operator", h.shape[:2])
        b, r = (
            _array(covariance, "covariance", h.shape[1:] * 2),
            _array(error_covariance, "R", h.shape[:1] * 2),
        )
        members = (
            None if anomalies is None else _array(anomalies, "anomalies", (*np.shape(anomalies)[:1], len(b)))
        )
        if not len(r) or np.linalg.eigvalsh(r)[0] <= 0:
            raise InputError("the error covariance R must be positive definite")
        s = h @ b @ h.T
        gain = np.linalg.solve(s + r, h @ b).T
        if innovation is None:
            return cls(b, b - gain @ h @ b, None, members)
        d = _array(np.ravel(innovation), "innovation", h.shape[:1])
        squares = np.empty(0) if members is None else np.square(members @ h.T).sum(axis=1)
        traces = [np.trace(s), np.vdot(s, s), np.vdot(s, r), np.trace(r), np.vdot(r, r)]
        return cls(b, b - gain @ h @ b, gain @ d, members, VarianceScale.of(float(d @ d), squares, traces))

    @classmethod
    def _of_step(cls, gram: Array, step: Step) -> Self:
        """In the orthonormal coordinates of the members' span in which B is their Gram matrix over N - 1."""
        seen, scale = ObservedForecast.of(step), np.sqrt(len(gram) - 1)
        y, d, r = seen.anomalies.T / scale, seen.innovation, np.square(step.errors)
        root, inverse = matrix_power(gram, 0.5), np.linalg.inv(np.eye(len(gram)) + step.gram(y, y))
        s = step.sum(y @ y.T)
        misfit, *traces = step.sum([d @ d, np.square(y).sum(axis=0) @ r, r.sum(), r @ r])
        estimate = VarianceScale.of(misfit, len(s) * np.diag(s), [np.trace(s), _trace_of_square(s), *traces])
        return cls(gram, root @ inverse @ root, root @ inverse @ step.gram(y, d), scale * root, estimate)

    def averaged(self) -> Self:
        """The climatological approximation of section 3.6.2, which needs no innovation."""
        return replace(self, _increment=None)

    @property
    def forecast(self) -> Shell:
        """Forecast members about their mean, (13)."""
        return Shell.of(self._forecast)

    @property
    def analysis(self) -> Shell:
        """Analysis members about their mean, (17)."""
        return Shell.of(self._analysis)

    @property
    def distance(self) -> Shell:
        """Forecast members about the analysis, (22) or (29)."""
        return Shell.of(self._forecast, *self._offsets())

    @property
    def sampled(self) -> Shell:
        """The forecast's shell from the members' own norms. Its dimension is about 10% high at 20 members."""
        norms = np.linalg.norm(self._members(), axis=1)
        return Shell(float(norms.mean()), float(norms.std()))

    @property
    def log10_minimum_size(self) -> float:
        """Of N-, (25) or (30): the fewest members among which one may reach the analysis's shell."""
        analysis, distance = self.analysis, self.distance
        return _log10_size(distance.radius - analysis.radius, analysis.thickness + distance.thickness)

    @property
    def log10_covering_size(self) -> float:
        """Of N99, (31): the members that it takes to reach across 99% of that shell."""
        analysis, distance = self.analysis, self.distance
        return _log10_size(distance.radius - analysis.radius + 3 * analysis.thickness, distance.thickness)

    def compatible(self, members: int) -> bool:
        """Whether one of so many forecast members is likely to pass for an analysis member: (24)."""
        return self.distance.reach(members)[0] <= self.analysis.reach(members)[1]

    def distances(self) -> Array:
        """(N,): from each forecast member to the analysis."""
        return np.linalg.norm(self._members() - self._known_increment(), axis=1)

    def could_be_analysis(self) -> Array:
        """(N,): whether each forecast member lies as near the analysis as an analysis member might."""
        return self.distances() <= self.analysis.reach(len(self._members()))[1]

    def cosines(self) -> Array:
        """(N,): of the angle between the increment and each member's anomaly, (32)."""
        members, increment = self._members(), self._known_increment()
        norms = np.linalg.norm(members, axis=1) * np.linalg.norm(increment)
        return np.divide(members @ increment, norms, out=np.zeros_like(norms), where=norms > 0)

    @property
    def cosine_deviation(self) -> float:
        """Their standard deviation in theory: (34), with |increment|^2 for tr KHB where that is known."""
        offset, weighted_offset = self._offsets()
        return float(np.sqrt(_ratio(weighted_offset, offset * np.trace(self._forecast))))

    def _offsets(self) -> tuple[float, float]:
        """|m|^2 and m' B m for the increment m, or their means tr KHB and tr KHB^2."""
        if self._increment is None:
            removed = self._forecast - self._analysis
            return float(np.trace(removed)), float(np.vdot(removed, self._forecast))
        increment = self._increment
        return float(increment @ increment), float(increment @ self._forecast @ increment)

    def _members(self) -> Array:
        if self._anomalies is None:
            raise InputError("this needs members: give from_matrices their anomalies")
        return self._anomalies

    def _known_increment(self) -> Array:
        if self._increment is None:
            raise InputError("this needs the innovation, which an averaged geometry does not have")
        return self._increment


def _trace_of_square(gram: Array) -> float:
    """tr S^2 from a Gram matrix (N, N), less the sample's bias, plus the sampling error of tr S."""
    free, plain = len(gram) - 1, float(np.vdot(gram, gram))
    if free < 2:
        return plain
    return max(plain - np.trace(gram) ** 2 / free, 0.0) * free * (free + 1) / ((free - 1) * (free + 2))


def _ratio(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom > 0 else np.inf if top > 0 else 0.0


def _log10_size(gap: float, deviation: float) -> float:
    """(C.3): the samples that it takes for one to lie so far from the mean."""
    return _ratio(gap, deviation) ** 2 / (2 * float(np.log(10)))


def _array(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    array = np.array(values, np.float64, ndmin=len(shape))
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite and of shape {shape}; its shape is {array.shape}")
    return array
