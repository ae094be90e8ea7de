"""netCDF by the CF conventions: points, tracks, swaths, grids and ragged arrays."""

from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.netcdf import attribute, open_dataset
from pda.observations.dates import BadCell, Dates
from pda.observations.quality.flags import GHRSST
from pda.observations.readers import ancillary, names, sigma
from pda.observations.readers.base import Column, Reader, Request, Rows
from pda.observations.readers.coordinates import COORDINATES, candidates, evidence, is_floor, vertical_of
from pda.observations.readers.features import MAX_VALUES, Features, all_variables, is_text, slabs
from pda.observations.readers.probe import Probe
from pda.observations.readers.sea_floor import is_witness, why_floor
from pda.observations.readers.text.numbers import one_by_one
from pda.observations.readers.vertical import DepthNames, Unclear, find_vertical
from pda.observations.times import EPOCH_UNITS, calendar_name
from pda.observations.units import scale, spelled

_SMALL = 1 << 14
"""Observations of a file that are read with its header, since opening it again would take longer."""


class CfReader(Reader):
    """A product with rules of its own is a subclass that says which variables play which roles."""

    coordinates: tuple[tuple[str, str], ...] = ()
    """Roles, and the names that they have in this format."""

    @classmethod
    def recognizes(cls, probe: Probe) -> bool:
        return probe.dataset is not None

    def __init__(self, probe: Probe, request: Request) -> None:
        super().__init__(probe, request)
        variables, chosen = probe.variables, request.settings.names
        roles = {role: name for role, name in self._usual(variables).items() if role not in chosen}
        roles |= {role: self._named(name, variables) for role, name in chosen.items() if name}
        observed = variables[roles.setdefault("value", roles.get("value") or self._find_value(variables))]
        if is_text(observed) or observed.size > MAX_VALUES:
            raise self.fault(f"{observed.name} must hold numbers, and no more than {MAX_VALUES:,} of them")
        features = Features(variables, observed)
        self.standard_name = attribute(observed, "standard_name")
        self._vertical = DepthNames()
        self._roles = self._assign_roles(variables, features, roles)
        self._add_conventions(variables, features)
        self._add_bearing(variables, features)
        self.yield_to_settings()
        self._extras = {name: self._named(name, variables) for name in [*request.extras, *self.flags]}
        for name in (*self._roles.values(), *self._extras.values()):
            self._require_fit(variables[name], features, observed)
        self._require_distinct(variables, features)
        self._describe(variables)
        self._slabs = list(slabs(observed))
        self.pieces, self.size = len(self._slabs), observed.size
        self._require_sample_depth(variables, features)
        self._note_unused_depth(variables, features)
        if self.pieces == 1 and self.size <= _SMALL:
            self.early = self._rows(0, variables)

    def _usual(self, variables: dict[str, Any]) -> dict[str, str]:
        return {role: name for role, name in self.coordinates if name in variables}

    def _named(self, name: str, variables: dict[str, Any]) -> str:
        if name in variables:
            return name
        found = names.matches(name.lstrip("/"), variables)
        found = found or [path for path in variables if path.rpartition("/")[2] == name]
        if len(found) > 1:
            raise self.fault(f'"{name}" may be {" or ".join(found[:5])}; spell it out')
        if not found:
            raise self.fault(names.not_found(name, list(variables)))
        return found[0]

    def _find_value(self, variables: dict[str, Any]) -> str:
        """The variable named like the state's, or `value`, or the only one of that quantity."""
        settings, wanted = self.request.settings, names.wanted_quantity(self.request)
        data = _data(variables)
        stated = {name: attribute(each, "standard_name") for name, each in data.items()}
        alike = [
            name
            for name, each in data.items()
            if wanted in names.SCALARS and wanted in map(names.quantity, (each.name, stated[name]))
        ]
        alike = [name for name in alike if not names.is_derived(name, stated[name])] or alike
        by_standard = [name for name in data if stated[name] == settings.standard_name]
        currents = [name for name in data if wanted in names.CURRENTS and names.is_radial(stated[name])] or [
            name for name in data if wanted in names.CURRENTS and names.quantity(stated[name]) == wanted
        ]
        by_name = names.matches(settings.variable, data), names.matches("value", data)
        for found in (*by_name, by_standard, alike, currents):
            if len(found) == 1:
                return found[0]
        likely = [name for name, each in data.items() if not ancillary.is_flag(each)]
        if not settings.variable and len(likely or data) == 1:
            return next(iter(likely or data))
        stem = names.key(settings.variable)
        raise self._which_value(sorted(alike or likely, key=lambda name: stem not in names.key(name)))

    def _which_value(self, likely: list[str]) -> Exception:
        listed = ", ".join(likely[:20]) + ", ..." * (len(likely) > 20)
        return self.fault(
            f'say which variable holds the values, as in names = {{ value = "..." }}; it has {listed}'
        )

    def _assign_roles(
        self, variables: dict[str, Any], features: Features, roles: dict[str, str]
    ) -> dict[str, str]:
        observed, chosen = variables[roles["value"]], self.request.settings.names
        settled = {*roles, *chosen, "depth"}
        if {"lon", "lat"} <= roles.keys() and self.request.spherical is not False:
            settled |= {"x", "y"}
        found = {
            role: [n for n in candidates(role, variables, features, observed) if n not in roles.values()]
            for role in COORDINATES
            if role not in settled
        }
        position = names.position_roles(self.request, [*roles, *(role for role in found if found[role])])
        if position == ("x",) and self.request.dimensions is None and not ("x" in roles or found.get("x")):
            position = ("lon", "lat")
        for role in (*position, "time"):
            options = found.get(role, [])
            if len(options) == 1:
                roles[role] = options[0]
            elif options or (role in position and role not in roles):
                problem = f"{' or '.join(options[:5])} may be" if options else "found nothing to be"
                raise self.fault(
                    f'{problem} the {role} of {observed.name}; name it as in names = {{ {role} = "..." }}'
                    + names.STATION_ADVICE * (not options)
                )
        if "depth" in chosen or "depth" not in roles:
            self._assign_vertical(variables, features, roles)
        unused = {"lon", "lat", "x", "y", "element"} - set(position)
        return {role: name for role, name in roles.items() if role not in unused}

    def _assign_vertical(self, variables: dict[str, Any], features: Features, roles: dict[str, str]) -> None:
        settings = self.request.settings
        ignored = {role for role, name in settings.names.items() if not name}
        try:
            self._vertical = find_vertical(variables, features, roles, ignored, bool(settings.vertical))
        except Unclear as doubt:
            raise self.fault(str(doubt)) from None
        roles.pop("depth", None)
        found = {"depth": self._vertical.depth, "height": self._vertical.height}
        roles |= {role: name for role, name in found.items() if name}
        self.height_downward = self._vertical.downward

    def _add_conventions(self, variables: dict[str, Any], features: Features) -> None:
        """Errors, times and flags that the file's conventions attach to the values."""
        observed, chosen = variables[self._roles["value"]], self.request.settings.names
        present = {
            name: each for name, each in variables.items() if each is not observed and features.fits(each)
        }
        siblings_last = sorted(present, key=lambda name: present[name].group() is observed.group())
        near = {present[name].name.lower(): name for name in siblings_last}
        is_sst = ancillary.is_sst(observed, near)
        errors = [
            name
            for name in ancillary.linked(observed, present)
            if attribute(present[name], "standard_name").endswith(" standard_error")
        ]
        usual = ("error", "sses_standard_deviation", "analysis_error") if is_sst else ("error",)
        errors += [near[name] for name in usual if name in near]
        if errors and "error" not in chosen:
            self._roles["error"] = errors[0]
        if "sst_dtime" in near and "time" in self._roles and "time_offset" not in chosen:
            self._roles["time_offset"] = near["sst_dtime"]
        self._add_flags(variables, present)
        if (
            is_sst
            and "quality_level" in near
            and ancillary.has_ghrsst_levels(present[near["quality_level"]], observed, near)
        ):
            self.flags.pop(near.get("l2p_flags", ""), None)  # the quality level sums them up
            self.flags[near["quality_level"]] = GHRSST
            self.notes.pop("flags", None)
            self.standard_name = self.standard_name or "sea_surface_temperature"
        else:
            if near.keys() & names.GHRSST:  # its levels speak of the temperature, not of the wind or the ice
                self.flags.pop(near.get("quality_level", ""), None)
            idle = (n for n, each in present.items() if n not in self.flags and ancillary.is_flag(each))
            self.unused_flags = names.idle_flags(idle, present.keys() - self._roles.values())

    def _add_errors(self, name: str, form: str, variables: dict[str, Any]) -> None:
        """A format's own errors, unless the source spells out the file's layout and sets its own."""
        chosen, stated = self.request.settings.names, self.request.settings.error
        by_hand = (
            stated is not None
            and "error" not in chosen
            and (chosen.get("lon") or "/" in chosen.get("value", ""))
        )
        if name in variables and chosen.get("error", name) == name and not by_hand:
            self._roles["error"], self.error_is = name, form

    def _add_flags(self, variables: dict[str, Any], present: dict[str, Any]) -> None:
        """Those of the value, and of its position, depth and time."""
        settings, observed = self.request.settings, variables[self._roles["value"]]
        flags = {name: each for name, each in present.items() if name not in self._roles.values()}
        own = ancillary.flags_of(observed, flags, observed=True)
        found = own + [name for name, each in flags.items() if names.is_flag_of(each.name, "position")]
        for role, name in self._roles.items():
            found += [] if role == "value" else ancillary.flags_of(variables[name], flags, observed=False)
        attached = set(found)
        if all(map(ancillary.is_flag, _data(flags).values())):  # nothing else to describe
            found += [name for name, each in flags.items() if ancillary.is_flag(each)]
        for name in found:
            # The World Ocean Database marks whole casts as unfit for its climatologies, not as wrong.
            if not name.endswith("WODprofileflag") and (
                rule := ancillary.rule_of(flags[name], name in attached or names.looks_like_flag(name))
            ):
                self.flags[name] = rule
        unread = [
            name for name in own if name not in self.flags and not ancillary.describe(flags[name]).meanings
        ]
        if unread and not (settings.flags or settings.reject_bits):
            self.notes["flags"] = (
                f"{observed.name} has the quality flag {unread[0]}, whose values are not explained, so "
                f"all are accepted; list the good ones as in flags = {{ {unread[0]} = [...] }}"
            )

    def _add_bearing(self, variables: dict[str, Any], features: Features) -> None:
        """A radial's direction, which may be stated for the other sense than that of its values."""
        radial = self.request.settings.standard_name or self.standard_name
        if not names.is_radial(radial):
            return
        if "bearing" not in self.request.settings.names:
            fitting = {name: each for name, each in variables.items() if features.fits(each)}
            found = [n for n, each in fitting.items() if ancillary.direction_of(each)] or [
                n for n, each in fitting.items() if names.key(each.name) in names.bearing_names(radial)
            ]
            self._roles |= {"bearing": found[0]} if found else {}
        if "bearing" in self._roles and (
            direction := ancillary.direction_of(variables[self._roles["bearing"]])
        ):
            self.bearing_reversed = ("toward" in direction) != ("toward" in radial)

    def _require_fit(self, variable: Any, features: Features, observed: Any) -> None:
        if not features.fits(variable):
            raise self.fault(
                f"{variable.name}({', '.join(variable.dimensions)}) has no value for each "
                f"{observed.name}({', '.join(observed.dimensions)})"
            )

    def _require_distinct(self, variables: dict[str, Any], features: Features) -> None:
        """A profile whose depths were not found would be taken as many values at one depth."""
        settings, observed = self.request.settings, variables[self._roles["value"]]
        if "depth" in settings.names or settings.depth is not None or self.request.dimensions == 0:
            return
        placing = [name for role, name in self._roles.items() if role not in ("value", "error")]
        covered = {
            dim
            for name in (*placing, *self._vertical.terms.values())
            for dim in features.roots(variables[name])
        }
        for dim, size in zip(observed.dimensions, observed.shape, strict=True):
            if size > 1 and dim not in covered:
                depth = self._roles.get("depth")
                raise self.fault(
                    f"found no position, time or depth that varies along {dim} of {observed.name}; "
                    + (
                        f'name the heights above {depth} as in names = {{ height = "..." }}, '
                        f'or set names = {{ depth = "{depth}" }} if all are at that depth'
                        if depth
                        else 'name one as in names = { depth = "..." }, or set depth = 0 for the surface'
                    )
                )

    def _require_sample_depth(self, variables: dict[str, Any], features: Features) -> None:
        """Only a depth that nothing but its name speaks for is in doubt."""
        name = self._vertical.depth
        if not name or "depth" in self.request.settings.names or any(evidence("depth", variables[name])[:2]):
            return
        for each in variables.values() if self._slabs and not self._vertical.formula else ():
            other = Column(each.name, attribute(each, "units"))
            if is_witness(self.roles["depth"], other) and features.fits(each):
                both = (features.read(variable, self._slabs[0]) for variable in (variables[name], each))
                if words := why_floor(self.roles["depth"], other, *both):
                    raise self.fault(words)

    def _note_unused_depth(self, variables: dict[str, Any], features: Features) -> None:
        settings = self.request.settings
        if (
            self._roles.keys() & {"depth", "element"}
            or "depth" in settings.names
            or settings.depth is not None
        ):
            return
        for name, each in variables.items() if self.request.layered else ():
            sounds = names.may_be_depth(each.name, attribute(each, "units")) and not ancillary.is_flag(each)
            if sounds and name not in self._roles.values() and not is_floor(each) and features.fits(each):
                self.notes["depth"] = names.unused_depth(name)

    def _describe(self, variables: dict[str, Any]) -> None:
        self.roles = {role: ancillary.describe(variables[name]) for role, name in self._roles.items()}
        self.extras = {name: ancillary.describe(variables[path]) for name, path in self._extras.items()}
        for role, name in self._roles.items():
            if is_text(variables[name]) and role != "time":
                raise self.fault(f"{name} holds words, so it cannot be the {role}")
        if "error" in self._roles:
            if not (multiplier := ancillary.error_multiplier(variables[self._roles["error"]])):
                raise self.fault(f"the standard_error_multiplier of {self._roles['error']} is not above 0")
            self.error_multiplier = multiplier
        if self._vertical.formula:
            self.roles["depth"], self.vertical = Column(self._roles["depth"], "m"), "depth"
        elif "depth" in self._roles:
            self.vertical = vertical_of(variables[self._roles["depth"]])
        if "time" in self._roles:
            time = variables[self._roles["time"]]
            self.calendar = attribute(time, "calendar") or None
            if is_text(time):
                self.roles["time"], self.written_dates = Column(time.name, EPOCH_UNITS), True

    def read(self, piece: int) -> Rows:
        with open_dataset(self.path) as dataset:
            return self._rows(piece, all_variables(dataset))

    def _rows(self, piece: int, variables: dict[str, Any]) -> Rows:
        slab, observed = self._slabs[piece], variables[self._roles["value"]]
        features, dims = Features(variables, observed), observed.dimensions

        def place(row: int) -> str:
            steps = np.unravel_index(row, [span.stop - span.start for span in slab])
            return ", ".join(f"{d} {s.start + i}" for d, s, i in zip(dims, slab, steps, strict=True))

        roles = {role: self._values(name, variables, features, slab) for role, name in self._roles.items()}
        extras = {key: self._values(name, variables, features, slab) for key, name in self._extras.items()}
        rows = Rows(roles, extras, place)
        self._check_range(rows, observed)
        if self._vertical.formula:
            terms = {
                term: features.read(variables[name], slab) * self._metres(term, variables[name])
                for term, name in self._vertical.terms.items()
            }
            roles["depth"] = sigma.depth_below_surface(self._vertical.formula, terms)
        if "time" in roles and roles["time"].dtype == object:
            roles["time"] = self._dates(roles["time"].tolist())
        return rows

    def _values(
        self, name: str, variables: dict[str, Any], features: Features, slab: tuple[slice, ...]
    ) -> Array:
        return features.read(variables[name], slab)

    def _metres(self, term: str, variable: Any) -> float:
        units = attribute(variable, "units")
        factor = scale(units, "m") if term in sigma.LENGTHS and spelled(units) else 1.0
        if factor is None:
            raise self.fault(f'{variable.name} is in "{units}", but the formula of the levels needs a length')
        return factor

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
        low, high = ancillary.valid_range(observed)
        values = rows.roles["value"]
        outside = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
        if low < high and outside.any():
            rows.flagged = outside
            rows.notes["range"] = (
                f"values of {observed.name} outside its valid range, {low:g} to {high:g}, count as flagged, "
                f"first at {rows.place(int(outside.argmax()))}"
            )


def _data(variables: dict[str, Any]) -> dict[str, Any]:
    """Those that are numbers and no coordinates."""
    return {
        name: each
        for name, each in variables.items()
        if each.dimensions not in ((), (each.name,))
        and not is_text(each)
        and not any(any(evidence(role, each)) for role in COORDINATES)
    }
