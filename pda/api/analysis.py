"""One analysis of members that are in memory."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pda.api.from_arrays import array_space, array_step, land_as_zero, member_array
from pda.api.from_xarray import goes_by_labels, is_xarray, mark_of
from pda.api.observations import as_arrays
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
    x: Any,
    observations: Any,
    method: Filter,
    *,
    coords: ArrayLike | None = None,
    comm: Any = None,
    out: Array | None = None,
    seed: int = 0,
    cycle: int = 0,
    spherical: bool = False,
    periods: Sequence[float] = (),
    grid: Any = None,
    depths: ArrayLike | None = None,
    bounds: Any = None,
    basis: "EOFs | str | os.PathLike[str] | None" = None,
    background: Any = None,
    weights: Array | None = None,
    member_dim: str | None = None,
    **ensemble: Any,
) -> Any:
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

    `x` may be an xarray Dataset or DataArray with members along `member_dim`, and one like it is returned.
    It is read as members' files are: further arguments are keys of `[ensemble]`, `grid` has more Datasets
    or files, and `observations` may be a list of `Observations`, pandas tables, and dictionaries of the keys
    of `[[observations]]`. Every rank then passes the whole of both, and gets the whole analysis.
    """
    ranks, ensemble["member_dim"] = adopt(comm), member_dim
    as_array = coords is not None or depths is not None or out is not None or weights is not None
    as_array |= background is not None and not is_xarray(background)
    if goes_by_labels(x, ensemble, ranks, not as_array and _wants_labels(observations, method, grid, basis)):
        from pda.api.labeled_analysis import analyze_labeled

        _check_method(method)
        _check_extras(method, basis, background, (str, os.PathLike))
        ensemble |= {"coords": coords, "spherical": spherical or None, "depths": depths, "out": out}
        ensemble |= {"weights": weights, "grid": grid, "bounds": bounds}
        ensemble["periods"] = np.ravel(periods).tolist() or None
        return analyze_labeled(x, observations, method, ensemble, ranks, seed, cycle, basis, background)
    with ranks.together():
        observations = as_arrays(observations, grid)
        _check_method(method)
        _check_bounds(bounds)
        given, mark = member_array(x), mark_of(x, coords, ranks)
        _check_out(out, given)
        _check_extras(method, basis, background)
    space = array_space(
        given, ranks, coords, spherical=spherical, periods=periods, grid=grid, depths=depths, mark=mark
    )
    method, draws = method.for_single_analysis(), Draws(seed, cycle)
    modes = None if basis is None else basis.for_space(space)  # type: ignore[union-attr]
    with ranks.together():
        if is_xarray(x) and is_xarray(background, ["DataArray"]) and {*background.dims} == {*x.dims[1:]}:
            background = background.transpose(*x.dims[1:])
        guess = None if background is None else _background(background, given, space)
    in_place = out is not None and out.flags.c_contiguous and not np.ma.isMaskedArray(out)
    result = np.asarray(out) if in_place else np.empty(given.shape, given.dtype)
    if result.ctypes.data != given.ctypes.data or result.strides != given.strides:
        np.copyto(result, given)
    members = result.reshape(len(given), space.size)
    with land_as_zero(members, space, needed=not method.abilities().skips_land):
        started = method.start(GivenStart(space, draws, members, modes, guess))
        step = array_step(observations, space, started.states, given.shape[1:], draws, method)
        if weights is None:
            method.analyze(started, step)
            settle(method, started, step, members)
        else:
            weighted_analysis(method, started, step, weights)
        if bounds is not None and (count := ranks.sum(clip(members, space, {"x": bounds}))):
            warn(f"{count} analyzed values were clipped to {bounds}")
    if out is None and is_xarray(x):
        return x.copy(deep=False, data=result)
    if np.ma.isMaskedArray(x if out is None else out):
        result = np.ma.masked_invalid(result, copy=False)
    if out is None:
        return result
    if not in_place:
        out[...] = result
    return out


def _wants_labels(observations: object, method: object, grid: object, basis: Any) -> bool:
    """Whether the call would make no sense for a plain array without coordinates."""
    if grid is not None:
        return not isinstance(grid, Grid)
    if not isinstance(observations, Observations) or observations.variable or observations.settings:
        return True
    if observations.operator is not None:
        return False
    if basis is not None and getattr(basis, "labeled", True):
        return True
    return observations.indices is None or (isinstance(method, Filter) and bool(method.abilities().radius))


def _check_method(method: object) -> None:
    if not isinstance(method, Filter):
        raise InputError(f"method must be a filter such as pda.SEIK(), not {method!r}")


def _check_bounds(bounds: tuple[float, float] | None) -> None:
    if bounds is not None and not (np.shape(bounds) == (2,) and np.diff(np.array(bounds, float))[0] > 0):
        raise InputError(f"bounds must be two rising numbers, as in (0, 1) or (0, math.inf), not {bounds}")


def _check_extras(method: Filter, basis: object, background: object, files: tuple[type, ...] = ()) -> None:
    can = method.abilities()
    if basis is not None and not (hasattr(basis, "for_space") or isinstance(basis, files)):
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
