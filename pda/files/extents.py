"""Boxes of arrays that lie in files at known byte offsets, so that many ranks can read and write at once."""

import errno
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from pda.arrays import Array

Box = tuple[slice, ...]
"""A slice with a start and a stop for each dimension."""

_SHORT_RUN = 512
"""Rather than many runs of fewer bytes, what lies between them is read too."""
_BLOCK_BYTES = 1 << 25


def whole_box(shape: Iterable[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def common_box(first: Box, second: Box) -> Box | None:
    box = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return box if all(part.start < part.stop for part in box) else None


def box_within(box: Box, outer: Box) -> Box:
    """A box, counted from the corner of another."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def part_of(values: Array, box: Box, outer: Box) -> Array:
    """The view of a box in the values of another."""
    return values[box_within(box, outer)] if box else values


def blocks_of(box: Box, chunk: tuple[int, ...] | None, itemsize: int) -> Iterator[Box]:
    """A box in parts that fit in memory and share no chunk."""
    steps = list(chunk or [1] * len(box))
    for axis in reversed(range(len(box))):
        chunks = max(_BLOCK_BYTES // (math.prod(steps) * itemsize), 1)
        steps[axis] = max(min(steps[axis] * chunks, box[axis].stop), 1)
    starts = [
        range(part.start - part.start % step, part.stop, step) for part, step in zip(box, steps, strict=True)
    ]
    for corner in product(*starts):
        block = common_box(box, tuple(slice(at, at + step) for at, step in zip(corner, steps, strict=True)))
        if block is not None:
            yield block


def read_at(descriptor: int, view: memoryview, offset: int) -> None:
    """Fill a view of bytes. Raises EOFError if the file ends before."""
    while len(view):
        if not (count := os.preadv(descriptor, [view], offset)):
            raise EOFError
        view, offset = view[count:], offset + count


def write_at(descriptor: int, view: memoryview, offset: int) -> None:
    while len(view):
        count = os.pwrite(descriptor, view, offset)
        view, offset = view[count:], offset + count


def spans_outside(spans: Iterable[tuple[int, int]], size: int) -> Iterator[tuple[int, int]]:
    """The spans (offset, bytes) of a file of this size that the given ones leave."""
    done = 0
    for offset, length in [*sorted(spans), (size, 0)]:
        if offset > done:
            yield done, offset - done
        done = max(done, offset + length)


def copy_except(source: int, target: int, spans: Iterable[tuple[int, int]]) -> None:
    """Copy a file, but leave holes at the spans (offset, bytes), which are about to be written."""
    size = os.fstat(source).st_size
    os.ftruncate(target, size)
    for offset, length in spans_outside(spans, size):
        end = offset + length
        while offset < end:
            if not (data := os.pread(source, min(end - offset, 1 << 22), offset)):
                raise OSError(errno.EIO, "a file shrank while it was being copied")
            write_at(target, memoryview(data), offset)
            offset += len(data)


def _bytes(values: Array) -> memoryview:
    return values.reshape(-1).view(np.uint8).data


@dataclass(frozen=True)
class Extent:
    """An array in C order."""

    offset: int
    dtype: np.dtype[Any]
    """With the file's byte order."""
    shape: tuple[int, ...]
    stride: int = 0
    """The bytes from one index of the first dimension to the next, where other data lies between."""

    def runs(self, box: Box) -> tuple[list[int], int]:
        """The offsets of a box's runs of bytes, in C order, and the length of each."""
        strides = [self.dtype.itemsize * math.prod(self.shape[axis + 1 :]) for axis in range(len(box))]
        strides[:1] = [self.stride or each for each in strides[:1]]
        sizes, length, outer = box_shape(box), self.dtype.itemsize, len(box)
        while outer and (strides[outer - 1] == length or sizes[outer - 1] == 1):
            outer -= 1
            length *= sizes[outer]
        offsets = [self.offset + sum(part.start * stride for part, stride in zip(box, strides, strict=True))]
        for size, stride in zip(sizes[:outer], strides, strict=False):
            offsets = [offset + step for offset in offsets for step in range(0, size * stride, stride)]
        return offsets, length

    def spans(self, box: Box) -> list[tuple[int, int]]:
        offsets, length = self.runs(box)
        return [(offset, length) for offset in offsets]

    def read(self, descriptor: int, box: Box, out: Array | None = None) -> Array:
        """A box, in this machine's byte order; in `out`, if that is given, which must be of that type."""
        values = np.empty(box_shape(box), self.dtype.newbyteorder("=")) if out is None else out
        if not values.size:
            return values
        if wide := self._widened(box):
            for block in blocks_of(wide, None, self.dtype.itemsize):
                if part := common_box(block, box):
                    values[box_within(part, box)] = self._read(descriptor, block)[box_within(part, block)]
        elif values.flags.c_contiguous:
            self._read(descriptor, box, values)
        else:
            values[...] = self._read(descriptor, box)
        return values

    def _widened(self, box: Box) -> Box | None:
        """A box around one that has many short runs, if that makes them long at little cost."""
        sizes, whole = box_shape(box), whole_box(self.shape)
        partial = [axis for axis in range(len(box)) if box[axis] != whole[axis]]
        if not partial or not (axis := partial[-1]) or math.prod(sizes[:axis]) < 64:
            return None
        unit = self.dtype.itemsize * math.prod(self.shape[axis + 1 :])
        short = sizes[axis] * unit < _SHORT_RUN and self.shape[axis] * unit <= 16 * _SHORT_RUN
        return (*box[:axis], *whole[axis:]) if short and sizes[axis - 1] >= 8 and sizes[axis] < 8 else None

    def _read(self, descriptor: int, box: Box, out: Array | None = None) -> Array:
        values = np.empty(box_shape(box), self.dtype.newbyteorder("=")) if out is None else out
        (offsets, length), view = self.runs(box), _bytes(values)
        for number, offset in enumerate(offsets):
            read_at(descriptor, view[number * length : (number + 1) * length], offset)
        return values if self.dtype.isnative else values.byteswap(inplace=True)

    def write(self, descriptor: int, box: Box, values: Array) -> None:
        if values.size:
            (offsets, length), view = self.runs(box), _bytes(values.astype(self.dtype, "C", copy=False))
            for number, offset in enumerate(offsets):
                write_at(descriptor, view[number * length : (number + 1) * length], offset)


@dataclass(frozen=True)
class Chunks:
    """An array in equal boxes, each in C order at an offset of its own."""

    offsets: Array
    """With as many dimensions as the array."""
    dtype: np.dtype[Any]
    chunk: tuple[int, ...]

    def _parts(self, box: Box) -> Iterator[tuple[Extent, Box, Box]]:
        """Each chunk that a box touches, with the part that they share as the chunk and as the box see it."""
        numbers = [range(a.start // n, -(-a.stop // n)) for a, n in zip(box, self.chunk, strict=True)]
        for index in product(*numbers):
            own = tuple(slice(k * n, (k + 1) * n) for k, n in zip(index, self.chunk, strict=True))
            if part := common_box(own, box):
                extent = Extent(int(self.offsets[index]), self.dtype, self.chunk)
                yield extent, box_within(part, own), box_within(part, box)

    def spans(self, box: Box) -> list[tuple[int, int]]:
        return [span for extent, part, _ in self._parts(box) for span in extent.spans(part)]

    def read(self, descriptor: int, box: Box, out: Array | None = None) -> Array:
        values = np.empty(box_shape(box), self.dtype.newbyteorder("=")) if out is None else out
        for extent, part, place in self._parts(box):
            extent.read(descriptor, part, values[place])
        return values

    def write(self, descriptor: int, box: Box, values: Array) -> None:
        for extent, part, place in self._parts(box):
            extent.write(descriptor, part, values[place])


@dataclass(frozen=True)
class Excerpt:
    """One box of an array, kept on its own with its dimensions in another order."""

    offset: int
    dtype: np.dtype[Any]
    box: Box
    axes: tuple[int, ...]

    def _extent(self, box: Box) -> tuple[Extent, Box]:
        shape, part = box_shape(self.box), box_within(box, self.box)
        extent = Extent(self.offset, self.dtype, tuple(shape[axis] for axis in self.axes))
        return extent, tuple(part[axis] for axis in self.axes)

    def read(self, descriptor: int, box: Box, out: Array | None = None) -> Array:
        extent, part = self._extent(box)
        values = np.empty(box_shape(box), self.dtype) if out is None else out
        extent.read(descriptor, part, values.transpose(self.axes))
        return values

    def write(self, descriptor: int, box: Box, values: Array) -> None:
        extent, part = self._extent(box)
        extent.write(descriptor, part, values.transpose(self.axes))
