"""How the errors of one source's observations are correlated: by a length scale, or by a sparse matrix."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from pydantic import model_validator
from scipy import sparse

from pda.errors import InputError
from pda.settings import Fraction, Positive, Settings

_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The correlations, which `share` multiplies off the diagonal. It has a `length` or a `matrix`."""

    length: float | None = None
    share: float = 1.0
    matrix: sparse.csr_array | None = None
    first_row: int = 0
    first_column: int = 0
    """The numbers of the observations that the matrix's first row and first column stand for."""


class CorrelatedErrors(Settings):
    """The keys with which a source or a network states correlated errors."""

    error_length: Positive | None = None
    """The horizontal distance, in the unit of `radius`, over which the correlation of the errors falls to
    1/e. It falls almost exponentially, and is zero beyond 4.5 lengths. Only global filters take it."""
    error_share: Fraction | None = None
    """With `error_length`, the share of the error variance that is correlated; the default is 1. It must be
    below 1 if two observations of a cycle lie at one position."""

    @model_validator(mode="after")
    def _share_needs_a_length(self) -> Self:
        if self.error_share is not None and self.error_length is None:
            raise ValueError("error_share needs an error_length")
        return self

    def error_model(self) -> ErrorModel | None:
        return None if self.error_length is None else ErrorModel(self.error_length, self.error_share or 1.0)


def correlation_rows(given: Any, rows: int, where: str) -> sparse.csr_array:
    """A user's matrix, sparse or dense, with a row for each of so many observations."""
    try:
        matrix = sparse.csr_array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where} must be a matrix of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[0] != rows:
        raise InputError(f"{where} has shape {matrix.shape}, but needs a row for each of {rows} observations")
    if not (np.abs(matrix.data) <= 1 + _ROUNDING).all():
        raise InputError(f"{where} must hold correlations, from -1 to 1; the variances come from the errors")
    return matrix


def matrix_model(matrix: sparse.csr_array, total: int, first_row: int, where: str) -> ErrorModel:
    """The model for some rows, from `first_row` on, of the correlations of `total` observations."""
    if matrix.shape[1] != total:
        raise InputError(f"{where} has {matrix.shape[1]} columns for {total} observations")
    if not np.allclose(matrix.diagonal(first_row), 1, rtol=0, atol=_ROUNDING):
        raise InputError(f"{where} must have ones on its diagonal; the variances come from the errors")
    return ErrorModel(matrix=matrix, first_row=first_row)


def read_error_matrix(path: Path, count: int, first_id: int) -> ErrorModel:
    """The correlations of a source's `count` rows, from a Matrix Market file or one of scipy's `save_npz`."""
    from scipy.io import mmread

    try:
        given = sparse.load_npz(path) if path.suffix.lower() == ".npz" else mmread(path)
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"error_matrix: {path} cannot be read ({reason}); give a Matrix Market file, or an .npz from "
            "scipy.sparse.save_npz"
        ) from None
    where = f"error_matrix: {path}"
    model = matrix_model(correlation_rows(given, count, where), count, 0, where)
    return ErrorModel(matrix=model.matrix, first_row=first_id, first_column=first_id)
