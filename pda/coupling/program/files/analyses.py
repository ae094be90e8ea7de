"""A program's ensemble between two cycles, in its own restart files, which a checkpoint refers to."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from pda.coupling.forecaster import EnsembleStore
from pda.coupling.program.files.member_folders import ANALYSIS, MemberFolders
from pda.coupling.program.files.names import Restart, RestartFile, paths_of
from pda.members.files import MemberFiles, OpenState, Paths
from pda.members.transfer.writer import MemberWriter
from pda.parallel.turns import each_in_turn
from pda.results.shards import file_entry


class KeptAnalyses(EnsembleStore):
    """`form` gives a member's files after a cycle's forecast, or before the first. It is not collective."""

    def __init__(
        self, files: MemberFiles, folders: MemberFolders, form: Callable[[int, int], Restart]
    ) -> None:
        self.first, self._folders, self._form, self._comm = files, folders, form, files.comm
        self.restarts: list[Restart] = []
        """Each member's last analysis, once a checkpoint has it."""
        self.opened: dict[int, OpenState] = {}
        """Forecasts that have been read, and not changed since."""
        self._digests: list[int] = []
        self._written: list[Restart] = []

    def digest(self, number: int) -> int:
        return self._digests[number]

    def _forms(self, count: int, cycle: int) -> list[Restart]:
        return each_in_turn(self._comm, range(count), lambda number: self._form(number, cycle))

    def _states(self, forms: list[Restart]) -> list[Paths]:
        known = {tuple(each.paths): each for each in self.opened.values()}
        return [known.get(tuple(paths), paths) for paths in map(paths_of, forms)]

    def forecasts(self, count: int, cycle: int) -> MemberFiles:
        return self.first.states_in(self._states(self._forms(count, cycle)))

    def analyses(self) -> MemberFiles:
        return self.first.states_in([paths_of(restart) for restart in self.restarts])

    def _allot(self, count: int, cycle: int) -> tuple[list[list[Path]], list[Paths]]:
        if cycle == 0:
            each_in_turn(self._comm, range(count), self._folders.empty)
        forms = self._forms(count, cycle)
        self._written = each_in_turn(
            self._comm,
            range(count),
            lambda number: self._folders.allot(number, cycle, forms[number], ANALYSIS),
        )
        return list(map(paths_of, self._written)), self._states(forms)

    def writer(self, count: int, cycle: int) -> AbstractContextManager[MemberWriter]:
        return self.first.files_writer(*self._allot(count, cycle))

    def seal(self) -> list[dict[str, Any]]:
        root = self._folders.root.parent
        files = [(number, file) for number, restart in enumerate(self._written) for file in restart]
        found = each_in_turn(self._comm, files, lambda each: file_entry(each[1].path, root))
        return [
            entry | {"member": number, "input": file.entry, "tile": file.tile}
            for entry, (number, file) in zip(found, files, strict=True)
        ]

    def adopt(self, entries: Sequence[Mapping[str, Any]]) -> int:
        count, root = entries[-1]["member"] + 1, self._folders.root.parent
        restarts: list[list[RestartFile]] = [[] for _ in range(count)]
        self._digests = [0] * count
        for each in entries:
            restarts[each["member"]].append(RestartFile(each["input"], each["tile"], root / each["file"]))
            self._digests[each["member"]] = (
                self._digests[each["member"]] * (2**32 + 15) + each["crc32"]
            ) % 2**64
        self.restarts = list(restarts)
        return count
