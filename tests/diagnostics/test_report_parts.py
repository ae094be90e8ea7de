"""What the report's pictures are made from: places, dates, depths and sums."""

import netCDF4
import numpy as np
import pytest
from matplotlib.figure import Figure

import pda
from pda.diagnostics.report import misfits, sections
from pda.diagnostics.report.colors import LAND
from pda.diagnostics.report.dates import CycleDates
from pda.diagnostics.report.maps import analysis_maps
from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.projection import Projection
from pda.diagnostics.report.sheet import Sheet
from pda.diagnostics.report.title import period, title


def test_a_map_across_the_date_line_is_whole_and_in_proportion():
    lon, lat = np.meshgrid((np.arange(170.5, 190) + 180) % 360 - 180, np.arange(55.5, 65))
    projection = Projection(lon, lat, True)
    assert projection.extent == pytest.approx([170, 190, 55, 65])
    np.testing.assert_array_equal(projection.lookup(20)[::2], np.arange(200).reshape(10, 20))
    sheet = Sheet(projection, ["longitude", "latitude"], 3)
    sheet.paint(0, np.where(lon > 0, 1.0, np.nan), None)
    box = sheet.maps[0][0].bbox
    assert box.width / box.height == pytest.approx(20 * np.cos(np.radians(60)) / 10)
    row = sheet.maps[0][0].images[0].get_array()[50] / 255
    assert np.allclose(row[-1], LAND, atol=0.01)
    assert not np.allclose(row[0], LAND, atol=0.01)


def test_a_turned_grid_ends_at_its_edge_and_a_polar_one_is_seen_from_above():
    i, j = np.meshgrid(np.arange(-10.0, 11), np.arange(-10.0, 11))
    turned = Projection(i - j, i + j, False)
    assert list(turned.points_at(np.array([0.0, 20, 15]), np.array([0.0, 0, 15]))) == [220, 20, -1]
    polar = Projection(np.degrees(np.arctan2(i, -j)), 90 - 2 * np.hypot(i, j), True)
    assert polar.pole == 1
    np.testing.assert_allclose(polar.forward(np.array(90.0), np.array(80.0)), [10, 0], atol=1e-12)
    np.testing.assert_array_equal(polar.lookup(21), np.arange(441).reshape(21, 21))


def test_a_mesh_has_land_where_it_has_no_nodes():
    x, y = (each.ravel() for each in np.meshgrid(np.arange(30.0), np.arange(30.0)))
    sea = np.hypot(x - 15, y - 15) > 6
    points = Projection(x[sea], y[sea], False).lookup(90)
    assert (points[33:58, 40:50] < 0).all()
    assert (points[3:-3, 3:25] >= 0).all()


@pytest.mark.parametrize(
    ("calendar", "length", "ticks"),
    [
        ("360_day", 86400, {30: "2001-02", 60: "2001-03", 90: "2001-04"}),
        ("standard", 86400, {31: "2001-02", 59: "2001-03", 90: "2001-04"}),
        ("noleap", 365 * 86400 / 30, {30: "2002", 60: "2003", 90: "2004"}),
        ("standard", 3600, {24 * k: f"2001-01-0{k + 1}" for k in (1, 2, 3, 4)}),
    ],
)
def test_ticks_fall_on_round_dates(calendar, length, ticks):
    found = dict(CycleDates(length, length, "seconds since 2001-01-01", calendar).ticks(1, 100, 5))
    assert {round(cycle, 6): text for cycle, text in found.items()} == ticks


@pytest.fixture(scope="module")
def profiles(tmp_path_factory):
    """One analysis on levels stored bottom first, of a profile that is off by a tenth of the depth."""
    folder, depths = tmp_path_factory.mktemp("profiles"), [400.0, 100, 10]
    for sign in (1, -1):
        with netCDF4.Dataset(folder / f"m{sign}.nc", "w") as member:
            for name, values in {
                "time": [0.5],
                "depth": depths,
                "lat": [0, 1, 2, 3],
                "lon": range(6),
            }.items():
                member.createDimension(name, len(values))
                member.createVariable(name, "f8", (name,))[:] = values
            member["time"].units, member["depth"].units = "days since 2020-05-01", "m"
            member.createVariable("temp", "f8", ("time", "depth", "lat", "lon"))[:] = sign
            member["temp"][0, 0, :, 4:] = np.ma.masked
    rows = "".join(f"1,2,{depth},{depth / 10}\n" for depth in depths)
    (folder / "y.csv").write_text(f"lon,lat,depth,value\n{rows}")
    source = {"file": str(folder / "y.csv"), "variable": "temp", "error": 20.0}
    keys = {"ensemble": {"files": str(folder / "m*.nc"), "variables": ["temp"]}, "observations": [source]}
    pda.analyze_files(keys | {"filter": {"method": "etkf", "radius": 150.0}, "output": {"dir": str(folder)}})
    return Outcome(folder, "out")


@pytest.fixture
def figures(monkeypatch):
    """Those that would have been saved."""
    found = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: found.append(figure))
    return found


def test_the_title_says_what_was_run(profiles):
    assert (title(profiles), period(profiles)) == ("Analysis of temp by local ETKF", "2020-05-01 12:00")


def test_misfit_by_depth_and_degrees_of_freedom_by_region(profiles, figures):
    (source,) = misfits.Misfits(profiles).sources
    _, regions = *source.by_depth(), *source.by_region()
    before = figures[0].axes[1].lines[0]
    np.testing.assert_allclose([before.get_xdata(), before.get_ydata() ** 2], [[1, 10, 40], [10, 100, 400]])
    assert f"add up to {3 * 2 / (400 + 3 * 2):.3g} an analysis" in regions.caption  # the trace of HK
    np.testing.assert_allclose(figures[1].axes[3].collections[0].get_offsets(), [[1, 2]])


def test_a_section_runs_through_the_increment_with_the_surface_on_top(profiles, figures):
    top, cut = analysis_maps(profiles)
    assert "at 10 m" in top.caption
    assert "along 2\N{DEGREE SIGN}N" in cut.caption
    land = np.isclose(figures[1].axes[2].images[0].get_array() / 255, LAND, atol=0.01).all(axis=2)
    assert [land[0, -1], land[-1, -1], land[-1, 0]] == [False, True, False]


@pytest.mark.parametrize(
    ("middles", "levels"),
    [
        ([400, 100, 10], [2, 1, 0, -1]),
        ([25, 50, 50, 300], [0, 3, 3, -1]),
        ([20, 30, 500, np.nan], [0, 1, 2, 2]),
    ],
    ids=["bottom first", "vanished layers", "no layers"],
)
def test_the_level_at_each_depth(middles, levels):
    found = sections._level_of_pixels(np.array(middles, float)[:, None], np.array([5, 52, 500, 700]))
    assert found[:, 0].tolist() == levels
