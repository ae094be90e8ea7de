"""The one place where users' text files are decoded."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pda.errors import InputError, warn
from pda.files.lines import LineRun, SpanScan, join, scan

MAX_LINE = 1_000_000
"""Characters in one line."""
MAX_WHOLE = 1 << 26
"""Bytes in a file that is read in one go, such as a configuration."""
BLOCK_BYTES = 1 << 21

_MARKS = (  # UTF-32 comes first: its little-endian mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it with gunzip",
    b"BZh9": "compressed; unpack it with bunzip2",
    b"{\\rtf": "rich text; save it as plain text",
}
_STRAY = re.compile("[\udc80-\udcff]")
"""What `surrogateescape` makes of a byte that does not belong."""
_OTHER_SCRIPTS = ["cp1252", "cp1251", "cp1253", "koi8_r", "cp932", "gb18030", "big5", "cp949"]


Spread = Callable[[Callable[[int], Any], int], list[Any]]
"""Gives the small results of some work on each of so many numbered parts, which ranks may share."""


def alone(work: Callable[[int], Any], count: int) -> list[Any]:
    """The `Spread` of one process."""
    return [work(number) for number in range(count)]


class TextFile:
    """A text file in any common encoding, which can be read in blocks by several processes."""

    def __init__(self, path: Path) -> None:
        self.path = Path(path)
        self.guessed = False
        """Whether some or all of it is in a code page, which a file does not mark."""
        with self._open() as stream:
            head, self._size = stream.read(4096), stream.seek(0, 2)
        mark, self.encoding = next((pair for pair in _MARKS if head.startswith(pair[0])), (b"", ""))
        self._start = len(mark)
        self.encoding = self.encoding or self._wide_encoding(head)  # else empty until all has been seen

    @property
    def _errors(self) -> str:
        return "surrogateescape" if self.guessed else "strict"

    @contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        try:
            with self.path.open("rb") as stream:
                yield stream
        except OSError as error:
            raise InputError(f"{self.path} cannot be read: {error.strerror}") from None
        except UnicodeError:
            raise InputError(
                f"{self.path} is cut short or not all in one encoding ({self.encoding}); save it as UTF-8"
            ) from None

    def _wide_encoding(self, head: bytes) -> str:
        """UTF-16 without a mark shows as zeros in every second byte. Other zeros may be padding."""
        for start, what in _NOT_TEXT.items():
            if head.startswith(start):
                raise InputError(f"{self.path} is {what}")
        if b"\0" not in head:
            return ""
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        if re.search(rb"[\x01-\x08\x0e-\x19]", head) or not head.strip(b"\0"):
            raise InputError(f"{self.path} is not a text file")
        return ""

    def beginning(self, size: int) -> str:
        """Enough of the first bytes to tell the format by."""
        with self._open() as stream:
            stream.seek(self._start)
            return _plain_ends(stream.read(size).decode(self.encoding or "utf-8", "replace"))

    def blocks(self, spread: Spread = alone, record: bytes = b"", quoted: bool = False) -> list[LineRun]:
        """Blocks that cover the file, which depend on nothing but it.

        Each starts with a line that matches the pattern `record`, and if `quoted`, outside quotation marks.
        """
        step = BLOCK_BYTES + -BLOCK_BYTES % 4

        def scan_span(number: int) -> SpanScan:
            with self._open() as stream:
                return scan(stream, self._start + number * step, step, self.encoding, record, quoted)

        scans = spread(scan_span, -((self._start - self._size) // step))
        if not self.encoding:
            sample = next((span.stray for span in scans if span.stray), b"")
            self.guessed, self.encoding = bool(sample), _code_page(sample) if sample else "utf-8"
        blocks = join(scans, self._start, self._size, step + MAX_LINE)
        for block in blocks:
            if block.stop - block.start > 2 * step + 32 * MAX_LINE:
                raise InputError(f"{self.path}, line {block.line}: from here on, a record does not end")
        return blocks

    def _check_lines(self, text: str, line: int) -> None:
        start = 0
        while len(text) - start > MAX_LINE:
            end = max(text.rfind(mark, start, start + MAX_LINE + 1) for mark in "\r\n")
            if end < 0:
                line += _plain_ends(text[:start]).count("\n")
                raise InputError(
                    f"{self.path}, line {line}: longer than the limit of {MAX_LINE:,} characters"
                )
            start = end + 1

    def read(self, block: LineRun | None = None) -> str:
        """A block or the whole file, with every line end as a line feed."""
        if not self.encoding:
            self.blocks()
        with self._open() as stream:
            stream.seek(block.start if block else self._start)
            text = stream.read(block.stop - block.start if block else -1).decode(self.encoding, self._errors)
        if block:
            self._check_lines(text, block.line)
        if self.guessed:
            text = _STRAY.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        # Files joined end to end have marks inside, and old DOS programs end a file with Ctrl-Z.
        return _plain_ends(text).replace("\ufeff", "").removesuffix("\x1a")


def read_text(path: Path) -> str:
    """A small file's text. Warns where it has to guess a code page for letters outside comments."""
    file = TextFile(path)
    if file.path.stat().st_size > MAX_WHOLE:
        raise InputError(f"{path} is larger than the limit of {MAX_WHOLE >> 20} MiB")
    text = file.read()
    if file.guessed and (found := re.search(r"(?m)^[^#\n]*[^\x00-\x7f]", text)):
        line = text.count("\n", 0, found.start()) + 1
        guess = "a mix of UTF-8 and cp1252" if file.encoding == "utf-8" else file.encoding
        warn(f"{path} is not UTF-8, so line {line} was read as {guess}; save it as UTF-8")
    return text


def _plain_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _code_page(sample: bytes) -> str:
    """Western text has accents here and there; other scripts fill whole words, and can be told apart."""
    text = sample.decode("utf-8", "surrogateescape")
    if len(re.findall(r"[^\x00-\x7f]", text)) >= 3 * len(_STRAY.findall(text)):
        return "utf-8"  # with a few letters pasted in from elsewhere
    if re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best():
            return best.encoding
    return "cp1252"
