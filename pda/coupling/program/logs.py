"""What a program said of its own failure."""

import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

_ALARM = re.compile(
    r"E R R O R|\b(?:ERROR|Error|FATAL|Fatal|ABNORMAL|ABORT|Blowing-up|Segmentation fault)\b"
    r"|(?:^|: )\s*(?:error|fatal)\b"
)
_LINES, _AFTER_ALARM, _WIDTH = 12, 3, 200


def _lines(path: Path, begin: int) -> Iterator[str]:
    """Those from a byte on that say anything, unlike blank lines and rules."""
    with open(path, "rb") as file:
        file.seek(begin)
        for raw in iter(lambda: file.readline(1 << 16), b""):
            if re.search(r"\w", line := raw.decode(errors="replace")):
                yield "".join(each if each.isprintable() else " " for each in line).rstrip()


def first_with(logs: Mapping[Path, int], texts: Sequence[str]) -> str | None:
    """The first of some texts that is in any of the logs, each of which is read from a byte on."""
    lines = (line for path, begin in logs.items() for line in _lines(path, begin)) if texts else ()
    return next((text for line in lines for text in texts if text in line), None)


def excerpt(logs: Mapping[Path, int], texts: Sequence[str] = ()) -> str:
    """The first error lines of each log, with the lines that follow them, or else the last lines.

    The first log is what the program printed. Of the others, which may be one a rank, two are shown.
    """
    parts = [(path, *_chosen(path, begin, texts)) for path, begin in logs.items()]
    others = [part for part in parts[1:] if part[2]] or [part for part in parts[1:] if part[1]]
    words = ""
    for path, lines, _ in [*parts[:1], *others[:2]]:
        words += f"\n  {path.name} says:" * (path != parts[0][0])
        words += "".join(f"\n  | {line[:_WIDTH]}" for line in lines)
    return words


def _chosen(path: Path, begin: int, texts: Sequence[str]) -> tuple[list[str], bool]:
    """Lines to show, and whether any is an alarm. The first alarms may be harmless, so the end shows too."""
    alarms: list[tuple[int, str]] = []
    last: deque[tuple[int, str]] = deque(maxlen=_LINES * 2 // 3)
    until = -1
    for number, line in enumerate(_lines(path, begin)):
        last.append((number, line))
        if len(alarms) < _LINES:
            if _ALARM.search(line) or any(text in line for text in texts):
                until = number + _AFTER_ALARM
            if number <= until:
                alarms.append((number, line))
    shown = sorted({*alarms, *(list(last)[-_AFTER_ALARM:] if alarms else last)})
    lines = []
    for index, (number, line) in enumerate(shown):
        lines += ["..."] * (index > 0 and number > shown[index - 1][0] + 1) + [line]
    return lines, bool(alarms)
