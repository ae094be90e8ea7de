"""Works out `[ensemble]` for some files: by their convention, or else from what they hold."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from pda.errors import InputError, PdaWarning, warn
from pda.jobs.drafting.inventory import SALINITY, TEMPERATURE, Inventory, kind_of, ocean_fields, paths_of
from pda.jobs.drafting.patterns import one_or_list, patterns
from pda.jobs.drafting.toml_text import comment, setting, switched_off
from pda.members.catalog import Catalog, is_numeric
from pda.members.conventions.recognition import describe
from pda.members.files import MemberFiles
from pda.members.horizontal.marks import LAT, LON, X, Y, component, evidence
from pda.members.settings import MemberSettings
from pda.parallel.comm import Comm

_MASKS = {"u": r"umask|wet_u|maskw", "v": r"vmask|wet_v|masks", "": r"tmask|wet|maskc?|ocean_mask"}
_LAND_SHARE = 0.02
"""So many exact zeros in a field without land are taken for land."""


class EnsembleDraft:
    """The section's keys, each with a remark, and the members as those keys make them."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory, self._keys, self._remarks = inventory, dict[str, Any](), dict[str, str]()
        if name := inventory.convention:
            self._set(
                "convention", name, f"What is particular to {describe(name).title}; docs/{name}.md lists it."
            )
        found = "The file that you gave, and those that are named and made like it. Are they the members?"
        names = [name for sets in inventory.series for name in patterns(paths_of(sets))]
        self._set("files", one_or_list(names), found if inventory.completed else "The members.")
        if inventory.grids:
            self._set("grid", one_or_list(patterns(paths_of(inventory.grids))), "Positions, depths and land.")
        if name is None:
            self._from_contents()
        with warnings.catch_warnings(action="ignore", category=PdaWarning):
            self.files = self._open()
            self._find_zero_land()
        self.files = self._open()

    def _set(self, key: str, value: Any, remark: str) -> None:
        self._keys[key], self._remarks[key] = value, remark

    def _open(self) -> MemberFiles:
        return MemberFiles(MemberSettings(**self._keys), Comm())

    def _from_contents(self) -> None:
        firsts = [sets[0] for sets in self._inventory.series]
        catalog = Catalog(firsts[0].path, firsts[0], list(self._inventory.grids), MemberSettings())
        names = [name for each in firsts for name in ocean_fields(each)] or list(_fields(catalog))
        if not names:
            raise InputError(f"--from: {firsts[0].path} holds no field; name a model's restart first")
        self._set("variables", names, "What is analyzed. Everything else in the files stays as it is.")
        fields = [each.variables[name] for each in firsts for name in names if name in each.variables]
        records = {
            dim: size
            for each in fields
            for dim, size in zip(each.dimensions, each.shape, strict=True)
            if size > 1 and catalog.is_record(dim, each.group())
        }
        if records and len(self._inventory.series[0]) == 1:
            self._set(
                "member_dim", max(records, key=records.__getitem__), "Its records are taken as members."
            )
            del records[self._keys["member_dim"]]
        if records:
            self._set("select", dict.fromkeys(records, -1), "The record to analyze; -1 is the last.")
        if masks := {each.name: mask for each in fields if (mask := _mask(catalog, each))}:
            self._set("mask", masks, "Zero on land.")

    def _find_zero_land(self) -> None:
        space, state = self.files.space, self.files.read(count=1)[0]
        bare = [name for name, field in self.files.fields.items() if field.wet_points == field.variable.size]
        shares = {
            name: np.mean(state[space.span(name)] == 0) for name in bare if not self.files.fields[name].rules
        }
        if names := [name for name, share in shares.items() if _LAND_SHARE < share < 1]:
            self._set("land", dict.fromkeys(names, 0), "These have many zeros and no mask. A mask is safer.")

    def lines(self) -> list[str]:
        lines = ["[ensemble]"]
        for key, value in self._keys.items():
            lines += setting(key, value, self._remarks[key])
        variables = self.files.space.variables
        if name := self._inventory.convention:
            about = describe(name)
            if about.grid and not self._inventory.grids:
                lines += comment(f"Name here {about.grid}.") + switched_off(setting("grid", "FILE"))
            lines += switched_off(setting("variables", list(variables), "What the convention analyzes."))
            lines += self._kinds(about.kinds)
        elif any(not each.standard_name for each in variables.values()):
            lines += self._kinds(
                "The files do not say. Or write conservative and absolute, as TEOS-10 has them."
            )
        if self.files.count == 1:
            warn("the files hold one member; `pda analyze` needs more, and `pda run` can make them")
            lines += comment("There is one member. Name more in files; or for `pda run`, perturb this one:")
            first = next(iter(variables))
            for key, value in {"members": 20, "start": "smooth", "spread": {first: 0.5}}.items():
                lines += switched_off(setting(key, value))
        return lines

    def _kinds(self, remark: str) -> list[str]:
        """The choice is the user's, so it is left open, and pda goes on asking where it matters."""
        usual = {TEMPERATURE: "sea_water_potential_temperature", SALINITY: "sea_water_practical_salinity"}
        variables = self.files.space.variables.items()
        kinds = {name: usual.get(kind_of(name, each.standard_name) or "") for name, each in variables}
        kinds = {name: kind for name, kind in kinds.items() if kind}
        return switched_off(setting("standard_names", kinds, remark)) if kinds and remark else []


def _fields(catalog: Catalog) -> Iterator[str]:
    """In a file with no known quantity: the real numbers on the most points that are not coordinates."""
    fields = [
        each
        for name, each in catalog.member.variables.items()
        if is_numeric(each)
        and each.dtype.kind == "f"
        and name not in each.dimensions
        and not any(evidence(kind, each) for kind in (LON, LAT, X, Y))
        and not re.search(r"(?i)mask|bnds|bounds", name)
    ]
    largest = max((each.size for each in fields), default=0)
    return (each.name for each in fields if each.size > largest / 2)


def _mask(catalog: Catalog, field: Any) -> str | None:
    form = _MASKS[component(field, catalog.settings)]
    fitting = (each for each in catalog.variables() if each.shape[-2:] == field.shape[-2:])
    return next((each.name for each in fitting if re.fullmatch(form, each.name.lower())), None)
