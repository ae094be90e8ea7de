"""Turns a reader's rows into records in the state's units, each with its fate so far."""

import re

import numpy as np

from pda.arrays import Array
from pda.errors import suggest
from pda.observations.quality.flags import Meaning, among, plain
from pda.observations.readers import names
from pda.observations.readers.base import Column, Reader, Rows
from pda.observations.table import Fate
from pda.observations.units import Conversion, conversion, depth_from_pressure, scale, spelled, understood

_OTHER_SIDE = re.compile(r"(?i:west|south|(^|[°º_ ]|deg\.?|degree)w|[°º_ ]s)$|(^|[a-z.])[WS]$")
"""Units of an angle that grows to the west or the south."""
_SIGNED = re.compile(r"(?i)east|north|neg|minus|(?<![a-z])[en](?![a-z])|(?<![a-z])- ?[ws]")
"""Units that only explain the usual signs, as `negative west` and `E or W` do."""
HELD = np.dtype(
    [
        ("id", "<i8"),
        ("position", "<f8", (2,)),
        ("depth", "<f8"),
        ("time", "<f8"),
        ("value", "<f8"),
        ("error", "<f8"),
        ("index", "<f8"),  # the element or level of the state, counted from 1, where the file gives one
        ("bearing", "<f8"),  # where a radial's positive values point, in degrees clockwise from true north
        ("cycle", "<i4"),
        ("status", "i1"),
    ],
    align=True,
)
"""An observation between its file and its cycle."""

_POWERS = {"deviation": 1, "variance": 2, "weight": -2}
_ABOVE_SURFACE = -5.0
"""Metres. Pressure sensors drift by less; a depth below this has the wrong sign."""


def reject(records: Array, which: Array, fate: Fate) -> None:
    """Give a fate to those of some records that have none yet, so that the first reason stands."""
    records["status"][which & (records["status"] == Fate.USED)] = fate


def value_units(reader: Reader) -> str:
    return reader.request.settings.units or reader.roles["value"].units


def vertical(reader: Reader) -> str | None:
    """What the file's vertical coordinate is, if it has one."""
    if "depth" not in reader.roles:
        return None
    by_units = "pressure" if scale(reader.roles["depth"].units, "dbar") else None
    if "height" in reader.roles and reader.request.settings.vertical == "height":  # it speaks of that role
        return by_units or reader.vertical or "depth"
    return reader.request.settings.vertical or by_units or reader.vertical or "depth"


def make_records(reader: Reader, rows: Rows) -> Array:
    """Everything but the id, the time and the cycle."""
    for values in rows.roles.values():
        values[np.abs(values) >= 1e19] = np.nan
    for number in reader.request.settings.missing or ():
        for _, values in reader.measurements(rows) if isinstance(number, float) else ():
            values[np.isclose(values, number, rtol=1e-7, atol=0)] = np.nan
    records = np.zeros(rows.roles["value"].size, HELD)
    if rows.flagged is not None:
        reject(records, rows.flagged, Fate.FLAGGED)
    _set_values(records, reader, rows)
    _set_positions(records, reader, rows)
    reject(records, _fails_flags(reader, rows), Fate.FLAGGED)
    _set_depths(records, reader, rows)
    _set_errors(records, reader, rows)
    _set_bearings(records, reader, rows)
    return records


def _set_bearings(records: Array, reader: Reader, rows: Rows) -> None:
    records["bearing"] = np.nan
    if "bearing" in rows.roles:
        factor = 180 / np.pi if reader.roles["bearing"].units.lower().startswith("rad") else 1.0
        records["bearing"] = (rows.roles["bearing"] * factor + 180 * reader.bearing_reversed) % 360
        reject(records, np.isnan(records["bearing"]), Fate.MISSING)


def _conversion(reader: Reader, column: Column, own: str) -> Conversion:
    target = reader.target_units or value_units(reader)
    salinity = names.is_salinity(reader.request, reader.roles["value"].name, reader.standard_name)
    if (found := conversion(own, target, salinity)) is None:
        if not understood(own) and column.name == reader.roles["value"].name:
            raise reader.fault(
                f'{column.name} is in "{own}", which pda does not understand; '
                f'say what that means, as in units = "{target}"'
            )
        raise reader.fault(
            f'{column.name} is in "{own}", which cannot be converted to the "{target}" of '
            f"{reader.request.settings.variable or 'the values'}; check variable and names, "
            f'or state what the file means, as in units = "{target}"'
        )
    return found


def _difference(reader: Reader, column: Column, values: Array) -> Array:
    """An error or a correction in the state's units. Unless it has its own, it is in those of the values."""
    own = spelled(column.units) and column.units != reader.roles["value"].units
    return values * _conversion(reader, column, column.units if own else value_units(reader)).factor


def _set_values(records: Array, reader: Reader, rows: Rows) -> None:
    settings = reader.request.settings
    change = _conversion(reader, reader.roles["value"], value_units(reader))
    values = rows.roles["value"] * change.factor + change.offset
    for sign, terms in ((-1, settings.subtract), (1, settings.add)):
        for term in terms:
            if isinstance(term, float):
                values += sign * term
            elif isinstance(term, str):
                if rows.extras[term].dtype == object:
                    raise reader.fault(f"{term} is to be added or subtracted, but holds words")
                values += sign * _difference(reader, reader.extras[term], rows.extras[term])
    records["value"] = values
    reject(records, ~np.isfinite(values), Fate.MISSING)


def _set_positions(records: Array, reader: Reader, rows: Rows) -> None:
    records["index"] = rows.roles.get("element", np.nan)
    if "element" in rows.roles:
        reject(records, np.isnan(records["index"]), Fate.MISSING)
    axes = [role for role in ("lon", "lat", "x", "y") if role in rows.roles]
    positions, settings = records["position"], reader.request.settings
    for axis, role in enumerate(axes):
        factor = _position_factor(reader, role)
        positions[:, axis] = rows.roles[role] * factor
        if factor < 0 and (negative := np.flatnonzero(rows.roles[role] < 0)).size:
            column, first = reader.roles[role], negative[0]
            rows.notes[f"side of {role}"] = (
                f'{column.name} is in "{column.units}", so {rows.roles[role][first]:g} at '
                f"{rows.place(first)} was taken as {positions[first, axis]:g} {'N' if axis else 'E'}; "
                "if the sign alone gives the side, state the units as plain degrees"
            )
    if not axes:
        positions[:] = np.nan
    if settings.lon is not None:
        positions[np.isnan(positions).all(axis=1)] = settings.lon, settings.lat
    for axis in range(len(axes)):
        reject(records, np.isnan(positions[:, axis]), Fate.MISSING)


def _position_factor(reader: Reader, role: str) -> float:
    column, request = reader.roles[role], reader.request
    units = spelled(column.units)
    if role in ("lon", "lat") or request.spherical:
        if scale(units, "m") and units != "1":
            raise reader.fault(f"{column.name} is in {units}, but longitudes and latitudes are needed")
        if units.lower().startswith("rad"):
            return 180 / np.pi
        return -1.0 if _OTHER_SIDE.search(units) and not _SIGNED.search(units) else 1.0
    own, wanted = scale(units, "m"), scale(request.length_units, "m")
    return own / wanted if own and wanted else 1.0


def _set_depths(records: Array, reader: Reader, rows: Rows) -> None:
    kind, default = vertical(reader), reader.request.settings.depth
    depths = rows.roles.get("depth", np.full(records.size, np.nan))
    if kind == "level":
        records["index"], records["depth"] = depths, np.nan
        reject(records, np.isnan(depths), Fate.MISSING)
        return
    if kind is not None:
        depths = _metres(reader, kind, depths, records["position"][:, 1])
        _require_below_surface(records, reader, rows, depths)
        if default is None and reader.request.layered:
            reject(records, np.isnan(depths), Fate.MISSING)
    records["depth"] = depths if default is None else np.where(np.isnan(depths), default, depths)
    if "height" in rows.roles:
        _raise_by_heights(records, reader, rows)


def _raise_by_heights(records: Array, reader: Reader, rows: Rows) -> None:
    """A profiler's bins lie above or below its own depth. Those beyond the surface hold only echoes."""
    column = reader.roles["height"]
    if "depth" not in reader.roles and reader.request.settings.depth is None:
        raise reader.fault(
            f"{column.name} does not count from the surface, and the depth that it counts from is unknown; "
            'set depth, or name it as in names = { depth = "..." }'
        )
    factor = scale(column.units, "m") if spelled(column.units) else 1.0
    if factor is None:
        raise reader.fault(f'{column.name} is in "{column.units}", which is not a length')
    records["depth"] += rows.roles["height"] * (factor if reader.height_downward else -factor)
    reject(records, np.isnan(records["depth"]), Fate.MISSING)
    reject(records, records["depth"] < 0, Fate.OUTSIDE)


def _metres(reader: Reader, kind: str, numbers: Array, latitudes: Array) -> Array:
    column = reader.roles["depth"]
    target = "dbar" if kind == "pressure" else "m"
    factor = scale(column.units, target) if spelled(column.units) else 1.0
    if factor is None and not reader.request.settings.vertical:
        raise reader.fault(
            f'{column.name} is in "{column.units}", which is neither a length nor a pressure; '
            'say what it is with vertical, or ignore it with names = { depth = "" }'
        )
    numbers = numbers * (factor or 1.0)
    if kind != "pressure":
        return 0.0 - numbers if kind == "height" else numbers
    station = reader.request.settings.lat is not None
    known = np.isfinite(latitudes) & ("lat" in reader.roles or station or bool(reader.request.spherical))
    return depth_from_pressure(numbers, np.where(known, latitudes, 45.0))


def _require_below_surface(records: Array, reader: Reader, rows: Rows, depths: Array) -> None:
    """With the wrong sign, a whole profile would be taken for the surface."""
    if reader.request.settings.vertical or vertical(reader) == "pressure":
        return
    above = np.flatnonzero((depths < _ABOVE_SURFACE) & (records["status"] == Fate.USED))
    if above.size:
        other = "depth" if vertical(reader) == "height" else "height"
        raise reader.fault(
            f"{reader.roles['depth'].name} {rows.roles['depth'][above[0]]:g} is above the surface; "
            f'set vertical = "{other}" if it counts the other way, or "{vertical(reader)}" if it is meant so',
            rows.place(above[0]),
        )


def _set_errors(records: Array, reader: Reader, rows: Rows) -> None:
    """Those that a profile or a map is to give stay NaN."""
    default = reader.request.settings.error
    records["error"] = default if isinstance(default, float) else np.nan
    if "error" not in rows.roles:
        return
    stated, form = rows.roles["error"], reader.request.settings.error_is or reader.error_is
    if form == "weight":
        reject(records, stated == 0, Fate.FLAGGED)
    bad = np.flatnonzero((stated <= 0) & (records["status"] == Fate.USED))
    if bad.size:
        raise reader.fault(
            f"{reader.roles['error'].name} is {stated[bad[0]]:g}, but an error must be above 0; "
            'correct it, or ignore the file\'s errors with names = { error = "" }',
            rows.place(bad[0]),
        )
    errors = _deviations(reader, stated, _POWERS[form]) / reader.error_multiplier
    np.copyto(records["error"], errors, where=~np.isnan(errors))
    if reader.request.dimensions is not None and default is None:
        reject(records, np.isnan(records["error"]), Fate.MISSING)


def _deviations(reader: Reader, stated: Array, power: int) -> Array:
    """In the state's units, from errors to a power. Their units may be those of the power, or not."""
    column, own = reader.roles["error"], spelled(value_units(reader) or reader.target_units)
    powers = {each: scale(column.units, f"({own})^{each}") for each in (2, -2) if own}
    if power == 1:
        by_units = [
            form for form, each in _POWERS.items() if powers.get(each) and not scale(column.units, own)
        ]
        by_name = [form for form in ("variance", "weight") if form in column.name.lower()]
        if (seems := by_units or by_name) and not reader.request.settings.error_is:
            raise reader.fault(
                f'{column.name} seems to hold no standard deviations; set error_is = "{seems[0]}", '
                'or "deviation" if it does'
            )
        return _difference(reader, column, stated)
    if factor := powers.get(power):
        stated, column = stated * factor, Column(column.name)
    elif reader.error_is != "deviation":  # the format says what they are, however it spells their units
        column = Column(column.name)
    return _difference(reader, column, np.where(stated > 0, stated, np.nan) ** (1 / power))


def _fails_flags(reader: Reader, rows: Rows) -> Array:
    settings = reader.request.settings
    fails = np.zeros(rows.roles["value"].size, bool)
    for name, rule in reader.flags.items():
        fails |= rule.fails(rows.extras[name])
    for name, accepted in settings.flags.items():
        fails |= ~_accepted(reader, reader.extras[name], rows.extras[name], accepted)
    for name, bits in settings.reject_bits.items():
        flags = rows.extras[name]
        if flags.dtype == object:
            raise reader.fault(f"reject_bits needs whole numbers, but {name} holds words")
        mask = sum(1 << bit for bit in set(bits))
        fails |= ~np.isfinite(flags) | (Meaning(mask=mask).holds(flags) if mask else False)
    return fails


def _accepted(reader: Reader, column: Column, flags: Array, accepted: list[float | str]) -> Array:
    passes = np.zeros(flags.size, bool)
    for item in map(plain, accepted):
        if item in column.meanings:
            passes |= column.meanings[str(item)].holds(flags)
        elif item == "any":
            passes[:] = True
        elif column.meanings and isinstance(item, str) and len(item) > (flags.dtype == object):
            raise reader.fault(
                f'flags: {column.name} has no meaning "{item}"; {suggest(item, column.meanings)}'
            )
        else:
            passes |= among(flags, [item])
    return passes
