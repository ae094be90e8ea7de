"""Readers of observation files. A file's content, not its name, decides which one reads it."""

from pathlib import Path

from pda.errors import InputError
from pda.observations.readers.argo import ArgoReader
from pda.observations.readers.base import Reader, Request
from pda.observations.readers.cf import CfReader
from pda.observations.readers.dart import DartReader
from pda.observations.readers.text.delimited import DelimitedReader

READERS: list[type[Reader]] = [ArgoReader, CfReader, DartReader, DelimitedReader]
"""The first that recognizes a file reads it."""


def open_reader(path: Path, request: Request) -> Reader:
    try:
        with path.open("rb") as stream:
            head = stream.read(4096)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    return next(reader for reader in READERS if reader.recognizes(path, head))(path, request)
