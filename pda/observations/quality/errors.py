"""The errors that a source's settings give: by depth, from a map, and no smaller than a floor."""

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.observations.readers.base import Request
from pda.observations.records import reject
from pda.observations.sources import ErrorProfile, Surface
from pda.observations.table import Fate

_RUN = 1 << 18


def complete_errors(records: Array, request: Request, units: str) -> None:
    """Fill in the errors that the files left open. A superobservation gets its floor when it is made."""
    settings, errors = request.settings, records["error"]
    if isinstance(settings.error, ErrorProfile):
        if np.isfinite(records["index"]).any():
            raise InputError(
                f"{settings.label} gives levels or elements, not depths, so its error cannot be a profile; "
                "give one number, or a column of errors"
            )
        profile = np.interp(np.nan_to_num(records["depth"]), settings.error.depths, settings.error.values)
        np.copyto(errors, profile, where=np.isnan(errors))
    elif isinstance(settings.error, Surface):
        for start in range(0, records.size, _RUN):
            _from_map(records[start : start + _RUN], settings.error, request, units)
    if settings.error_floor and not settings.superob:
        np.maximum(errors, settings.error_floor, out=errors)


def _from_map(records: Array, surface: Surface, request: Request, units: str) -> None:
    from pda.observations.surfaces import apply_surface

    open_ = np.isnan(records["error"])
    probes = records[open_]
    probes["value"] = 0.0
    apply_surface(probes, surface, 1, request, units)
    records["error"][open_] = probes["value"]
    if (bad := probes[(probes["value"] <= 0) & (probes["status"] == Fate.USED)]).size:
        raise InputError(
            f"{surface.file}: {surface.variable} is {bad['value'][0]:g} at {bad['position'][0, 0]:g}, "
            f"{bad['position'][0, 1]:g}, but an error must be above 0; correct it, or mark it as missing"
        )
    reject(records, np.isnan(records["error"]), Fate.MISSING)
