"""What quality flags mean, and which of their values pass."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np

from pda.arrays import Array

Flag = float | str

_GOOD = re.compile(
    r"\b(good|pass(ed)?|accept(ed|able)?|ok|valid|best|excellent|correct|high(est)? quality)\b"
)
_BAD = re.compile(
    r"\b(bad|fail(s|ed|ure)?|suspect|suspicious|questionable|doubtful|dubious|invalid|reject(ed)?|erroneous|"
    r"error|wrong|poor|worst|missing|no data|un(usable|acceptable|reliable)|do not use|incorrect|spike|"
    r"outlier|out of range|low(er)? quality)\b"
)
_UNJUDGED = re.compile(
    r"\b((no|not) (qc|quality|eval\w*|check\w*|test\w*|assess\w*|perform\w*|appl\w*|used|calibrat\w*)|"
    r"un(known|checked|tested|evaluated|flagged|qualified)|none|no flags?|raw|default|nominal|changed|"
    r"modified|adjusted|corrected|interpolated|estimated|despiked|replicates?|probable|fair|medium)\b"
)


@dataclass(frozen=True)
class Meaning:
    """One word of CF's `flag_meanings`. It holds where the flag, under `mask` if there is one, is `value`."""

    value: Flag | None = None
    mask: int | None = None

    def holds(self, flags: Array) -> Array:
        """With a mask alone, any of its bits will do (CF, section 3.5)."""
        if self.mask is None:
            return among(flags, [] if self.value is None else [self.value])
        if flags.dtype == object:
            return np.zeros(flags.size, bool)
        known = np.isfinite(flags)
        whole = np.where(known, flags, 0).astype(np.int64)
        if self.value is None:
            return known & ((whole & self.mask) != 0 if self.mask else whole == 0)
        return known & ((whole & self.mask) == (int(self.value) & self.mask))


@dataclass(frozen=True)
class FlagRule:
    """The values of a flag that a file or its format calls bad."""

    bad: tuple[Meaning, ...] = ()
    only: tuple[Flag, ...] | None = None
    """If given, all others are bad, and so is a flag that is missing."""
    least_bad: float = np.inf
    """This number and all larger ones are bad."""

    @classmethod
    def rejecting(cls, *values: Flag) -> "FlagRule":
        return cls(tuple(map(Meaning, values)))

    def fails(self, flags: Array) -> Array:
        if self.only is not None:
            return ~among(flags, self.only)
        if flags.dtype == object:
            fails = _each(flags, lambda flag: verdict(flag) is False)
        else:
            fails = flags >= self.least_bad
        for meaning in self.bad:
            fails |= meaning.holds(flags)
        return fails


IOC = FlagRule.rejecting(3.0, 4.0, 9.0)
"""Suspect, bad and missing in the tables of the IOC, QARTOD, OceanSITES and SeaDataNet."""
WOCE = FlagRule.rejecting(3.0, 4.0, 5.0, 9.0)
"""Questionable, bad, not reported and not sampled. Of a bottle: leaking, and not tripped correctly."""
BY_WORDS = FlagRule()
"""Rejects only words that call a value bad."""
GHRSST = FlagRule(only=(4.0, 5.0))
"""The quality levels that the GHRSST data specification calls acceptable and best."""


def verdict(meaning: str) -> bool | None:
    """Whether words call a value good or bad; None if they say neither."""
    words = re.sub(r"[\W_]+", " ", meaning.casefold())
    if _UNJUDGED.search(words) and not _BAD.search(words):
        return True
    denied = bool(re.search(r"\b(no|not|non) (?!data|use\b)", words))
    if re.search(r"\bpass(ed)?\b", words):  # as in spike_test_passed
        return not denied
    if _BAD.search(words):
        return denied
    return (not denied) if _GOOD.search(words) else None


def rule_from(meanings: dict[str, Meaning], of_quality: bool = True) -> FlagRule | None:
    """What a flag's own words call bad; None if they do not speak of quality.

    In a list of values that has a good one, any other diagnosis, such as `density_inversion`, is bad,
    if the flag is known to be `of_quality`.
    """
    graded = of_quality and any(verdict(word) and _GOOD.search(word.replace("_", " ")) for word in meanings)
    bad = [
        meaning
        for word, meaning in meanings.items()
        if verdict(word) is False or (verdict(word) is None and graded and meaning.mask is None)
    ]
    return FlagRule(tuple(bad)) if bad else None


def plain(item: Flag) -> Flag:
    """Flags are compared as numbers where they are numbers, and else as words in any letter case."""
    try:
        return float(item)
    except ValueError:
        return str(item).strip().casefold()


def among(flags: Array, values: Iterable[Flag]) -> Array:
    wanted: Collection[Flag] = set(map(plain, values))
    if flags.dtype == object:
        return _each(flags, lambda flag: plain(flag) in wanted)
    found = np.isnan(flags) if "" in wanted else np.zeros(flags.size, bool)
    for number in wanted:
        if isinstance(number, float):
            found |= flags == number
    return found


def _each(flags: Array, test: Callable[[str], bool]) -> Array:
    verdicts = {flag: test(flag) for flag in set(flags)}
    return np.fromiter(map(verdicts.__getitem__, flags), bool, flags.size)
