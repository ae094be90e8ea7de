"""A file that is opened once, both to tell its format and to read its header."""

from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from pda.errors import InputError
from pda.files.classic import SIGNATURES
from pda.files.netcdf import open_dataset
from pda.files.small_netcdf import SmallDataset
from pda.files.text import Spread, TextFile
from pda.observations.readers.features import all_variables
from pda.observations.readers.foreign import foreign_format

_SMALL = 1 << 20
"""Bytes."""


def is_netcdf(head: bytes) -> bool:
    return head.startswith(SIGNATURES) or b"\x89HDF\r\n" in head


def head_of(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(4096)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


class Probe(ExitStack):
    """A netCDF file has a `dataset` and `variables`. Any other has a `file` and the `text` that starts it."""

    def __init__(self, path: Path, spread: Spread) -> None:
        super().__init__()
        self.path, self.spread = path, spread
        head = head_of(path)
        if words := foreign_format(head):
            raise InputError(f"{path} is {words}")
        self.dataset: Any = None
        if head.startswith(SIGNATURES) and path.stat().st_size <= _SMALL:
            self.dataset = SmallDataset(path)
        elif is_netcdf(head):
            self.dataset = self.enter_context(open_dataset(path))
        self.variables = {} if self.dataset is None else all_variables(self.dataset)

    @cached_property
    def file(self) -> TextFile:
        return TextFile(self.path)

    @cached_property
    def text(self) -> str:
        return self.file.beginning(1 << 18) if self.dataset is None else ""
