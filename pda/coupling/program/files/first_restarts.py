"""The first members' files as a program's inputs, and the names of the last analysis, which follow theirs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pda.coupling.context import JobContext
from pda.coupling.forecaster import FREE_RUN, TRUTH
from pda.coupling.given import GivenStates, numbered
from pda.coupling.program.files.names import Restart, RestartFile, RestartNames, paths_of
from pda.files.paths import spare_inputs
from pda.parallel.turns import each_in_turn


class FirstRestarts:
    """Making one is collective, and no method is."""

    def __init__(self, given: GivenStates, names: RestartNames, job: JobContext) -> None:
        self._given, self._names = given, names
        self._restarts = each_in_turn(job.comm, range(given.files.count), self._assign)
        for index in range(given.files.count):
            given.dates.start_step(index)

    def _assign(self, index: int) -> Restart:
        paths = self._given.files.paths_of(index)
        return self._names.first(paths, paths[0].parent)

    def index(self, number: int) -> int:
        """The given state whose files a run's state starts from."""
        return {TRUTH: self._given.files.count - 1, FREE_RUN: 0}.get(number, number % self._given.count)

    def restart(self, number: int, spare: Path) -> Restart:
        """Its files. Those that hold other members too are cut down, into the folder `spare`."""
        index = self.index(number)
        return [replace(f, path=self._given.alone(index, f.path, spare)) for f in self._restarts[index]]

    def targets(
        self, forms: Sequence[Restart], values: Sequence[Sequence[Mapping[str, Any]]], folder: Path
    ) -> list[Restart]:
        """Where the members' last files go, given for each member the values that `renamed` takes.

        They mirror the first ones if they are as many. Otherwise they are numbered.
        """
        given, count = self._given, len(forms)
        names = [[self._name(n, file, values[n]) for file in form] for n, form in enumerate(forms)]
        if given.fits(count):
            homes = dict(zip(given.files.paths, given.files.targets(folder), strict=True))
            places = [homes[given.files.paths_of(number)[0]].parent for number in range(count)]
            paths = [
                [homes.get(self._like(n, file).path, places[n] / "-").with_name(name) for file, name in pairs]
                for n, pairs in enumerate(map(zip, forms, names))
            ]
        if not given.fits(count) or len({path for each in paths for path in each}) < sum(map(len, paths)):
            paths = [numbered(folder, n, each) for n, each in enumerate(names)]
        inputs = [path for restart in self._restarts for path in paths_of(restart)]
        spare_inputs((path for each in paths for path in each), inputs)
        return [
            [replace(file, path=path) for file, path in zip(form, each, strict=True)]
            for form, each in zip(forms, paths, strict=True)
        ]

    def _like(self, number: int, file: RestartFile) -> RestartFile:
        """The first member's file for the same input, and if it can be, the same tile."""
        alike = [each for each in self._restarts[self.index(number)] if each.entry == file.entry]
        return next((each for each in alike if each.tile == file.tile), alike[0])

    def _name(self, number: int, file: RestartFile, values: Sequence[Mapping[str, Any]]) -> str:
        others = [self._like(other, file).path.name for other in range(self._given.count)]
        return self._names.renamed(self._like(number, file), file.tile, others, values)
