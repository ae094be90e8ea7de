"""Fields that are made slab by slab and wait on disk until they are written."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np

from pda.arrays import Array
from pda.grids.space import Space


class Spool(Mapping[str, Array]):
    """This rank's share (size,) of named fields, in nameless files that go when `stack` is closed."""

    def __init__(self, space: Space, folder: Path, stack: ExitStack) -> None:
        self._space, self._folder, self._stack = space, folder, stack
        self._files: dict[str, IO[bytes]] = {}
        self._whole: dict[str, Array] = {}

    def put(self, name: str, values: Array, slab: Space) -> None:
        """Store a field's values (slab.size,) on one slab of the space."""
        space = self._space
        if slab.size == space.size:  # an ensemble that fits in memory leaves room for a few fields
            self._whole[name] = values.astype(space.dtype)
        if name in self._whole or not slab.size:
            return
        if name not in self._files:
            self._files[name] = self._stack.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        file, start = self._files[name], 0
        for block, (part, rows) in zip(space.blocks, slab.split(values), strict=True):
            places = np.searchsorted(block.columns, part.columns)
            edges = [0, *(np.flatnonzero(np.diff(places) != 1) + 1), places.size]
            for row, numbers in enumerate(rows.astype(space.dtype, order="C") if rows.size else ()):
                for first, last in pairwise(edges):
                    file.seek((start + row * block.columns.size + int(places[first])) * space.dtype.itemsize)
                    file.write(numbers[first:last].data)
            start += block.size
        file.flush()

    def __getitem__(self, name: str) -> Array:
        """A view of the file, which takes memory only while it is in use."""
        if name in self._whole:
            return self._whole[name]
        return np.memmap(self._files[name], self._space.dtype, "r", shape=(self._space.size,))

    def __iter__(self) -> Iterator[str]:
        return iter(self._whole | self._files)

    def __len__(self) -> int:
        return len(self._whole | self._files)
