"""netCDF by the CF conventions: points, tracks, swaths, grids and ragged arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.netcdf import Encoding, attribute, open_dataset
from pda.observations.dates import BadCell, Dates
from pda.observations.readers import names
from pda.observations.readers.base import Column, Reader, Request, Rows
from pda.observations.readers.coordinates import COORDINATES, candidates, evidence, vertical_of
from pda.observations.readers.features import MAX_VALUES, Features, all_variables, is_text, slabs
from pda.observations.readers.text.numbers import one_by_one
from pda.observations.times import EPOCH_UNITS, calendar_name

_ERRORS = ("error", "sses_standard_deviation", "analysis_error")
"""Ours, and those of GHRSST's swaths and analyses."""
_GHRSST_GOOD: list[float | str] = [4.0, 5.0]
"""The quality levels that the GHRSST data specification calls acceptable and best."""


class CfReader(Reader):
    @classmethod
    def recognizes(cls, path: Path, head: bytes) -> bool:
        return head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) or b"\x89HDF\r\n" in head

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(path, request)
        with open_dataset(path) as dataset:
            variables = all_variables(dataset)
            mapped = {
                role: self._named(name, variables) for role, name in request.settings.names.items() if name
            }
            observed = variables[
                mapped.setdefault("value", mapped.get("value") or self._find_value(variables))
            ]
            if is_text(observed) or observed.size > MAX_VALUES:
                raise self.fault(
                    f"{observed.name} must hold numbers, and no more than {MAX_VALUES:,} of them"
                )
            features = Features(variables, observed)
            self._roles = self._assign_roles(variables, features, mapped)
            self._add_conventions(variables, features)
            self.flags = {k: v for k, v in self.flags.items() if not names.matches(k, request.settings.flags)}
            self._extras = {name: self._named(name, variables) for name in [*request.extras, *self.flags]}
            for name in (*self._roles.values(), *self._extras.values()):
                self._require_fit(variables[name], features, observed)
            self._require_distinct(variables, features)
            self._describe(variables)
            self._slabs = list(slabs(observed))
            self.pieces, self.size = len(self._slabs), observed.size

    def _named(self, name: str, variables: dict[str, Any]) -> str:
        found = names.matches(name.lstrip("/"), variables)
        found = found or [path for path in variables if path.rpartition("/")[2] == name]
        if len(found) > 1:
            raise self.fault(f'"{name}" may be {" or ".join(found[:5])}; spell it out')
        if not found:
            raise self.fault(names.not_found(name, list(variables)))
        return found[0]

    def _find_value(self, variables: dict[str, Any]) -> str:
        """The variable named like the state's, or `value`, or the only one of that quantity."""
        variable, wanted = self.request.settings.variable, names.wanted_quantity(self.request)
        data = {
            name: each
            for name, each in variables.items()
            if each.dimensions not in ((), (each.name,))
            and not is_text(each)
            and not any(any(evidence(role, each)) for role in COORDINATES)
        }
        alike = [
            name
            for name, each in data.items()
            if wanted and wanted in map(names.quantity, (each.name, attribute(each, "standard_name")))
        ]
        for found in (names.matches(variable, data), names.matches("value", data), alike):
            if len(found) == 1:
                return found[0]
        if not variable and len(data) == 1:
            return next(iter(data))
        likely = alike or [name for name, each in data.items() if not _is_flag(each)]
        likely.sort(key=lambda name: names.key(variable) not in names.key(name))
        listed = ", ".join(likely[:20]) + ", ..." * (len(likely) > 20)
        raise self.fault(
            f'say which variable holds the values, as in names = {{ value = "..." }}; it has {listed}'
        )

    def _assign_roles(
        self, variables: dict[str, Any], features: Features, roles: dict[str, str]
    ) -> dict[str, str]:
        observed = variables[roles["value"]]
        found = {
            role: [
                name for name in candidates(role, variables, features, observed) if name not in roles.values()
            ]
            for role in COORDINATES
            if role not in self.request.settings.names
        }
        position = names.position_roles(self.request, [*roles, *(role for role in found if found[role])])
        for role in (*position, "depth", "time"):
            options = found.get(role, [])
            if len(options) == 1:
                roles[role] = options[0]
            elif options or (role in position and role not in roles):
                problem = f"{' or '.join(options[:5])} may be" if options else "found nothing to be"
                raise self.fault(
                    f'{problem} the {role} of {observed.name}; name it as in names = {{ {role} = "..." }}'
                )
        unused = {"lon", "lat", "x", "y", "element"} - set(position)
        return {role: name for role, name in roles.items() if role not in unused}

    def _add_conventions(self, variables: dict[str, Any], features: Features) -> None:
        """Errors, times and flags that the file's conventions attach to the values."""
        observed, ignored = variables[self._roles["value"]], self.request.settings.names
        present = {
            name: each for name, each in variables.items() if each is not observed and features.fits(each)
        }
        ancillary = [name for name in attribute(observed, "ancillary_variables").split() if name in present]
        errors = [
            name
            for name in ancillary
            if attribute(present[name], "standard_name").endswith(" standard_error")
        ]
        is_sst = names.quantity(observed.name) == "temperature"
        errors += [name for name in (_ERRORS if is_sst else _ERRORS[:1]) if name in present]
        if errors and "error" not in ignored:
            self._roles["error"] = errors[0]
        if "sst_dtime" in present and "time" in self._roles and "time_offset" not in ignored:
            self._roles["time_offset"] = "sst_dtime"
        if is_sst and {"quality_level", "sses_bias"} <= present.keys():
            self.flags["quality_level"] = _GHRSST_GOOD
        elif not (self.request.settings.flags or self.request.settings.reject_bits):
            self.unused_flags = [name for name, each in present.items() if _is_flag(each)]
            if own := [name for name in ancillary if name in self.unused_flags]:
                self.notes["flags"] = (
                    f"{observed.name} has the quality flag {own[0]}, and all its values are accepted; "
                    f"choose some as in flags = {{ {own[0]} = [1, 2] }}"
                )

    def _require_fit(self, variable: Any, features: Features, observed: Any) -> None:
        if not features.fits(variable):
            raise self.fault(
                f"{variable.name}({', '.join(variable.dimensions)}) has no value for each "
                f"{observed.name}({', '.join(observed.dimensions)})"
            )

    def _require_distinct(self, variables: dict[str, Any], features: Features) -> None:
        """A profile whose depths were not found would be taken as many values at the surface."""
        settings, observed = self.request.settings, variables[self._roles["value"]]
        if (
            "depth" in {*self._roles, *settings.names}
            or settings.depth is not None
            or self.request.dimensions == 0
        ):
            return
        placing = [variables[name] for role, name in self._roles.items() if role not in ("value", "error")]
        covered = {dim for variable in placing for dim in features.roots(variable)}
        for dim, size in zip(observed.dimensions, observed.shape, strict=True):
            if size > 1 and dim not in covered:
                raise self.fault(
                    f"found no position, time or depth that varies along {dim} of {observed.name}; "
                    'name one as in names = { depth = "..." }, or set depth = 0 if all are at the surface'
                )

    def _describe(self, variables: dict[str, Any]) -> None:
        self.roles = {role: _column(variables[name]) for role, name in self._roles.items()}
        self.extras = {name: _column(variables[path]) for name, path in self._extras.items()}
        for role, name in self._roles.items():
            if is_text(variables[name]) and role != "time":
                raise self.fault(f"{name} holds words, so it cannot be the {role}")
        self.standard_name = self.standard_name or attribute(variables[self._roles["value"]], "standard_name")
        if "depth" in self._roles:
            self.vertical = vertical_of(variables[self._roles["depth"]])
        if "time" in self._roles:
            time = variables[self._roles["time"]]
            self.calendar = attribute(time, "calendar") or None
            if is_text(time):
                self.roles["time"], self.written_dates = Column(time.name, EPOCH_UNITS), True

    def read(self, piece: int) -> Rows:
        slab = self._slabs[piece]
        with open_dataset(self.path) as dataset:
            variables = all_variables(dataset)
            observed = variables[self._roles["value"]]
            features, dims = Features(variables, observed), observed.dimensions

            def place(row: int) -> str:
                steps = np.unravel_index(row, [span.stop - span.start for span in slab])
                return ", ".join(f"{d} {s.start + i}" for d, s, i in zip(dims, slab, steps, strict=True))

            roles = {
                role: self._values(name, variables, features, slab) for role, name in self._roles.items()
            }
            extras = {
                key: self._values(name, variables, features, slab) for key, name in self._extras.items()
            }
            rows = Rows(roles, extras, place)
            self._check_range(rows, observed)
        if self.written_dates:
            roles["time"] = self._dates(roles["time"].tolist())
        return rows

    def _values(
        self, name: str, variables: dict[str, Any], features: Features, slab: tuple[slice, ...]
    ) -> Array:
        return features.read(variables[name], slab)

    def _dates(self, texts: list[str]) -> Array:
        settings = self.request.settings
        dates = Dates(calendar_name(settings.calendar or self.calendar), settings.date_order)
        if (seconds := dates.all_iso(texts)) is not None:
            return seconds
        dates.learn(dict.fromkeys(texts))
        try:
            return one_by_one(texts, dates.seconds, ())
        except BadCell as bad:
            raise self.fault(f'{self.roles["time"].name} "{bad.text[:60]}" {bad}') from None

    def _check_range(self, rows: Rows, observed: Any) -> None:
        """Reject values outside the valid range, unless that range is empty, as some programs write it."""
        low, high = _valid_range(observed)
        values = rows.roles["value"]
        outside = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
        if low < high and outside.any():
            rows.flagged = outside
            rows.notes["range"] = (
                f"values of {observed.name} outside its valid range, {low:g} to {high:g}, count as flagged, "
                f"first at {rows.place(int(outside.argmax()))}"
            )


def _valid_range(variable: Any) -> tuple[float, float]:
    """Limits of the variable's own type are packed like its values."""
    limits = [getattr(variable, "valid_min", None), getattr(variable, "valid_max", None)]
    if np.size(getattr(variable, "valid_range", ())) == 2:
        limits = list(variable.valid_range)
    ends = [-np.inf, np.inf]
    for side, limit in enumerate(map(np.asarray, limits)):
        if limit.dtype.kind in "fiu" and limit.size == 1:
            packed = limit.dtype.kind == variable.dtype.kind
            ends[side] = (Encoding.of(variable).unpack(limit) if packed else limit).item()
    return ends[0], ends[1]


def _is_flag(variable: Any) -> bool:
    return "flag_meanings" in variable.ncattrs() or names.looks_like_flag(variable.name)


def _column(variable: Any) -> Column:
    words = attribute(variable, "flag_meanings").casefold().split()
    values = getattr(variable, "flag_values", ())
    values = np.ravel(values.replace(",", " ").split() if isinstance(values, str) else values)
    try:
        meanings = dict(zip(words, map(float, values), strict=True))
    except ValueError:
        meanings = {}
    return Column(variable.name, attribute(variable, "units"), meanings)
