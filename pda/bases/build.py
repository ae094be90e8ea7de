"""Builds the basis that `[basis]` describes: global EOFs, then local EOFs of their residual."""

from collections.abc import Iterable

import numpy as np

from pda.arrays import Array
from pda.bases.basis import Basis, count_for
from pda.bases.eofs import GRAM_FLOOR, Anomalies, fix_signs, local_eofs, spectrum
from pda.bases.partition import Partition, tiled
from pda.bases.settings import BasisSettings
from pda.errors import InputError, warn
from pda.grids.space import Space
from pda.kernels.moments import combine


def build_basis(
    snapshots: Array,
    space: Space,
    settings: BasisSettings,
    partition: Partition | None = None,
    areas: Array | None = None,
) -> Basis:
    """The basis of snapshots (S, size), which are left as they are. Collective.

    A `partition`, and `areas` (size,), take the place of those that the settings describe.
    """
    check_counts(len(snapshots), settings)
    if settings.local and partition is None:
        partition = partition_of(space, settings)
    if settings.area_weights and areas is None:
        areas = _areas(space)
    anomalies = Anomalies(snapshots, space)
    weights, gram = _weigh(anomalies, settings, areas)
    total = float(np.trace(gram))
    needed = len(gram) - 1 if settings.global_ is None else settings.global_
    values, vectors = spectrum(anomalies, weights, gram, needed)
    explained = values / (total or 1.0)
    count = _global_count(settings, explained)
    local = None
    if settings.local and partition:
        local = local_eofs(anomalies, weights, vectors[:, count:], partition, settings.local, 1e-24 * total)
        if not local.count and values.size:
            warn(
                "the global EOFs leave nothing in the tiles, so there are no local ones; lower [basis] global"
            )
    mean = (snapshots.mean(axis=0, dtype=np.float64)).astype(space.dtype)
    modes = anomalies.combine(vectors[:, :count])
    return Basis(mean, modes, values[:count], explained[:count], local if local and local.count else None)


def all_modes(snapshots: Array) -> Array:
    """S - 1 modes that have the covariance of snapshots (S, size), in two passes and with no EOFs.

    They are the anomalies in an orthonormal basis of the directions that sum to zero.
    """
    count = len(snapshots)
    modes, last = snapshots[:-1] - snapshots[-1], 1 / (1 + np.sqrt(count))
    modes -= combine(np.full(count - 1, (1 - last) / count), modes).astype(modes.dtype)
    modes *= (count - 1) ** -0.5
    return modes


def leading_vectors(slabs: Iterable[Anomalies], space: Space, settings: BasisSettings) -> Array:
    """Vectors (S, g) with which `Anomalies.combine` makes the global modes, by one pass. Collective."""
    _check_scale(settings, space)
    grams: dict[str, Array] = {}
    sums = {name: np.zeros(2) for name in space.variables}
    for anomalies in slabs:
        slab = anomalies.space
        areas = _plain_areas(slab) if settings.area_weights else 1.0 * slab.wet
        for name in slab.variables:
            span = slab.span(name)
            grams[name] = grams.get(name, 0.0) + _finite_gram(anomalies, np.sqrt(areas), name)
            sums[name] += space.comm.sum([areas[span].sum(), slab.wet[span].sum()])
        del anomalies  # before the next slab comes
    for name, (total, count) in sums.items():
        grams[name] *= count / total if total else 1.0
    gram = np.sum([each / _size(settings, space, name, each) ** 2 for name, each in grams.items()], axis=0)
    values, vectors = np.linalg.eigh(gram)
    rank = min(np.count_nonzero(values > GRAM_FLOOR * values[-1]), len(gram) - 1)
    kept = _global_count(settings, values[::-1][:rank] / (np.trace(gram) or 1.0))
    return fix_signs(vectors[:, ::-1][:, :kept])


def check_counts(snapshots: int, settings: BasisSettings) -> None:
    """Refuse more modes than so many snapshots can give."""
    if snapshots < 2:
        raise InputError(f"EOFs need at least 2 snapshots, not {snapshots}")
    asked = {"global": settings.global_ or 0, "local": settings.local or 0}
    if sum(asked.values()) >= snapshots:
        words = " with ".join(f"{key} = {count}" for key, count in asked.items() if count)
        raise InputError(
            f"[basis] {words} asks for more modes than {snapshots} snapshots hold, which is {snapshots - 1} "
            "once their mean is removed; ask for fewer, or give more snapshots"
        )


def partition_of(space: Space, settings: BasisSettings) -> Partition:
    """The tiles or functions that the settings name. Collective."""
    if settings.functions is not None:
        from pda.bases.functions import read_functions

        return read_functions(settings.functions, space)
    if settings.tiles is None:
        raise InputError(f"[basis] local = {settings.local} needs tiles, as in tiles = [8, 6], or functions")
    return tiled(space, settings.tiles, settings.shape)


def _global_count(settings: BasisSettings, explained: Array) -> int:
    rank = explained.size
    if not rank:
        warn("the snapshots are identical, so they have no spread and the basis has rank 0")
        return 0
    if settings.explained is not None:
        return min(count_for(settings.explained, explained), rank)
    if settings.global_ is None:
        return 0 if settings.local else rank
    if settings.global_ > rank:
        warn(f"[basis] global = {settings.global_}, but the snapshots have only rank {rank}; keeping {rank}")
    return min(settings.global_, rank)


def _plain_areas(space: Space) -> Array:
    """Each wet value's area, and zero on land."""
    areas = np.empty(space.size)
    if not any(variable.grid.located for variable in space.variables.values()):
        raise InputError("[basis] area_weights needs coordinates, and the state has none")
    for name, variable in space.variables.items():
        space.view(areas, name)[...] = variable.grid.areas(space.block_of(name).columns)
    areas[~space.wet] = 0
    return areas


def _areas(space: Space) -> Array:
    """Each value's area over the mean of its variable's wet values."""
    areas = _plain_areas(space)
    for name in space.variables:
        mine = areas[space.span(name)]
        total, count = space.comm.sum([mine.sum(), space.wet[space.span(name)].sum()])
        mine *= count / total if total else 1.0
    return areas


def _weigh(anomalies: Anomalies, settings: BasisSettings, areas: Array | None) -> tuple[Array, Array]:
    """The factor (size,) by which each value enters the norm, and the Gram matrix in that norm."""
    space = anomalies.space
    _check_scale(settings, space)
    weights = np.ones(space.size) if areas is None else np.sqrt(np.maximum(areas, 0))
    whole = np.zeros((len(anomalies.snapshots),) * 2)
    for name in space.variables:
        gram = _finite_gram(anomalies, weights, name)
        size = _size(settings, space, name, gram)
        weights[space.span(name)] /= size
        whole += gram / size**2
    return weights, whole


def _check_scale(settings: BasisSettings, space: Space) -> None:
    if isinstance(scale := settings.scale, dict):
        for name in scale:
            space.variable(name, "[basis] scale")
        if missing := [name for name in space.variables if name not in scale]:
            raise InputError(
                f"[basis] scale has no size for {', '.join(missing)}; give one for each variable"
            )


def _size(settings: BasisSettings, space: Space, name: str, gram: Array) -> float:
    """What a variable with this Gram matrix is divided by."""
    if settings.scale == "variance" and len(space.variables) > 1:
        return float(np.sqrt(np.trace(gram))) or 1.0
    return settings.scale[name] if isinstance(settings.scale, dict) else 1.0


def _finite_gram(anomalies: Anomalies, weights: Array, name: str) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        gram = anomalies.gram(weights, anomalies.space.span(name))
    if not np.isfinite(gram).all():
        _refuse(anomalies, name)
    return gram


def _refuse(anomalies: Anomalies, name: str) -> None:
    space = anomalies.space
    with space.comm.together():
        for number, snapshot in enumerate(anomalies.snapshots, 1):
            if (bad := np.flatnonzero(~np.isfinite(snapshot))).size:
                raise InputError(f"snapshot {number} is not finite at {space.describe(int(bad[0]))}")
    raise InputError(f"the variance of {name} in the snapshots is not finite; are its fill values marked?")
