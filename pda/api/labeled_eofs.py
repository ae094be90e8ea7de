"""EOFs of an xarray Dataset or DataArray."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pda.api.eofs import EOFs, weights_by_area
from pda.api.from_xarray import UNNAMED, LabeledInput, is_xarray
from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.build import build_basis
from pda.bases.partition import from_functions
from pda.bases.settings import BasisSettings
from pda.errors import InputError
from pda.grids.space import Block, Space
from pda.jobs.assembly import review_dates
from pda.members.labeled import PACKING, LabeledMembers
from pda.observations.units import Conversion, conversion
from pda.parallel.comm import Comm

_OF_STORED_VALUES = (*PACKING, "valid_min", "valid_max", "valid_range", "actual_range", "checksum")


class LabeledEOFs(EOFs):
    """Its fields are Datasets or DataArrays like one snapshot, and modes have the dimension `mode` first.

    Every rank has all of the mean and the global modes. `local_modes` is collective.
    """

    labeled = True

    def __init__(self, basis: Basis, given: LabeledInput) -> None:
        members = given.members
        super().__init__(basis, members.space, ())
        self.variables = list(members.fields)
        self._mean, self._modes = self._joined(basis.mean), self._joined(basis.modes)
        self._wet = self._joined(members.space.wet.astype(np.int8)) > 0
        self._frames = {name: field.layout.frame.sizes for name, field in members.fields.items()}
        self._axes = members.arrays.axes
        dataset, fixed = members.arrays.dataset, dict[str, int]()
        for name, field in members.fields.items():
            roles = zip(members.arrays.pieces[name].dims, field.layout.roles, strict=True)
            fixed |= {dim: role for dim, role in roles if isinstance(role, int)}
        dataset = dataset[self.variables].isel({members.arrays.member_dim: 0}, drop=True).isel(fixed)
        self._labels, self._wrap = dataset.drop_vars(self.variables), given.like_given
        self._forms = {
            name: (each.dims, {k: v for k, v in each.attrs.items() if k not in _OF_STORED_VALUES})
            for name, each in dataset.data_vars.items()
        }

    def _joined(self, values: Array) -> Array:
        """The shares (..., size) of all ranks, by global index."""
        if self._space.comm.size == 1:
            return values
        whole = np.zeros((*values.shape[:-1], self._space.global_size), values.dtype)
        whole[..., self._space.global_indices()] = values
        return self._space.comm.sum(whole)

    @property
    def mean(self) -> Any:
        return self._wrap(self._dataset(self._mean))

    @property
    def modes(self) -> Any:
        return self._wrap(self._dataset(self._modes))

    def _shaped(self, values: Array) -> Any:
        return self._wrap(self._dataset(self._joined(values)))

    def _dataset(self, whole: Array, land: float = np.nan) -> Any:
        whole, leading = np.where(self._wet, whole, land), ("mode",)[: whole.ndim - 1]
        result = self._labels.assign_coords({dim: np.arange(len(whole)) for dim in leading})
        for name, (dims, attributes) in self._forms.items():
            sizes, start = self._frames[name], self._space.offset(name)
            field = whole[..., start : start + self._space.variables[name].size]
            field = field.reshape((*whole.shape[:-1], *sizes.values()))
            variable = sys.modules["xarray"].Variable((*leading, *sizes), field, attributes)
            result[name] = variable.transpose(*leading, *dims)
        return result

    def for_space(self, space: Space) -> Basis:
        """For plain arrays that are laid out as the snapshots were."""
        with space.comm.together():
            if len(self.variables) > 1 or self._basis.local or space.comm.size > 1:
                raise InputError("the basis has labels; give the members with theirs, and member_dim")
            mean, modes, wet = (
                self._dataset(each, 0)[self.variables[0]].values.reshape(*each.shape[:-1], self._wet.size)
                for each in (self._mean, self._modes, self._wet)
            )
            if not np.array_equal(wet, space.wet):
                raise InputError(
                    "the basis is from another grid: its size or its land differs from that of x"
                )
        return replace(self._basis, mean=mean, modes=modes)

    def for_members(self, members: LabeledMembers) -> Basis:
        """The basis on their space. Global modes may have more variables, and be from other ranks."""
        mine, theirs = self._space, members.space
        places = theirs.global_indices()
        with theirs.comm.together():
            for name in theirs.variables:
                lone = [*mine.variables, *theirs.variables]
                own = lone[0] if len(lone) == 2 and UNNAMED in lone else mine.variable(name, "basis").name
                places[theirs.span(name)] += mine.offset(own) - theirs.offset(name)
                if fault := self._difference(own, members, name, places[theirs.span(name)]):
                    raise InputError(f"the basis is from another grid: its {name} {fault}")
            same = np.array_equal(places, mine.global_indices())
            if self._basis.local and not same:
                raise InputError(f"local EOFs need the same comm, and variables={self.variables}")
        if same:
            return self._basis
        return replace(self._basis, mean=self._mean[places], modes=self._modes.take(places, axis=1))

    def _difference(self, own: str, members: LabeledMembers, name: str, places: Array) -> str | None:
        """Words for what is not alike in a variable of the basis and of the members."""
        space, sizes = members.space, members.fields[name].layout.frame.sizes
        if list(self._frames[own].items()) != list(sizes.items()):
            return f"has {self._frames[own]}, not {sizes}"
        pair, axes = (self._space.variables[own], space.variables[name]), members.arrays.axes
        features = {dim: [self._axes.get(dim), axes.get(dim)] for dim in sizes}
        columns = space.block_of(name).columns
        features["positions"] = [each.grid.positions(columns) if each.grid.located else None for each in pair]
        features["depths"] = [each.depths for each in pair]
        for word, (first, second) in features.items():
            if first is None or second is None:
                continue
            if first.shape != second.shape or not np.allclose(first, second, 1e-6, 0, equal_nan=True):
                return f"differs in its {word}"
        if not np.array_equal(self._wet[places], space.wet[space.span(name)]):
            return "differs in its land"
        change = conversion(*(each.units for each in pair))
        return None if change == Conversion() else f'is in "{pair[0].units}", not "{pair[1].units}"'


def labeled_eof(
    x: Any, settings: BasisSettings, keys: Mapping[str, Any], comm: Comm, functions: Any, areas: Any
) -> LabeledEOFs:
    """See `pda.eof`. `keys` are those of `[ensemble]`."""
    for key in ("bounds", "logarithm", "memory", "also"):
        if keys.get(key) is not None:
            raise InputError(f"pda.eof takes no {key}, which is for an analysis")
    given = LabeledInput(x, keys, comm, "pda.eof", snapshots=True)
    members, space = given.members, given.members.space
    review_dates(given.config, members, "snapshots")
    partition, weights, axes = None, None, members.arrays.axes
    if functions is not None:
        on_blocks = [_on_columns(functions, block, axes, "functions", 1) for block in space.blocks]
        partition = from_functions(space, on_blocks, "functions")
    if areas is not None:
        weights = weights_by_area(
            [_on_columns(areas, block, axes, "areas", 0) for block in space.blocks], space
        )
    return LabeledEOFs(build_basis(members.read(), space, settings, partition, weights), given)


def _on_columns(array: Any, block: Block, axes: Mapping[str, Array], what: str, leading: int) -> Array:
    """A DataArray on a block's grid, with so many other dimensions, as (..., columns)."""
    grid = block.variables[0].grid
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    if is_xarray(array, ["DataArray"]):
        others = [dim for dim in array.dims if dim not in sizes]
        for dim in sizes.keys() & array.indexes.keys() & axes.keys():
            if len(array[dim]) != len(axes[dim]) or not np.allclose(array[dim], axes[dim], 1e-6, 0):
                raise InputError(f"{what} has another {dim} than the snapshots, or has it in another order")
        if len(others) == leading and all(array.sizes.get(dim, n) == n for dim, n in sizes.items()):
            whole = array.expand_dims({dim: n for dim, n in sizes.items() if dim not in array.dims})
            values = np.asarray(whole.transpose(*others, *sizes).values, np.float64)
            return values.reshape(*values.shape[:leading], grid.size)[..., block.columns]
    more = ", and one more dimension that counts them" * leading
    raise InputError(f"{what} must be a DataArray on the grid of {block.variables[0].name}, {sizes}{more}")
