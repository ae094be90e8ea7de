"""A run across a real network: two network namespaces, joined by a veth pair, stand for two nodes."""

import os
import subprocess
import sys

import pytest
from support import MPIEXEC, assert_same_results, launch, pda_command

pytestmark = pytest.mark.cluster

RUN = """
model = { name = "lorenz96", size = 400 }
ensemble = { members = 10 }
cycle = { count = 5 }
twin = { error = 1.0, spin_up = 100 }
filter = { method = "enkf", radius = 10.0 }
"""
ADDRESSES = ("10.77.0.1", "10.77.0.2")


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True, timeout=20).stdout


@pytest.fixture
def nodes():
    """The namespaces have no link but the one between them."""
    names = [f"pda-{os.getpid()}-{number}" for number in (0, 1)]
    try:
        for name in names:
            ip("netns", "add", name)
        ip(
            "link",
            "add",
            "wire",
            "netns",
            names[0],
            "type",
            "veth",
            "peer",
            "name",
            "wire",
            "netns",
            names[1],
        )
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for device in ("lo", "wire"):
                ip("-n", name, "link", "set", device, "up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True, timeout=20)


def test_two_nodes_give_the_answer_of_one_rank(nodes, tmp_path):
    (tmp_path / "run.toml").write_text(RUN)
    agent = tmp_path / "agent"
    agent.write_text(
        f'#!/bin/sh\nshift\nexec ip netns exec {nodes[1]} unshare --uts sh -c "hostname second; $*"\n'
    )
    agent.chmod(0o755)
    mpiexec = [MPIEXEC, "--mca", "plm_rsh_agent", agent, "--mca", "btl", "self,vader,tcp", "-n", "4"]
    mpiexec += ["--host", ",".join(f"{address}:2" for address in ADDRESSES)]
    run = [sys.executable, "-m", "pda", "run", "run.toml", "--set", "parallel.subdomains=2"]
    result = launch(["ip", "netns", "exec", nodes[0], *mpiexec, *run], cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    carried = int(ip("netns", "exec", nodes[1], "cat", "/sys/class/net/wire/statistics/rx_bytes"))
    assert carried > 5 * 10 * 400 * 8 / 2, "each cycle, half of every member should cross the wire"
    pda_command("run", "run.toml", "--set", "output.dir=serial", cwd=tmp_path)
    assert_same_results(tmp_path / "serial", tmp_path / "out", 1e-10)
