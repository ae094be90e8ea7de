"""pda: MPI-parallel ensemble data assimilation. The names offered here are the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from pda.errors import InputError, PdaWarning, RunError
from pda.filters import METHODS
from pda.parallel.failure import abort_on_uncaught_errors
from pda.version import VERSION as __version__

_HOMES = {
    "analyze": "pda.api.analysis",
    "Observations": "pda.observations.given",
    "eof": "pda.api.eofs",
    "EOFs": "pda.api.eofs",
    "read_observations": "pda.api.observations",
    "ObservationTable": "pda.api.observations",
    "constrained_sample": "pda.bases.constrained",
    "random_fields": "pda.bases.random_fields",
    "Geometry": "pda.api.geometry",
    "run": "pda.api.commands",
    "analyze_files": "pda.api.commands",
    "eof_files": "pda.api.commands",
    "check": "pda.api.commands",
    "report": "pda.jobs.report",
    "Stopped": "pda.parallel.stopping",
    "Model": "pda.coupling.python.model",
    "Span": "pda.coupling.python.model",
    "Subdomain": "pda.parallel.subdomain",
    "Variable": "pda.grids.space",
    "Layered": "pda.grids.vertical",
    "Stretched": "pda.grids.vertical",
    "Grid": "pda.grids.grid",
    "RectilinearGrid": "pda.grids.rectilinear",
    "CurvilinearGrid": "pda.grids.curvilinear",
    "UnstructuredGrid": "pda.grids.unstructured",
} | {target.split(":")[1]: target.split(":")[0] for target in METHODS.values()}

__all__ = ["InputError", "PdaWarning", "RunError", "__version__"]
__all__ += list(_HOMES)

if TYPE_CHECKING:
    from pda.api.analysis import analyze as analyze
    from pda.coupling.python.model import Model as Model
    from pda.coupling.python.model import Span as Span
    from pda.grids.curvilinear import CurvilinearGrid as CurvilinearGrid
    from pda.grids.grid import Grid as Grid
    from pda.grids.rectilinear import RectilinearGrid as RectilinearGrid
    from pda.grids.space import Variable as Variable
    from pda.grids.unstructured import UnstructuredGrid as UnstructuredGrid
    from pda.grids.vertical import Layered as Layered
    from pda.grids.vertical import Stretched as Stretched
    from pda.observations.given import Observations as Observations
    from pda.parallel.subdomain import Subdomain as Subdomain


def __getattr__(name: str) -> Any:
    """Import on first use, so that `pda --help` need not wait for numpy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'pda' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)


abort_on_uncaught_errors()
