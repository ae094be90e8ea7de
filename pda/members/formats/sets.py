"""Sorts files into sets: a whole file alone, or the tiles that together would be one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pda.errors import InputError
from pda.members.formats import main_path, read_header
from pda.members.formats.base import StoredFile, Tile, TileSpan
from pda.members.formats.joined import FileSet, Part
from pda.parallel.comm import Comm
from pda.parallel.turns import each_in_turn


def open_sets(paths: Sequence[Path], comm: Comm | None = None) -> list[FileSet]:
    """The sets in the order of their first files. With `comm`, collective: one rank reads a header."""
    comm, paths = comm or Comm(), list(dict.fromkeys(map(main_path, paths)))
    known: dict[Path, StoredFile] = {}

    def outline(path: Path) -> StoredFile:
        """Only those that read a tile need its header, and there may be very many."""
        file = known[path] = read_header(path)
        return StoredFile(path, attributes={"stamp": file.stamp()}, tile=file.tile) if file.tile else file

    outlines = each_in_turn(comm, paths, outline)
    labels, groups = _labels([each for each in outlines if each.tile]), dict[object, list[StoredFile]]()
    for file in outlines:
        start, stop = labels.get(file.path, (0, 0))
        groups.setdefault((str(file.path)[:start], str(file.path)[stop:]), []).append(file)
    tiled = [files[0].path for files in groups.values() if files[0].tile]
    known |= zip(tiled, each_in_turn(comm, tiled, lambda at: known.get(at) or read_header(at)), strict=True)
    return [
        _joined(files, labels, known) if files[0].tile else FileSet(files[0]) for files in groups.values()
    ]


def _labels(files: list[StoredFile]) -> dict[Path, tuple[int, int]]:
    """The part of each tile's path that tells it from the other tiles of its set.

    That is the number in the name that follows the tiles' own numbers, or else the last one.
    """
    labels, alike = {}, dict[str, list[tuple[StoredFile, list[re.Match[str]]]]]()
    for file in files:
        assert file.tile is not None
        text = str(file.path)
        stem = len(text) - len(file.path.name)
        numbers = list(re.compile(r"(?<!\.nc)\d+").finditer(text, stem))
        if file.tile.label or not numbers:
            labels[file.path] = file.tile.label or (stem, len(text))
        else:
            alike.setdefault(re.sub(r"\d+", "0", file.path.name), []).append((file, numbers))
    for group in alike.values():
        own = [file.tile.number if file.tile else None for file, _ in group]
        place = -1
        for at in range(len(group[0][1])) if None not in own else ():
            if len({int(numbers[at][0]) - (n or 0) for n, (_, numbers) in zip(own, group, strict=True)}) == 1:
                place = at
        labels |= {file.path: numbers[place].span() for file, numbers in group}
    return labels


def _joined(
    files: list[StoredFile], labels: dict[Path, tuple[int, int]], known: dict[Path, StoredFile]
) -> FileSet:
    tiles = [file.tile for file in files if file.tile]
    for file, tile in zip(files, tiles, strict=True):
        wholes = [{dim: each.whole for dim, each in one.reaches.items()} for one in (tile, tiles[0])]
        if wholes[0] != wholes[1] or (tile.turns is None) != (tiles[0].turns is None):
            raise InputError(
                f"{file.path} and {files[0].path} are named as tiles of one grid, but are of two"
            )
        if (times := file.attributes["stamp"]) != (first := files[0].attributes["stamp"]):
            raise InputError(
                f"{file.path} is of the time or step {times}, but its fellow tile {files[0].path} of "
                f"{first}; is one of them left from another run?"
            )
    reaches = _counted_out(tiles) if tiles[0].turns else [dict(tile.reaches) for tile in tiles]
    sizes = {
        dim: first.whole or max(each[dim].start + each[dim].size for each in reaches)
        for dim, first in reaches[0].items()
    }
    parts = [
        Part(file.path, places, labels[file.path], tile.number, known.get(file.path))
        for file, tile, places in zip(files, tiles, reaches, strict=True)
    ]
    joined = FileSet(known[files[0].path], parts, sizes, tiles[0].total)
    if joined.lacks_tiles and None in (each.whole for each in reaches[0].values()):
        fields = (each for each in joined.variables.values() if len(sizes.keys() & each.dimensions) > 1)
        if not all(each.has_gaps for each in fields):
            raise InputError(f"{joined.absentees()}, so the size of the grid is not known")
    return joined


def _counted_out(tiles: list[Tile]) -> list[dict[str, TileSpan]]:
    """The places of tiles that tell only their turn along each dimension. One that is absent has no size."""
    starts = {}
    for dim in tiles[0].reaches:
        sizes = {tile.turns[dim]: tile.reaches[dim].size for tile in tiles if tile.turns}
        starts[dim] = {turn: sum(size for k, size in sizes.items() if k < turn) for turn in sizes}
    return [
        {dim: replace(each, start=starts[dim][tile.turns[dim]]) for dim, each in tile.reaches.items()}
        for tile in tiles
        if tile.turns
    ]
