"""Shares the work of a local analysis: ranks with more than their part lend tiles to ranks with less.

The states keep their layout. A lender sends a borrower the observations that its tiles need, and then their
panels, a parcel a round; each comes back analyzed a few rounds later, so that neither waits for the other's
every step. The plan rests on counts, never on clocks, so a run repeats exactly.
"""

import math
import pickle
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pda.analysis.local.reach import Reach
from pda.analysis.local.solver import TileSolver
from pda.analysis.local.tiles import Layer, panel_shape
from pda.arrays import Array
from pda.parallel.comm import Comm

_WORTH_SHARING = 1e7
"""In processor cycles: a smaller gain does not repay the messages."""
_TOLERATED = 0.05
"""The fraction of its work by which the busiest rank may exceed the others."""
_CYCLES_A_BYTE = 1.8
"""What lending a byte of panels costs: it is still gathered and scattered, and travels twice."""
_PARCEL_BYTES = 1 << 20
_SAMPLED = 5
_AHEAD = 2
"""The rounds by which one side may lead the other."""


class Loan(NamedTuple):
    lender: int
    borrower: int
    cost: float


def loans(loads: Array, reliefs: Array) -> list[Loan]:
    """Loans after which all ranks end together. Lending work frees a rank of the fraction `reliefs` of it."""
    floors = np.where(reliefs > 0.25, (1 - reliefs) * loads, loads)
    low, level = max(loads.mean(), floors.max()), loads.max()
    for _ in range(40):
        middle = (low + level) / 2
        excess = np.maximum(loads - middle, 0) / np.maximum(reliefs, 0.25)
        low, level = (middle, level) if excess.sum() > np.maximum(middle - loads, 0).sum() else (low, middle)
    if loads.max() - level <= max(_WORTH_SHARING, _TOLERATED * loads.max()):
        return []
    offers = np.maximum(loads - level, 0) / np.maximum(reliefs, 0.25)
    offered, taken = np.cumsum(offers), np.cumsum(np.maximum(level - loads, 0))
    edges = np.unique(np.minimum(np.concatenate([[0], offered, taken]), min(offered[-1], taken[-1])))
    return [
        Loan(int(offered.searchsorted(start, "right")), int(taken.searchsorted(start, "right")), stop - start)
        for start, stop in pairwise(edges)
        if stop - start > 0.01 * level
    ]


def _cut(layers: list[Layer], costs: Array, edges: Array) -> list[list[Layer]]:
    """The tiles of all layers, taken in order, in runs that start and stop at these running costs."""
    stops = np.cumsum([len(layer) for layer in layers], dtype=np.intp)
    runs = []
    for first, last in pairwise(np.searchsorted(np.cumsum(costs) - costs / 2, edges)):
        touched = range(stops.searchsorted(first, "right"), min(stops.searchsorted(last) + 1, len(layers)))
        starts = {each: stops[each] - len(layers[each]) for each in touched}
        parts = (layers[each][max(first - start, 0) : last - start] for each, start in starts.items())
        runs.append([part for part in parts if len(part)])
    return runs


def _swap(comm: Comm, letters: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
    """Send an object to each of some ranks, and receive one from each of the `senders`."""
    sent = {rank: np.frombuffer(pickle.dumps(letter), np.uint8) for rank, letter in letters.items()}
    sizes = {rank: np.zeros(1, np.int64) for rank in senders}
    comm.exchange({rank: np.array([data.size], np.int64) for rank, data in sent.items()}, sizes)
    received = {rank: np.empty(size[0], np.uint8) for rank, size in sizes.items()}
    comm.exchange(sent, received)
    return {rank: pickle.loads(data.data) for rank, data in received.items()}


def _parcel(solver: TileSolver, name: str, shapes: list[tuple[int, ...]]) -> tuple[Array, list[Array]]:
    """One buffer, and panels of these shapes within it."""
    edges = np.cumsum([0, *(math.prod(shape) for shape in shapes)])
    buffer = solver.scratch(name, int(edges[-1]))
    return buffer, [buffer[a:b].reshape(shape) for (a, b), shape in zip(pairwise(edges), shapes, strict=True)]


def _buffers(parcels: Mapping[int, tuple[Array, list[Array]]]) -> dict[int, Array]:
    return {rank: buffer for rank, (buffer, _) in parcels.items()}


def _letter(rounds: list[list[Layer]], reach: Reach) -> tuple[Array, Array, list[list[tuple[Array, int]]]]:
    """What a borrower must know: the observations, and the sites and number of rows of each parcel."""
    parcels = [[(part.sites(), len(part.rows)) for part in parts] for parts in rounds]
    needed = reach.near(reach.geometry.boxes([sites[:, :-1] for parcel in parcels for sites, _ in parcel]))
    return *reach.records(needed), parcels


def _lend(comm: Comm, solver: TileSolver, reach: Reach, own: list[list[Layer]], lent: dict[int, Any]) -> None:
    """A parcel leaves `_AHEAD` rounds early, and returns into the same memory."""
    _swap(comm, {rank: _letter(rounds, reach) for rank, rounds in lent.items()}, [])
    away: dict[int, dict[int, tuple[Array, list[Array]]]] = {}
    ends: dict[int, Callable[[], None]] = {}
    for turn in range(-_AHEAD, len(own) + _AHEAD):
        if (leaving := turn + _AHEAD) < len(own):
            away[leaving] = {}
            for rank, rounds in lent.items():
                shapes = [part.panel_shape for part in rounds[leaving]]
                away[leaving][rank] = _parcel(solver, f"parcel {rank} {leaving % (2 * _AHEAD + 1)}", shapes)
                for part, panels in zip(rounds[leaving], away[leaving][rank][1], strict=True):
                    part.gather(part.rows, part.columns(), panels)
            ends[leaving] = comm.post(_buffers(away[leaving]), {})
        if turn in away:
            for part in own[turn]:
                solver.run(part, reach)
            ends[turn]()
            ends[turn] = comm.post({}, _buffers(away[turn]))
        if (back := turn - _AHEAD) in away:
            ends.pop(back)()
            for rank, (_, returned) in away.pop(back).items():
                for part, panels in zip(lent[rank][back], returned, strict=True):
                    part.scatter(panels, part.rows, part.columns(), part.reached, solver.outputs)


def _borrow(comm: Comm, solver: TileSolver, reach: Reach, own: list[list[Layer]], lenders: list[int]) -> None:
    letters = _swap(comm, {}, lenders)
    reaches = {rank: Reach(reach.geometry, places, table) for rank, (places, table, _) in letters.items()}
    parcels = {rank: letters.pop(rank)[2] for rank in lenders}
    here: dict[int, dict[int, tuple[Array, list[Array]]]] = {}
    ends: dict[int, Callable[[], None]] = {}
    for turn in range(-_AHEAD, len(own) + _AHEAD):
        if (coming := turn + _AHEAD) < len(own):
            here[coming] = {}
            for rank in lenders:
                shapes = [
                    panel_shape(len(sites), rows, solver.inputs) for sites, rows in parcels[rank][coming]
                ]
                here[coming][rank] = _parcel(solver, f"parcel {rank} {coming % (2 * _AHEAD + 1)}", shapes)
            ends[coming] = comm.post({}, _buffers(here[coming]))
        if turn in here:
            ends[turn]()
            for rank in lenders:
                for (sites, rows), panels in zip(parcels[rank][turn], here[turn][rank][1], strict=True):
                    for tiles, analyze in solver.batches(sites, rows, reaches[rank]):
                        analyze(panels[tiles])
            ends[turn] = comm.post(_buffers(here.pop(turn)), {})
            for part in own[turn]:
                solver.run(part, reach)
        if turn >= _AHEAD:
            ends.pop(turn - _AHEAD)()


def _costs(solver: TileSolver, layer: Layer, reach: Reach) -> Array:
    """Of each tile. Neighbors cost much the same, so a sample is searched."""
    counts = reach.counts(layer[::_SAMPLED].sites())
    return solver.costs(counts, len(layer.rows)).repeat(_SAMPLED)[: len(layer)]


def run_shared(comm: Comm, solver: TileSolver, layers: list[Layer], reach: Reach) -> None:
    """Analyze this rank's layers, with other ranks' help or helping them. Collective."""
    each = [_costs(solver, layer, reach) for layer in layers]
    costs = np.concatenate([np.empty(0), *each])
    size = 8 * sum(math.prod(layer.panel_shape) for layer in layers)
    loads, sizes = comm.stack([costs.sum(), size]).T
    bulk = sizes / np.maximum(loads, 1)
    agreed = loans(loads, 1 - _CYCLES_A_BYTE * bulk) if loads.max() > _WORTH_SHARING else []
    lent = {loan.borrower: loan.cost for loan in agreed if loan.lender == comm.rank}
    lenders = [loan.lender for loan in agreed if loan.borrower == comm.rank]
    if not lent and not lenders:
        for layer in layers:
            solver.run(layer, reach)
        return

    moved = np.zeros(comm.size)
    for loan in agreed:
        moved[[loan.lender, loan.borrower]] += loan.cost * bulk[loan.lender]
    count = math.ceil(moved.max() / max(_PARCEL_BYTES, sizes.mean() / 200))
    ends = np.cumsum([0, max(costs.sum() - sum(lent.values()), 0), *lent.values()])
    own, *others = (_cut(layers, costs, np.linspace(*span, count + 1)) for span in pairwise(ends))
    if lent:
        _lend(comm, solver, reach, own, dict(zip(lent, others, strict=True)))
    else:
        _borrow(comm, solver, reach, own, lenders)
