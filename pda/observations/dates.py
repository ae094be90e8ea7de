"""Dates as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from pda.arrays import Array
from pda.observations.times import DAY, day_number

ORDERS = ("dmy", "mdy", "ymd")

_ZONE = r"\s*(?:z|utc|gmt|ut)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?!\d))?"
_CLOCKS = [
    re.compile(form + _ZONE)
    for form in (
        r"(?:(?<=\d)t)?(?<!\d)(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?(?:\s*(?P<half>[ap])\.?m\.?)?",
        r"(?:(?<=^\d{8})[t _]?|(?<=^\d{4}-\d\d-\d\d)[t ])(?P<h>\d\d)(?P<m>\d\d)?(?P<s>\d\d(?:\.\d+)?)?",
    )
]
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_FILLERS = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)(\w*day)?|st|nd|rd|th|of|at|z|utc|[年月日]")


class BadCell(ValueError):
    """A text that cannot be read. The message goes on from the text itself, as in `is not a date`."""

    def __init__(self, text: str, message: str) -> None:
        super().__init__(message)
        self.text = text


def _split(text: str) -> tuple[str, float]:
    """The part that names the day, and the seconds after its midnight in UTC."""
    plain = (text if text.isascii() else unicodedata.normalize("NFKC", text)).strip().lower()
    found = _CLOCKS[0].search(plain) or _CLOCKS[1].search(plain)
    if found is None:
        return plain, 0.0
    part = found.groupdict("0")
    hour, minute, second = int(part["h"]), int(part["m"]), float(part["s"].replace(",", "."))
    half = part.get("half", "0")
    if hour > (24 if half == "0" else 12) or minute > 59 or second >= 61:
        raise BadCell(text, "has no such time of day")
    if half != "0":
        hour = hour % 12 + 12 * (half == "p")
    east = (int(part["hours"]) * 60 + int(part["minutes"])) * (-1 if part["sign"] == "-" else 1)
    return f"{plain[: found.start()]} {plain[found.end() :]}", (hour * 60 + minute - east) * 60 + second


@lru_cache(maxsize=1 << 16)
def _readings(day: str, calendar: str) -> dict[str, float]:
    """The day number under each order of day, month and year that gives a real date."""
    words = [word for word in re.findall(r"[^\W\d_]+|\d+", day) if not _FILLERS.fullmatch(word)]
    if len(words) == 1 and len(words[0]) == 8:
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    numbers = [word for word in words if word.isdecimal() and len(word) < 7]
    months = [str(i) for i, name in enumerate(_MONTHS, 1) for w in words if len(w) > 2 and name.startswith(w)]
    if len(words) != 3 or len(months) > 1 or len(numbers) + len(months) != 3:
        return {}
    if months:
        first, last = numbers
        fields = dict.fromkeys(
            ORDERS, (first, months[0], last) if len(first) > 2 else (last, months[0], first)
        )
    elif len(numbers[0]) > 2:
        fields = dict.fromkeys(ORDERS, (numbers[0], numbers[1], numbers[2]))
    else:
        a, b, c = numbers
        fields = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    days = {order: day_number(_year(y), int(m), int(d), calendar) for order, (y, m, d) in fields.items()}
    return {order: number for order, number in days.items() if not np.isnan(number)}


def _year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def is_date(text: str, calendar: str) -> bool:
    try:
        return bool(_readings(_split(text)[0], calendar))
    except BadCell:
        return False


def join_parts(day: Sequence[str], clock: Sequence[str]) -> str:
    """One text from a date or its year, month and day, and a time of day or its hour, minute and second."""
    day, clock = ([part.strip().removesuffix(".0") for part in parts] for parts in (day, clock))
    date = (
        day[0]
        if len(day) == 1
        else f"{_year(day[0]) if day[0].isdecimal() else day[0]:0>4}-{day[1]}-{day[2]}"
    )
    if len(clock) == 1 and not clock[0].isdecimal():
        return clock[0] if is_date(clock[0], "all_leap") else f"{date} {clock[0]}"
    if len(clock) == 1 and 2 < len(clock[0]) < 7:  # 930 or 093000
        clock = re.findall("..", clock[0].zfill(4 if len(clock[0]) < 5 else 6))
    hour, minute, second = (*clock, "0", "0", "0")[:3]
    whole, point, fraction = second.partition(".")
    return f"{date} {hour}:{minute:0>2}:{whole:0>2}{point}{fraction}"


class Dates:
    """Reads the dates of one file, which all have day, month and year in one order."""

    def __init__(self, calendar: str, order: str | None = None) -> None:
        self.calendar = calendar
        self.orders = [order] if order else list(ORDERS)

    def learn(self, texts: Iterable[str]) -> bool:
        """Rule out the orders that these dates forbid. Returns whether none of them is left in doubt."""
        seen = []
        for text in texts:
            try:
                day = _split(text)[0]
            except BadCell:
                continue
            seen.append(_readings(day, self.calendar))
            allowed = [order for order in self.orders if order in seen[-1]]
            if len(allowed) > 1 and "dmy" in allowed and re.match(r"\d\d?\. ?\d\d?\.", day):
                allowed = ["dmy"]  # nobody who writes points puts the month first
            self.orders = allowed or self.orders
        return all(len({days[order] for order in self.orders if order in days}) < 2 for days in seen)

    def seconds(self, text: str) -> float:
        """Seconds since 1970."""
        day, clock = _split(text)
        readings = _readings(day, self.calendar)
        days = {readings[order] for order in self.orders if order in readings}
        if len(days) == 1:
            return days.pop() * DAY + clock
        if days:
            choices = " or ".join(f'"{order}"' for order in self.orders if order in readings)
            raise BadCell(text, f"can be read as several dates; set date_order = {choices}")
        if readings:
            raise BadCell(text, f"is not in the order {self.orders[0]} of the other dates or of date_order")
        raise BadCell(text, f"is not a date in the {self.calendar} calendar; write it as in 2024-01-31 12:00")

    def all_iso(self, texts: Sequence[str]) -> Array | None:
        """Seconds for many texts at once, if all are plain ISO dates of the real world since 1600."""
        if self.calendar not in ("standard", "proleptic_gregorian") or not texts:
            return None
        joined = "\n".join(texts) + "\n"
        if not joined.isascii():
            return None
        shapes = set(joined.translate(_DIGITS).splitlines())
        if not all(_ISO.fullmatch(shape) for shape in shapes):
            return None
        try:
            stamps = np.array(joined.replace("Z", "").split("\n")[:-1], "datetime64[us]")
        except ValueError:
            return None
        return stamps.astype(np.int64) / 1e6 if stamps.min() >= np.datetime64("1600") else None


_DIGITS = str.maketrans("123456789", "0" * 9)
_ISO = re.compile(r"0000-00-00([T ]00:00(:00(\.0{1,9})?)?Z?)?")
