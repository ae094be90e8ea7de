"""The decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with numba and keep the result on disk.

    numba writes its cache by atomic rename, so many ranks can share it. It tries the package's folder and
    then the user's cache folder; where neither is writable, each process compiles for itself.
    """

    def decorate(source: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **settings)(source)
        except RuntimeError:
            return numba.njit(**settings)(source)

    return decorate if function is None else decorate(function)
