"""How many slabs it takes to keep an analysis of files within `[ensemble] memory`."""

from typing import TYPE_CHECKING

from pda.config.reading import Config
from pda.errors import InputError
from pda.jobs.memory import Demand
from pda.members.files import MemberFiles

if TYPE_CHECKING:
    from pda.jobs.analysis_inputs import AnalysisInputs

_WORK_BYTES = 64
"""For each value of a slab, besides the members: means, variances and scores in float64."""


def _bytes_of(files: MemberFiles, copies: int) -> int:
    return int(files.comm.max(files.space.size)) * (copies * files.space.dtype.itemsize + _WORK_BYTES)


def bytes_needed(inputs: "AnalysisInputs") -> int:
    """What the rank with the largest share would need to hold all of it at once. Collective."""
    return _bytes_of(inputs.members, inputs.copies)


def slabs_within(config: Config, files: MemberFiles, copies: int) -> int:
    """For so many states. A slab is never less than a column. Collective."""
    columns = files.comm.max(max(block.columns.size for block in files.space.blocks))
    return min(-(-_bytes_of(files, copies) // config.ensemble.memory), int(columns))


def slabs_to_fit(inputs: "AnalysisInputs") -> int:
    return slabs_within(inputs.config, inputs.members, inputs.copies)


def slab_count(inputs: "AnalysisInputs") -> int:
    """The slabs of the analysis. A filter that cannot work by slabs has one, unless the user set a limit."""
    config, count = inputs.config, slabs_to_fit(inputs)
    method = config.need("filter")
    if count == 1 or inputs.streams:
        return count
    if "memory" in config.ensemble.model_fields_set:
        raise InputError(
            f"{config.name}: {method.method} with these settings cannot work slab by slab, and needs about "
            f"{bytes_needed(inputs) / 1e6:,.1f} MB a rank; raise [ensemble] memory or use more ranks"
        )
    return 1


def analysis_demand(inputs: "AnalysisInputs", records: int) -> Demand:
    """Collective."""
    held = bytes_needed(inputs) / slab_count(inputs)
    return Demand(inputs.members.count, held, 0.0, records, inputs.config.need("filter").abilities().combines)
