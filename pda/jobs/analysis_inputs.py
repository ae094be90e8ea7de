"""What `pda analyze` reads besides the observations: members, a background and a basis, whole or by slab."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.bases.build import check_counts, leading_vectors
from pda.bases.eofs import Anomalies
from pda.config.reading import Config
from pda.cycle.depths import weighted_mean
from pda.cycle.other_states import background_paths
from pda.cycle.start import GivenStart
from pda.errors import InputError
from pda.grids.space import Space
from pda.jobs.assembly import review_dates
from pda.members.files import MemberFiles
from pda.parallel.draws import Draws
from pda.results.basis import read_basis

ESTIMATE = "estimate"
"""The folder of the analysis in the background's form."""


@dataclass(frozen=True)
class AnalysisInputs:
    """Methods are collective, and read nothing that the filter does not ask for."""

    config: Config
    members: MemberFiles

    @cached_property
    def background(self) -> MemberFiles | None:
        paths = self.members.comm.on_first(background_paths, self.config.ensemble)
        return self.members.states_in([paths]) if paths else None

    @cached_property
    def snapshots(self) -> MemberFiles:
        """Those of the basis."""
        basis, can = self.config.basis, self.config.need("filter").abilities()
        if basis.files is None or (can.sampled and not can.static):
            return self.members
        return self.members.others(basis.files, "[basis] files", basis.member_dim)

    def carried(self) -> Sequence[Array]:
        """What moves the levels without being analyzed.

        A filter whose states are not the members has the background's own, or else the members' mean.
        """
        carried = self.members.carried
        if self.config.need("filter").abilities().sampled or not len(carried):
            return carried
        own = carried.read(self.background.paths) if self.background else None
        return [weighted_mean(np.full(len(carried), 1 / len(carried)), carried) if own is None else own]

    def check(self) -> list[Path]:
        """Refuse settings that do not go together. Returns the files that are read, besides the members."""
        config, method = self.config, self.config.need("filter")
        can = method.abilities()
        if config.ensemble.background and can.sampled:
            raise InputError(
                f"{config.name}: [ensemble] background is of no use to {method.method}; remove it"
            )
        if not config.output.members and not config.ensemble.background:
            raise InputError(
                f"{config.name}: [output] members = false would leave no analysis in the model's form; "
                "it is for sfek and its kin with an [ensemble] background"
            )
        if can.sampled and can.static and config.basis.keeps_all and config.basis.files is None:
            raise InputError(
                f"{config.name}: hybrid would add the members' own covariance; give other snapshots as "
                "[basis] files, or the basis.nc of `pda eof` as [basis] file"
            )
        others = [files for files in (self.background, self.snapshots) if files and files is not self.members]
        return [*(path for files in others for path in files.paths), *filter(None, [config.basis.file])]

    def written(self) -> dict[str, MemberFiles]:
        """The files in whose form the analysis is written, by the name of its folder."""
        forms = {"analysis": self.members} if self.config.output.members else {}
        return forms if self.background is None else forms | {ESTIMATE: self.background}

    def review_dates(self) -> Any:
        """Warn of dates that are amiss, and return that of the forecast. A static ensemble's say nothing."""
        if self.background is None:
            review_dates(self.config, self.members, "states")
        return (self.background or self.members).date

    @property
    def streams(self) -> bool:
        """Local EOFs need all of a tile at once, unless they have been built before."""
        can, basis = self.config.need("filter").abilities(), self.config.basis
        return can.streams and not (can.static and basis.local and basis.file is None)

    @cached_property
    def copies(self) -> int:
        """The states that an analysis holds at once."""
        config, count, basis = self.config, self.members.count, self.config.basis
        held = count * (2 if config.output.increments else 1)
        if config.filter is None or not config.filter.abilities().static:
            return held
        if basis.file is not None:
            return held + 2 * read_basis(basis.file, _no_columns(self.members.space), basis).rank
        others = self.snapshots.count * (self.snapshots is not self.members)
        return held + others + 2 * (basis.global_ or self.snapshots.count)

    def leading(self, slabs: Sequence[Space]) -> Array | None:
        """What makes the leading EOFs of each slab's snapshots, if it takes a pass over all slabs to know."""
        basis = self.config.basis
        if (
            len(slabs) == 1
            or not self.config.need("filter").abilities().static
            or basis.file
            or basis.keeps_all
        ):
            return None
        check_counts(self.snapshots.count, basis)
        parts = (Anomalies(self.snapshots.read(slab), slab) for slab in slabs)
        return leading_vectors(parts, self.members.space, basis)


class SlabStart(GivenStart):
    """The `Start` of a single analysis on some of the columns, or all."""

    def __init__(self, inputs: AnalysisInputs, slab: Space, draws: Draws, leading: Array | None) -> None:
        background = inputs.background.read(slab)[0] if inputs.background else None
        super().__init__(slab, draws, None, inputs.config.basis, background)
        self._inputs, self._leading, self.count = inputs, leading, inputs.members.count

    def snapshots(self) -> Array:
        if self._members is None:
            self._members = self._inputs.members.read(self.space)
        return self._members

    def basis_snapshots(self) -> Array:
        files = self._inputs.snapshots
        return self.snapshots() if files is self._inputs.members else files.read(self.space)

    def static_modes(self) -> Array:
        if self._leading is None:
            return super().static_modes()
        vectors = self._leading if self._leading.size else np.zeros((len(self._leading), 1))
        return Anomalies(self.basis_snapshots(), self.space).combine(vectors)


def _no_columns(space: Space) -> Space:
    blocks = [replace(block, columns=block.columns[:0], wet=None, depths=None) for block in space.blocks]
    return Space(space.comm, blocks, space.dtype)
