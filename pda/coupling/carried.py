"""What each state of a run has of the fields that move its levels, where those are not analyzed."""

from collections.abc import Sequence

from pda.arrays import Array
from pda.coupling.forecaster import FREE_RUN, TRUTH
from pda.errors import warn


class CarriedStates:
    """Until a forecast brings its own, a state has those of the first state that it began as.

    Of `firsts`, the first `count` are members, and the last is the true run's. Calls are collective.
    """

    def __init__(self, firsts: Sequence[Array], count: int) -> None:
        self._firsts, self._count = firsts, count
        self._vectors: dict[int, Array] = {}
        self._told = False

    def __call__(self, numbers: Sequence[int]) -> list[Array]:
        for number in numbers if len(self._firsts) else ():
            if number not in self._vectors:
                index = {TRUTH: len(self._firsts) - 1, FREE_RUN: 0}.get(number, number % self._count)
                self._vectors[number] = self._firsts[index]
        return [self._vectors[number] for number in numbers if number in self._vectors]

    def __setitem__(self, number: int, vector: Array) -> None:
        self._vectors[number] = vector

    def lacking(self, names: Sequence[str], where: str) -> None:
        """Say, once, that forecasts do not have some of the fields."""
        if not self._told:
            warn(f"{where} has no {' or '.join(names)}, so each member keeps the depths of its first file")
        self._told = True
