"""EOFs by the method of snapshots: only matrices of the snapshots' number, S, leave a rank."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array
from pda.bases.local import LocalModes
from pda.bases.partition import Partition
from pda.grids.space import Space

_BLOCK = 4096
_BATCH_VALUES = 1 << 22
"""The tiles' Gram matrices are summed over the ranks in batches of this many numbers."""
GRAM_FLOOR = 1e-13
"""The eigenvalues of a Gram matrix are round-off below this share of the largest."""
_SVD_FLOOR = 1e-24
_WELL_RESOLVED = 1e-4


def fix_signs(vectors: Array) -> Array:
    """Columns whose first component of at least half the largest size is positive, whatever the round-off."""
    if not vectors.size:
        return vectors
    first = np.argmax(np.abs(vectors) >= 0.4999 * np.abs(vectors).max(axis=0), axis=0)
    return vectors * np.sign(vectors[first, np.arange(vectors.shape[1])])


def blocks(span: slice, length: int = _BLOCK) -> Iterator[slice]:
    """`span` in parts that stay in cache."""
    return (slice(start, min(start + length, span.stop)) for start in range(span.start, span.stop, length))


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Z (S, size): the snapshots less their mean, over sqrt(S - 1), made in float64 a piece at a time."""

    snapshots: Array
    space: Space

    def __getitem__(self, places: slice | Array) -> Array:
        piece = self.snapshots[:, places]
        piece = np.subtract(piece, piece[0], dtype=np.float64)
        piece -= piece.mean(axis=0)
        piece *= (len(piece) - 1) ** -0.5
        return piece

    def gram(self, weights: Array, span: slice, rotation: Array | None = None) -> Array:
        """Y Y' over all ranks, for Y = rotation' Z diag(weights) within `span`."""
        size = len(self.snapshots) if rotation is None else rotation.shape[1]
        gram = np.zeros((size, size))
        for part in blocks(span):
            piece = self[part] if rotation is None else rotation.T @ self[part]
            piece *= weights[part]
            gram += piece @ piece.T
        return self.space.comm.sum(gram)

    def combine(self, vectors: Array) -> Array:
        """vectors' Z, (k, size), in the type of the states."""
        modes = np.empty((vectors.shape[1], self.space.size), self.space.dtype)
        for part in blocks(slice(0, self.space.size)):
            modes[:, part] = vectors.T @ self[part]
        return modes


def spectrum(anomalies: Anomalies, weights: Array, gram: Array, needed: int) -> tuple[Array, Array]:
    """The eigenvalues (rank,) of a Gram matrix that are not round-off, falling, and its vectors (S, rank).

    A Gram matrix squares the condition number. Where that would spoil the `needed` leading modes, a second
    one is taken in the eigenvectors of the first. Each of its entries is accurate in proportion to the two
    modes that it joins, which gives the accuracy of an SVD.
    """
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1], vectors[:, ::-1]
    floor = GRAM_FLOOR
    if values[0] > 0 and values[max(needed, 1) - 1] < _WELL_RESOLVED * values[0]:
        second = anomalies.gram(weights, slice(0, anomalies.space.size), vectors)
        norms = np.sqrt(np.maximum(np.diag(second), 1e-40 * values[0]))
        strengths, directions = np.linalg.eigh(second / np.outer(norms, norms))
        strengths[strengths < GRAM_FLOOR * strengths[-1]] = 0
        turn, singular, _ = np.linalg.svd(norms[:, None] * directions * np.sqrt(strengths))
        values, vectors, floor = np.square(singular), vectors @ turn, _SVD_FLOOR
    rank = min(int(np.count_nonzero(values > floor * max(values[0], 0))), len(gram) - 1)
    return values[:rank], fix_signs(vectors[:, :rank])


def local_eofs(
    anomalies: Anomalies, weights: Array, residual: Array, partition: Partition, per_tile: int, noise: float
) -> LocalModes:
    """The leading EOFs of each pi_j Y, where Y = residual' Z is what the global modes leave.

    `residual` is (S, m) with orthonormal columns. Modes whose variance is not above `noise` are left out.
    """
    space, cells, width = anomalies.space, partition.cells, residual.shape[1]
    vectors = np.zeros((partition.count + 1, per_tile, len(residual)))  # the last is for empty slots
    batch = max(1, _BATCH_VALUES // max(width, 1) ** 2)
    for first in range(0, partition.count if width else 0, batch):
        tiles = range(first, min(first + batch, partition.count))
        grams = _tile_grams(anomalies, weights, residual, partition, tiles)
        for tile in tiles[space.comm.rank :: space.comm.size]:
            values, found = np.linalg.eigh(grams[tile - first])
            kept = min(per_tile, int(np.count_nonzero(values > max(noise, GRAM_FLOOR * values[-1]))))
            vectors[tile, :kept] = fix_signs(residual @ found[:, ::-1][:, :kept]).T
    vectors = space.comm.sum(vectors)
    modes = np.empty((len(partition.weights) * per_tile, space.size), space.dtype)
    for cell, places in cells.pieces():
        piece = np.concatenate(vectors[cells.tiles[cell]]) @ anomalies[places]
        modes[:, places] = piece * np.repeat(partition.weights[:, places], per_tile, axis=0)
    counts = vectors[:-1].any(axis=2).sum(axis=1)
    return LocalModes(modes, cells, counts, (partition.weights * space.wet).astype(space.dtype))


def _tile_grams(
    anomalies: Anomalies, weights: Array, residual: Array, partition: Partition, tiles: range
) -> Array:
    grams = np.zeros((len(tiles), residual.shape[1], residual.shape[1]))
    table = partition.cells.tiles
    wanted = (table >= tiles.start) & (table < tiles.stop)
    for cell, places in partition.cells.pieces():
        if wanted[cell].any():
            piece = residual.T @ anomalies[places]
            for slot in np.flatnonzero(wanted[cell]):
                weighted = piece * (weights[places] * partition.weights[slot, places])
                grams[table[cell, slot] - tiles.start] += weighted @ weighted.T
    return anomalies.space.comm.sum(grams)
