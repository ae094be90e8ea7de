from functools import partial

import cftime
import netCDF4
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from support import results, twin

import pda
from pda.config.sections import CycleSettings
from pda.errors import InputError, PdaWarning
from pda.files import text
from pda.grids.grid import Grid
from pda.grids.rectilinear import RectilinearGrid
from pda.grids.space import Block, Space, Variable
from pda.observations.clock import Clock
from pda.observations.feed import FileFeed
from pda.observations.sources import SourceSettings
from pda.observations.table import Fate
from pda.parallel.comm import Comm
from pda.parallel.routing import share_of, shares

GLOBE = RectilinearGrid(np.arange(360.0), np.arange(-10.0, 11), spherical=True)
DEPTHS = np.array([5.0, 20, 45])


def space_of(variable, comm=None):
    """Land is the meridian at 100 E."""
    comm, grid = comm or Comm(), variable.grid
    edges = shares(grid.size, comm.size)
    columns = np.arange(edges[comm.rank], edges[comm.rank + 1])
    positions = grid.positions(columns) if grid.located else None
    wet = np.tile(positions[:, 0] != 100, (variable.levels, 1)) if grid is GLOBE else None
    return Space(comm, [Block((variable,), columns, partial(share_of, edges), positions, wet)])


def ocean(comm=None):
    return space_of(Variable("temp", GLOBE, 3, "degC", depths=DEPTHS), comm)


def seen(batch, space, field):
    """What the observations see of a field (levels, columns)."""
    return batch.operator(np.ravel(field)[None, space.global_indices()])[0]


@pytest.fixture
def feed(tmp_path):
    def feed(content, clock=None, space=None, **settings):
        (tmp_path / "a.csv").write_text(content)
        source = SourceSettings(**{"file": tmp_path / "a.csv", "variable": "temp", "error": 1, **settings})
        return FileFeed([source], space or ocean(), clock)

    return feed


def test_every_row_has_its_reason(feed):
    rows = {
        "-0.5,0,12.5,1,1,1": Fate.USED,
        "359.5,0,2,1,1,1": Fate.USED,
        "0,0,5,nan,1,1": Fate.MISSING,
        "0,0,,1,1,1": Fate.MISSING,
        "0,0,5,1,4,1": Fate.FLAGGED,
        "100.2,0,5,1,1,1": Fate.ON_LAND,
        "0,50,5,1,1,1": Fate.OUTSIDE,
        "-999,0,5,1,1,1": Fate.OUTSIDE,
        "0,0,100,1,1,1": Fate.TOO_DEEP,
        "0,0,5,1,1,3": Fate.OUTSIDE_WINDOW,
    }
    files = feed("\n".join(["lon,lat,depth,value,qc,time", *rows]), flags={"qc": 1}, window=[0, 2])
    batch = files.batch(1)
    table = np.concatenate([batch.table, files.leftovers()])
    assert (table["id"].tolist(), table["status"].tolist()) == (list(range(10)), list(rows.values()))
    field = np.add.outer([100, 200, 300], np.tile(np.r_[20, np.zeros(358), 10], 21))
    assert seen(batch, files.space, field) == approx([165, 115] + [0] * 7)


def test_near_land_keeps_what_is_nearer_the_water(feed):
    table = feed("lon,lat,value\n100.8,0,1\n100.2,0,1\n", near_land=True, passive=True).batch(1).table
    assert table["status"].tolist() == [Fate.PASSIVE, Fate.ON_LAND]


def test_equal_observations_across_greenwich_merge_into_one_with_half_the_variance(feed):
    for size in (True, 100):
        table = feed("lon,lat,value\n359.9,5,7\n0.1,5,7\n", superob=size, error=2).batch(1).table
        assert table["status"].tolist() == [Fate.USED, Fate.MERGED]
        assert (*table["position"][0], table["value"][0], table["error"][0] ** 2) == approx((0, 5, 7, 2))


def test_a_superobservation_is_the_weighted_mean_and_so_is_what_it_sees(feed):
    content = "lon,lat,depth,value,error\n10.2,0,5,1,1\n9.7,0.1,8,6,0.5\n10,0,20,9,1\n11,0,5,9,1\n"
    field = np.random.default_rng(0).normal(size=(3, GLOBE.size))
    single, merged = (seen(feed(content, superob=on).batch(1), ocean(), field) for on in (False, True))
    assert merged == approx([0.2 * single[0] + 0.8 * single[1], 0, single[2], single[3]])
    first = feed(content, superob=True).batch(1).table[0]
    assert (*first["position"], first["depth"], first["value"], first["error"]) == approx(
        (9.8, 0.08, 7.4, 5, 5**-0.5)
    )


@pytest.mark.parametrize("size", [True, 111.2])
def test_thinning_keeps_the_best_and_then_the_most_central(feed, size):
    batch = feed("lon,lat,value,error\n10,0,1,2\n10.3,0,2,1\n9.8,0,3,1\n12,0,4,9\n", thin=size).batch(1)
    assert batch.table["status"].tolist() == [Fate.THINNED, Fate.THINNED, Fate.USED, Fate.USED]
    assert seen(batch, ocean(), np.tile(np.arange(360.0), 63)) == approx([0, 0, 9.8, 12])


def cycles(files, count):
    table = np.concatenate([files.leftovers(), *(files.batch(k + 1).table for k in range(count))])
    return np.sort(table, order="id")


def test_an_observation_between_two_windows_is_used_once(feed):
    times = ["0", "0.1", "0.3", "0.30000000000000004", "0.31", "0.4", "0.41", ""]
    table = cycles(feed("lon,lat,value,time\n" + "".join(f"1,1,1,{t}\n" for t in times), Clock(4, 0.1)), 4)
    assert table["cycle"].tolist() == [0, 1, 3, 3, 4, 4, 0, 0]
    assert table["status"].tolist() == [6, 0, 0, 0, 0, 0, 6, 1]
    content = "lon,lat,value,time\n1,1,1,2024-01-02\n"
    halves = (["2024-01-01", "2024-01-02"], ["2024-01-02", "2024-01-03"])
    assert [feed(content, window=window).batch(1).table.size for window in halves] == [1, 0]


def test_real_dates_meet_a_model_without_leap_years(feed):
    clock = Clock(3, 86400.0, "2024-02-28", "noleap")
    files = feed("lon,lat,value,time\n1,1,1,2024-02-29 06:00\n1,1,1,2024-03-01 06:00\n", clock)
    table = cycles(files, 3)
    assert (table["status"].tolist(), table["cycle"].tolist()) == ([Fate.OUTSIDE_WINDOW, 0], [0, 2])
    assert (table["time"][1], files.time_units, files.calendar) == (30 * 3600, clock.units, "noleap")


@pytest.mark.parametrize("start", ["2024-01-31 12", "2024-1-31 12:00", "2024-01-31 14:00 UTC+2"])
def test_results_give_the_start_as_any_reader_takes_it(feed, start):
    files = feed("lon,lat,value,time\n1,1,1,2024-01-31 13:00\n", Clock(1, 86400.0, start))
    time = cycles(files, 1)["time"][0]
    assert (time, str(cftime.num2date(time, files.time_units))) == (3600, "2024-01-31 13:00:00")


def test_a_start_that_is_not_wholly_understood_is_refused():
    with pytest.raises(ValueError, match="12:00 EST"):
        CycleSettings(count=1, start="2024-01-31 12:00 EST")


def test_a_julian_run_says_that_it_moves_dates(feed):
    content, clock = (
        "lon,lat,value,time\n1,1,1,2024-01-15 06:00\n",
        Clock(20, 86400.0, "2024-01-01", "julian"),
    )
    with pytest.warns(PdaWarning, match="13 days earlier"):
        assert cycles(feed(content, clock), 20)["cycle"].tolist() == [2]
    assert cycles(feed(content, clock, calendar="julian"), 20)["cycle"].tolist() == [15]


def test_a_header_alone_needs_no_times(feed):
    with pytest.warns(PdaWarning, match="holds no observations"):
        assert cycles(feed("lon,lat,value\n", Clock(2, 0.5)), 2).size == 0


def test_a_cycle_column(feed):
    table = cycles(feed("lon,lat,value,cycle\n1,1,1,2\n1,1,1,1\n1,1,1,3\n", Clock(2, 0.5)), 2)
    assert (table["cycle"].tolist(), table["time"][:2].tolist()) == ([2, 1, 0], [1.0, 0.5])
    with pytest.warns(PdaWarning, match="cycle disagrees with the time, first at line 3"):
        table = cycles(feed("lon,lat,value,cycle,time\n1,1,1,2,0.7\n1,1,1,1,0.7\n", Clock(2, 0.5)), 2)
    assert table["time"].tolist() == [0.7, 0.5]


@pytest.mark.parametrize(
    ("column", "cell", "clock", "settings", "message"),
    [
        ("name", "a", Clock(2, 1.0), {}, "neither a time nor a cycle"),
        ("time", "2024-01-01", Clock(2, 1.0), {}, "no start date"),
        ("time", "5", Clock(2, 1.0, "2024-01-01"), {}, "time_units"),
        ("cycle", "0", Clock(2, 1.0), {}, "line 2: cycle is 0"),
        ("time", "5", None, {"window": ["2024-01-01", "2024-01-02"]}, "bare numbers"),
        ("time", "5", None, {"window": [2, 1]}, "must end after"),
        ("name", "a", None, {"error": None}, "gives no errors"),
        ("name", "a", None, {"error": 0}, "error must be greater than 0"),
        ("name", "a", None, {"variable": "tmp"}, "did you mean temp"),
        ("name", "a", None, {"units": "m"}, "cannot be converted"),
        ("name", "a", None, {"names": {"valeu": "a"}}, "did you mean value"),
        ("name", "a", None, {"superob": True, "thin": 5}, "exclude each other"),
    ],
)
def test_refusals(feed, column, cell, clock, settings, message):
    with pytest.raises(InputError, match=message):
        feed(f"lon,lat,value,{column}\n1,1,1,{cell}\n", clock, **settings)


def test_a_missing_file_is_an_error_unless_it_is_optional(feed, tmp_path):
    with pytest.raises(InputError, match=r"there is no .*gone\.csv"):
        feed("", file=tmp_path / "gone.csv")
    with pytest.warns(PdaWarning, match=r"gone\.csv is not there"):
        assert feed("", file=tmp_path / "gone.csv", optional=True, superob=50).batch(1).table.size == 0


def test_files_of_one_source_come_to_the_same_units(feed, tmp_path):
    (tmp_path / "b.csv").write_text("x,y,value (cm),qc\n1,1,50,1\n")
    plane = RectilinearGrid(np.arange(3.0) * 1000, np.arange(3.0) * 1000, units="m")
    files = feed(
        "x (km),y (km),value (m)\n1,2,2\n", space=space_of(Variable("temp", plane)), file=tmp_path / "?.csv"
    )
    table = files.batch(1).table
    assert (table["value"].tolist(), table["position"].tolist()) == ([2, 0.5], [[1000, 2000], [1, 1]])
    assert "temp states no units" in files.hints[0]


def test_an_error_matrix_is_numbered_like_its_source(tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat,value,error\n1,1,1,1\n2,2,2,1\n")
    sparse.save_npz(tmp_path / "c.npz", sparse.csr_array([[1, 0.5], [0.5, 1]]))
    keys = [{"error_length": 50}, {"error_matrix": tmp_path / "c.npz"}]
    files = FileFeed(
        [SourceSettings(file=tmp_path / "a.csv", variable="temp", **each) for each in keys], ocean()
    )
    first, second = (source.errors for source in files.sources)
    assert (first.length, second.first_row, second.matrix[0, 1]) == (50, 2, 0.5)
    assert [source.name for source in files.sources] == ["a.csv (1)", "a.csv (2)"]


def test_model_levels_and_elements(feed):
    batch = feed("lon,lat,z,value\n1,1,1.5,0\n1,1,3,0\n1,1,3.5,0\n", vertical="level").batch(1)
    assert batch.table["depth"] == approx([12.5, 45, np.nan], nan_ok=True)
    assert seen(batch, ocean(), np.repeat([1.0, 2, 4], GLOBE.size)) == approx([1.5, 4, 0])
    batch = feed(f"element,value\n{GLOBE.size + 3},0\n101,0\n0,0\n").batch(1)
    assert batch.table["status"].tolist() == [Fate.USED, Fate.ON_LAND, Fate.OUTSIDE]
    assert (*batch.table["position"][0], batch.table["depth"][0]) == (2, -10, 20)


def test_dart_elements_reach_a_state_without_coordinates(data):
    space = space_of(Variable("x", Grid((3,), ("i",))))
    source = SourceSettings(file=data / "observations/dart_lorenz_63/obs_seq.out", variable="x")
    batch = FileFeed([source], space, Clock(10, 21600.0, "1601-01-01")).batch(2)
    assert seen(batch, space, [7.0, 8, 9]).tolist() == [7, 8, 9]


def test_a_run_gates_and_scores_observations_from_files(tmp_path):
    (tmp_path / "a.csv").write_text("x,value,cycle\n1.5,3,1\n11.5,3,2\n4,500,2\n4,3,9\n")
    source = {"file": str(tmp_path / "a.csv"), "variable": "x", "error": 1.0}
    configuration = twin(tmp_path / "out", count=2)
    del configuration["twin"]
    pda.run(configuration | {"observations": [source | {"gate": 20}, source | {"passive": True}]})
    found = results(tmp_path / "out", ["observations"])
    assert found["observations/status"].tolist() == [0, 0, 7, 6, 10, 10, 10, 6]
    assert found["observations/analysis"][:2] == approx(found["observations/analysis"][4:6])


@pytest.mark.mpi
def test_no_layout_changes_anything(comm, shared_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 4000)
    random = np.random.default_rng(1)
    rows = random.uniform([95, -11, 1, -0.5, 0, 0.1], [105, 11, 50, 2.5, 30, 1], (900, 6))
    if comm.rank == 0:
        np.savetxt(shared_path / "a.csv", rows, "%.3f", header="lon lat depth time value error")
    comm.barrier()
    field = random.normal(size=(3, GLOBE.size))
    by_level = {"vertical": "level", "names": {"depth": "time", "time": "time"}}
    kinds = [{}, {"superob": True}, {"superob": 700}, {"thin": 300}, by_level]
    common = {"file": shared_path / "a.csv", "variable": "temp", "keep_duplicates": True}
    sources = [SourceSettings(**common, **each) for each in kinds]

    def everything(ranks):
        files = FileFeed(sources, ocean(ranks), Clock(2, 1.0))
        tables = [files.leftovers()]
        for batch in map(files.batch, (1, 2)):
            batch.table["forecast"] = seen(batch, files.space, field)
            tables.append(batch.table)
        return np.concatenate(tables)

    mine, whole = everything(comm), np.sort(everything(Comm()), order="id")
    assert whole["id"].tolist() == list(range(4500)) and 0 < mine.size < 3300
    assert np.sort(np.concatenate(comm.allgather(mine)), order="id").tobytes() == whole.tobytes()


@pytest.mark.mpi
def test_all_ranks_report_the_first_bad_line(comm, shared_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    if comm.rank == 0:
        (shared_path / "a.csv").write_text("lon,lat,value\n" + ("1,2,3\n" * 100 + "1,2,x\n") * 2)
    comm.barrier()
    with pytest.raises(InputError, match="line 102"):
        FileFeed([SourceSettings(file=shared_path / "a.csv", variable="temp", error=1)], ocean(comm))


def test_a_netcdf_variable_that_sounds_like_the_depth_is_named(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 1)
        for name, value in {"lon": 1, "lat": 1, "temp": 12, "sensor_depth": 30}.items():
            file.createVariable(name, "f8", "n")[:] = value
    source = SourceSettings(file=tmp_path / "a.nc", variable="temp", error=0.1)
    with pytest.warns(PdaWarning, match="sensor_depth was not taken as the depth"):
        FileFeed([source], ocean())
