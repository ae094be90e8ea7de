"""A rank's traffic depends on its share and its neighbors, not on the size of the job."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from support import launch

from drivers.benchmarks.traffic import JOBS, MEMBERS, RADIUS, ROWS, SIDE

SUMS = 8 * (MEMBERS - 1) * (2 * MEMBERS - 1)
"""The bytes of HL' R^-1 [HL, innovations] in the EnKF."""
RIM = ((SIDE + 2 * RADIUS + 2) ** 2 - SIDE**2) / 4 * 8 * (MEMBERS + 5)
"""The observations around a rank's square, each with its row of HL and its place."""
STATES = 8 * (MEMBERS + 2) * SIDE**2
"""A rank's share of the members, the truth and the free run."""
LOGGED = 95 * SIDE**2 // 4
"""A rank's rows of observations.nc, which go once to the rank that writes them."""


def check(name, counts):
    """`counts` is (ranks, 3): messages, and bytes sent and received."""
    ranks, (messages, sent, received) = len(counts), np.max(counts, axis=0)
    if name == "global":
        assert SUMS <= sent < SUMS + 1000
        assert received < SUMS + 1000 + 50 * ranks
        assert messages < 25
    elif name == "local":
        assert min(sent, received) > RIM / 8 and max(sent, received) < RIM + 1000 + 400 * ranks
        assert received < 8 * ROWS * SIDE**2 / 2
        assert messages < 25 + 2 * min(ranks - 1, 8)
    else:  # with two groups, half of a share goes out and comes back, and as much comes in and goes back
        assert max(sent, received) < 1.05 * STATES + LOGGED + 400 * ranks
        assert sent > STATES * (ranks % 2 == 0)


@pytest.mark.mpi
@pytest.mark.parametrize("name", JOBS)
def test_traffic(comm, name):
    check(name, comm.stack(JOBS[name](comm)))


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_traffic_on_2_to_16_ranks():
    command = [sys.executable, "-m", "mpi4py", "-m", "drivers.benchmarks.traffic", "--json"]
    result = launch(command, 16, cwd=Path(__file__).parents[2], timeout=550)
    assert result.returncode == 0, result.stderr
    for name, by_size in json.loads(result.stdout).items():
        assert list(by_size) == ["2", "4", "8", "16"]
        for counts in by_size.values():
            check(name, counts)
        if name != "local":  # there, a rank has 3 neighbors on 4 ranks and up to 8 on 16
            assert np.max(by_size["16"], axis=0)[0] <= np.max(by_size["4"], axis=0)[0]
