"""`observations.nc`, sorted and written by all ranks."""

import netCDF4
import numpy as np
import pytest

from pda.observations.table import Source, new_table
from pda.parallel.comm import Comm
from pda.results.ledger import Ledger, share_of_log
from pda.results.observations import write_observations


def any_number_comes_out_in_order(comm, folder, monkeypatch):
    for module in ("ledger", "observations"):
        monkeypatch.setattr(f"pda.results.{module}.CHUNK", 16)
    for count in (0, 1, 20, 150):
        table = new_table(count)
        table["value"] = rows = np.random.default_rng(count).permutation(count)
        table["source"], table["id"], table["cycle"] = rows // 80, rows % 80 // 5, rows % 5
        ledger = Ledger(folder, comm, f"log{count}")
        ledger.add(table[comm.rank : count // 2 : comm.size])
        ledger.add(table[count // 2 :] if comm.rank == comm.size - 1 else table[:0])
        chunks, mine = share_of_log(folder, ledger.commit(), comm)
        path, axes = folder / f"{count}.nc", {"x": {}, "y": {}, "time": {}}
        write_observations(path, chunks, mine, [Source("a", "t"), Source("b", "t")], axes, "", comm)
        with netCDF4.Dataset(path) as dataset:
            assert dataset["value"][:].tolist() == list(range(count))
            assert dataset["cycle"][:].tolist() == [row % 5 for row in range(count)]
    comm.barrier()
    assert not list(folder.glob(".*"))


def test_on_one_rank(tmp_path, monkeypatch):
    any_number_comes_out_in_order(Comm(), tmp_path, monkeypatch)


@pytest.mark.mpi
def test_on_several(comm, shared_path, monkeypatch):
    any_number_comes_out_in_order(comm, shared_path, monkeypatch)
