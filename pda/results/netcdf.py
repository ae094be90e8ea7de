"""What all of pda's own netCDF files share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4

from pda.errors import InputError, RunError
from pda.files.atomic import replacing
from pda.version import VERSION

FORMAT_VERSION = 1


@contextmanager
def create(path: Path, title: str, configuration: str) -> Iterator[Any]:
    """A new result file, for one rank to write. It appears when the block succeeds."""
    try:
        with replacing(path) as temporary, netCDF4.Dataset(temporary, "w") as dataset:
            dataset.setncatts(
                {
                    "Conventions": "CF-1.10",
                    "title": title,
                    "pda_version": VERSION,
                    "format_version": FORMAT_VERSION,
                    "configuration": configuration,
                }
            )
            yield dataset
    except RuntimeError as error:
        if "HDF error" in str(error):
            raise RunError(f"{path} could not be written; is the disk full? ({error})") from None
        raise


def open_result(path: Path) -> Any:
    """Open a file that pda wrote, refusing one of a later format."""
    try:
        dataset = netCDF4.Dataset(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    version = getattr(dataset, "format_version", None)
    if version is None or version > FORMAT_VERSION:
        dataset.close()
        if version is None:
            raise InputError(f"{path} was not written by pda")
        raise InputError(
            f"{path} has format {version}, and this pda reads up to {FORMAT_VERSION}; upgrade pda"
        )
    return dataset
