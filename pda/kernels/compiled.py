"""The decorators for compiled kernels, and their cache on disk.

numba chooses the cache's folder: `NUMBA_CACHE_DIR`, the package's own, or else the user's cache folder. Its
files are replaced by ours for two reasons. Its index numbers the variants of a kernel as they arrive, so two
ranks that compile different variants at once can swap them. And it watches only the kernel's own source
file, so a kernel goes stale when one that it calls from another file changes.
"""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

from pda.errors import warn

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_fingerprints: dict[str, bytes] = {}


def _compiled_in(value: Any, package: str) -> bytes:
    """What a global contributes to the machine code of the kernels that can see it."""
    if isinstance(value, ModuleType):
        return _fingerprint(value.__name__) if value.__name__.partition(".")[0] == package else b""
    if type(value).__module__.startswith("numba."):
        source = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        return _fingerprint(source.__module__) if source else b""
    if isinstance(value, type) and issubclass(value, tuple):
        return repr(getattr(value, "_fields", "")).encode()
    if isinstance(value, tuple):
        return b",".join(_compiled_in(item, package) for item in value)
    return repr(value).encode() if isinstance(value, int | float) else b""


def _fingerprint(name: str) -> bytes:
    """A digest of a module's source, and of the kernels and constants that it has imported."""
    if name not in _fingerprints:
        _fingerprints[name] = b""  # ends a circle of imports
        names = vars(sys.modules[name]) if name in sys.modules else {}
        digest = hashlib.sha256(numba.__version__.encode())
        with suppress(OSError):
            digest.update(Path(names.get("__file__") or "").read_bytes())
        for value in list(names.values()):
            digest.update(_compiled_in(value, name.partition(".")[0]))
        _fingerprints[name] = digest.digest()
    return _fingerprints[name]


class _Variants:
    """One self-checking file for each signature and processor, written by atomic rename."""

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc")

    def _seal(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()

    def load(self, key: Any) -> Any:
        """The compiled variant, or None if it is missing, damaged or stale."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        seal, payload = content[:32], content[32:]
        return pickle.loads(payload) if seal == self._seal(payload) else None

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps

        payload, draft = dumps(data), Path(f"{self._stem}.{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(self._seal(payload) + payload)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


@cache
def _do_without_cache() -> None:
    warn(
        f"numba {numba.__version__} keeps compiled code in a way that pda does not know, so each start "
        "compiles its kernels anew. The results are the same; a newer pda may start sooner"
    )


@cache
def _cache_class() -> type:
    """Built on numba's internals, which may change in any release; so every step has a way out."""
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        def __init__(self, source: Callable[..., Any]) -> None:
            super().__init__(source)
            name = f"{source.__module__}.{source.__name__}.{sys.implementation.cache_tag}"
            if "_cache_file" not in vars(self):
                raise AttributeError("_cache_file")
            self._cache_file: Any = _Variants(Path(self.cache_path, name), _fingerprint(source.__module__))

        def load_overload(self, signature: Any, context: Any) -> Any:
            """Unlike numba's, this does not first import all that compiling needs, which takes 0.3 s."""
            with _unless_changed():
                from numba.core.runtime import rtsys

                rtsys.initialize(context)
                return self._load_overload(signature, context)
            return None

        def save_overload(self, *arguments: Any, **keys: Any) -> None:
            # A full disk costs the next start its compilation, and nothing else.
            with _unless_changed(), suppress(OSError):
                super().save_overload(*arguments, **keys)

    return Cache


@contextmanager
def _unless_changed() -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError, TypeError):
        _do_without_cache()


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with numba at the first call, and keep the result on disk if any cache folder is writable."""

    def decorate(source: Callable[..., Any]) -> Any:
        compiled = numba.njit(**{**_OPTIONS, **options})(source)
        with _unless_changed(), suppress(RuntimeError):  # numba's word for "no folder"
            if not hasattr(compiled, "_cache"):
                raise AttributeError("_cache")
            compiled._cache = _cache_class()(source)
        return compiled

    return decorate if function is None else decorate(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of other kernels. It cannot be called from Python or allocate, and so compiles sooner."""
    _fingerprint(function.__module__)
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(**options)(function)
