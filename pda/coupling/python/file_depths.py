"""Gives a Python model the depths that its members' files describe, where it says less itself."""

from dataclasses import replace

import numpy as np

from pda.coupling.python.model import Model
from pda.errors import warn
from pda.grids.space import Space, Variable
from pda.grids.vertical import Layered, Stretched
from pda.members.files import MemberFiles
from pda.parallel.comm import Comm


def with_depths_of_files(model: Model, files: MemberFiles) -> list[Variable]:
    """The model's variables. Its layout is not that of the files, so depths by column are read whole."""
    variables, whole = list(model.variables), None
    for index, own in enumerate(variables):
        stored = files.space.variables[own.name]
        moves = stored.driver in files.space.variables
        if own.vertical or own.levels != stored.levels or own.size != stored.size:
            continue
        if not (moves or (own.depths is None and files.fields[own.name].depths and own.levels > 1)):
            continue
        if stored.driver and not moves:
            warn(
                f"{type(model).__name__} has no {stored.driver}, so the levels of {own.name} stay as they are"
            )
        if moves and isinstance(stored.vertical, Layered):
            variables[index] = replace(own, vertical=stored.vertical)
        elif not moves and stored.depths is not None:
            variables[index] = replace(own, depths=stored.depths)
        else:
            whole = whole or MemberFiles(files.settings, Comm()).space
            variables[index] = _by_column(own, whole, moves)
    return variables


def _by_column(own: Variable, whole: Space, moves: bool) -> Variable:
    vertical = whole.variables[own.name].vertical
    if moves or (vertical and not vertical.driver):
        return replace(own, vertical=vertical)
    return replace(own, vertical=Stretched(whole.depths_of(own.name), columns=np.arange(own.grid.size)))
