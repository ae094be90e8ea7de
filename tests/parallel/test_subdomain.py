"""Subdomains against slices of the whole array."""

import itertools

import numpy as np
import pytest

from pda import InputError, Subdomain
from pda.parallel.comm import Comm

SHAPES = [(23,), (9, 26), (26, 9), (13, 12), (6, 7, 8)]


def check_halos(comm, whole):
    for periodic, width in itertools.product(itertools.product([False, True], repeat=len(whole)), (1, 2)):
        part = Subdomain(comm, whole, periodic, width)
        for values in np.random.default_rng(0).random((2, 3, *whole)) + 1:
            for axis, wraps in enumerate(periodic, 1):
                widths = [(width * (each == axis),) * 2 for each in range(values.ndim)]
                values = np.pad(values, widths, "wrap" if wraps else "constant")
            expected = values[:, *(slice(span.start, span.stop + 2 * width) for span in part.slices)]
            padded, inside = np.zeros(expected.shape), (..., *[slice(width, -width)] * len(whole))
            padded[inside] = expected[inside]
            part.exchange(padded, width)
            np.testing.assert_array_equal(padded, expected)


@pytest.mark.parametrize("whole", SHAPES)
def test_one_rank_wraps_its_periodic_axes(whole):
    check_halos(Comm(), whole)


@pytest.mark.mpi
@pytest.mark.parametrize("whole", SHAPES)
def test_halos_and_corners_come_from_the_neighbors(comm, whole):
    check_halos(comm, whole)


@pytest.mark.mpi
def test_a_piece_may_lie_anywhere_in_its_padded_array(comm):
    part = Subdomain(comm, (20,), (True,), 2)
    padded, size = np.full(30, -1), part.shape[0]
    padded[5 : 5 + size] = part.columns()
    part.exchange(padded, 2, (5,))
    filled = np.arange(part.slices[0].start - 2, part.slices[0].stop + 2) % 20
    assert padded.tolist() == [-1] * 3 + filled.tolist() + [-1] * (23 - size)


@pytest.mark.mpi
@pytest.mark.parametrize("whole", SHAPES)
def test_the_pieces_cover_the_grid_once_and_can_be_located(comm, whole):
    part = Subdomain(comm, whole, (False,) * len(whole), 1)
    columns = part.columns()
    assert sorted(np.concatenate(comm.allgather(columns))) == list(range(np.prod(whole)))
    rank, inside, size = part.locate(columns)
    assert (rank == comm.rank).all() and (size == columns.size).all()
    assert inside.tolist() == list(range(columns.size))


@pytest.mark.mpi
def test_pieces_narrower_than_the_halo_are_refused(comm):
    with pytest.raises(InputError, match=f"subdomains = {comm.size} is too many for a grid of 9 x 9"):
        Subdomain(comm, (9, 9), (False, False), 7)
