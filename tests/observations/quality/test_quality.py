"""Duplicates, errors and the K-factor, through a feed and an analysis."""

from functools import partial

import netCDF4
import numpy as np
import pytest
from pytest import approx
from support import results

import pda
from pda.errors import InputError
from pda.files import lines, text
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.observations.feed import FileFeed
from pda.observations.quality.moderation import moderated_errors
from pda.observations.sources import SourceSettings
from pda.observations.table import Fate, new_table
from pda.parallel.comm import Comm
from pda.parallel.routing import share_of, shares

GLOBE = RectilinearGrid(np.arange(0.0, 360, 10), np.arange(-10.0, 11, 10), spherical=True)
USED, DUPLICATE = Fate.USED, Fate.DUPLICATE


def table_of(folder, *sources, comm=None):
    """All ranks' records, in the order of reading."""
    comm = comm or Comm()
    edges = shares(GLOBE.size, comm.size)
    columns = np.arange(edges[comm.rank], edges[comm.rank + 1])
    variables = tuple(
        Variable(name, GLOBE, 2, "degC", depths=np.array([0.0, 1000])) for name in ("temp", "t2")
    )
    space = Space(comm, [Block(variables, columns, partial(share_of, edges), GLOBE.positions(columns))])
    settings = [
        SourceSettings(**{"variable": "temp", "error": 1, **each, "file": folder / each["file"]})
        for each in sources
    ]
    return np.sort(np.concatenate(comm.allgather(FileFeed(settings, space).batch(1).table)), order="id")


def write_netcdf(path, **variables):
    with netCDF4.Dataset(path, "w") as dataset:
        for name, (dims, values, attributes) in variables.items():
            for dim, size in zip(dims, np.shape(values), strict=True):
                dataset.dimensions.get(dim) or dataset.createDimension(dim, size)
            dataset.createVariable(name, "f4", dims).setncatts(attributes)
            dataset[name][...] = values


def test_a_copy_in_another_format_is_used_once(tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat,depth,time,temp\n-121.664,4.732,9.5,2020-01-02T06:00,26.506\n")
    write_netcdf(
        tmp_path / "b.nc",
        lon=("n", [238.336] * 3, {}),
        lat=("n", [4.732] * 3, {}),
        depth=("n", [9.5] * 3, {}),
        time=("n", [1.25, 1.25, 1.5], {"units": "days since 2020-01-01"}),
        temp=("n", [299.656, 299.657, 299.656], {"units": "K"}),
    )
    a, b = {"file": "a.csv"}, {"file": "b.nc"}
    for sources in [({"file": "*"},), (a, b | {"error": 2})]:
        assert table_of(tmp_path, *sources)["status"].tolist() == [USED, DUPLICATE, USED, USED]
    for other in (
        {"variable": "t2", "names": {"value": "temp"}},
        {"passive": True},
        {"keep_duplicates": True},
    ):
        assert DUPLICATE not in table_of(tmp_path, a, b | other)["status"]
    merged = table_of(tmp_path, {"file": "*", "superob": True})
    assert merged["error"][0] == approx(3**-0.5) and merged["status"][1] == DUPLICATE


def test_repeats_within_a_file_need_a_time_and_the_same_error(tmp_path):
    (tmp_path / "a.csv").write_text(
        "lon,lat,time,error,temp\n" + "1,2,5,1,3\n" * 2 + "1,2,5,2,3\n1,2,6,1,3\n"
    )
    assert table_of(tmp_path, {"file": "a.csv"})["status"].tolist() == [USED, DUPLICATE, USED, USED]
    assert not table_of(tmp_path, {"file": "a.csv", "names": {"time": ""}})["status"].any()


def test_a_rejected_copy_does_not_hide_a_good_one(tmp_path):
    for name, flag in (("a", "bad"), ("b", "good")):
        (tmp_path / name).write_text(f"lon,lat,temp,qc\n1,2,3,{flag}\n")
    assert table_of(tmp_path, {"file": "*"})["status"].tolist() == [Fate.FLAGGED, USED]


@pytest.mark.mpi
def test_ranks_share_the_scan_and_find_the_same_duplicates(comm, shared_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 400)
    rows = np.random.default_rng(1).uniform([0, -10, 0, 0], [360, 10, 900, 30], (300, 4))
    if comm.rank == 0:
        for name, part in (("a", rows[:260]), ("b", rows[:239:-1])):
            np.savetxt(shared_path / name, part, "%.3f", header="lon lat depth value")
    comm.barrier()
    scanned = []
    monkeypatch.setattr(text, "scan", lambda *each: scanned.append(each) or lines.scan(*each))
    table = table_of(shared_path, {"file": "*", "superob": True}, comm=comm)
    assert len(scanned) < (shared_path / "a").stat().st_size / 400
    assert np.flatnonzero(table["status"] == DUPLICATE).tolist() == list(range(300, 320))
    assert table.tobytes() == table_of(shared_path, {"file": "*", "superob": True}).tobytes()


def test_errors_by_depth_with_a_floor(tmp_path):
    (tmp_path / "a").write_text("lon,lat,depth,error,temp\n1,2,0,,3\n1,2,300,,3\n1,2,900,,3\n1,2,5,2,3\n")
    source = {"file": "a", "error": {"depths": [100, 500], "values": [0.9, 0.1]}}
    assert table_of(tmp_path, source)["error"] == approx([0.9, 0.5, 0.1, 2])
    assert table_of(tmp_path, source | {"error_floor": 0.3})["error"] == approx([0.9, 0.5, 0.3, 2])
    with pytest.raises(InputError, match="rising depths"):
        table_of(tmp_path, source | {"error": {"depths": [5, 1], "values": [1, 2]}})
    with pytest.raises(InputError, match="cannot be a profile"):
        table_of(tmp_path, source | {"vertical": "level"})


def test_errors_from_a_map(tmp_path):
    axes = {"lon": (("lon",), [0, 20], {}), "lat": (("lat",), [0, 10], {})}
    write_netcdf(tmp_path / "map.nc", **axes, e=(("lat", "lon"), [[200, 400], [200, 400]], {"units": "mK"}))
    (tmp_path / "a").write_text("lon,lat,error,temp\n5,2,,3\n50,2,,3\n50,2,0.7,4\n")
    table = table_of(tmp_path, {"file": "a", "error": {"file": tmp_path / "map.nc", "variable": "e"}})
    assert table["error"] == approx([0.25, np.nan, 0.7], nan_ok=True)
    assert table["status"].tolist() == [USED, Fate.MISSING, USED]


def test_the_floor_is_under_the_superobservation_and_not_its_parts(tmp_path):
    (tmp_path / "a").write_text("lon,lat,error,temp\n1,2,0.1,10\n2,1,0.2,15\n51,1,0.5,3\n")
    table = table_of(tmp_path, {"file": "a", "superob": True, "error_floor": 0.3})
    assert (table["value"][0], *table["error"][[0, 2]]) == approx((11, 0.3, 0.5))


def test_the_k_factor_bounds_the_increment_and_leaves_small_ones():
    table = new_table(4)
    table["forecast"], table["forecast_spread"], table["error"] = 1.0, 2.0, 0.5
    table["value"] = innovations = np.array([0, 3, -1e6, 1e6])
    table["value"] += 1
    errors = moderated_errors(table, np.array([2, 2, 2, np.nan]))
    assert errors[[0, 1, 3]] == approx([0.5, np.sqrt(np.sqrt(4.25**2 + 4 * 9 / 4) - 4), 0.5])
    assert (4 / (4 + errors**2) * innovations)[2] == approx(-2 * 2)


def test_an_analysis_with_the_k_factor(tmp_path):
    axes = {"lon": (("lon",), [0, 1], {}), "lat": (("lat",), [0, 1], {})}
    for member in (1, 2, 3):
        write_netcdf(tmp_path / f"m{member}.nc", **axes, temp=(("lat", "lon"), np.full((2, 2), member), {}))
    (tmp_path / "a.csv").write_text("lon,lat,value\n0,0,8\n")
    source = {"file": str(tmp_path / "a.csv"), "variable": "temp", "error": 1.0, "k_factor": 2}
    ensemble = {"files": str(tmp_path / "m*.nc"), "variables": ["temp"]}
    pda.analyze_files(
        {
            "ensemble": ensemble,
            "observations": [source],
            "filter": {"method": "etkf"},
            "output": {"dir": str(tmp_path / "out")},
        }
    )
    found = results(tmp_path / "out", ["observations"])
    assert found["observations/analysis"] == approx([2 + 6 / np.sqrt(2**2 + 6**2 / 2**2)], rel=1e-6)
    assert found["observations/error"] == [1]
