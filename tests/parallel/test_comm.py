"""Collectives and routing."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pda.errors import InputError
from pda.parallel import comm as comm_module
from pda.parallel import launch
from pda.parallel.routing import Routing, share_of, shares


def test_shares_have_64_bit_offsets():
    edges = shares(10**10 + 1, 4)
    assert edges[-1] == 10**10 + 1
    assert share_of(edges, np.array([0, 2_500_000_000, 2_500_000_001, 10**10])).tolist() == [0, 0, 1, 3]


def test_no_piece_of_a_huge_message_overflows_a_32_bit_count():
    pieces = comm_module._pieces(np.empty(2**28 + 5))  # never touched, so never resident
    assert sum(piece.size for piece in pieces) == 2**31 + 40
    assert max(piece.size for piece in pieces) < 2**31


@pytest.mark.mpi
def test_long_messages_go_in_pieces(comm, monkeypatch):
    monkeypatch.setattr(comm_module, "MESSAGE_BYTES", 64)
    before = comm_module.traffic.messages
    received = np.empty(100)
    comm.exchange(
        {(comm.rank + 1) % comm.size: np.arange(100.0) + comm.rank}, {(comm.rank - 1) % comm.size: received}
    )
    assert comm_module.traffic.messages - before == 13
    np.testing.assert_array_equal(received, np.arange(100) + (comm.rank - 1) % comm.size)
    np.testing.assert_array_equal(comm.sum(np.arange(100)), comm.size * np.arange(100))
    assert comm.broadcast("long" * 99 if comm.rank == 1 else None, 1) == "long" * 99


@pytest.mark.mpi
def test_routing_delivers_and_answers_in_order(comm):
    destinations = np.random.default_rng(comm.rank).integers(0, comm.size - 1, 20 * comm.rank)
    items = np.stack([destinations, np.arange(destinations.size)], axis=1)
    routing = Routing(comm, destinations)
    arrived = routing.send(items)
    assert (arrived[:, 0] == comm.rank).all()
    np.testing.assert_array_equal(routing.reply(2 * arrived), 2 * items)


@pytest.mark.mpi
def test_together_raises_the_first_failure_everywhere(comm):
    with pytest.raises(InputError, match="rank 1"), comm.together():
        if comm.rank:
            raise InputError(f"rank {comm.rank}")


@pytest.mark.mpi
@pytest.mark.parametrize("user_choice", [None, "3"])
def test_ranks_share_the_cores_unless_the_user_chose(comm, monkeypatch, user_choice):
    for name in launch._THREAD_SETTINGS:
        monkeypatch.delenv(name, raising=False)
    if user_choice:
        monkeypatch.setenv("OMP_NUM_THREADS", user_choice)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(2 * comm.size)))
    with threadpool_limits(3):
        launch.share_cores(comm)
        assert {pool["num_threads"] for pool in threadpool_info()} == {3 if user_choice else 2}
