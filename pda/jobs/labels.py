"""What `[ensemble]` says that the variables hold, for a model that describes its own state."""

from dataclasses import replace

from pda.grids.space import Space, Variable
from pda.members.settings import MemberSettings

LABELS = {"standard_names", "units", "vectors"}
"""The keys of `[ensemble]` that need no files."""


def labeled(space: Space, settings: MemberSettings) -> Space:
    """The same state, whose variables have the standard names, units and pairs of the settings."""
    for key in ("standard_names", "units") if not settings.files else ():
        for name in settings.by_variable(key, space.variables):
            space.variable(name, f"[ensemble] {key}")
    for pair in settings.vectors if not (settings.files or settings.is_default("vectors")) else ():
        if not space.variables.keys() & pair:
            space.variable(pair[0], "[ensemble] vectors")

    def label(variable: Variable) -> Variable:
        given = settings.of("standard_names", variable.name)
        vector = settings.vector_of(variable.name) or variable.vector
        units = settings.of("units", variable.name) or variable.units
        return replace(variable, standard_name=given or variable.standard_name, units=units, vector=vector)

    blocks = [replace(block, variables=tuple(map(label, block.variables))) for block in space.blocks]
    return Space(space.comm, blocks, space.dtype, space.carried)
