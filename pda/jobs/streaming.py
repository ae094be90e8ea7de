"""How many slabs it takes to keep an analysis of files within `[ensemble] memory`."""

from pda.config.reading import Config
from pda.errors import InputError
from pda.jobs.memory import Demand
from pda.members.files import MemberFiles

_WORK_BYTES = 64
"""For each value of a slab, besides the members: means, variances and scores in float64."""


def bytes_needed(config: Config, files: MemberFiles) -> int:
    """What the rank with the largest share would need to hold all of it at once. Collective."""
    copies = files.count * (2 if config.output.increments else 1)
    return int(files.comm.max(files.space.size)) * (copies * files.space.dtype.itemsize + _WORK_BYTES)


def slabs_to_fit(config: Config, files: MemberFiles) -> int:
    """A slab is never less than a column. Collective."""
    columns = files.comm.max(max(block.columns.size for block in files.space.blocks))
    return min(-(-bytes_needed(config, files) // config.ensemble.memory), int(columns))


def slab_count(config: Config, files: MemberFiles) -> int:
    """The slabs of the analysis. A filter that cannot work by slabs has one, unless the user set a limit."""
    method, count = config.need("filter"), slabs_to_fit(config, files)
    if count == 1 or method.abilities().streams:
        return count
    if "memory" in config.ensemble.model_fields_set:
        raise InputError(
            f"{config.name}: {method.method} with these settings cannot work slab by slab, and needs about "
            f"{bytes_needed(config, files) / 1e6:,.1f} MB a rank; raise [ensemble] memory or use more ranks"
        )
    return 1


def analysis_demand(config: Config, files: MemberFiles, records: int) -> Demand:
    """Collective."""
    held = bytes_needed(config, files) / slab_count(config, files)
    return Demand(files.count, held, 0.0, records, config.need("filter").abilities().combines)
