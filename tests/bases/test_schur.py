"""Schur vectors of a known matrix, and a known separable covariance."""

from itertools import islice

import numpy as np
import pytest
from plain_covariances import ANY_RANKS, correlation, distances, share
from scipy.linalg import schur

import pda
from pda.api.from_arrays import array_space
from pda.bases import separable
from pda.bases.schur import Norm, orthogonal_iteration, sample_basis
from pda.parallel.comm import Comm

SIZE = 9


def iteration(comm, matrix, count):
    """On an affine model whose reference run stays where it is. The norm is the Euclidean one."""
    mine, rest = share(comm, SIZE), np.linspace(1, 2, SIZE)
    space = array_space(np.zeros((1, SIZE))[:, mine], comm)

    def advance(states, cycle):
        states[:] = (rest + (np.hstack(comm.allgather(states)) - rest) @ matrix.T)[:, mine]

    first = np.random.default_rng(2).normal(size=(count, SIZE))[:, mine]
    return orthogonal_iteration(advance, rest[mine], first, Norm.of(space, np.full(space.size, SIZE**-0.5)))


def known(block):
    """A matrix that is far from normal, whose Schur form starts with this block; and its Schur vectors."""
    random = np.random.default_rng(0)
    vectors = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
    form = np.triu(random.normal(size=(SIZE, SIZE)), 1) + np.diag(np.linspace(0.6, 0.1, SIZE))
    form[: len(block), : len(block)] = block
    return vectors @ form @ vectors.T, vectors


@ANY_RANKS
def test_the_schur_vectors_of_a_known_matrix_are_recovered(comm, ranks):
    matrix, expected = known([[3, 1, -2], [0, -1.8, 1], [0, 0, 1.1]])
    samples, vectors, growth = next(islice(iteration(comm, matrix, 3), 60, None))
    samples, vectors = (np.hstack(comm.allgather(each)) for each in (samples, vectors))
    np.testing.assert_allclose(np.abs(vectors @ expected), np.eye(3, SIZE), atol=1e-10)
    np.testing.assert_allclose(growth, [3, 1.8, 1.1])
    np.testing.assert_allclose(np.abs(samples), np.abs(vectors @ matrix.T), atol=1e-10)


def test_a_complex_pair_gives_the_plane_that_scipy_finds():
    matrix, _ = known([[1, -2], [0.7, 1]])
    _, vectors, _ = next(islice(iteration(Comm(), matrix, 2), 60, None))
    plane = schur(matrix, sort="ouc")[1][:, :2]
    np.testing.assert_allclose(vectors.T @ vectors, plane @ plane.T, atol=1e-10)


def test_more_vectors_than_the_model_keeps_are_refused():
    with pytest.raises(pda.InputError, match="only 1 of the 2"):
        next(iteration(Comm(), np.ones((SIZE, SIZE)), 2))


@ANY_RANKS
def test_folded_samples_keep_their_covariance(comm, ranks):
    random, mine = np.random.default_rng(0), share(comm, SIZE)
    samples = random.normal(size=(60, 4)) @ random.normal(size=(4, SIZE))
    space = array_space(samples[:, mine], comm)
    norm = Norm.of(space, np.ones(space.size))
    basis = sample_basis(np.split(samples[:, mine], 20), np.zeros(space.size), norm, 5)
    modes = np.hstack(comm.allgather(basis.modes))
    assert len(modes) == 4 and basis.explained.sum() == pytest.approx(1)
    np.testing.assert_allclose(modes.T @ modes, samples.T @ samples / 60, atol=1e-12)


VERTICAL = np.array([[4.0, -1.0, 0.5], [-1.0, 2.0, 0.3], [0.5, 0.3, 1.0]])


def separable_root(shape, side):
    points = np.stack(np.divmod(np.arange(side**2), side), axis=1) * 10.0
    horizontal = correlation(shape, distances(points, points), 23.0)
    return points, np.linalg.cholesky(VERTICAL), np.linalg.cholesky(horizontal)


def fitted(comm, modes, points, shape, **keys):
    mine = share(comm, len(points))
    space = array_space(modes[..., mine], comm, points[mine])
    found = separable.fit_separable(
        np.nan_to_num(modes[..., mine]).reshape(len(modes), -1), space, ["x"], shape, **keys
    )
    return found.vertical.T @ found.vertical, found.length


@ANY_RANKS
@pytest.mark.parametrize("shape", ["gaspari-cohn", "askey", "exponential"])
def test_a_known_separable_covariance_is_recovered_beside_land(comm, ranks, shape, monkeypatch):
    monkeypatch.setattr(separable, "_ANCHORS", 30)
    points, vertical, horizontal = separable_root(shape, 9)
    modes = np.kron(vertical, horizontal).T.reshape(-1, 3, len(points))
    modes[:, :, 20:33] = np.nan
    matrix, length = fitted(comm, modes, points, shape)
    assert length == 23.0
    np.testing.assert_allclose(matrix, VERTICAL, atol=1e-9)


def test_it_is_recovered_from_few_samples_and_a_given_length_is_kept():
    points, vertical, horizontal = separable_root("exponential", 30)
    modes = vertical @ np.random.default_rng(0).normal(size=(40, 3, len(points))) @ horizontal.T / np.sqrt(40)
    matrix, length = fitted(Comm(), modes, points, "exponential")
    assert length == pytest.approx(23, rel=0.1)
    np.testing.assert_allclose(matrix, VERTICAL, atol=0.25)
    matrix, length = fitted(Comm(), modes, points, "exponential", length=40.0)
    shape = np.exp(-distances(points, points) / 40)
    assert length == 40
    np.testing.assert_allclose(
        matrix, np.einsum("sai,sbi->ab", modes @ shape, modes) / np.square(shape).sum()
    )
