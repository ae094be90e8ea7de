"""Routes against plain slicing of a padded whole."""

import itertools
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pda import InputError
from pda.coupling.memory.pieces import Dimension, FieldRegistry, Share, SubdomainRoutes
from pda.parallel.model_link import FIELD
from pda.parallel.routing import shares


def record(shape, first, halo, name="t"):
    fields = np.zeros(1, FIELD)
    fields["name"], fields["bytes"], fields["ndim"] = name, 8, len(shape)
    for key, values in (("shape", shape), ("first", first), ("halo", halo)):
        fields[key][0, : len(shape)] = values
    return fields


def offsets(route):
    return np.array([at for _, start, length in route.runs for at in range(start, start + length)], int)


@given(st.permutations(range(3)), st.integers(0, 2**16))
def test_every_wet_value_reaches_its_place_and_its_halos_and_comes_back_once(order, seed):
    random = np.random.default_rng(seed)
    shape, halo = random.integers(2, 6, 3), random.integers(0, 3, 3)
    periodic = [False, *(random.random(2) < 0.5)]
    wet = random.random(shape) < 0.8
    whole = np.where(wet, random.random(shape), np.nan)
    padded = whole
    for axis in range(3):
        widths = [(halo[axis],) * 2 if each == axis else (0, 0) for each in range(3)]
        padded = np.pad(
            padded, widths, **({"mode": "wrap"} if periodic[axis] else {"constant_values": np.nan})
        )
    boxes = list(itertools.product(*(pairwise(shares(size, random.integers(1, 4))) for size in shape)))
    expected = [
        padded[tuple(slice(a, b + 2 * h) for (a, b), h in zip(box, halo, strict=True))].transpose(order)
        for box in boxes
    ]
    firsts = [np.array(box)[order, 0] for box in boxes]
    catalog = FieldRegistry(
        [record(e.shape, first, halo[order]) for e, first in zip(expected, firsts, strict=True)]
    )
    dimensions = [Dimension(shape[axis], order.index(axis), periodic[axis]) for axis in range(3)]
    pieces = [np.full(each.size, np.nan) for each in expected]
    for columns in np.array_split(np.arange(whole[0].size), 5):
        mine, water = (each.reshape(shape[0], -1)[:, columns] for each in (whole, wet))
        traffic = SubdomainRoutes(catalog, [Share("t", dimensions[:1], dimensions[1:], columns, 0, water)])
        back = np.zeros(mine.size)
        for piece, outward, inward in zip(pieces, traffic.outward, traffic.inward, strict=True):
            piece[offsets(outward)] = mine.flat[outward.places]
            back[inward.places] += piece[offsets(inward)]
        np.testing.assert_array_equal(back, np.nan_to_num(mine).reshape(-1))
    for piece, each in zip(pieces, expected, strict=True):
        np.testing.assert_array_equal(piece.reshape(each.shape), each)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (record([4], [4], [0], "s"), "only one of the model's ranks 0 and 1 registered"),
        (record([4, 1], [4, 0], [0, 0]), "has 2 dimensions"),
        (record([4], [-1], [0]), "begins before the grid"),
        (record([4], [4], [3]), "cannot hold halos"),
    ],
)
def test_pieces_that_make_no_sense_are_refused(second, words):
    with pytest.raises(InputError, match=words):
        FieldRegistry([record([4], [0], [0]), second])
