"""A folder of distributed arrays: each rank writes its own part, and any number of ranks read them back.

`manifest.json` describes the state, the arrays and the parts, and has a CRC-32 for each file and for itself.
A part is raw little-endian data: the columns of each block as int64, then each array (rows, part's size).
Then come the rank's tables of records, which belong to no column. `memory.npz` has the small arrays that all
ranks share.
"""

import io
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32

from pda.arrays import Array
from pda.errors import InputError
from pda.files.atomic import sync
from pda.grids.space import Space
from pda.parallel.comm import Comm
from pda.version import VERSION

FORMAT_VERSION = 2
PARTIAL = ".partial-"

Room = Callable[[str, tuple[int, ...], np.dtype], Array]
"""Gives zeros, from the name, shape and type of an array."""


class DamagedError(InputError):
    """A stored file is missing, or is not what was written."""


def _write_file(path: Path, pieces: Iterable[Any]) -> dict[str, Any]:
    checksum = 0
    with open(path, "wb") as file:
        for piece in pieces:
            file.write(piece)
            checksum = crc32(piece, checksum)
        file.flush()
        os.fsync(file.fileno())
        return {"file": path.name, "bytes": file.tell(), "crc32": checksum}


def _fault(path: Path, entry: Mapping[str, Any]) -> str | None:
    if not path.is_file():
        return f"{path} is missing"
    left, checksum = entry["bytes"], 0
    with open(path, "rb") as file:
        while left and (piece := file.read(min(left, 1 << 22))):
            left, checksum = left - len(piece), crc32(piece, checksum)
    return (
        f"{path} is cut short"
        if left
        else f"{path} fails its checksum"
        if checksum != entry["crc32"]
        else None
    )


def file_entry(path: Path, folder: Path) -> dict[str, Any]:
    """What `damaged_files` needs to verify a file that lies within the folder."""
    checksum = 0
    with open(path, "rb") as file:
        while piece := file.read(1 << 22):
            checksum = crc32(piece, checksum)
        return {"file": str(path.relative_to(folder)), "bytes": file.tell(), "crc32": checksum}


def damaged_files(folder: Path, entries: Sequence[Mapping[str, Any]], comm: Comm) -> dict[str, str]:
    """What is wrong with each file whose first `bytes` do not have its `crc32`. Collective."""
    with comm.together():
        mine = entries[comm.rank :: comm.size]
        faults = {entry["file"]: fault for entry in mine if (fault := _fault(folder / entry["file"], entry))}
    return {name: fault for some in comm.allgather(faults) for name, fault in some.items()}


def _own_checksum(manifest: Mapping[str, Any]) -> int:
    return crc32(json.dumps({k: v for k, v in manifest.items() if k != "crc32"}, sort_keys=True).encode())


def _describe(space: Space) -> list[list[Any]]:
    return [[[each.name, each.levels, list(each.grid.shape)] for each in b.variables] for b in space.blocks]


def _little(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def write_shards(
    folder: Path,
    space: Space,
    arrays: Mapping[str, Array],
    memory: Mapping[str, Array] | None = None,
    notes: Mapping[str, Any] | None = None,
    tables: Mapping[str, Array] | None = None,
) -> None:
    """Store arrays (rows, size). The folder appears by one rename, once all of it is on disk. Collective."""
    comm = space.comm
    partial = folder.with_name(PARTIAL + comm.broadcast(uuid.uuid4().hex))
    columns = [block.columns.astype("<i8") for block in space.blocks]
    try:
        with comm.together():
            partial.mkdir(parents=True, exist_ok=True)
            rows = (_little(row) for array in arrays.values() for row in array)
            records = io.BytesIO()
            for table in (tables or {}).values():
                np.save(records, table, allow_pickle=False)
            part = _write_file(partial / f"part-{comm.rank:05d}.bin", (*columns, *rows, records.getbuffer()))
            if tables:
                part["tables"] = {"names": list(tables), "start": part["bytes"] - records.tell()}
        part["columns"] = [
            [each.size, *(each[[0, -1]].tolist() if each.size else (0, -1))] for each in columns
        ]
        parts = comm.allgather(part)
        with comm.together():
            if comm.rank == 0:
                buffer = io.BytesIO()
                np.savez(buffer, allow_pickle=False, **(memory or {}))
                manifest = {
                    "format_version": FORMAT_VERSION,
                    "pda_version": VERSION,
                    "blocks": _describe(space),
                    "arrays": [[name, _little(a[:0]).dtype.str, len(a)] for name, a in arrays.items()],
                    "parts": parts,
                    "memory": _write_file(partial / "memory.npz", [buffer.getvalue()]),
                    "notes": notes or {},
                }
                text = json.dumps(manifest | {"crc32": _own_checksum(manifest)}, indent=1)
                _write_file(partial / "manifest.json", [text.encode()])
                sync(partial)
                partial.rename(folder)
                sync(folder.parent)
    except OSError:
        if comm.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)
        raise


class Shards:
    """A stored folder whose checksums have been verified. Opening it is collective; reading is not."""

    def __init__(self, folder: Path, comm: Comm) -> None:
        self.folder = folder
        self._manifest = comm.on_first(self._read_manifest)
        if faults := damaged_files(folder, [*self._manifest["parts"], self._manifest["memory"]], comm):
            raise DamagedError(min(faults.values()))
        self.notes: dict[str, Any] = self._manifest["notes"]

    def _read_manifest(self) -> dict[str, Any]:
        path = self.folder / "manifest.json"
        try:
            manifest = json.loads(path.read_bytes())
            later = manifest["format_version"] > FORMAT_VERSION
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise DamagedError(f"{path} is missing or unreadable") from None
        if later:
            raise InputError(
                f"{self.folder} has format {manifest['format_version']}, from a newer pda; "
                f"pda {VERSION} reads up to format {FORMAT_VERSION}, so upgrade it"
            )
        if manifest.get("crc32") != _own_checksum(manifest):
            raise DamagedError(f"{path} fails its checksum")
        return manifest

    def memory(self) -> dict[str, Array]:
        with np.load(self.folder / "memory.npz") as stored:
            return dict(stored)

    def tables(self, comm: Comm) -> dict[str, Array]:
        """This rank's share of each table: its own, if the ranks are as many as those that wrote them."""
        parts, found = self._manifest["parts"], dict[str, list[Array]]()
        for part in parts[comm.rank :: comm.size] or parts[:1]:
            if "tables" in part:
                with open(self.folder / part["file"], "rb") as file:
                    file.seek(part["tables"]["start"])
                    for name in part["tables"]["names"]:
                        found.setdefault(name, []).append(
                            np.load(file)[: None if comm.rank < len(parts) else 0]
                        )
        return {name: np.concatenate(pieces) for name, pieces in found.items()}

    def arrays(self, space: Space, room: Room = lambda _, *form: np.zeros(*form)) -> dict[str, Array]:
        """This rank's share of each array."""
        blocks = self._manifest["blocks"]  # how variables are grouped may have changed since
        if sorted(chain(*blocks)) != sorted(chain(*_describe(space))):
            raise InputError(f"{self.folder} holds another state: {self._manifest['blocks']}")
        arrays = {
            name: room(name, (rows, space.size), np.dtype(kind))
            for name, kind, rows in self._manifest["arrays"]
        }
        for part in self._manifest["parts"]:
            ranges = zip(blocks, part["columns"], strict=True)
            held = ((space.block_of(each[0]).columns, ends) for block, ends in ranges for each in block)
            if any(((columns >= first) & (columns <= last)).any() for columns, (_, first, last) in held):
                self._read_part(part, space, arrays.values())
        return arrays

    def _read_part(self, part: Mapping[str, Any], space: Space, arrays: Iterable[Array]) -> None:
        with open(self.folder / part["file"], "rb") as file:
            matches = []
            for block, (count, _, _) in zip(self._manifest["blocks"], part["columns"], strict=True):
                columns = np.fromfile(file, "<i8", count)
                for name, levels, _ in block:
                    both = np.intersect1d(space.block_of(name).columns, columns, True, True)[1:]
                    matches.append((name, (levels, count), *both))
            for row in (row for array in arrays for row in array):
                for name, shape, mine, theirs in matches:
                    stored = np.fromfile(file, row.dtype, shape[0] * shape[1]).reshape(shape)
                    space.view(row, name)[:, mine] = stored[:, theirs]
