"""Reads the files of all sources, each rank a share, into numbered records."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, warn
from pda.files import text
from pda.files.paths import matching_files
from pda.observations.quality.errors import complete_errors
from pda.observations.readers import names, open_reader
from pda.observations.readers.base import Reader, Request
from pda.observations.readers.held import HeldReader, HeldSettings
from pda.observations.readers.probe import head_of, is_netcdf
from pda.observations.records import HELD, make_records, value_units
from pda.observations.sources import SourceSettings, Surface
from pda.observations.timeline import Timeline, time_axis
from pda.observations.units import spelled
from pda.parallel.comm import Comm
from pda.parallel.progress import Progress
from pda.parallel.turns import each_in_turn, my_share

MAX_PER_RANK = 100_000_000
"""Observations of one source."""
_MANY_FILES = 50


@dataclass(frozen=True)
class OpenSource:
    """A source whose files have been found and whose headers have been read."""

    request: Request
    readers: list[Reader]
    first_ids: list[int] = field(default_factory=list)
    """Of each file's records, once they are loaded."""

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
        yield from dict.fromkeys(hint for reader in self.readers for hint in reader.hints)
        if rules := list(dict.fromkeys(name for reader in self.readers for name in reader.flags)):
            yield f"what these flags of its own call bad is rejected: {', '.join(rules)}"
        if any(axis and axis.calendar == "julian" for axis in map(time_axis, self.readers)):
            yield 'its calendar is Julian, 13 days behind ours; if it is not, set calendar = "standard"'
        if any(re.search(r"(?i)(its|ipts)\W?68", value_units(reader)) for reader in self.readers):
            yield "its temperatures are on the scale of 1968, and are used as they are: 0.005 K high at 20 C"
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
    held: list[Reader] = [HeldReader(request)] if isinstance(request.settings, HeldSettings) else []
    for pattern in absent:
        warn(f"{pattern} is not there; going on without it, as it is optional")
    source = OpenSource(request, held or _open_readers(paths, request, comm))
    _require_one_quantity(source)
    if (size := sum(reader.size for reader in source.readers)) > MAX_PER_RANK * comm.size:
        raise InputError(
            f"{request.settings.label} has {size:,} observations, and the limit is {MAX_PER_RANK:,} "
            "for each rank; use more ranks, or cut out the region and the time that are needed"
        )
    units = source.units
    for reader in source.readers:
        reader.target_units = units
    return source


def _open_readers(paths: list[Path], request: Request, comm: Comm) -> list[Reader]:
    """Each rank opens a share of the files. A text file that is more than a share is scanned by all."""

    def spread(work: Callable[[int], Any], count: int) -> list[Any]:
        return each_in_turn(comm, range(count), work)

    large = comm.on_first(_large_texts, paths, comm.size) if comm.size > 1 else set()
    share, mine = my_share(comm, [path for path in paths if path not in large]), {}
    with comm.together():
        for path in _with_progress(comm, "file", share):
            mine[path] = open_reader(path, request)
    readers = (
        {path: reader for part in comm.allgather(mine) for path, reader in part.items()}
        if comm.size > 1
        else {}
    )
    readers |= mine | {path: open_reader(path, request, spread) for path in paths if path in large}
    return [readers[path] for path in paths]


def _large_texts(paths: list[Path], ranks: int) -> set[Path]:
    sizes = {path: path.stat().st_size for path in paths}
    least = max(2 * text.BLOCK_BYTES, sum(sizes.values()) / ranks)
    return {path for path, size in sizes.items() if size > least and not is_netcdf(head_of(path))}


def _with_progress(comm: Comm, unit: str, items: Sequence[Any], shown: bool = True) -> Iterator[Any]:
    """The first rank's share stands for all."""
    many = shown and len(items) > _MANY_FILES
    with Progress(comm, f"observation {unit}", len(items)) if many else nullcontext() as progress:
        for done, item in enumerate(items, 1):
            yield item
            if progress:
                progress.update(done)


def _require_one_quantity(source: OpenSource) -> None:
    """One operator serves a source, so its files must hold the same thing."""
    stated = {names.family(each.standard_name): each for each in source.readers[::-1] if each.standard_name}
    if len(stated) > 1 and not source.request.settings.standard_name:
        one, other = list(stated.values())[:2]
        raise InputError(
            f"{one.path} holds {one.standard_name}, but {other.path} holds {other.standard_name}; "
            "make a source for each kind, or set standard_name if they are the same"
        )
    radial = source.has_bearings or names.is_radial(source.standard_name)
    for reader in source.readers:
        if radial and "bearing" not in reader.roles:
            raise reader.fault(
                "radial currents need the direction in which positive values point, in degrees clockwise "
                'from north; name it as in names = { bearing = "..." }'
            )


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
    pieces = [(number, piece) for number, each in enumerate(source.readers) for piece in range(each.pieces)]
    counts = np.zeros(len(source.readers), np.int64)
    notes: dict[str, str] = {}
    for reader in source.readers:
        _keep_first(notes, reader, reader.notes)
    parts = []
    with comm.together():
        share, unread = my_share(comm, pieces), any(reader.early is None for reader in source.readers)
        for number, piece in _with_progress(comm, "block", share, unread):
            reader = source.readers[number]
            rows, reader.early = reader.early or reader.read(piece), None
            counts[number] += rows.roles["value"].size
            parts.append(make_records(reader, rows))
            timeline.assign(parts[-1], reader, rows)
            _keep_first(notes, reader, rows.notes)
        records = _joined(parts)
    _apply_surfaces(records, source, comm)
    if source.readers:
        complete_errors(records, source.request, source.units, comm)
    for reader in source.readers:
        reader.early = None
    counts = comm.sum(counts)
    source.first_ids[:] = (first_id + counts.cumsum() - counts).tolist()
    before, total = comm.offset(records.size)
    records["id"] = np.arange(records.size) + first_id + before
    first = {kind: note for each in comm.allgather(notes)[::-1] for kind, note in each.items()}
    for kind in sorted(first):
        warn(first[kind])
    if source.readers and not total:
        warn(f"{source.readers[0].path} holds no observations")
    return records, total


def _keep_first(notes: dict[str, str], reader: Reader, new: dict[str, str]) -> None:
    for kind, note in new.items():
        notes.setdefault(kind, f"{reader.path}: {note}")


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


def _apply_surfaces(records: Array, source: OpenSource, comm: Comm) -> None:
    settings = source.request.settings
    signed: Sequence[tuple[int, object]] = [(-1, t) for t in settings.subtract] + [
        (1, t) for t in settings.add
    ]
    for sign, term in signed:
        if isinstance(term, Surface) and source.readers:
            from pda.observations.surfaces import apply_surface

            apply_surface(records, term, sign, source.request, source.units, comm)
