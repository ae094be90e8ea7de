"""The errors that a source's settings give: by depth, from a map, and no smaller than a floor."""

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.observations.readers.base import Request
from pda.observations.records import reject
from pda.observations.sources import ErrorProfile, Surface
from pda.observations.table import Fate
from pda.parallel.comm import Comm


def complete_errors(records: Array, request: Request, units: str, comm: Comm) -> None:
    """Fill in the errors that the files left open. A superobservation gets its floor later. Collective."""
    settings, errors = request.settings, records["error"]
    if isinstance(settings.error, ErrorProfile):
        if comm.any(np.isfinite(records["index"]).any()):
            raise InputError(
                f"{settings.label} gives levels or elements, not depths, so its error cannot be a profile; "
                "give one number, or a column of errors"
            )
        profile = np.interp(np.nan_to_num(records["depth"]), settings.error.depths, settings.error.values)
        np.copyto(errors, profile, where=np.isnan(errors))
    elif isinstance(settings.error, Surface):
        _from_map(records, settings.error, request, units, comm)
    if settings.error_floor and not settings.superob:
        np.maximum(errors, settings.error_floor, out=errors)


def _from_map(records: Array, surface: Surface, request: Request, units: str, comm: Comm) -> None:
    from pda.observations.surfaces import surface_at

    for run, errors in surface_at(records, surface, request, units, comm):
        open_ = np.isnan(run["error"])
        with comm.together():
            for bad in np.flatnonzero(open_ & (errors <= 0) & (run["status"] == Fate.USED))[:1]:
                x, y = run["position"][bad]
                raise InputError(
                    f"{surface.file}: {surface.variable} is {errors[bad]:g} at {x:g}, {y:g}, but an error "
                    "must be above 0; correct it, or mark it as missing"
                )
        run["error"][open_] = errors[open_]
        reject(run, np.isnan(run["error"]), Fate.MISSING)
