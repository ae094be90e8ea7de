"""DART's observation sequences in ASCII (`obs_seq`)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from pda.arrays import Array
from pda.files.text import Spread
from pda.observations.quality.flags import FlagRule, Meaning
from pda.observations.readers import names
from pda.observations.readers.base import Column, Reader, Request, Rows
from pda.observations.readers.dart_records import (
    HEIGHT,
    LEVEL,
    PRESSURE,
    START,
    SURFACE,
    UNDEFINED,
    BadRecord,
    linked_ranges,
    packed_links,
    parse,
)
from pda.observations.readers.probe import Probe
from pda.observations.units import spelled

_HEADER = re.compile(
    r"(?is)obs_(?:kind|type)_definitions\s+\d+(?P<kinds>.*?)num_copies:\s*(?P<copies>\d+)\s*num_qc:\s*(?P<flags>\d+)"
    r"\s*num_obs:\s*(?P<count>\d+)\s*max_num_obs:\s*\d+[^\n]*\n(?P<labels>.*?)"
    r"first:\s*(?P<first>-?\d+)\s*last:\s*(?P<last>-?\d+)"
)
_ELEMENTS = "state elements"
_IN_WATER = "(ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|FERRYBOX)"
_OCEAN_KINDS = {
    rf"({_IN_WATER}_)?TEMPERATURE": ("temperature", "sea_water_temperature"),
    r"(\w+_)?(SST|SEA_SURFACE_TEMPERATURE)": ("temperature", "sea_surface_temperature"),
    r"(\w+_)?(SALINITY|SSS)": ("salinity", "sea_water_practical_salinity"),
    r"(\w+_)?U_CURRENT_COMPONENT": ("eastward", "eastward_sea_water_velocity"),
    r"(\w+_)?V_CURRENT_COMPONENT": ("northward", "northward_sea_water_velocity"),
    r"SEA_SURFACE_HEIGHT|SATELLITE_SSH": ("sea level", ""),
    r"HFRADAR_RADIAL_VELOCITY": ("", "radial_sea_water_velocity_away_from_instrument"),
}
"""The kinds of DART's obs_def_ocean_mod, with their quantities and standard names."""
_NOT_WATER = re.compile(
    r"ACARS|AIR|AMDAR|ATOV|AURAMLS|BOGUS|BUOY|SONDE|EVAL|INSAT|SFC|MESONET|METAR|PILOT|SABER|SAT_|SHIP|SKIN|"
    r"SOIL|SYNOP|TOWER|METER|BRIGHTNESS|ICE|SNOW|LAND|LEAF|DEWPOINT|ION_|ELECTRON|^POTENTIAL"
)
"""DART's temperatures of buoys and ships are those of the air."""
_INCOMING = re.compile(r"(?!.*QC metadata not initialized).*(QC|qc|Quality Control|QUALITY CONTROL)")
_THRESHOLD = FlagRule(least_bad=3.5)
"""DART rounds the incoming quality value, and by default takes all up to 3."""
_FRESH = 0.1
"""Salinities that are all below this are in kg/kg, as DART's converter for the WOD writes them."""


@dataclass(frozen=True)
class _Survey:
    """What a block holds."""

    traits: set[tuple[int, ...]]
    """Each kind, with its number of dimensions, its vertical code and whether it has positive heights."""
    largest: dict[int, float]
    """Of each kind's values."""
    links: Array


def _ocean_kind(label: str) -> tuple[str, str]:
    return next(
        (known for form, known in _OCEAN_KINDS.items() if re.fullmatch(form, label.upper())), ("", "")
    )


class DartReader(Reader):
    """A source takes the observations of some kinds; those of other kinds, and deleted ones, are not read."""

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return bool(re.match(r"(?i)\W*obs_sequence\s", probe.text))

    def __init__(self, probe: Probe, request: Request) -> None:
        super().__init__(probe, request)
        self._file = probe.file
        self._blocks = self._file.blocks(probe.spread, record=rb"[ \t]*OBS[ \t]*\d")
        self.pieces = len(self._blocks)
        header, copies = self._header()
        for role, name in request.settings.names.items():
            if role != "value" and (name or role not in ("error", "depth", "time")):
                raise self.fault(f"names cannot map {role} in an obs_seq file")
        chosen, labels = request.settings.names.get("value", ""), self._labels[:copies]
        copy = names.matches(chosen, labels)
        observed = [label for word in ("observation", "obs") for label in labels if word in label.lower()]
        self._copy = self._labels.index((copy or observed or labels)[0])
        surveys = self._survey(header, probe.spread)
        seen = set().union(*(survey.traits for survey in surveys))
        self._chosen = self._choose_kinds(sorted({kind for kind, *_ in seen}), "" if copy else chosen)
        self._describe({tuple(rest) for kind, *rest in seen if kind in self._chosen})
        self._describe_values(surveys)
        self._describe_flags(self._labels[copies:])

    def _header(self) -> tuple[re.Match[str], int]:
        found = _HEADER.search(START.split(self._file.read(self._blocks[0]), maxsplit=1)[0])
        if found is None:
            raise self.fault("the header of this obs_seq file is incomplete")
        self._kinds = {int(number): name for number, name in re.findall(r"(\d+)\s+(\S+)", found["kinds"])}
        self._labels = [line.strip() for line in found["labels"].splitlines() if line.strip()]
        copies, flags, self.size = int(found["copies"]), int(found["flags"]), int(found["count"])
        if not copies:
            raise self.fault("this obs_seq file has places but no values (num_copies is 0)")
        if len(self._labels) != copies + flags:
            raise self.fault(
                f"the header names {len(self._labels)} copies and flags, but announces {copies + flags}"
            )
        return found, copies

    def _survey(self, header: re.Match[str], spread: Spread) -> list[_Survey]:
        self._linked: Array | None = None
        surveys = spread(self._survey_block, self.pieces)
        counts = [int(survey.links[:, 1].sum()) for survey in surveys]
        if sum(counts) != self.size:
            raise self.fault(
                f"the header announces {self.size} observations, but there are {sum(counts)}; is it complete?"
            )
        self._first_keys = np.cumsum([1, *counts])
        linked = linked_ranges([each.links for each in surveys], int(header["first"]), int(header["last"]))
        if linked is None:
            self.hints.append("its observations are not linked from the first to the last, so all are read")
        elif deleted := self.size - int(np.diff(linked)[::2].sum()):
            self._linked = linked
            self.hints.append(f"{deleted} of its observations were deleted from its list, and are not read")
            return spread(self._survey_block, self.pieces)
        return surveys

    def _survey_block(self, piece: int) -> _Survey:
        fields = self._parse(piece)
        kinds, values = np.maximum(fields["kind"], -1), np.nan_to_num(fields[str(self._copy)])
        traits = np.array([kinds, fields["dimensions"], fields["code"], fields["vertical"] > 0], int)
        return _Survey(
            set(map(tuple, np.unique(traits, axis=1).T.tolist())),
            {int(kind): values[kinds == kind].max() for kind in np.unique(kinds)},
            packed_links(fields["next"]),
        )

    def _label(self, kind: int) -> str:
        return _ELEMENTS if kind < 0 else self._kinds.get(kind, str(kind))

    def _choose_kinds(self, present: list[int], pattern: str) -> list[int]:
        labels = {kind: self._label(kind) for kind in present}
        wanted = names.wanted_quantity(self.request)
        if pattern:
            chosen = [kind for kind, label in labels.items() if fnmatchcase(label.upper(), pattern.upper())]
        else:
            chosen = [kind for kind, label in labels.items() if wanted and _ocean_kind(label)[0] == wanted]
            if wanted == "temperature":
                self._require_known(label for kind, label in labels.items() if kind not in chosen)
            if not chosen and len(present) == 1:
                label = labels[present[0]].upper()
                unknown = wanted not in names.SCALARS and not _ocean_kind(label)[0]
                chosen = present if not wanted or unknown or "STATE" in label else []
        if present and not chosen:
            raise self.fault(
                f'say which kind is observed, as in names = {{ value = "{labels[present[0]]}" }}; '
                f"it has {', '.join(labels.values())}"
            )
        if -1 in chosen and len(chosen) > 1:
            raise self.fault(f"{_ELEMENTS} and other kinds need a source each")
        return chosen

    def _require_known(self, others: Iterable[str]) -> None:
        for label in others:
            if label.upper().endswith("TEMPERATURE") and not _NOT_WATER.search(label.upper()):
                raise self.fault(
                    f"{label} may be of the air or of the water; say which kinds are observed, "
                    f'as in names = {{ value = "{label}" }} or "*_TEMPERATURE"'
                )

    def _describe(self, traits: set[tuple[int, ...]]) -> None:
        self.roles = {"value": Column("value"), "error": Column("the error variance")}
        self.roles["time"], self.error_is = Column("time", "seconds since 1601-01-01"), "variance"
        on_line = any(dimensions == 1 for dimensions, *_ in traits)
        if self._chosen == [-1]:
            self.roles["element"] = Column("kind")
        elif on_line:
            self.roles["x"], self.unit_circle = Column("location"), self.request.dimensions is not None
        elif traits and self.request.spherical is False and self.request.dimensions:
            raise self.fault("its positions are longitudes and latitudes, but the grid's are not")
        else:
            self.roles |= {"lon": Column("longitude", "radians"), "lat": Column("latitude", "radians")}
            if "depth" not in self.request.settings.names:
                self._describe_vertical({(code, positive) for _, code, positive in traits})
        self.roles = {
            role: column for role, column in self.roles.items() if self.request.settings.names.get(role) != ""
        }

    def _describe_vertical(self, traits: set[tuple[int, int]]) -> None:
        codes = {code for code, _ in traits} - {UNDEFINED, SURFACE}
        if len(codes) > 1 or codes - {LEVEL, PRESSURE, HEIGHT}:
            raise self.fault(f"vertical coordinates of the types {sorted(codes)} cannot be in one source")
        if not codes:
            return
        kinds = {LEVEL: ("level", ""), PRESSURE: ("pressure", "Pa"), HEIGHT: ("height", "m")}
        self.vertical, units = kinds[codes.pop()]
        self.roles["depth"] = Column("the vertical coordinate", units)
        if (HEIGHT, 1) in traits and not self.request.settings.vertical:
            self.vertical = "depth"
            self.notes["heights"] = (
                'its positive "heights" were taken as depths in metres; '
                'confirm that with vertical = "depth", or set vertical = "level" or "height"'
            )

    def _describe_values(self, surveys: list[_Survey]) -> None:
        """On a model's own levels the values are that model's quantities, so nothing is said of them."""
        settings = self.request.settings
        stated = sorted((_ocean_kind(self._label(kind))[1] for kind in self._chosen), reverse=True)
        if len(set(map(names.family, stated))) != 1:
            return
        if (settings.vertical or self.vertical) != "level":
            self.standard_name = stated[0]
        if names.is_radial(stated[0]):
            self.roles["bearing"] = Column("the beam's angle")
        if stated[0].endswith("salinity") and not settings.units:
            largest = [max(survey.largest.get(kind, 0.0) for survey in surveys) for kind in self._chosen]
            fresh = {each < _FRESH for each in largest if each > 0}
            if len(fresh) > 1:
                raise self.fault(
                    "some kinds of salinity are in kg/kg and some are not; they need a source each"
                )
            if fresh == {True}:
                self.roles["value"] = Column("value", "kg/kg")
                self.hints.append(f"its salinities are all below {_FRESH}, so they are taken to be in kg/kg")
            elif fresh and spelled(self.request.units) == "kg/kg":
                self.roles["value"] = Column("value", "psu")

    def _describe_flags(self, flags: list[str]) -> None:
        """DART's own verdict on an earlier run is no incoming quality value."""
        incoming = [*filter(_INCOMING.match, flags), *(each for each in flags if "DART" not in each)]
        self.flags = dict.fromkeys(incoming[:1], _THRESHOLD)
        self.yield_to_settings()
        known = [*self._labels, "vertical", "kind"]
        kinds = {label.casefold(): Meaning(float(number)) for number, label in self._kinds.items()}
        for name in [*self.request.extras, *self.flags]:
            if not (found := names.matches(name, known)):
                raise self.fault(names.not_found(name, known))
            self.extras[name] = Column(found[0], meanings=kinds if found[0] == "kind" else {})

    def _parse(self, piece: int) -> dict[str, Array]:
        block = self._blocks[piece]
        try:
            fields = parse(self._file.read(block), block.line, len(self._labels))
        except BadRecord as bad:
            raise self.fault("this observation is incomplete or malformed", f"line {bad}") from None
        if self._linked is None:
            return fields
        keys = self._first_keys[piece] + np.arange(fields["kind"].size)
        linked = np.searchsorted(self._linked, keys, side="right") % 2 == 1
        return {name: values[linked] for name, values in fields.items()}

    def read(self, piece: int) -> Rows:
        fields = self._parse(piece)
        mine = np.isin(np.maximum(fields["kind"], -1), self._chosen)
        fields = {name: values[mine] for name, values in fields.items()}
        on_top = np.nan if (self.request.settings.vertical or self.vertical) == "level" else 0.0
        roles = {
            "value": fields[str(self._copy)],
            "error": fields["variance"],
            "time": fields["days"] * 86400 + fields["seconds"],
            "element": -fields["kind"],
            "x": fields["x"],
            "lon": fields["x"],
            "lat": fields["y"],
            "depth": np.where(fields["code"] < 0, on_top, fields["vertical"]),
            "bearing": 90 - fields["angle"],  # DART counts from the east, anticlockwise
        }
        columns = {label: fields[str(index)] for index, label in enumerate(self._labels)} | fields
        extras = {name: columns[column.name] for name, column in self.extras.items()}
        return Rows(
            {role: roles[role] for role in self.roles}, extras, lambda row: f"line {fields['line'][row]:.0f}"
        )
