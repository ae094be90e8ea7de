"""One analysis of members that are in memory."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pda.api.from_arrays import array_space, array_step, land_as_zero, member_array
from pda.arrays import Array
from pda.cycle.slabs import clip, settle
from pda.cycle.start import GivenStart
from pda.errors import InputError, warn
from pda.filters.base import Filter
from pda.filters.weighted.base import weighted_analysis
from pda.grids.grid import Grid
from pda.grids.space import Space
from pda.observations.given import Observations
from pda.parallel.draws import Draws
from pda.parallel.launch import adopt

if TYPE_CHECKING:
    from pda.api.eofs import EOFs


def analyze(
    x: ArrayLike,
    observations: Observations,
    method: Filter,
    *,
    coords: ArrayLike | None = None,
    comm: Any = None,
    out: Array | None = None,
    seed: int = 0,
    cycle: int = 0,
    spherical: bool = False,
    periods: Sequence[float] = (),
    grid: Grid | None = None,
    depths: ArrayLike | None = None,
    bounds: tuple[float, float] | None = None,
    basis: "EOFs | None" = None,
    background: ArrayLike | None = None,
    weights: Array | None = None,
) -> Array:
    """The analysis of members `x`, shaped (members, ..., points), in a new array or in `out`.

    With an mpi4py communicator, each rank passes its own points and observations. `coords` (points,
    dimensions) are planar, repeating after `periods` if given, or else `spherical`: longitude and latitude
    in degrees. In their place, `grid` says that the ranks hold its points in order. `depths` belong to the
    rows between the first and last axes. Values beyond `bounds` are clipped. Land is NaN in all members.

    SFEK and its kin correct the members' mean, or a `background` shaped like a member, along the members'
    EOFs or a `basis` from `pda.eof`; the members are then centered on that analysis. An ensemble filter
    with `hybrid` adds the covariance of the `basis` to the members' own. A filter that weighs its members
    updates their `weights` (members,) in place; without them, it resamples to equal weights.

    Random numbers depend on `seed` and `cycle`, so a script that cycles should count in `cycle`. Those of an
    observation are keyed by its id; without ids, by its position if there are coordinates, else by its place
    among the points of all ranks in their order.
    """
    ranks = adopt(comm)
    with ranks.together():
        _check_kinds(observations, method, bounds)
        given = member_array(x)
        _check_out(out, given)
        _check_extras(method, basis, background)
    space = array_space(given, ranks, coords, spherical=spherical, periods=periods, grid=grid, depths=depths)
    method, draws = method.for_single_analysis(), Draws(seed, cycle)
    modes = None if basis is None else basis.for_space(space)
    with ranks.together():
        guess = None if background is None else _background(background, given, space)
    in_place = out is not None and out.flags.c_contiguous and not np.ma.isMaskedArray(out)
    result = np.asarray(out) if in_place else np.empty(given.shape, given.dtype)
    if result.ctypes.data != given.ctypes.data or result.strides != given.strides:
        np.copyto(result, given)
    members = result.reshape(len(given), space.size)
    with land_as_zero(members, space, needed=not method.abilities().skips_land):
        ensemble = method.start(GivenStart(space, draws, members, modes, guess))
        step = array_step(observations, space, ensemble.states, given.shape[1:], draws, method)
        if weights is None:
            method.analyze(ensemble, step)
            settle(method, ensemble, step, members)
        else:
            weighted_analysis(method, ensemble, step, weights)
        if bounds is not None and (count := ranks.sum(clip(members, space, {"x": bounds}))):
            warn(f"{count} analyzed values were clipped to {bounds}")
    if np.ma.isMaskedArray(x if out is None else out):
        result = np.ma.masked_invalid(result, copy=False)
    if out is None:
        return result
    if not in_place:
        out[...] = result
    return out


def _check_kinds(observations: object, method: object, bounds: tuple[float, float] | None) -> None:
    if not isinstance(observations, Observations):
        raise InputError(f"observations must be pda.Observations, not {type(observations).__name__}")
    if not isinstance(method, Filter):
        raise InputError(f"method must be a filter such as pda.SEIK(), not {method!r}")
    if bounds is not None and not (np.shape(bounds) == (2,) and np.diff(np.array(bounds, float))[0] > 0):
        raise InputError(f"bounds must be two rising numbers, as in (0, 1) or (0, math.inf), not {bounds}")


def _check_extras(method: Filter, basis: object, background: object) -> None:
    can = method.abilities()
    if basis is not None and not hasattr(basis, "for_space"):
        raise InputError(f"basis must be what pda.eof returns, not {type(basis).__name__}")
    if can.sampled and can.static and basis is None:
        raise InputError("hybrid needs the covariance that it adds: give basis=pda.eof(snapshots)")
    unused = basis is not None and "hybrid" not in method.model_fields_set
    if can.sampled and (unused or background is not None):
        reason = "it works from the members" + (
            ", and hybrid adds a basis" if "hybrid" in vars(method) else ""
        )
        raise InputError(f"{method.method} takes no basis or background: {reason}")


def _background(background: ArrayLike, given: Array, space: Space) -> Array:
    guess = member_array(np.asanyarray(background)[None])[0]
    if guess.shape != given.shape[1:]:
        raise InputError(f"background has shape {guess.shape}, but a member has {given.shape[1:]}")
    guess = np.where(space.wet, guess.reshape(-1), 0).astype(space.dtype)
    if not np.isfinite(guess).all():
        raise InputError("background is not finite at a point where the members are")
    return guess


def _check_out(out: Array | None, given: Array) -> None:
    if out is None:
        return
    if not isinstance(out, np.ndarray) or (out.shape, out.dtype) != (given.shape, given.dtype):
        raise InputError(f"out must be an array of shape {given.shape} and type {given.dtype}")
    if not out.flags.writeable:
        raise InputError("out is read-only")
