"""The one place where users' text files are decoded."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from pda.errors import InputError, warn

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


@dataclass(frozen=True)
class LineRun:
    """A run of whole lines: its bytes in the file, and the number of its first line."""

    start: int
    stop: int
    line: int


def after_last_line(text: str) -> int:
    """Where the last whole line ends. A final carriage return may be half of a line end, so it waits."""
    return max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1


class TextFile:
    """A text file in any common encoding, which can be read in blocks by several processes."""

    def __init__(self, path: Path) -> None:
        self.path = Path(path)
        self.guessed = False
        """Whether some or all of it is in a code page, which a file does not mark."""
        with self._open() as stream:
            head = stream.read(4096)
            mark, self.encoding = next((pair for pair in _MARKS if head.startswith(pair[0])), (b"", ""))
            self._start = len(mark)
            self.encoding = self.encoding or self._wide_encoding(head)
            if not self.encoding:
                stream.seek(0)
                sample = _first_not_utf8(stream)
                self.guessed = bool(sample)
                self.encoding = _code_page(sample) if sample else "utf-8"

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

    def blocks(self, cut: Callable[[str], int] = after_last_line) -> Iterator[LineRun]:
        """Blocks that cover the file. `cut` says where a text may last be cut, or 0 for nowhere."""
        decoder = codecs.getincrementaldecoder(self.encoding)(self._errors)
        start, line, text = self._start, 1, ""
        with self._open() as stream:
            stream.seek(start)
            data = stream.read(BLOCK_BYTES)
            while data:
                ahead = stream.read(BLOCK_BYTES)
                text += decoder.decode(data, final=not ahead)
                self._check_lines(text, line)
                end = cut(text) if ahead else len(text)
                if end:
                    stop = start + len(text[:end].encode(self.encoding, self._errors))
                    yield LineRun(start, stop, line)
                    start, line, text = stop, line + _plain_ends(text[:end]).count("\n"), text[end:]
                elif len(text) > 8 * MAX_LINE:
                    raise InputError(f"{self.path}, line {line}: this record does not end")
                data = ahead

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
        with self._open() as stream:
            stream.seek(block.start if block else self._start)
            text = stream.read(block.stop - block.start if block else -1).decode(self.encoding, self._errors)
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


def _first_not_utf8(stream: BinaryIO) -> bytes:
    """Lines that show that a stream is not UTF-8; nothing if it is."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while data := stream.read(BLOCK_BYTES):
            decoder.decode(data)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return b"\n".join([line for line in error.object.splitlines() if not line.isascii()][:200])
    return b""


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
