"""States in files that are not the members: a background, and the snapshots of `[basis] files`."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pda.arrays import Array
from pda.bases.settings import BasisSettings
from pda.coupling.forecaster import Forecaster
from pda.errors import InputError
from pda.files.paths import matching_files
from pda.grids.space import Space
from pda.parallel.routing import Routing
from pda.settings import as_list

if TYPE_CHECKING:
    from pda.config.sections import EnsembleSettings
    from pda.members.files import MemberFiles
    from pda.parallel.comm import Comm


def background_paths(settings: "EnsembleSettings") -> list[Path]:
    """The files of the background, if there is one. Not collective."""
    paths = []
    for pattern in as_list(settings.background or []):
        if not (found := matching_files(pattern, ".data")):
            raise InputError(f"[ensemble] background: no file matches {pattern}")
        paths += found
    return paths


def read_background(settings: "EnsembleSettings", forecaster: Forecaster) -> Array:
    """(size,). Collective."""
    paths = forecaster.space.comm.on_first(background_paths, settings)
    return forecaster.read(paths[0] if len(paths) == 1 else paths)


def snapshot_files(
    settings: "EnsembleSettings", basis: BasisSettings, comm: "Comm", variables: list[str] | None = None
) -> "MemberFiles":
    """`[basis] files`, held to the members' grid if those are in files too. Collective."""
    from pda.members.files import MemberFiles

    assert basis.files is not None
    settings = settings.model_copy(update={"variables": variables or settings.variables})
    if settings.files:
        return MemberFiles(settings, comm).others(basis.files, "[basis] files", basis.member_dim)
    own = {"files": basis.files, "member_dim": basis.member_dim, "members": None}
    try:
        return MemberFiles(settings.model_copy(update=own), comm)
    except InputError as error:
        raise InputError(f"[basis] files: {str(error).removeprefix('[ensemble] files: ')}") from None


def read_snapshots(settings: "EnsembleSettings", basis: BasisSettings, space: Space) -> Array:
    """`[basis] files` as (snapshots, size) in a model's space, whatever its layout. Collective."""
    files = snapshot_files(settings, basis, space.comm, list(space.variables))
    stored, indices = files.space, files.space.global_indices()
    for name, variable in space.variables.items():
        ours, theirs = ((each.levels, *each.grid.shape) for each in (variable, stored.variables[name]))
        if ours != theirs and not variable.size == stored.variables[name].size == max(ours):
            raise InputError(
                f"[basis] files: {files.paths[0]} has {name} as {theirs}, but the model as {ours}"
            )
        indices[stored.span(name)] += space.offset(name) - stored.offset(name)
    routing = Routing(space.comm, space.owners(indices))
    places = space.local_indices(routing.send(indices))
    holes = places[~routing.send(stored.wet) & space.wet[places]]
    with space.comm.together():
        for place in holes[:1]:
            raise InputError(f"[basis] files have no value for {space.describe(int(place))}, which is wet")
    snapshots = np.empty((files.count, space.size), space.dtype)
    for number, snapshot in enumerate(snapshots):
        snapshot[places] = routing.send(files.read_member(number))
        snapshot *= space.wet
    return snapshots
