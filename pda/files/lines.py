"""Cuts a large text file into runs of whole records without any one process reading all of it.

Each span of the file is scanned alone, by whichever process. The scans are then joined in order.
"""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

_LINE_END = re.compile(rb"\r\n|\r|\n")
_AHEAD = 256
"""Characters beyond a span that may be needed to tell what starts in it."""


@dataclass(frozen=True)
class LineRun:
    """A run of whole lines: its bytes in the file, and the number of its first line."""

    start: int
    stop: int
    line: int


@dataclass(frozen=True)
class SpanScan:
    """What one span says of where the file may be cut."""

    line_ends: int
    quotes: int
    cuts: dict[int, tuple[int, int]]
    """The first place after an even (0) and an odd (1) number of its quotes: the byte, and lines above."""
    stray: bytes
    """Lines that show that it is not UTF-8."""


def scan(stream: BinaryIO, start: int, size: int, encoding: str, record: bytes, quoted: bool) -> SpanScan:
    """Look at `size` bytes from `start`. A record begins with a line that matches the pattern `record`."""
    width = len("\n".encode(encoding or "ascii"))
    stream.seek(start)
    data = stream.read(size + _AHEAD * width)
    stray = b"" if encoding else _not_utf8(data, size, start > 0)
    if width > 1:  # one byte for each character, which keeps all that matters here
        units = np.frombuffer(data, f"{'<' if encoding.endswith('le') else '>'}u{width}", len(data) // width)
        data = np.minimum(units, 255).astype(np.uint8).tobytes()
    size //= width
    first = 0
    if start >= width and data.startswith(b"\n"):  # the second half of a line end belongs to the first
        stream.seek(start - width)
        first = stream.read(width) == "\r".encode(encoding or "ascii")
    cuts: dict[int, tuple[int, int]] = {}
    quotes = data.count(b'"', 0, size) if quoted else 0
    seen, counted, begins = 0, 0, re.compile(record)
    for lines, found in enumerate(_LINE_END.finditer(data, first), 1):
        if found.start() >= size:
            break
        seen, counted = seen + (quotes and data.count(b'"', counted, found.end())), found.end()
        if begins.match(data, found.end()):
            cuts.setdefault(seen % 2, (start + found.end() * width, lines))
            if len(cuts) == 2 or seen == quotes:
                break
    ends = data.count(b"\n", first, size) + data.count(b"\r", 0, size) - data.count(b"\r\n", 0, size)
    return SpanScan(ends, quotes, cuts, stray)


def _not_utf8(data: bytes, size: int, inner: bool) -> bytes:
    if data.isascii():
        return b""
    start = len(re.match(rb"[\x80-\xbf]{0,3}" if inner else b"", data)[0])  # type: ignore[index]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data[start:], final=len(data) < size + _AHEAD)
    except UnicodeDecodeError:
        return b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])[: 1 << 16]
    return b""


def join(scans: Iterable[SpanScan], start: int, stop: int, longest: int) -> list[LineRun]:
    """Runs that cover the bytes from `start` to `stop`, cut outside quotation marks.

    A mark that stays open for more than `longest` bytes is a stray one, as in 12" for inches.
    """
    runs, line, above, quotes = [], 1, 0, 0
    for number, span in enumerate(scans):
        stray = span.cuts.get(1 - quotes % 2, (0, 0))[0] > start + longest and quotes % 2 not in span.cuts
        quotes += stray
        if number and (cut := span.cuts.get(quotes % 2)) and cut[0] < stop:
            runs.append(LineRun(start, cut[0], line))
            start, line = cut[0], above + cut[1] + 1
        above, quotes = above + span.line_ends, quotes + span.quotes
    return [*runs, LineRun(start, stop, line)] if stop > start else runs
