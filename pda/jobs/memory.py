"""The memory that a job needs on each rank, for `pda check`, for job scripts, and for an early refusal."""

import socket
from dataclasses import dataclass

from pda.config.reading import Config
from pda.errors import InputError
from pda.limits import node_memory, process_memory
from pda.parallel.comm import Comm
from pda.parallel.progress import size_text

_FIXED_BYTES = 300e6
_RECORD_BYTES = 500
"""An observation's records and its row of the operator."""
_SQUARES = 4
"""The matrices of members by members that an ensemble Kalman filter holds at once, at the least."""


@dataclass(frozen=True)
class Demand:
    """What one rank holds."""

    members: int
    states: float
    """Bytes: its share of the states that it cannot do without."""
    work: float = 0.0
    """Bytes of copies and statistics of those, about."""
    records: float = 0.0
    """The observations of one cycle."""
    squares: bool = False

    @classmethod
    def of_run(cls, config: Config, members: int, state: float, records: float = 0.0) -> "Demand":
        """`state` is the bytes of the rank's share of one."""
        can, cycle = config.filter.abilities() if config.filter else None, config.cycle
        earlier = (can.lag if can else 0) * members * state
        held = members * state * (2 if cycle and cycle.gradual else 1)
        held += earlier * (earlier <= config.ensemble.memory)
        snapshots = ((config.twin and config.twin.snapshots) or 0) * state
        return cls(members, max(held, snapshots), members * state / 2, records, bool(can and can.combines))

    @property
    def least(self) -> float:
        return self.states + 8.0 * self.members * (self.records + _SQUARES * self.members * self.squares)

    @property
    def estimate(self) -> float:
        return _FIXED_BYTES + self.least + self.work + self.records * (_RECORD_BYTES + 16 * self.members)


def shortage(demand: Demand, comm: Comm) -> str | None:
    """Words for it, if the memory is plainly not there. Collective."""
    hosts = comm.allgather(socket.gethostname())
    there = float(comm.min(min(process_memory(), node_memory() / hosts.count(hosts[comm.rank]))))
    least, estimate = comm.max([demand.least, demand.estimate])
    if least <= there:
        return None
    shared = comm.max(demand.states) > least / 2
    return (
        f"[ensemble] members: {demand.members:,} members need about {size_text(estimate)} on each rank, "
        f"but its memory is limited to {size_text(there)}; use {'more nodes or ' * bool(shared)}fewer members"
    )


def require_memory(demand: Demand, comm: Comm) -> None:
    if words := shortage(demand, comm):
        raise InputError(words)
