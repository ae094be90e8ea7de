"""Run on 16 ranks: prints what a rank reads, writes and opens on 2, 4, 8 and 16, for members in a folder."""

import json
import sys
from pathlib import Path

import h5py  # noqa: F401 (so that its own files are not counted)
import numpy as np
from mpi4py import MPI

from pda.kernels import finite
from pda.members.files import MemberFiles, MemberSettings
from pda.members.transfer import coasts
from pda.parallel.comm import Comm

folder, world, opened = Path(sys.argv[1]), Comm(MPI.COMM_WORLD), []
coasts.SMALL = finite._SMALL = 10**9  # loading a kernel reads files too
sys.addaudithook(lambda event, arguments: opened.append(str(arguments[0])) if event == "open" else None)


def moved():
    return np.array(Path("/proc/self/io").read_text().split()[1:4:2], int)


def traffic(comm, layout):
    before = moved()
    opened.clear()
    files = MemberFiles(MemberSettings(files=folder / layout / "*/*", variables="t"), comm)
    files.write(files.read(), folder / "out" / f"{layout}{comm.size}")
    inputs = {path for path in opened if path.startswith(str(folder / layout))}
    counts = [*(moved() - before), len(inputs), files.space.blocks[0].positions.size]
    return dict(zip(("read", "written", "files", "positions"), comm.max(counts).tolist(), strict=True))


found = {}
for size in (each for each in (2, 4, 8, 16) if each <= world.size):
    comm = world.split(world.rank // size)
    if world.rank < size:
        found |= {f"{each} {size}": traffic(comm, each) for each in ("whole", "tiles")}
    world.barrier()
if world.rank == 0:
    print(json.dumps(found))
