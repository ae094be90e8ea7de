"""MITgcm's MDS: big-endian records in a `.data` file, which a `.meta` file of text describes."""

import math
import re
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any, Self

import numpy as np

from pda.errors import InputError
from pda.files.extents import Extent
from pda.files.text import read_text
from pda.members.formats.base import Piece, StoredFile, Tile, TileSpan

_ENTRY = re.compile(r"(\w+)\s*=\s*[\[{](.*?)[\]}]\s*;", re.DOTALL)
_TYPES = {"float32": ">f4", "float64": ">f8", "real*4": ">f4", "real*8": ">f8"}
_TILE = re.compile(r"\.(\d{3,}\.\d{3,})\.data$")
_FLAT = re.compile(r"Eta\w*|dEtaHdt|Phi_rLow|dPhiNH|etaNm1|si(?!TICES|AREAn|HEFFn|HSNOWn)\w+")
"""The fields of pickups that have no levels. The `.meta` of a pickup counts only the records of all."""


class MdsFile(StoredFile):
    """The fields that the `.meta` lists, or else one that is named as the file is: `XC` in `XC.data`.

    The single numbers of the `.meta`, such as `timeStepNumber`, are its attributes.
    """

    @classmethod
    def main_path(cls, path: Path) -> Path:
        return path.with_suffix(".data") if path.suffix == ".meta" else path

    @classmethod
    def paths_at(cls, path: Path) -> list[Path]:
        return [path, path.with_suffix(".meta")]

    @classmethod
    def claims(cls, path: Path) -> bool:
        return path.suffix == ".data" and path.with_suffix(".meta").is_file()

    @classmethod
    def of(cls, path: Path) -> Self | None:
        if not cls.claims(path):
            return None
        meta = path.with_suffix(".meta")
        if not path.is_file():
            raise InputError(f"{meta} describes {path.name}, which is not there")
        entries = {key: _words(text) for key, text in _ENTRY.findall(read_text(meta))}
        try:
            return cls._described(path, meta, entries)
        except InputError:
            raise
        except (KeyError, IndexError, ValueError):
            raise InputError(
                f"{meta} is not a whole description of {path.name}: it needs nDims, dimList with three whole "
                "numbers for each dimension, dataprec of float32 or float64, and nrecords"
            ) from None

    @classmethod
    def _described(cls, path: Path, meta: Path, entries: dict[str, list[str]]) -> Self:
        ends = np.array(entries["dimList"], np.int64).reshape(int(entries["nDims"][0]), 3).tolist()
        dtype, records = (
            np.dtype(_TYPES[(entries.get("dataprec") or entries["format"])[0]]),
            int(entries["nrecords"][0]),
        )
        if not 0 < len(ends) < 4 or records < 1 or not all(1 <= a <= b <= whole for whole, a, b in ends):
            raise InputError(f"{meta} does not fit {path.name}: its dimList or nrecords makes no sense")
        reaches = {
            dim: TileSpan(a - 1, b - a + 1, whole) for dim, (whole, a, b) in zip("xyz", ends, strict=False)
        }
        if len(ends) == 3 and ends[0][0] == ends[1][0] == 1:
            del reaches["x"], reaches["y"]  # a profile, such as RC
        sizes = {dim: reaches[dim].size for dim in reversed(reaches)}
        record = math.prod(sizes.values()) * dtype.itemsize
        if (size := path.stat().st_size) != records * record:
            raise InputError(
                f"{meta} does not fit {path}, which has {size:,} bytes: {records} records of "
                f"{' x '.join(map(str, sizes.values()))} values of {dtype.itemsize} bytes make "
                f"{records * record:,}"
            )
        attributes = {key: value for key, words in entries.items() if (value := _numbers(words)) is not None}
        marks = {"missing_value": attributes["missingValue"]} if "missingValue" in attributes else {}
        pieces, offset, dimensions = {}, 0, dict(sizes)
        for name, count in _counts(path, entries.get("fldList"), records, "z" in sizes).items():
            extra = (
                {"z" if entries.get("fldList") and "z" not in sizes else "record": count} if count > 1 else {}
            )
            shape = (*extra.values(), *sizes.values())
            extent = Extent(offset, dtype, shape)
            pieces[name] = Piece((*extra, *sizes), shape, dtype.newbyteorder("="), marks, extent)
            offset, dimensions = offset + count * record, dimensions | extra
        tile, label = None, _TILE.search(str(path))
        if any(each.size != each.whole for each in reaches.values()):
            flat = {dim: each for dim, each in reaches.items() if dim != "z"}
            tile = Tile(flat, label=label.span(1) if label else None)
        return cls(path, dimensions, (), attributes, pieces, tile)

    def stamp(self) -> list[float]:
        return np.ravel(self.attributes.get("timeStepNumber", [])).tolist()

    def write_blank(self, target: Path, names: Collection[str]) -> None:
        shutil.copyfile(self.path.with_suffix(".meta"), target.with_suffix(".meta"))
        with open(target, "wb") as file:
            file.truncate(self.path.stat().st_size)


def _words(text: str) -> list[str]:
    quoted = re.findall(r"'([^']*)'", text)
    return [each.strip() for each in quoted] if quoted else text.replace(",", " ").split()


def _numbers(words: list[str]) -> Any:
    try:
        values = np.array([word.replace("D", "E") for word in words], np.float64)
    except ValueError:
        return None
    return values[0] if values.size == 1 else values


def _counts(path: Path, names: list[str] | None, records: int, deep: bool) -> dict[str, int]:
    """The records of each field."""
    if not names:
        return {path.name.partition(".")[0]: records}
    flat = [name for name in names if _FLAT.fullmatch(name) and not deep]
    others = len(names) - len(flat)
    levels, rest = divmod(records - len(flat), others or 1)
    if rest or (levels > 0) != (others > 0) or len(set(names)) < len(names):
        if path.name.startswith("pickup_") and records > len(names):  # a package's, which may just go along
            return {path.name.partition(".")[0]: records}
        raise InputError(
            f"{path.with_suffix('.meta')} does not fit {path.name}: {records} records cannot be "
            f"{others} fields with equally many levels and {len(flat)} with none ({', '.join(names)})"
        )
    return {name: 1 if name in flat else levels for name in names}
