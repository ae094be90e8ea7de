"""The formats of members' files. A new one is a subclass of `StoredFile`, and a line in `read_header`."""

from pathlib import Path

from pda.errors import InputError
from pda.members.formats.base import ForeignFile, StoredFile
from pda.members.formats.mds import MdsFile
from pda.members.formats.netcdf import NetcdfFile


def main_path(path: Path) -> Path:
    """The path by which a file is known. Both files of an MDS pair go by that of the values."""
    return MdsFile.main_path(path)


def with_partners(targets: dict[Path, Path]) -> dict[Path, Path]:
    """Where files go, with a place for the other file of each MDS pair of which only one is named."""
    pairs = [(main_path(old), new) for old, new in targets.items() if MdsFile.claims(main_path(old))]
    found = (zip(MdsFile.paths_at(old), MdsFile.paths_at(main_path(new)), strict=True) for old, new in pairs)
    return {old: new for each in found for old, new in each} | targets


def read_header(path: Path) -> StoredFile:
    if not path.is_file() and not MdsFile.claims(path):
        raise InputError(f"{path}: there is no such file")
    return MdsFile.of(path) or NetcdfFile.of(path) or ForeignFile(path)
