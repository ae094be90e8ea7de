"""Passes states between the patches in which ranks hold them and the strips in which files are met."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from pda.arrays import Array
from pda.errors import InputError, RunError
from pda.files.handles import kept_open
from pda.grids.space import Space
from pda.members.transfer.slots import MemberField

Work = Callable[[int, MemberField, range, Array], None]
"""Fills or stores one member's values (levels, columns) of a field in a run of columns."""


class Rounds:
    """In each round, every rank of a group has the files of one member. All is collective."""

    def __init__(self, fields: Mapping[str, MemberField], slab: Space) -> None:
        self._slab, self._comm, self._failure = slab, slab.comm, list[Exception]()
        self._fields = fields
        one_each = {slab.block_of(name): field for name, field in fields.items()}
        by_block = {block: f.patches.run_of(block.columns, slab.comm) for block, f in one_each.items()}
        self.runs = {name: by_block[slab.block_of(name)] for name in fields}

    def _turns(self, count: int, staggered: bool = False) -> Iterator[tuple[MemberField, dict[int, int]]]:
        """Each field, again and again, with the member that each rank of its group has this time.

        If `staggered`, the groups begin at different members, since writers to one file wait for each other.
        """
        for strips in sorted({field.patches.strips for field in self._fields.values()}):
            fields = [field for field in self._fields.values() if field.patches.strips == strips]
            group = fields[0].patches.group
            firsts = range(0, count, len(group))
            start = staggered * len(firsts) * group.start // self._comm.size
            for first in (*firsts[start:], *firsts[:start]):
                members = dict(zip(group, range(first, count), strict=False))
                yield from ((field, members) for field in fields if self.runs[field.layout.name])

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        with kept_open():
            yield
        with self._comm.together():
            if self._failure:
                raise self._failure[0]

    def _try(self, work: Work, member: int, field: MemberField, values: Array) -> None:
        """A rank that has failed still owes the others its messages."""
        try:
            if not self._failure:
                work(member, field, self.runs[field.layout.name], values)
        except (InputError, RunError, OSError) as error:
            self._failure.append(error)

    def _places(self, field: MemberField) -> dict[int, Array]:
        return {
            rank: field.patches.places(self.runs[field.layout.name], rank) for rank in field.patches.group
        }

    def fill(self, states: Array, work: Work) -> None:
        places = {
            name: self._places(field) for name, field in self._fields.items() if len(field.patches.group) > 1
        }
        with self._in_step():
            for field, members in self._turns(len(states)):
                name, mine, sends = field.layout.name, members.get(self._comm.rank), {}
                held = {rank: self._slab.view(states[member], name) for rank, member in members.items()}
                if name not in places:
                    self._try(work, members[self._comm.rank], field, held[self._comm.rank])
                    continue
                if mine is not None:
                    strip = np.empty((field.variable.levels, len(self.runs[name])), states.dtype)
                    self._try(work, mine, field, strip)
                    sends = {rank: strip.take(each, axis=1) for rank, each in places[name].items()}
                self._comm.exchange(sends, held)

    def drain(self, states: Array, work: Work) -> None:
        places = {
            name: self._places(field) for name, field in self._fields.items() if len(field.patches.group) > 1
        }
        with self._in_step():
            for field, members in self._turns(len(states), staggered=True):
                name, mine, levels = field.layout.name, members.get(self._comm.rank), field.variable.levels
                held = {rank: self._slab.view(states[member], name) for rank, member in members.items()}
                if name not in places:
                    self._try(work, members[self._comm.rank], field, held[self._comm.rank])
                    continue
                theirs = places[name].items() if mine is not None else ()
                parts = {rank: np.empty((levels, each.size), states.dtype) for rank, each in theirs}
                self._comm.exchange({rank: np.ascontiguousarray(each) for rank, each in held.items()}, parts)
                if mine is not None:
                    strip = np.empty((levels, len(self.runs[name])), states.dtype)
                    for rank, each in theirs:
                        strip[:, each] = parts[rank]
                    self._try(work, mine, field, strip)
