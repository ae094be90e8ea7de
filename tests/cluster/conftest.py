"""A real one-node SLURM on loopback, which the tests start and stop."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

# PMIx and Open MPI name shared files by job, so the SLURMs of two test workers must number jobs apart.
CONFIGURATION = """\
ClusterName=pda
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
FirstJobId={ports[0]}000
AuthType=auth/munge
AuthInfo=socket={home}/munge.sock,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
TmpFS={home}/tmp
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000 State=UNKNOWN
PartitionName=debug Nodes=localhost Default=YES State=UP
"""
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL"}


class Slurm:
    def __init__(self, home):
        self.env = {**os.environ, "SLURM_CONF": str(home / "slurm.conf")}

    def __call__(self, *words, cwd=None):
        """Run a SLURM command and return what it prints."""
        done = subprocess.run(words, env=self.env, cwd=cwd, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, script, *options):
        """sbatch, from the script's folder; the job's number."""
        return self("sbatch", "--parsable", *options, str(script), cwd=Path(script).parent)

    def field(self, job, name):
        """A field of `scontrol show job`: a list with a value for each task of an array."""
        return re.findall(rf"\b{name}=(\S+)", self("scontrol", "show", "job", job))

    def wait(self, job, timeout=120):
        """The state in which each task of the job ended."""
        deadline = time.monotonic() + timeout
        while not set(states := self.field(job, "JobState")) <= ENDED:
            assert time.monotonic() < deadline, f"job {job} is still {states}"
            time.sleep(0.3)
        return states


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


@pytest.fixture(scope="session")
def slurm():
    home = Path(tempfile.mkdtemp(prefix="pda-slurm-"))
    home.chmod(0o755)
    for name in ("state", "spool", "tmp"):
        (home / name).mkdir(mode=0o755)
    (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, ports=_free_ports()))
    cluster, daemons = Slurm(home), []

    def start(*words):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        daemons.append(subprocess.Popen(words, env=cluster.env, **quiet))

    def until(ready):
        deadline = time.monotonic() + 40
        while not ready():
            assert time.monotonic() < deadline, [log.read_text() for log in home.glob("*.log")]
            time.sleep(0.2)

    try:
        cluster("mungekey", "--create", f"--keyfile={home}/munge.key")
        files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "--foreground", *(f"--{flag}={home}/munge.{end}" for flag, end in files.items()))
        until((home / "munge.sock").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        until(lambda: cluster("sinfo", "--noheader", "--format=%T") == "idle")
        yield cluster
        cluster("scancel", "--partition=debug")
        until(lambda: not cluster("squeue", "--noheader"))
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait(30)
        shutil.rmtree(home)
