"""The exact local analysis of a batch of tiles: form A, apply its root to the rows, and assemble."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pda.analysis.local import products, roots
from pda.analysis.local.reach import Reach
from pda.analysis.local.tiles import Layer, panel_shape
from pda.analysis.update import Update
from pda.arrays import Array
from pda.kernels.simd import LANES, PACK, aligned, padded

Batch = tuple[slice, Callable[[Array], None]]
"""Some tiles, and the function that analyzes their panels in place."""

_BATCH_BYTES = 1 << 20
"""A batch's work space should stay in the level 2 cache."""
_ROWS = 12
"""The rows to which weights are applied at once."""
_NOTHING = np.empty(0), None


def table_of(update: Update, rows: slice = slice(None)) -> Array:
    """R^-1/2 [HL, innovations], padded with zeros: all that a column needs of an observation's values."""
    rank, width = update.basis.shape[1], update.basis.shape[1] + update.innovations.shape[1]
    scale = np.sqrt(update.precision[rows, None])
    table = np.empty((len(scale), padded(width)))
    table[:, :rank], table[:, rank:width], table[:, width:] = (
        update.observed[rows],
        update.innovations[rows],
        0,
    )
    table *= scale
    return table


def _embed(matrix: Array, *shape: int) -> Array:
    result = np.zeros(shape)
    result[: matrix.shape[0], : matrix.shape[1]] = matrix
    return result


class TileSolver:
    """Analyzes each column with its own observations, as `Update.weights` defines it."""

    def __init__(self, update: Update) -> None:
        self.update = update
        self.inputs, self.rank = update.basis.shape
        self.outputs, self.innovations = update.outputs, update.innovations.shape[1]
        self._prior = _embed(update.prior, padded(self.rank + self.innovations), padded(self.rank))
        self._basis = _embed(update.basis, self.inputs, padded(self.rank))
        self._omega = (
            None if update.omega is None else _embed(update.omega.T, self.rank, padded(self.outputs))
        )
        diagonal = np.diagonal(update.prior)
        plain = np.count_nonzero(update.prior) == self.rank
        self._lowest = float(diagonal.min() if plain else np.linalg.eigvalsh(update.prior)[0])
        self._memory: dict[str, tuple[Array, Array | None]] = {}

    def scratch(self, name: str, *shape: int) -> Array:
        """Work space that the next call with this name takes over."""
        memory, view = self._memory.get(name, _NOTHING)
        if view is None or view.shape != shape:
            size = math.prod(shape)
            memory = memory if memory.size >= size else aligned((size,))
            view = memory[:size].reshape(shape)
            self._memory[name] = memory, view
        return view

    def run(self, layer: Layer, reach: Reach) -> None:
        """Analyze a layer of this rank's states."""
        rows, all_columns = layer.rows, layer.columns()
        parts = np.split(rows, range(_ROWS, len(rows), _ROWS)) if self._forms_weights(len(rows)) else [rows]
        for tiles, analyze in self.batches(layer.sites(), len(rows), reach):
            columns, reached = all_columns[tiles], layer.reached[tiles]
            for part in parts:
                panels = self.scratch("panels", *panel_shape(len(columns), len(part), self.inputs))
                layer.gather(part, columns, panels)
                analyze(panels)
                layer.scatter(panels, part, columns, reached, self.outputs)

    def batches(self, sites: Array, rows: int, reach: Reach) -> Iterator[Batch]:
        """Each must be analyzed before the next is asked for. Weights may be applied to any rows."""
        if self._forms_weights(rows):
            for tiles in self.slices(len(sites), 0):
                yield tiles, partial(self.apply, self.weights(sites[tiles], reach))
        else:
            for tiles in self.slices(len(sites), rows):
                yield tiles, partial(self._directly, sites[tiles], rows, reach)

    def slices(self, count: int, rows: int) -> Iterator[slice]:
        size = max(_BATCH_BYTES // (8 * LANES * self.inputs * (self.inputs + rows)), 1)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def costs(self, counts: Array, rows: int) -> Array:
        """About how many processor cycles tiles take, given how many observations reach each."""
        if self._forms_weights(rows):
            return self._solving_costs(counts, self.inputs) + self._applying_cost(rows)
        return self._solving_costs(counts, rows) + 30 * self.inputs * rows

    def _applying_cost(self, rows: int) -> float:
        return 0.7 * rows * self.inputs * (self.outputs + 50)

    def _solving_costs(self, counts: Array, rows: int) -> Array:
        solved = padded(rows + self.innovations)
        forming = counts * (0.8 * self.rank * (self.rank / 2 + self.innovations + 2) + 80)
        return forming + 0.6 * self.rank**3 + 1.6 * self.rank * (self.rank + 25) * solved

    def _forms_weights(self, rows: int) -> bool:
        """Whether it is cheaper to form the weights than to apply the root to every row."""
        return rows > 1.25 * self.inputs

    def weights(self, sites: Array, reach: Reach) -> Array:
        """W for each column, as the panels of the analysis of an identity matrix."""
        weights = self.scratch("weights", *panel_shape(len(sites), self.inputs, self.inputs))
        members = np.arange(self.inputs)
        weights[...] = 0
        weights[:, members // PACK, members, members % PACK] = 1
        for tiles in self.slices(len(sites), 2 * self.inputs):
            self._directly(sites[tiles], self.inputs, reach, weights[tiles])
        return weights

    def apply(self, weights: Array, panels: Array) -> None:
        deviations = self.scratch("deviations", *panels.shape[2:])
        products.apply_weights(weights, self.inputs, self.outputs, panels, deviations)

    def _directly(self, sites: Array, rows: int, reach: Reach, panels: Array) -> None:
        """With C C' = A^-1, the mean's term is (C' HL' R^-1 d)' (C' L): so C' goes on both at once."""
        update, rank, innovations = self.update, self.rank, self.innovations
        matrices = self.scratch("matrices", len(sites), *self._prior.shape, LANES)
        reach.form_matrices(self._prior, sites, matrices)
        modes = self.scratch("modes", *panel_shape(len(sites), rows + innovations, rank))
        products.project(self._basis, panels, modes)
        products.append_innovations(matrices, rank, rows, innovations, modes)

        symmetric = self._omega is not None and update.root == "symmetric"
        excess = update.excess if symmetric else 0.0
        if excess:
            reduced = self.scratch("reduced", *matrices.shape)
            np.subtract(matrices, excess * self._prior[..., None], out=reduced)
        if symmetric and not excess:
            self._symmetric_root(matrices, self._lowest, modes, inverse=True)
        else:
            roots.cholesky(matrices, rank, self._lowest, self.scratch("column", padded(rank), LANES))
            roots.substitute(matrices, rank, False, modes)
        products.shift(
            modes, rank, rows, innovations, update.members, self.outputs, float(update.keep), panels
        )
        if excess or update.root == "inverse":
            roots.substitute(matrices, rank, True, modes)
        if excess:
            self._symmetric_root(reduced, (1 - excess) * self._lowest, modes, inverse=False)
        if self._omega is not None:
            products.add_modes(self._omega, modes, panels)

    def _symmetric_root(self, matrices: Array, lowest: float, modes: Array, *, inverse: bool) -> None:
        rank, rational = self.rank, roots.rational_terms()
        bands = self.scratch("bands", len(matrices), 2, rank, LANES)
        roots.tridiagonalize(matrices, rank, bands, self.scratch("vectors", 4, padded(rank), LANES))
        factors = self.scratch("factors", rational[1].shape[2] // PACK, rank, 2 * PACK, LANES)
        sums = self.scratch("sums", 2, rank, PACK, LANES)
        roots.apply_root(matrices, bands, lowest, inverse, rational, modes, factors, sums)
