"""Products and powers of units, in the grammar of UDUNITS and CF, with no guesses.

What UDUNITS would read as something other than an oceanographer means is left out: logarithmic units, the
sievert, and an angle times a temperature. The tests hold everything here against UDUNITS itself.
"""

import math
import re
from dataclasses import dataclass
from functools import cache

_BASES = ("m", "kg", "s", "K", "mol", "A", "rad", "cd")
_PREFIXES = {
    -24: "y yocto", -21: "z zepto", -18: "a atto", -15: "f femto", -12: "p pico", -9: "n nano",
    -6: "u μ micro", -3: "m milli", -2: "c centi", -1: "d deci", 1: "da deka deca", 2: "h hecto",
    3: "k kilo", 6: "M mega", 9: "G giga", 12: "T tera", 15: "P peta", 18: "E exa", 21: "Z zetta",
    24: "Y yotta",
}  # fmt: skip
_DEFINITIONS = f"""
    m | meter metre | m
    g | gram | 0.001 kg
    s | second sec | s
    K °K | kelvin degK deg_K degreeK degree_K degreesK degrees_K degree_kelvin degrees_kelvin | K
    mol | mole einstein | mol
    A | ampere amp | A
    rad | radian | rad
    cd | candela | cd
    sr | steradian | rad2
    ° | degree arc_degree angular_degree arcdeg degree_true degrees_true degree_T degrees_T | {math.pi / 180!r} rad
    | degreeN degreeE degree_north degrees_north degree_N degrees_N degree_east degrees_east degree_E degrees_E | degree
    | degree_west degrees_west degree_W degrees_W | -1 degree
    | arc_minute arcminute arcmin | degree/60
    | arc_second arcsecond arcsec | degree/3600
    | cycle turn revolution rotation | 360 degree
    rpm | | cycle/min
    % | percent | 0.01
    ppm ppmv | | 1e-6
    ppb ppbv | | 1e-9
    pptv | | 1e-12
    ppq ppqv | | 1e-15
    | count | 1
    min | minute min | 60 s
    h hr | hour hr | 3600 s
    d | day | 86400 s
    | week | 7 day
    | fortnight | 14 day
    yr | year tropical_year | 31556925.9747 s
    | month | year/12
    | common_year | 365 day
    | leap_year | 366 day
    | julian_year | 365.25 day
    | gregorian_year | 365.2425 day
    Hz | hertz | s-1
    | micron | 1e-6 m
    Å | angstrom | 1e-10 m
    in | inch inches international_inch | 0.0254 m
    ft | foot feet international_foot international_feet | 12 in
    yd | yard | 3 ft
    mi | mile international_mile | 5280 ft
    | us_survey_foot us_survey_feet | 1200/3937 m
    | us_statute_mile us_survey_mile | 5280 us_survey_foot
    | fathom | 6 us_survey_foot
    | nautical_mile nmile | 1852 m
    kt kts | knot international_knot knot_international | nautical_mile/hour
    | hectare | 1e4 m2
    | acre | 43560 us_survey_foot2
    L l | liter litre | 0.001 m3
    cc | | cm3
    | gallon | 0.003785412 m3
    Sv | sverdrup | 1e6 m3/s
    t | tonne metric_ton | 1000 kg
    lb | pound | 0.45359237 kg
    Gal | gal | cm/s2
    gp | gravity geopotential dynamic standard_free_fall | 9.80665 m/s2
    N | newton | kg m/s2
    | dyne | 1e-5 N
    Pa | pascal | N/m2
    bar | bar | 1e5 Pa
    atm | atmosphere standard_atmosphere | 101325 Pa
    psi | | 9.80665 lb m s-2 in-2
    | barye | 0.1 Pa
    mmHg mm_Hg mmhg mm_hg | millimeter_Hg torr | 133.322387415 Pa
    inHg in_Hg | | 25.4 mmHg
    J | joule | N m
    | erg | 1e-7 J
    cal | calorie | 4.1868 J
    | langley | 41840 J/m2
    W | watt | J/s
    | watthour | W h
    kat | katal | mol/s
    St | stokes | cm2/s
    | poise | 0.1 Pa s
    C | coulomb | A s
    V | volt | W/A
    F | farad | C/V
    Ω | ohm | V/A
    S | siemens mho | A/V
    Wb | weber | V s
    T | tesla | Wb/m2
    | gauss | 1e-4 T
    lm | lumen | cd sr
    lx | lux | lm/m2
    Bq | becquerel | s-1
    Ci | curie | 3.7e10 Bq
    M | molar | mol/L
    | molecule molec | {1 / 6.02214179e23!r} mol
    DU | dobson | 446.2 umol/m2
    PVU | potential_vorticity_unit | 1e-6 m2 K/(kg s)
    °R | degR deg_R degree_R degrees_R degree_rankine degrees_rankine rankine | K/1.8
    °C | degC deg_C degreeC degree_C degreesC degrees_C celsius degree_celsius degrees_celsius | K @ 273.15
    °F | degF deg_F degreeF degree_F degreesF degrees_F fahrenheit degree_fahrenheit | degR @ 459.67
"""  # noqa: E501
"""Symbols, which keep their letter case; names, which have any case and a plural; and the meaning."""

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FACTOR = re.compile(rf"(?P<number>{_NUMBER})|(?P<word>%|°?[^\W\d]+|°)|\(")
_POWER = re.compile(r"(?:\^|\*\*)(?:([+-]?\d\d?)|\(([+-]?\d\d?)\))(?!\d|\.\d)")
_BARE_POWER = re.compile(r"([+-]?\d\d?)(?!\d|\.\d)")
_DIVIDE = re.compile(r"(?i)\s*/\s*|\s+per\s+")
_TIMES = re.compile(r"\s*[*·]\s*|[.-](?=[^\W\d]|[(°%])|\s+|(?<=[\d)])(?=[^\W\d]|[(°%])")
_SHIFTED = re.compile(rf"(.+?)\s*@\s*({_NUMBER})")


@dataclass(frozen=True)
class Unit:
    """A value v in this unit is `scale * v + zero` in the SI units with these powers."""

    scale: float = 1.0
    powers: tuple[int, ...] = (0,) * len(_BASES)
    zero: float = 0.0

    def __mul__(self, other: "Unit") -> "Unit":
        """A temperature keeps its zero only when it is scaled; in a true product it is a difference."""
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        scaled = not (any(self.powers) and any(other.powers))
        return Unit(self.scale * other.scale, powers, self.zero + other.zero if scaled else 0.0)

    def __pow__(self, power: int) -> "Unit":
        return self if power == 1 else Unit(self.scale**power, tuple(p * power for p in self.powers))

    @property
    def without_angles(self) -> tuple[int, ...]:
        return tuple(power for base, power in zip(_BASES, self.powers, strict=True) if base != "rad")


@cache
def vocabulary() -> tuple[dict[str, str], dict[str, str]]:
    """The meaning of each symbol, and of each name in lower case."""
    symbols: dict[str, str] = {}
    names: dict[str, str] = {}
    for line in _DEFINITIONS.strip().splitlines():
        short, long, meaning = line.split("|")
        symbols |= dict.fromkeys(short.split(), meaning.strip())
        for name in long.lower().split():
            names[name] = names[f"{name}s"] = meaning.strip()
    return symbols, names


def _plain_word(word: str) -> Unit | None:
    if word in _BASES:
        return Unit(powers=tuple(int(base == word) for base in _BASES))
    symbols, names = vocabulary()
    meaning = symbols.get(word) or names.get(word.lower())
    return _whole(meaning) if meaning else None


@cache
def _word(word: str) -> Unit:
    if unit := _plain_word(word):
        return unit
    prefixes = ((prefix, power) for power, listed in _PREFIXES.items() for prefix in listed.split())
    for prefix, power in sorted(prefixes, key=lambda pair: -len(pair[0])):
        start = word[: len(prefix)]
        if prefix == (start.lower() if len(prefix) > 2 else start) and (
            unit := _plain_word(word[len(prefix) :])
        ):
            return Unit(10.0**power) * unit
    raise ValueError(word)


def _factor(text: str, at: int) -> tuple[Unit, int]:
    if not (found := _FACTOR.match(text, at)):
        raise ValueError(text)
    at = found.end()
    if found["number"]:
        if re.match(r"[+-]\d", text[at:]):  # 10-3 is 10^-3 to its writer, and -30 to UDUNITS
            raise ValueError(text)
        unit = Unit(float(found["number"]))
    elif found["word"]:
        unit = _word(found["word"])
    else:
        unit, at = _product(text, at)
        if text[at : at + 1] != ")":
            raise ValueError(text)
        at += 1
    if power := _POWER.match(text, at) or _BARE_POWER.match(text, at):
        return unit ** int(power[1] or power[2]), power.end()
    return unit, at


def _product(text: str, at: int) -> tuple[Unit, int]:
    unit, at = _factor(text, at)
    while at < len(text) and text[at] != ")":
        divide = _DIVIDE.match(text, at)
        if not (joint := divide or _TIMES.match(text, at)):
            raise ValueError(text)
        if re.match(r"[+-]\d", text[joint.end() :]):  # "m s -1" has lost its power, and is not minus m s
            raise ValueError(text)
        other, at = _factor(text, joint.end())
        unit *= other**-1 if divide else other
    return unit, at


def _whole(text: str) -> Unit:
    if shifted := _SHIFTED.fullmatch(text):
        unit = _whole(shifted[1])
        return Unit(unit.scale, unit.powers, unit.zero + unit.scale * float(shifted[2]))
    unit, end = _product(text, 0)
    if end < len(text) or not 0 < abs(unit.scale) < math.inf:
        raise ValueError(text)
    return unit


def parse(text: str) -> Unit | None:
    """None unless all of the text is understood."""
    try:
        return _whole(text) if len(text) <= 200 else None
    except (ValueError, ArithmeticError):
        return None
