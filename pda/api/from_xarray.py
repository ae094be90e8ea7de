"""From a script's Dataset or DataArray to the members and the configuration that files would have."""

import os
import re
import sys
import zlib
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from pda.config.reading import Config
from pda.errors import InputError, suggest
from pda.members.formats.labeled import LabeledArrays, axis_of, places_among
from pda.members.labeled import PACKING, LabeledMembers
from pda.members.settings import MemberSettings
from pda.parallel.comm import Comm
from pda.settings import as_list

UNNAMED = "state"
"""What a DataArray without a name is called."""
_KEYS = {*MemberSettings.model_fields, "bounds", "logarithm"} - {"files", "members"}
_INSTEAD = {
    "coords": "its coordinates are found, or named with lon and lat, or x and y",
    "spherical": "its coordinates say so, or lon and lat name them",
    "depths": "its depths are found, or named with depth or thickness",
    "out": "the analysis is a new one, which shares the variables that did not change",
    "weights": "its members are resampled to equal weights; to carry weights, pass plain arrays",
    "members": "choose them with isel",
}
"""Arguments for plain arrays or files, and what takes their place."""
_MEMBERS = re.compile(r"members?(_id)?|ens(emble)?(_?members?)?|realizations?|number", re.IGNORECASE)
_SNAPSHOTS = re.compile(r"snapshots?|t|.*time.*", re.IGNORECASE)


def is_xarray(value: object, kinds: Collection[str] = ("Dataset", "DataArray")) -> bool:
    """One cannot exist unless xarray has been imported."""
    return any(isinstance(value, getattr(sys.modules.get("xarray"), kind, ())) for kind in kinds)


def usual_dim(x: Any, snapshots: bool = False) -> str | None:
    """The one dimension whose name says that it counts members, or else `snapshots`."""
    for pattern in (_MEMBERS, _SNAPSHOTS)[: 1 + snapshots]:
        if found := [dim for dim in x.dims if pattern.fullmatch(str(dim))]:
            return found[0] if len(found) == 1 else None
    return None


def goes_by_labels(
    x: Any, keys: Mapping[str, Any], comm: Comm, wanted: bool, snapshots: bool = False
) -> bool:
    """Whether members are read as files are, or else as a plain array. Collective."""
    with comm.together():
        chosen = _has_labels(x, keys, wanted, snapshots)
    if 0 < comm.sum(int(chosen)) < comm.size:
        raise InputError("only some ranks pass members with labels; with xarray, every rank passes the whole")
    return chosen


def _has_labels(x: Any, keys: Mapping[str, Any], wanted: bool, snapshots: bool) -> bool:
    """A DataArray with its members first may also serve as a plain array, unless its labels are `wanted`."""
    if is_xarray(x[0] if isinstance(x, list | tuple) and x else None, ["Dataset"]) or is_xarray(
        x, ["DataTree"]
    ):
        raise InputError('the members must be one Dataset, as from xarray.concat(datasets, "member")')
    if not is_xarray(x):
        for key in (key for key, value in keys.items() if value is not None or key not in _KEYS):
            if key in _KEYS:
                raise InputError(f"{key} is for an xarray Dataset or DataArray, not {type(x).__name__}")
            raise TypeError(f"got an unexpected keyword argument {key!r}")
        return False
    if is_xarray(x, ["Dataset"]) or wanted or any(value is not None for value in keys.values()):
        return True
    if x.attrs.keys() & PACKING or any(axis_of(x, dim) for dim in x.dims[:1]):
        return True
    return usual_dim(x, snapshots) not in (None, *x.dims[:1])


def mark_of(x: Any, coords: Any, comm: Comm) -> int:
    """A number that shows it if ranks pass the same DataArray as a plain array; 0 where that cannot be."""
    if comm.size == 1 or not is_xarray(x):
        return 0
    parts = (np.asarray(each) for each in (x, coords, *x.coords.values()))
    return 1 + sum(zlib.crc32(each.tobytes()) for each in parts if each.dtype != object)


class LabeledInput:
    """`keys` are those of `[ensemble]`. A DataArray without a name goes by the first that is `wanted`.

    A `single` state may stand for one member. Making one is collective.
    """

    def __init__(
        self,
        x: Any,
        keys: Mapping[str, Any],
        comm: Comm,
        caller: str,
        wanted: Collection[str] = (),
        *,
        snapshots: bool = False,
        single: bool = False,
    ) -> None:
        with comm.together():
            keys = self._checked(x, keys, caller, wanted)
            dim = _member_dim(x, keys.pop("member_dim", None) or usual_dim(x, snapshots), caller, single)
            grids = as_list(keys.pop("grid", []))
            if paths := [each for each in grids if isinstance(each, str | os.PathLike)]:
                keys["grid"] = paths
            self.config = Config({"ensemble": keys}, name=caller)
            arrays = self.arrays_of(x, "dataset", dim)
            held = [_grid_arrays(each, arrays) for each in grids if not isinstance(each, str | os.PathLike)]
        self.members = LabeledMembers(arrays, held, self.config.ensemble, comm, wanted)

    def _checked(
        self, x: Any, keys: Mapping[str, Any], caller: str, wanted: Collection[str]
    ) -> dict[str, Any]:
        keys = {key: value for key, value in keys.items() if value is not None}
        for key in sorted(keys.keys() - _KEYS):
            advice = _INSTEAD.get(key) or suggest(key, _KEYS)
            raise InputError(f"{caller} takes no {key} with a Dataset or DataArray: {advice}")
        self._name = None
        if is_xarray(x, ["DataArray"]):
            self._name = x.name if isinstance(x.name, str) else next(iter(wanted), UNNAMED)
            keys.setdefault("variables", [self._name])
        self.like_given = partial(_unwrapped, self._name, x.name if self._name else None)
        """Gives a Dataset of results as it is, or its DataArray if that is what was given."""
        if not isinstance(keys.get("bounds", {}), Mapping):
            if self._name is None:
                raise InputError('bounds of a Dataset go by variable, as in bounds={"salt": (0, math.inf)}')
            keys["bounds"] = {self._name: keys["bounds"]}
        for key in (key for key, value in keys.items() if key != "grid" and hasattr(value, "shape")):
            if np.ndim(keys[key]) and key not in ("periods", "variables"):
                raise InputError(f"{key} takes the name of a variable; pass the variable itself in grid")
        return keys

    def arrays_of(self, x: Any, title: str, member_dim: str | None = None) -> LabeledArrays:
        """Those of `x`, or of a state like its members."""
        if is_xarray(x, ["DataArray"]):
            name = self._name or x.name
            if name is None or name in x.coords:
                raise InputError(f"{title} needs a name that none of its coordinates has; rename it")
            x = x.to_dataset(name=name)
        for dim in (dim for dim in x.indexes if dim in x.dims and x.indexes[dim].nlevels > 2):
            if dim != member_dim:
                raise InputError(f"{title} has more than the two dimensions of a grid in {dim}; unstack it")
        return LabeledArrays(x, title, member_dim)


def _member_dim(x: Any, dim: Any, caller: str, single: bool) -> Any:
    if dim is None and not single:
        dims = ", ".join(map(str, x.dims))
        raise InputError(f"{caller} needs member_dim, the dimension of the members; choose from {dims}")
    if dim is not None and not (isinstance(dim, str) and dim in x.dims):
        raise InputError(f"member_dim: there is no dimension {dim}; {suggest(str(dim), map(str, x.dims))}")
    if dim is not None and not x.sizes[dim]:
        raise InputError(f"there are no members: {dim} is empty")
    return dim


def _unwrapped(key: str | None, name: Any, dataset: Any) -> Any:
    return dataset if key is None else dataset[key].rename(name)


def _grid_arrays(grid: Any, members: LabeledArrays) -> LabeledArrays:
    if not is_xarray(grid):
        raise InputError(
            f"grid must be Datasets or files with coordinates, depths and masks, not {type(grid).__name__}"
        )
    if is_xarray(grid, ["DataArray"]):
        if grid.name is None:
            raise InputError(
                "a DataArray in grid needs a name, by which mask, depth and the like refer to it"
            )
        grid = (
            grid.reset_coords(grid.name, drop=True)
            if grid.name in set(grid.coords) - set(grid.dims)
            else grid
        )
        grid = grid.coords.to_dataset() if grid.name in grid.dims else grid.to_dataset()
    for dim in (grid.indexes.keys() & members.axes.keys()) - {members.member_dim}:
        places = places_among(members.axes[dim], np.asarray(grid.indexes[dim]))
        grid = grid if places is None else grid.isel({dim: places})
    return LabeledArrays(grid, "grid")
