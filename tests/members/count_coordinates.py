"""Run on 16 ranks: prints what a grid costs a rank on 1, 2, 4, 8 and 16, for members in a folder."""

import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
from mpi4py import MPI

from pda.members.files import MemberFiles, MemberSettings
from pda.parallel.comm import Comm

folder, world = Path(sys.argv[1]), Comm(MPI.COMM_WORLD)


def cost(comm, layout, traced=True):
    """Until every rank has searched each grid."""
    if traced:
        tracemalloc.start()
    files = MemberFiles(MemberSettings(files=folder / layout / "*/*", variables=["t", "u"]), comm)
    grids = [variable.grid for variable in files.space.variables.values()]
    assert all(grid.stencil(np.array([[10.0, 10.0]]))[1].any() for grid in grids)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    searched = [getattr(grid, "mesh", grid).cells.nodes for grid in grids]
    counts = [held, peak, sum(len(grid.nodes) for grid in grids), sum(map(len, searched))]
    return dict(zip(("held", "peak", "positions", "searched"), comm.max(counts).tolist(), strict=True))


found, layouts = {}, [path.name for path in sorted(folder.iterdir()) if path.is_dir()]
for each in layouts:
    cost(world, each, traced=False)  # loads modules and kernels
for size in (1, 2, 4, 8, 16):
    comm = world.split(world.rank // size)
    if world.rank < size:
        found |= {f"{each} {size}": cost(comm, each) for each in layouts}
    world.barrier()
if world.rank == 0:
    print(json.dumps(found))
