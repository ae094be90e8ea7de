"""What all of pda's own netCDF files share."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pda.arrays import Array
from pda.errors import InputError, RunError
from pda.files.atomic import replacing
from pda.files.extents import copy_except, write_at
from pda.files.locks import lock_trouble
from pda.parallel.comm import Comm
from pda.version import VERSION

FORMAT_VERSION = 1
_BESIDE_DIMENSION = "_nc4_non_coord_"
"""How the library marks a variable that has the name of a dimension, but is not its coordinate."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file and the cause of any failure."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, OSError):
            raise RunError(f"{path} could not be written: {error.strerror}") from None
        if "HDF error" in str(error):
            raise RunError(f"{path} could not be written; is the disk full? ({error})") from None
        raise


@contextmanager
def _new_dataset(path: Path, title: str, configuration: str) -> Iterator[Any]:
    with open(path, "wb", buffering=0) as file:  # the library calls every failure here "Permission denied"
        file.write(bytes(512))
    if trouble := lock_trouble(path):
        raise OSError(None, trouble)
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts(
            {
                "Conventions": "CF-1.10",
                "title": title,
                "history": f"Written by pda {VERSION}",
                "pda_version": VERSION,
                "format_version": FORMAT_VERSION,
                "configuration": configuration,
            }
        )
        yield dataset


@contextmanager
def create(path: Path, title: str, configuration: str) -> Iterator[Any]:
    """A new result file, for one rank to write. It appears when the block succeeds."""
    with (
        writing(path),
        replacing(path) as temporary,
        _new_dataset(temporary, title, configuration) as dataset,
    ):
        yield dataset


class SharedFile:
    """A result file that all ranks fill at once.

    The first rank lays it out through the netCDF library, with the large variables contiguous and unwritten.
    Each rank then puts values at their offsets, which needs no parallel build of the library.
    """

    def __init__(self, path: Path, temporary: Path, comm: Comm, stack: ExitStack) -> None:
        self._path, self._temporary, self._comm, self._stack = path, temporary, comm, stack
        self._places: dict[str, tuple[int, np.dtype[Any]]] = {}
        self._file: Any = None

    @contextmanager
    def laying_out(self, title: str, configuration: str) -> Iterator[Any]:
        """The new dataset, for the first rank alone."""
        with writing(self._path), _new_dataset(self._temporary, title, configuration) as dataset:
            dataset.set_fill_off()
            yield dataset

    def copy(self) -> None:
        """Start from the file that is to be replaced, of which each rank copies a share. Collective."""
        size = self._comm.on_first(os.path.getsize, self._path)
        start, stop = (size * rank // self._comm.size for rank in (self._comm.rank, self._comm.rank + 1))
        with self._comm.together(), writing(self._path):
            if self._comm.rank == 0:
                self._temporary.write_bytes(b"")
        with self._comm.together(), writing(self._path), open(self._path, "rb") as old:
            copy_except(old.fileno(), self._descriptor(), [(0, start), (stop, size - stop)])

    def _descriptor(self) -> int:
        if self._file is None:
            self._file = self._stack.enter_context(open(self._temporary, "r+b", buffering=0))  # noqa: SIM115
        return self._file.fileno()

    def open(self, names: Iterable[str]) -> None:
        """Get ready to `put` values into these variables. Collective."""
        self._places = self._comm.on_first(self._find, list(names))

    def _find(self, names: list[str]) -> dict[str, tuple[int, np.dtype[Any]]]:
        import h5py

        with suppress(OSError, KeyError), h5py.File(self._temporary, "r", locking=False) as file:
            found = {name: file.get(_BESIDE_DIMENSION + name) or file[name] for name in names}
            places = {name: (each.id.get_offset(), each.dtype) for name, each in found.items()}
            if all(places[name][0] is not None for name in names if found[name].size):
                return places
        raise RunError(f"{self._path} is not as pda wrote it, and cannot be completed: move it away")

    def put(self, name: str, first: int, values: Array) -> None:
        """Store values from a variable's flat index `first` on. Not collective."""
        if not values.size:
            return
        offset, dtype = self._places[name]
        with writing(self._path):
            data = np.ascontiguousarray(values, dtype).reshape(-1).view(np.uint8).data
            write_at(self._descriptor(), data, offset + first * dtype.itemsize)

    def close(self) -> None:
        """Put this rank's part on disk."""
        if self._file is not None:
            with writing(self._path), self._file:
                os.fsync(self._file.fileno())


def reserve(dataset: Any, name: str, dtype: Any, dims: tuple[str, ...], fill: Any = None) -> Any:
    """A variable with its room in the file, every value of which `SharedFile.put` has yet to store."""
    empty = not all(len(dataset.dimensions[dim]) for dim in dims)
    variable = dataset.createVariable(name, dtype, dims, fill_value=fill, contiguous=bool(dims) and not empty)
    if not empty:
        variable[(-1,) * len(dims) or ...] = 0
    return variable


@contextmanager
def shared_file(path: Path, comm: Comm) -> Iterator[SharedFile]:
    """The file has appeared for all ranks when the block ends, or is as it was. Collective."""
    with ExitStack() as stack:
        first = stack.enter_context(ExitStack())
        temporary = comm.broadcast(first.enter_context(replacing(path)) if comm.rank == 0 else path)
        file = SharedFile(path, temporary, comm, stack)
        yield file
        with comm.together():
            file.close()
        with comm.together(), writing(path):
            first.close()


def open_result(path: Path) -> Any:
    """Open a file that pda wrote, refusing one of a later format."""
    try:
        dataset = netCDF4.Dataset(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {lock_trouble(path) or error.strerror}") from None
    version = getattr(dataset, "format_version", None)
    if version is None or version > FORMAT_VERSION:
        dataset.close()
        if version is None:
            raise InputError(f"{path} was not written by pda")
        raise InputError(
            f"{path} has format {version}, and this pda reads up to {FORMAT_VERSION}; upgrade pda"
        )
    return dataset
