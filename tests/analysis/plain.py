"""Small analysis problems, and the plain numpy twin of the tuned engine: a loop over values."""

from dataclasses import dataclass, replace

import numpy as np

from pda.analysis.localization import Localization
from pda.analysis.plan import plan
from pda.analysis.step import Step
from pda.analysis.update import Update
from pda.grids.grid import Grid
from pda.grids.metric import Metric
from pda.grids.space import Block, Space, Variable
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws

KINDS = ("etkf", "seik", "cholesky", "gain-only", "enkf", "denkf")
SERIAL = Comm()


def update_of(kind, observed, innovation, errors, rng):
    """An update of each form, from the members (N, p) as the observations see them."""
    count = len(observed)
    orthonormal = np.linalg.qr(np.eye(count)[:, :-1] - 1 / count)[0]
    basis = orthonormal if kind in ("etkf", "enkf") else np.eye(count)[:, :-1] - 1 / count
    rotation = np.linalg.qr(rng.normal(size=(count - 1, count - 1)))[0]
    update = Update(
        basis,
        0.9 * (count - 1) * basis.T @ basis,
        observed.T @ basis,
        innovation[:, None],
        errors**-2.0,
        omega=np.sqrt(count - 1) * orthonormal @ rotation,
        root="cholesky" if kind == "cholesky" else "symmetric",
        excess=0.1 if kind == "gain-only" else 0.0,
    )
    if kind == "denkf":
        return replace(update, keep=0.53, root="inverse")
    if kind == "enkf":
        each = innovation[:, None] + rng.normal(size=observed.T.shape)
        return replace(update, omega=None, keep=1.05, innovations=each)
    return update


def taper(distances, radius, name):
    """Gaspari and Cohn's equation 4.10 as they print it."""
    if name == "uniform":
        return (distances <= radius * (1 + 1e-12)).astype(float)
    if name == "gaspari-cohn-squared":
        return taper(distances, radius, "gaspari-cohn") ** 2
    z = 2 * distances / radius
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


@dataclass
class Problem:
    states: np.ndarray
    """(members, rows, columns)."""
    positions: np.ndarray
    places: np.ndarray
    update: Update
    metric: Metric
    wet: np.ndarray | None = None
    depths: np.ndarray | None = None
    observation_depths: np.ndarray | None = None
    radii: np.ndarray | None = None

    @classmethod
    def make(cls, positions, places, kind="etkf", members=9, rows=3, error=0.5, metric=None, **rest):
        rng, count = np.random.default_rng(7), len(places)
        states = 10 + rng.normal(size=(members, rows, len(positions)))
        errors = error * rng.uniform(0.7, 1.3, count)
        update = update_of(kind, rng.normal(size=(members, count)), rng.normal(size=count), errors, rng)
        if rest.get("wet") is not None:
            states *= rest["wet"]
        return cls(
            states, np.array(positions, float), np.array(places, float), update, metric or Metric(), **rest
        )

    def tapers(self, localization, position, depth=np.nan):
        radii = localization.radius
        if self.radii is not None:
            radii = np.where(np.isnan(self.radii), radii, self.radii)
        result = taper(self.metric.distance(self.places, position), radii, localization.taper)
        if localization.vertical_radius:
            apart = np.nan_to_num(abs(self.observation_depths - depth))
            result *= taper(apart, localization.vertical_radius, localization.taper)
        return result

    def reaches(self, localization, position, depth=np.nan):
        return self.tapers(localization.model_copy(update={"taper": "uniform"}), position, depth).any()

    def weights(self, tapers):
        scaled = self.update.observed.T * (self.update.precision * tapers)
        return self.update.weights(scaled @ self.update.observed, scaled @ self.update.innovations)

    def expected(self, localization):
        result = self.states.astype(float)
        depths = np.broadcast_to(np.nan if self.depths is None else self.depths, result.shape[1:])
        for column, position in enumerate(self.positions):
            for rows in range(len(depths)) if localization.vertical_radius else [slice(None)]:
                tapers = self.tapers(localization, position, depths[rows, column])
                if self.reaches(localization, position, depths[rows, column]):
                    result[:, rows, column] = self.weights(tapers) @ result[:, rows, column]
        return result

    def space(self, comm=SERIAL, columns=None):
        count, rows = len(self.positions), self.states.shape[1]
        columns = np.arange(count) if columns is None else columns
        variable = Variable("x", Grid((count,), ("point",), self.metric), rows)
        wet = None if self.wet is None else self.wet[:, columns]
        depths = self.depths if self.depths is None or self.depths.shape[1] == 1 else self.depths[:, columns]
        block = Block((variable,), columns, np.zeros_like, self.positions[columns], wet, depths)
        return Space(comm, [block], self.states.dtype)

    def share(self, space, held=slice(None)):
        """The update and the step of a rank that holds these observations."""
        update, ids = self.update, np.arange(len(self.places))[held]
        parts = {name: getattr(update, name)[held] for name in ("observed", "innovations", "precision")}
        depths, radii = (
            None if each is None else each[held] for each in (self.observation_depths, self.radii)
        )
        ones, predicted = np.ones(ids.size), np.zeros((len(self.states), ids.size))
        step = Step(
            space,
            ones,
            ones,
            predicted,
            None,
            ids,
            len(self.places),
            Draws(0),
            self.places[held],
            depths,
            radii,
        )
        return replace(update, **parts), step

    def analyzed(self, localization, comm=SERIAL, columns=None, held=slice(None)):
        """What the engine makes of these columns."""
        space = self.space(comm, columns)
        states = self.states[:, :, space.blocks[0].columns].copy()
        plan(*self.share(space, held), localization).apply(states.reshape(len(states), space.size), space)
        return states

    def check(self, tolerance=1e-9, **settings):
        localization = Localization(**settings)
        expected, found = self.expected(localization), self.analyzed(localization)
        assert (expected != self.states).any()
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
        assert np.array_equal(found[expected == self.states], self.states[expected == self.states])
        return found


def lattice(*shape):
    return np.indices(shape).reshape(len(shape), -1).T.astype(float)


def scattered(count, low, high, seed=0):
    return np.random.default_rng(seed).uniform(low, high, (count, len(low)))
