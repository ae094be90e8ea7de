"""Gives a Python model what its members' files say of the state, where it says less itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pda.coupling.python.model import Model
from pda.errors import warn, warn_of_mistake
from pda.grids.space import Space, Variable
from pda.grids.vertical import Layered, Stretched
from pda.members.files import MemberFiles
from pda.observations.units import Conversion, conversion
from pda.parallel.comm import Comm


def described_by_files(model: Model, files: MemberFiles) -> list[Variable]:
    """The model's variables. It has a layout of its own, so land and depths by column are read whole."""
    whole = cache(lambda: files.space if files.comm.size == 1 else MemberFiles(files.settings, Comm()).space)
    variables, who = [], type(model).__name__
    for own in model.variables:
        own, field = _with_meaning(own, files, who), files.fields[own.name]
        if (own.levels, own.size) == (field.variable.levels, field.variable.size):
            if own.wet is None and field.wet_points < own.size:
                wet = whole().wet_at(own.name, slice(None))
                own = replace(own, wet=wet.reshape(own.levels, *own.grid.shape))
            if not (own.level_dim or own.level_sizes):
                own = replace(own, level_sizes=field.variable.level_sizes)
            own = own if own.vertical else _with_depths(own, files, whole, who)
        variables.append(own)
    return variables


def _with_meaning(own: Variable, files: MemberFiles, who: str) -> Variable:
    """Values pass from the files to the model as they are, so the two should agree on what they are."""
    stored = files.space.variables[own.name]
    differ = {
        ("units", "units"): conversion(own.units, stored.units) != Conversion(),
        ("standard_name", "standard_names"): len({own.standard_name, stored.standard_name} - {""}) > 1,
    }
    for (key, setting), differs in differ.items():
        if differs and not files.settings.of(setting, own.name):
            warn_of_mistake(
                f'{who} has {own.name} as "{getattr(own, key)}", but {files.paths[0]} as '
                f'"{getattr(stored, key)}". The model\'s word is taken, and no member is converted; '
                f"say which is right in [ensemble] {setting}"
            )
    return replace(
        own,
        units=own.units or stored.units,
        long_name=own.long_name or stored.long_name,
        standard_name=own.standard_name or stored.standard_name,
        vector=own.vector or stored.vector,
    )


def _with_depths(own: Variable, files: MemberFiles, whole: Callable[[], Space], who: str) -> Variable:
    stored = files.space.variables[own.name]
    moves = stored.driver in files.space.variables
    if not (moves or (own.depths is None and files.fields[own.name].depths and own.levels > 1)):
        return own
    if stored.driver and not moves:
        warn(f"{who} has no {stored.driver}, so the levels of {own.name} stay as they are")
    if moves and isinstance(stored.vertical, Layered):
        return replace(own, vertical=stored.vertical)
    if not moves and stored.depths is not None:
        return replace(own, depths=stored.depths)
    vertical = whole().variables[own.name].vertical
    if moves or (vertical and not vertical.driver):
        return replace(own, vertical=vertical)
    return replace(own, vertical=Stretched(whole().depths_of(own.name), columns=np.arange(own.grid.size)))
