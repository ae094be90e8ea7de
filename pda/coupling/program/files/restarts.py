"""Which files hold each state of a program's run: a first member's, a forecast's, or an analysis'."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.coupling.context import JobContext
from pda.coupling.forecaster import member_name
from pda.coupling.given import GivenStates
from pda.coupling.program.files.analyses import KeptAnalyses
from pda.coupling.program.files.first_restarts import FirstRestarts
from pda.coupling.program.files.member_folders import MemberFolders, copy_restart
from pda.coupling.program.files.names import Restart, RestartNames, paths_of
from pda.errors import InputError
from pda.members.files import OpenState
from pda.parallel.turns import each_in_turn


class _OnDemand(Sequence[Array]):
    def __init__(self, read: Callable[[int], Array], numbers: Sequence[int]) -> None:
        self._read, self._numbers = read, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        return self._read(self._numbers[index])


class Restarts:
    """Methods that move states are collective. With `storing`, the files may be the ensemble's home."""

    def __init__(self, given: GivenStates, names: RestartNames, job: JobContext, *, storing: bool) -> None:
        self._given, self._names, self._job, self._comm = given, names, job, job.comm
        self.firsts, self.folders = FirstRestarts(given, names, job), MemberFolders(job.output)
        self.store: KeptAnalyses | None = None
        if storing and not given.stacked:
            self.store = KeptAnalyses(given.files, self.folders, partial(self.form, folders=self.folders))
        self.present: dict[int, Restart] = {}
        """The forecasts of the cycle in hand."""

    @property
    def streams(self) -> bool:
        return self.store is not None and self.store.streams

    def analysis(self, number: int) -> Restart | None:
        """The files that hold a member's last analysis, if any do."""
        return self.store.restarts[number] if self.store and 0 <= number < len(self.store.restarts) else None

    def form(self, number: int, turn: int, folders: MemberFolders) -> Restart:
        """The files that hold all of a member after a turn, but for what the analysis has changed since."""
        if turn == 0:
            return self.firsts.restart(number, folders.place(number, 0))
        form = folders.forecast(number, turn)
        lost = [path for path in paths_of(form) if not path.is_file()]
        if lost or not form:
            place = folders.place(number, turn).with_suffix(".nc" * self._names.single)
            raise InputError(
                f"{(lost or [place])[0]} is gone, and with it what {member_name(number)} has "
                "besides the analyzed variables; restore it, or start anew with --overwrite"
            )
        return form

    def as_inputs(self, form: Restart) -> Restart:
        if {file.entry for file in form} != set(range(len(self._names.pairs))):
            raise InputError(
                f"{self._job.where} input and output list other files than when {form[0].path} was written; "
                "put them back, or start anew with --overwrite"
            )
        return form

    def write(self, states: Sequence[Array], targets: Sequence[Restart], forms: Sequence[Restart]) -> None:
        """One member a rank at a time, so that no second ensemble is made."""
        for first in range(0, len(states), self._comm.size):
            some = slice(first, first + self._comm.size)
            paths = ([paths_of(each) for each in restarts[some]] for restarts in (targets, forms))
            self._given.files.write_files(np.stack(states[some]), *paths)

    def _latest(self, number: int) -> Restart:
        return self.present.get(number) or self.analysis(number) or self.form(number, 0, self.folders)

    def whole(self, number: int, state: Array) -> Array:
        return self._given.files.read_file(paths_of(self._latest(number))) if self.streams else state

    def receive(self, number: int, forecast: Restart, opened: OpenState) -> None:
        """Note a forecast of the cycle in hand."""
        self.present[number] = forecast
        if self.store:
            self.store.opened[number] = opened

    def carry(self, number: int, forecast: Restart) -> None:
        """Note the fields that move a forecast's levels, unless they are to be read when they are needed."""
        if not self.streams or number < 0:
            self._given.carry(number, paths_of(forecast))

    def carried(self, numbers: Sequence[int]) -> Sequence[Array]:
        drivers = self._given.files.carried
        if not (self.streams and drivers.names) or min(numbers) < 0:
            return self._given.carried(numbers)

        def read(number: int) -> Array:
            if (vector := drivers.read(paths_of(self._latest(number)))) is not None:
                return vector
            if number in self.present:
                self._given.carried.lacking(drivers.names, "the program's output")
            return drivers[self.firsts.index(number)]

        return _OnDemand(read, numbers)

    def saved(self, cycle: int) -> None:
        def prune(number: int) -> None:
            self.folders.prune(number, cycle, analyzed=self.analysis(number) is not None)

        each_in_turn(self._comm, list(self.present), prune)
        self.present.clear()
        if self.store:
            self.store.opened.clear()

    def finish(self, states: Array, last: int, values: Sequence[Sequence[Mapping[str, Any]]]) -> None:
        """Write `analysis/` after the `last` cycle. `values` are those of `FirstRestarts.targets`."""
        if self._given.stacked and self._given.fits(len(states)):
            self._given.write(states, whole=False)
            return
        numbers, kept = range(len(states)), list(self.store.restarts) if self.store else []
        forms = kept or each_in_turn(self._comm, numbers, lambda n: self.form(n, last, self.folders))
        with self._comm.together():
            targets = self.firsts.targets(forms, values, self._job.output / "analysis")
        if kept:
            each_in_turn(self._comm, numbers, lambda n: copy_restart(kept[n], targets[n], durable=True))
        else:
            self.write(list(states), targets, forms)
        written = [path for restart in targets for path in paths_of(restart)]
        self._comm.on_first(self.folders.supersede, written, self._given.files.paths)
