"""DART's observation sequences in ASCII (`obs_seq`)."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.files.text import TextFile
from pda.observations.readers import names
from pda.observations.readers.base import Column, Reader, Request, Rows

_START = re.compile(r"(?m)^[ \t]*OBS[ \t]*\d+[ \t]*$")
_HEADER = re.compile(
    r"(?is)obs_(?:kind|type)_definitions\s+\d+(?P<kinds>.*?)num_copies:\s*(?P<copies>\d+)\s*num_qc:\s*(?P<flags>\d+)"
    r"\s*num_obs:\s*(?P<count>\d+)\s*max_num_obs:\s*\d+[^\n]*\n(?P<labels>.*?)first:"
)
_MISSING = -888888.0
_UNDEFINED, _SURFACE, _LEVEL, _PRESSURE, _HEIGHT = -2, -1, 1, 2, 3
_ELEMENTS = "state elements"
_FIELDS = ("line", "kind", "dimensions", "x", "y", "vertical", "code", "seconds", "days", "variance")
"""The columns of parsed records; the copies and the quality flags follow."""


def _before_last_record(text: str) -> int:
    found = text.rfind("OBS")
    while found > 0:
        start = max(text.rfind(mark, max(found - 200, 0), found) for mark in "\r\n") + 1
        if start and not text[start:found].strip() and re.match(r"OBS[ \t]*\d", text[found : found + 40]):
            return start
        found = text.rfind("OBS", 0, found)
    return 0


class DartReader(Reader):
    """A source takes the observations of some kinds; those of other kinds are not read."""

    @classmethod
    def recognizes(cls, path: Path, head: bytes) -> bool:
        if head[4:16] == b"obs_sequence" and b"\0" in head[:4]:
            raise InputError(
                f"{path} is a binary obs_seq file; rewrite it in ASCII with DART's obs_sequence_tool"
            )
        return bool(re.match(rb"(?i)\W*obs_sequence\s", head.replace(b"\0", b"")))

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path, request)
        self._file = TextFile(path)
        self._blocks = list(self._file.blocks(_before_last_record))
        self.pieces = len(self._blocks)
        self._kinds, self._labels, copies, self.size = self._header()
        for role, name in request.settings.names.items():
            if role != "value" and (name or role not in ("error", "depth", "time")):
                raise self.fault(f"names cannot map {role} in an obs_seq file")
        seen = self._survey(self.size)
        chosen = request.settings.names.get("value", "")
        copy = names.matches(chosen, self._labels[:copies])
        observed = [label for label in self._labels[:copies] if "obs" in label.lower()]
        self._copy = self._labels.index((copy or observed or self._labels)[0])
        self._chosen = self._choose_kinds(sorted({kind for kind, *_ in seen}), "" if copy else chosen)
        self._describe({tuple(rest) for kind, *rest in seen if kind in self._chosen})
        if len(self._labels) > copies and not names.matches(self._labels[copies], request.settings.flags):
            self.flags = {self._labels[copies]: [0.0, 1.0, 2.0, 3.0]}  # DART's default input_qc_threshold
        known = [*self._labels, "vertical", "kind"]
        for name in [*request.extras, *self.flags]:
            if not (found := names.matches(name, known)):
                raise self.fault(names.not_found(name, known))
            kinds = {label.casefold(): float(number) for number, label in self._kinds.items()}
            self.extras[name] = Column(found[0], meanings=kinds if found[0] == "kind" else {})

    def _header(self) -> tuple[dict[int, str], list[str], int, int]:
        found = _HEADER.search(_START.split(self._file.read(self._blocks[0]), maxsplit=1)[0])
        if found is None:
            raise self.fault("the header of this obs_seq file is incomplete")
        kinds = {int(number): name for number, name in re.findall(r"(\d+)\s+(\S+)", found["kinds"])}
        labels = [line.strip() for line in found["labels"].splitlines() if line.strip()]
        copies, flags = int(found["copies"]), int(found["flags"])
        if not copies:
            raise self.fault("this obs_seq file has places but no values (num_copies is 0)")
        if len(labels) != copies + flags:
            raise self.fault(
                f"the header names {len(labels)} copies and flags, but announces {copies + flags}"
            )
        return kinds, labels, copies, int(found["count"])

    def _survey(self, announced: int) -> set[tuple[int, ...]]:
        """Each kind that occurs, with its number of dimensions, its vertical code and its vertical sign."""
        seen, count = set(), 0
        for piece in range(self.pieces):
            fields = self._parse(piece)
            traits = [
                np.maximum(fields["kind"], -1),
                fields["dimensions"],
                fields["code"],
                fields["vertical"] > 0,
            ]
            seen |= set(map(tuple, np.unique(np.array(traits, int), axis=1).T.tolist()))
            count += fields["kind"].size
        if count != announced:
            raise self.fault(
                f"the header announces {announced} observations, but there are {count}; is it complete?"
            )
        return seen

    def _choose_kinds(self, present: list[int], pattern: str) -> list[int]:
        labels = {kind: _ELEMENTS if kind < 0 else self._kinds.get(kind, str(kind)) for kind in present}
        quantities = {kind: names.quantity(label.rpartition("_")[2]) for kind, label in labels.items()}
        wanted = names.wanted_quantity(self.request)
        if pattern:
            chosen = [kind for kind, label in labels.items() if fnmatchcase(label.upper(), pattern.upper())]
        else:
            chosen = [kind for kind in present if wanted and quantities[kind] == wanted]
            if (
                not chosen
                and len(present) == 1
                and (not wanted or present[0] < 0 or "STATE" in labels[present[0]])
            ):
                chosen = present
        if present and not chosen:
            raise self.fault(
                f'say which kind is observed, as in names = {{ value = "{labels[present[0]]}" }}; '
                f"it has {', '.join(labels.values())}"
            )
        if -1 in chosen and len(chosen) > 1:
            raise self.fault(f"{_ELEMENTS} and other kinds need a source each")
        return chosen

    def _describe(self, traits: set[tuple[int, ...]]) -> None:
        self.roles = {"value": Column("value"), "error": Column("the error variance")}
        self.roles["time"] = Column("time", "seconds since 1601-01-01")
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
        codes = {code for code, _ in traits} - {_UNDEFINED, _SURFACE}
        if len(codes) > 1 or codes - {_LEVEL, _PRESSURE, _HEIGHT}:
            raise self.fault(f"vertical coordinates of the types {sorted(codes)} cannot be in one source")
        if not codes:
            return
        kinds = {_LEVEL: ("level", ""), _PRESSURE: ("pressure", "Pa"), _HEIGHT: ("height", "m")}
        self.vertical, units = kinds[codes.pop()]
        self.roles["depth"] = Column("the vertical coordinate", units)
        if (_HEIGHT, 1) in traits and not self.request.settings.vertical:
            self.vertical = "depth"
            self.notes["heights"] = (
                'its positive "heights" were taken as depths in metres; '
                'confirm that with vertical = "depth", or set vertical = "level" or "height"'
            )

    def _parse(self, piece: int) -> dict[str, Array]:
        block = self._blocks[piece]
        before, *records = _START.split(self._file.read(block))
        line, rows = block.line + before.count("\n"), []
        for record in records:
            try:
                rows.append([line, *_numbers(record, len(self._labels))])
            except (ValueError, IndexError):
                raise self.fault("this observation is incomplete or malformed", f"line {line}") from None
            line += record.count("\n")
        table = np.array(rows, np.float64).reshape(len(rows), len(_FIELDS) + len(self._labels))
        table[table == _MISSING] = np.nan
        return dict(zip((*_FIELDS, *map(str, range(len(self._labels)))), table.T, strict=True))

    def read(self, piece: int) -> Rows:
        fields = self._parse(piece)
        mine = np.isin(np.maximum(fields["kind"], -1), self._chosen)
        fields = {name: values[mine] for name, values in fields.items()}
        on_top = np.nan if (self.request.settings.vertical or self.vertical) == "level" else 0.0
        roles = {
            "value": fields[str(self._copy)],
            "error": np.sign(fields["variance"]) * np.sqrt(np.abs(fields["variance"])),
            "time": fields["days"] * 86400 + fields["seconds"],
            "element": -fields["kind"],
            "x": fields["x"],
            "lon": fields["x"],
            "lat": fields["y"],
            "depth": np.where(fields["code"] < 0, on_top, fields["vertical"]),
        }
        columns = {label: fields[str(index)] for index, label in enumerate(self._labels)} | fields
        extras = {name: columns[column.name] for name, column in self.extras.items()}
        return Rows(
            {role: roles[role] for role in self.roles}, extras, lambda row: f"line {fields['line'][row]:.0f}"
        )


def _numbers(record: str, labels: int) -> list[float]:
    """One record in the order of `_FIELDS`. What a kind adds between its number and the time is skipped."""
    words = record.replace(",", " ").lower().replace("d+", "e+").replace("d-", "e-").split()
    start, kind = labels + 3, words.index("kind")
    place = words[start + 2 : kind]
    if words[start] != "obdef" or (words[start + 1], len(place)) not in (
        ("loc1d", 1),
        ("loc3d", 4),
        ("loc2s", 2),
    ):
        raise ValueError(record)
    if len(words) < kind + 5:
        raise ValueError(record)
    where = [*map(float, place), 0.0, 0.0][:3]
    code = int(place[3]) if len(place) == 4 else _UNDEFINED
    time = [int(words[-3]), int(words[-2])]
    return [
        int(words[kind + 1]),
        len(place),
        *where,
        code,
        *time,
        float(words[-1]),
        *map(float, words[:labels]),
    ]
