"""From a `[model]` section to the forecaster that it describes."""

from collections.abc import Mapping
from typing import Any

from pda.coupling.context import JobContext
from pda.coupling.forecaster import Forecaster
from pda.coupling.settings import CommandSettings, MemorySettings
from pda.errors import InputError
from pda.parallel.model_ranks import other_ranks, standing

_ROUTES = ("name", "command", "in_memory")


def connect(keys: Mapping[str, Any], job: JobContext) -> Forecaster:
    """Collective."""
    keys = {key: value for key, value in keys.items() if key != "in_memory" or value is not False}
    routes = [key for key in _ROUTES if key in keys]
    if len(routes) != 1:
        raise InputError(
            f"{job.where} needs one of name (a Python model), command (any program) and in_memory = true, "
            f"but has {' and '.join(routes or keys) or 'none'}"
        )
    if routes == ["in_memory"]:
        from pda.coupling.memory.in_memory import InMemory

        return InMemory(MemorySettings.parse(keys, job.where), job)
    if standing.expected and other_ranks(job.comm.mpi):
        raise InputError(f"{job.where} needs in_memory = true, since a program was launched beside pda")
    if routes == ["name"]:
        from pda.coupling.python.loading import python_model

        return python_model(keys, job)
    from pda.coupling.program.executable import Executable

    return Executable(CommandSettings.parse(keys, job.where), job)
