"""Observations that a script holds as arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pda.arrays import Array
from pda.errors import InputError, suggest
from pda.observations.correlation import CorrelatedErrors, ErrorModel, correlation_rows
from pda.observations.readers.held import is_table
from pda.observations.sources import SourceSettings


@dataclass(frozen=True, eq=False, init=False)
class Observations:
    """This rank's p observations. A value that is NaN or masked is rejected as missing.

    `errors` are standard deviations: one number, or p. What each observation sees is given in one of
    three ways:

    - `indices`, flat indices into one member's array on this rank. Each lies at its point's position.
    - `operator`, a matrix (p, values of a member on this rank), sparse or dense, or a function from one
      member's array to p numbers. A local analysis also needs `coords`.
    - `coords` (p, dimensions) alone, to interpolate to on the `grid` given to `analyze`.

    `depths` (p,) serve vertical localization and interpolation, and `radius` (one, or p) replaces the
    filter's. `ids` (p,) are distinct integers that key a stochastic filter's draws; see `analyze`.

    Errors are independent unless `error_length` (perhaps with `error_share`) or `error_matrix` says how they
    are correlated. The matrix has a row for each observation here, and a column for each of all ranks.

    For members in an xarray Dataset, `variable` names what is observed, and further arguments are keys of
    `[[observations]]`. `values` may be a pandas table with the columns of a CSV file; `errors` is then the
    key `error`.
    """

    values: Array
    errors: Array
    indices: Array | None
    operator: sparse.csr_array | Callable[[Array], Array] | None
    coords: Array | None
    depths: Array | None
    radius: Array | None
    ids: Array | None
    error_model: ErrorModel | None
    error_matrix: sparse.csr_array | None
    variable: str | None
    settings: dict[str, Any]
    labels: dict[str, str]
    """The `units` and `standard_name` of values that came as a DataArray; plain members ignore them."""
    table: Any
    """With one, the arrays are empty."""

    def __init__(
        self,
        values: Any,
        errors: Any = None,
        indices: ArrayLike | None = None,
        *,
        operator: Any = None,
        coords: ArrayLike | None = None,
        depths: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        error_length: float | None = None,
        error_share: float | None = None,
        error_matrix: Any = None,
        variable: str | None = None,
        **settings: Any,
    ) -> None:
        for key in settings.keys() - (known := SourceSettings.model_fields.keys() - {"file", "error"}):
            raise InputError(
                f"Observations take no {key}; {suggest(key, {*known, 'errors', 'coords', 'depths'})}"
            )
        table = None
        if is_table(values) and indices is None and coords is None:
            if depths is not None or ids is not None or error_matrix is not None or np.ndim(errors):
                raise InputError(
                    "a table has its depths and errors in columns, and takes no ids or error_matrix"
                )
            own = {
                "error": errors,
                "radius": radius,
                "error_length": error_length,
                "error_share": error_share,
                "operator": operator,
            }
            settings |= {key: value for key, value in own.items() if value is not None}
            table, values, errors, coords, radius, operator = values, [], [], [], None, None
        elif errors is None:
            raise InputError("Observations need errors: one standard deviation, or one for each")
        told = getattr(values, "attrs", {})
        values = _numbers(values, "values").reshape(-1)
        count = values.size
        if indices is not None and operator is not None:
            raise InputError("Observations take indices or an operator, not both")
        if indices is None and operator is None and coords is None:
            raise InputError("Observations need indices, an operator or coords, to say what they see")
        if error_length is not None and error_matrix is not None:
            raise InputError("Observations take an error_length or an error_matrix, not both")
        fields = {
            "variable": variable,
            "settings": settings,
            "labels": {key: str(told[key]) for key in ("units", "standard_name") if told.get(key)},
            "table": table,
            "error_model": CorrelatedErrors(error_length=error_length, error_share=error_share).error_model(),
            "error_matrix": None
            if error_matrix is None
            else correlation_rows(error_matrix, count, "error_matrix"),
            "values": values,
            "errors": _positive(_each(errors, count, "errors"), values, "errors"),
            "indices": None if indices is None else _whole(indices, count, "indices"),
            "operator": operator if operator is None or callable(operator) else _matrix(operator, count),
            "coords": None
            if coords is None
            else positions_array(coords, count, "coords of the observations"),
            "depths": None if depths is None else _each(depths, count, "depths"),
            "radius": None if radius is None else _positive(_each(radius, count, "radius"), values, "radius"),
            "ids": None if ids is None else _whole(ids, count, "ids"),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)


def _numbers(values: ArrayLike, name: str) -> Array:
    try:
        return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None


def _each(values: ArrayLike, count: int, name: str) -> Array:
    array = _numbers(values, name).reshape(-1)
    if array.size not in (1, count):
        raise InputError(f"{name} has {array.size} entries for {count} observations")
    return np.broadcast_to(array, count)


def _positive(array: Array, values: Array, name: str) -> Array:
    bad = np.flatnonzero(np.isfinite(values) & ~((array > 0) & np.isfinite(array)))
    if bad.size:
        raise InputError(f"{name} must be positive and finite, but observation {bad[0]} has {array[bad[0]]}")
    return array


def _whole(values: ArrayLike, count: int, name: str) -> Array:
    array = np.asarray(values).reshape(-1)
    if array.size != count:
        raise InputError(f"{name} has {array.size} entries for {count} observations")
    if count and array.dtype.kind not in "iu":
        raise InputError(f"{name} must be integers, not {array.dtype}")
    return array.astype(np.int64)


def _matrix(operator: Any, count: int) -> sparse.csr_array:
    matrix = sparse.csr_array(operator, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != count:
        raise InputError(f"the operator has shape {matrix.shape}, but needs a row for each of {count} values")
    return matrix


def positions_array(coords: ArrayLike, count: int, name: str) -> Array:
    """Finite positions (count, dimensions); a vector stands for a line."""
    positions = _numbers(coords, name)
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.ndim != 2 or len(positions) != count:
        raise InputError(f"{name} must have shape ({count}, dimensions), not {np.shape(coords)}")
    if not np.isfinite(positions).all():
        raise InputError(f"{name} must be finite")
    return positions
