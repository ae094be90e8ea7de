"""Reads the files of all sources, each rank a share, into numbered records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, warn
from pda.files.paths import matching_files
from pda.observations.readers import open_reader
from pda.observations.readers.base import Reader, Request
from pda.observations.records import HELD, make_records, value_units
from pda.observations.sources import SourceSettings, Surface
from pda.observations.timeline import Timeline
from pda.observations.units import spelled
from pda.parallel.comm import Comm
from pda.parallel.turns import each_in_turn, my_share

MAX_PER_RANK = 100_000_000
"""Observations of one source."""


@dataclass(frozen=True)
class OpenSource:
    """A source whose files have been found and whose headers have been read."""

    request: Request
    readers: list[Reader]

    @property
    def units(self) -> str:
        """Of its records: the state's if it has any, else the first file's."""
        return self.request.units or next(map(value_units, self.readers), "")

    @property
    def standard_name(self) -> str:
        """What its values are, in CF's words: the setting, else what its files say; empty if none does."""
        stated = (reader.standard_name for reader in self.readers if reader.standard_name)
        return self.request.settings.standard_name or next(stated, "")

    @property
    def has_bearings(self) -> bool:
        """Whether its records are components along their own `bearing`."""
        return any("bearing" in reader.roles for reader in self.readers)

    def hints(self) -> Iterator[str]:
        """What was assumed for want of information: usually right, and worth a look."""
        settings, state = self.request.settings, spelled(self.request.units)
        own = {spelled(value_units(reader)) for reader in self.readers}
        if state not in ("", "1") and "" in own:
            yield f'it states no units, so its values are taken to be in "{self.request.units}"'
        if not state and (stated := sorted(own - {"", "1"})):
            yield f'it is in "{stated[0]}", but {settings.variable} states no units, so nothing is converted'
        flat = any(not reader.roles.keys() & {"depth", "element"} for reader in self.readers)
        if flat and self.request.layered and settings.depth is None:
            yield f"it gives no depths, so it is compared with the top level of {settings.variable}"
        unused = next((reader.unused_flags for reader in self.readers), [])
        if unused and not (settings.flags or settings.reject_bits):
            listed = ", ".join(unused[:5]) + ", ..." * (len(unused) > 5)
            yield f"nothing is rejected by {listed}; choose the values to accept with flags"


def open_source(request: Request, comm: Comm) -> OpenSource:
    """Collective."""
    paths, absent = comm.on_first(_find_files, request.settings)
    for pattern in absent:
        warn(f"{pattern} is not there; going on without it, as it is optional")
    source = OpenSource(request, each_in_turn(comm, paths, lambda path: open_reader(path, request)))
    if (size := sum(reader.size for reader in source.readers)) > MAX_PER_RANK * comm.size:
        raise InputError(
            f"{request.settings.label} has {size:,} observations, and the limit is {MAX_PER_RANK:,} "
            "for each rank; use more ranks, or cut out the region and the time that are needed"
        )
    for reader in source.readers:
        reader.target_units = source.units
    return source


def _find_files(settings: SourceSettings) -> tuple[list[Path], list[Path]]:
    """The files, and the patterns that match none."""
    paths: dict[Path, Path] = {}
    absent = []
    for pattern in settings.file:
        if pattern.is_dir():
            raise InputError(
                f'[[observations]] file: {pattern} is a folder; name its files, as in "{pattern}/*"'
            )
        found = matching_files(pattern)
        if not found and not settings.optional:
            raise InputError(
                f"[[observations]] file: there is no {pattern}; "
                "correct it, or set optional = true to go on without it"
            )
        absent += [] if found else [pattern]
        for path in found:
            if path.resolve() in paths:
                raise InputError(f"[[observations]] file names {path} twice")
            paths[path.resolve()] = path
    return list(paths.values()), absent


def load(source: OpenSource, timeline: Timeline, comm: Comm, first_id: int = 0) -> tuple[Array, int]:
    """This rank's run of a source's records, and the number on all ranks. Collective."""
    pieces = [(reader, piece) for reader in source.readers for piece in range(reader.pieces)]
    notes: dict[str, str] = {}
    for reader in source.readers:
        _keep_first(notes, reader, reader.notes)
    parts = []
    with comm.together():
        for reader, piece in my_share(comm, pieces):
            rows = reader.read(piece)
            parts.append(make_records(reader, rows))
            timeline.assign(parts[-1], reader, rows)
            _keep_first(notes, reader, rows.notes)
        records = _joined(parts)
        _apply_surfaces(records, source)
    before, total = comm.offset(records.size)
    records["id"] = np.arange(records.size) + first_id + before
    first = {kind: text for each in comm.allgather(notes)[::-1] for kind, text in each.items()}
    for kind in sorted(first):
        warn(first[kind])
    if source.readers and not total:
        warn(f"{source.readers[0].path} holds no observations")
    return records, total


def _keep_first(notes: dict[str, str], reader: Reader, new: dict[str, str]) -> None:
    for kind, text in new.items():
        notes.setdefault(kind, f"{reader.path}: {text}")


def _joined(parts: list[Array]) -> Array:
    """Empties the list as it goes, so that the records are never in memory twice."""
    records = np.empty(sum(part.size for part in parts), HELD)
    end = records.size
    while parts:
        part = parts.pop()
        raw(records)[end - part.size : end] = raw(part)
        end -= part.size
    return records


def raw(records: Array) -> Array:
    """A view without fields, which numpy copies and sorts out many times faster."""
    return records.view(f"V{records.itemsize}")


def _apply_surfaces(records: Array, source: OpenSource) -> None:
    settings = source.request.settings
    signed: Sequence[tuple[int, object]] = [(-1, t) for t in settings.subtract] + [
        (1, t) for t in settings.add
    ]
    for sign, term in signed:
        if isinstance(term, Surface) and source.readers:
            from pda.observations.surfaces import apply_surface

            apply_surface(records, term, sign, source.request, source.units)
