"""Members' programs as child processes: side by side, in a clean environment, and never left behind."""

import marshal
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from pda.parallel.comm import Comm
from pda.parallel.routing import shares
from pda.parallel.stopping import Stopped, StopRequests

T = TypeVar("T")

_KEEPER = Path(__file__).with_name("keeper.py")
_LAUNCHERS = ("mpiexec", "mpirun", "srun")
_OF_THE_OUTER_JOB = re.compile(
    r"PMI_|PMIX_(?!MCA_|INSTALL_PREFIX)|HYDI_|MPI_LOCAL|MPIR_CVAR_CH3_INTERFACE_HOSTNAME|PRTE_LAUNCHED"
    r"|OMPI_(?!MCA_|ALLOW_RUN_AS_ROOT|CC|CXX|FC)"
    r"|OMPI_MCA_(ess|pmix$|initial_wdir|num_procs|cpu_type|shmem_RUNTIME|orte_(ess|app_num|bound_at|hnp_uri"
    r"|jobfam|launch$|local_daemon|num_nodes|precondition|tmpdir_base|top_session))"
    r"|SLURM_(STEP|PROCID|LOCALID|NODEID|GTIDS|TASK_PID|CPU_BIND|MEM_BIND|DISTRIBUTION|SRUN_COMM|LAUNCH_NODE"
    r"|PMI)"
)


def member_environment(outer: Mapping[str, str], threads: int) -> dict[str, str]:
    """The environment without what tells a process that it is a rank of pda's job.

    A launcher, or an MPI program started without one, would otherwise try to join that job.
    """
    inner = {name: value for name, value in outer.items() if not _OF_THE_OUTER_JOB.match(name)}
    if "SLURM_STEP_ID" in outer:  # show the whole allocation again, and share it with pda's own step
        for name in ("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_NNODES", "SLURM_NTASKS_PER_NODE"):
            inner.pop(name, None)
        for name, whole in (("NODELIST", "JOB_NODELIST"), ("TASKS_PER_NODE", "JOB_CPUS_PER_NODE")):
            if f"SLURM_{whole}" in outer:
                inner[f"SLURM_{name}"] = outer[f"SLURM_{whole}"]
        inner.setdefault("SLURM_OVERLAP", "1")
    # Every mpiexec of Open MPI would bind its ranks to the same first cores.
    inner.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
    inner.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
    inner.setdefault("OMP_NUM_THREADS", outer.get("SLURM_CPUS_PER_TASK", str(threads)))
    return inner


def is_launched(command: Sequence[str]) -> bool:
    return Path(command[0]).name.startswith(_LAUNCHERS)


def ranks_of(command: Sequence[str]) -> int:
    """The ranks that a command asks a launcher for."""
    if not is_launched(command):
        return 1
    for pair in pairwise([*command[1:], ""]):
        if found := re.match(r"(?:-np?|--np?|--ntasks)[ =]?(\d+)\b", " ".join(pair)):
            return max(int(found[1]), 1)
    return 1


class Children:
    """Runs up to `jobs` programs at once, over all ranks. Making one is collective."""

    def __init__(self, comm: Comm, command: Sequence[str], jobs: int | None, timeout: float | None) -> None:
        self._comm, self._timeout, self._ranks = comm, timeout or float("inf"), ranks_of(command)
        cores = _cores(comm)
        if jobs is None:
            jobs = max(1, cores // self._ranks)
            if Path(command[0]).name == "srun":  # its tasks go to all nodes of the allocation
                jobs = max(jobs, comm.broadcast(int(os.environ.get("SLURM_NTASKS", 0))) // self._ranks)
        self._jobs, self._cores = jobs, cores
        self._environment: dict[str, str] = {}
        self._lifeline = -1
        self._keepers: dict[int, subprocess.Popen[bytes]] = {}

    def map(self, work: Callable[[int], T], items: Sequence[int], when: str) -> dict[int, T]:
        """The result of the work, which may call `run`, on each item. Collective.

        A signal to stop ends the programs at once, since the run has a checkpoint from before them.
        """
        comm, at_once = self._comm, max(1, min(self._jobs, len(items)))
        slots = shares(at_once, comm.size)[comm.rank : comm.rank + 2]
        mine = [item for index, item in enumerate(items) if slots[0] <= index % at_once < slots[1]]
        self._environment = member_environment(os.environ, max(1, self._cores // (at_once * self._ranks)))
        self._lifeline, held = os.pipe()
        pool = futures.ThreadPoolExecutor(max(1, int(slots[1] - slots[0])))
        with StopRequests(comm) as stop:
            try:
                tasks = {item: pool.submit(work, item) for item in mine}
                while comm.any(futures.wait(tasks.values(), 0.1).not_done) and not stop.reason():
                    pass
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
                os.close(held)
                pool.shutdown()
                os.close(self._lifeline)
                while self._keepers:
                    self._keepers.popitem()[1].communicate()
        if reason := stop.reason():
            raise Stopped(f"stopped by {reason} {when}")
        with comm.together():
            results = {item: task.result() for item, task in tasks.items()}
        return {item: result for part in comm.allgather(results) for item, result in part.items()}

    def run(self, command: Sequence[str], folder: Path, log: Path, stdin: str | None) -> str | None:
        """Run a program to its end, adding what it prints to `log`. Returns what went wrong, if anything."""
        keeper = self._keeper()
        assert keeper.stdin is not None and keeper.stdout is not None
        # Launchers of Open MPI that start together collide in a shared session folder.
        with tempfile.TemporaryDirectory(prefix="pda-", ignore_cleanup_errors=True) as session:
            place = os.path.abspath(folder)
            environment = self._environment | {"PWD": place, "OMPI_MCA_orte_tmpdir_base": session}
            order = list(command), place, environment, stdin or os.devnull, os.path.abspath(log)
            with suppress(BrokenPipeError):
                keeper.stdin.write(marshal.dumps(order))
                keeper.stdin.flush()
            outcome = keeper.stdout.readline().decode().strip()
        if not outcome:
            keeper.wait()
        return None if outcome == "ok" else outcome or "was killed"

    def _keeper(self) -> "subprocess.Popen[bytes]":
        """That of this thread. It serves one member after another, since Python takes long to start."""
        keeper = self._keepers.get(thread := threading.get_ident())
        if keeper is not None and keeper.poll() is None:
            return keeper
        if keeper is not None:
            keeper.communicate()
        self._keepers[thread] = subprocess.Popen(
            [sys.executable, "-I", "-S", _KEEPER, str(self._timeout), str(self._lifeline)],
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[self._lifeline],
            start_new_session=True,
        )
        return self._keepers[thread]


def _cores(comm: Comm) -> int:
    """The cores that pda's ranks may use, on all nodes."""
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    places = comm.allgather((socket.gethostname(), mine))
    return len({(host, core) for host, cores in places for core in cores})
