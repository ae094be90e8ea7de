"""One analysis of an xarray Dataset or DataArray, by the path that `pda analyze` takes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pda.analysis.step import Step
from pda.api.from_xarray import LabeledInput, is_xarray
from pda.api.labeled_eofs import LabeledEOFs
from pda.api.sources import digest_of, listed, sources_of, variable_of
from pda.arrays import Array
from pda.bases.basis import Basis
from pda.bases.settings import BasisSettings
from pda.cycle.assimilation import Stopwatch
from pda.cycle.slabs import Slabs, clip, settle
from pda.cycle.start import GivenStart
from pda.diagnostics.innovations import count_fates
from pda.errors import InputError, warn
from pda.files.netcdf import open_dataset
from pda.filters.base import Ensemble, Filter
from pda.grids.space import Space
from pda.jobs.assembly import make_assimilation, make_feed, review_dates
from pda.jobs.streaming import slabs_within
from pda.members.labeled import LabeledMembers, require_alike
from pda.observations.table import Fate, Feed
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws, scramble

_AS_ASKED = (Fate.USED, Fate.PASSIVE, Fate.MERGED, Fate.THINNED)


def analyze_labeled(
    x: Any,
    observations: Any,
    method: Filter,
    keys: Mapping[str, Any],
    comm: Comm,
    seed: int,
    cycle: int,
    basis: Any,
    background: Any,
) -> Any:
    """See `pda.analyze`. `keys` are those of `[ensemble]`. Collective."""
    with comm.together():
        sets, method = listed(observations), method.for_single_analysis()
        if not isinstance(basis, LabeledEOFs | str | os.PathLike | None):
            raise InputError("basis is from plain arrays; give pda.eof the snapshots with their labels")
    wanted = [*filter(None, map(variable_of, sets))]
    single = basis is not None and not method.abilities().sampled
    if single and not keys.get("variables"):
        wanted = [*_variables_of(basis, x, comm), *wanted]
    given = LabeledInput(x, keys, comm, "pda.analyze", dict.fromkeys(wanted), single=single)
    config, members = given.config, given.members
    with comm.together():
        config.observations = sources_of(sets, members)
    if comm.size > 1:
        require_alike(comm, "observations", digest_of(config.observations))
    if background is None:
        review_dates(config, members, "states")
    feed = make_feed(config, members.space, None)
    work, batch = make_assimilation(config, method, members.space, feed), feed.batch(1)
    # Every call is a first analysis, which is guarded and looked over, so the cycle goes into the seed.
    draws = Draws(seed ^ int(scramble(np.array([cycle]).astype(np.uint64))[0] >> 1) if cycle else seed, 1)
    slabs = _LabeledSlabs(given, method, draws, basis, background)
    work.analyze(slabs, batch, draws, Stopwatch())
    _warn_of_rejected(feed, batch.table, comm)
    if clipped := comm.sum(slabs.clipped):
        warn(f"{clipped} analyzed values were clipped to their bounds", 3)
    return given.like_given(members.changed())


def _variables_of(basis: Any, x: Any, comm: Comm) -> list[str]:
    """Those that a basis corrects. A single state has no other members to differ from."""
    if not is_xarray(x, ["Dataset"]):
        return []
    if isinstance(basis, LabeledEOFs):
        return basis.variables
    with comm.together(), open_dataset(Path(basis)) as file:
        return [name for name in x.data_vars if f"{name}_mean" in file.variables]


def _warn_of_rejected(feed: Feed, table: Array, comm: Comm) -> None:
    here, left = (count_fates(each, len(feed.sources), comm) for each in (table, feed.leftovers()))
    for source, counts in zip(feed.sources, here + left, strict=True):
        if lost := [
            f"{counts[fate]} {fate.label}" for fate in Fate if fate not in _AS_ASKED and counts[fate]
        ]:
            warn(f"observations rejected: {', '.join(lost)}, of {counts.sum()} ({source.name})", 4)


class _LabeledSlabs(Slabs):
    """The members are read from copies of their variables, and each slab's analysis goes back into those."""

    def __init__(
        self, given: LabeledInput, method: Filter, draws: Draws, basis: Any, background: Any
    ) -> None:
        members, can = given.members, method.abilities()
        self._members, self._filter, self._draws, self.clipped = members, method, draws, 0
        self._bounds = given.config.ensemble.by_variable("bounds", members.space.variables)
        self._writer, self.date, self.carried = members.copier(), members.date, members.carried
        self._basis: Basis | BasisSettings | None = None
        if basis is not None:
            own = isinstance(basis, LabeledEOFs)
            self._basis = basis.for_members(members) if own else BasisSettings(file=Path(basis))
        self._background = None if background is None else self._take_background(given, background)
        count = slabs_within(given.config, members, members.count)
        if count > 1 and (can.static or not (can.streams and can.sampled)):
            if "memory" in given.config.ensemble.model_fields_set:
                raise InputError(
                    f"{method.method} with these settings cannot work by slabs; leave out memory"
                )
            count = 1
        self.spaces = members.slabs(count)
        self.ensemble = self._begin(self.spaces[0]) if count == 1 else Ensemble(np.empty((members.count, 0)))

    def _take_background(self, given: LabeledInput, background: Any) -> Array:
        """Its own sea level or thicknesses, if it has them, set the depths."""
        if not is_xarray(background):
            raise InputError(
                f"background must be like one member, with its labels, not {type(background).__name__}"
            )
        if (dim := self._members.arrays.member_dim) in background.dims:
            raise InputError(f"background is one state, but has the dimension {dim}")
        arrays, drivers = given.arrays_of(background, "background"), self._members.carried
        if isinstance(drivers.files, LabeledMembers) and arrays.pieces.keys() >= set(drivers.names):
            self.carried = [drivers.files.states_of(arrays).read_member(0)]
        state = self._members.states_of(arrays)
        self.date = state.date
        return state.read_member(0)

    def _begin(self, slab: Space) -> Ensemble:
        self._states = self._members.read(slab)
        return self._filter.start(GivenStart(slab, self._draws, self._states, self._basis, self._background))

    def fetch(self, number: int) -> Ensemble:
        if len(self.spaces) == 1:
            return self.ensemble
        vars(self).pop("_states", None)  # before the next slab comes
        return self._begin(self.spaces[number])

    def constrain(self, part: Ensemble, slab: Space, step: Step) -> dict[str, int]:
        settle(self._filter, part, step, self._states)
        self.clipped += clip(self._states, slab, self._bounds)
        return {}

    def store(self, part: Ensemble, slab: Space, mean: Array, variance: Array, increment: Array) -> None:
        self._writer.write(self._states, slab)
