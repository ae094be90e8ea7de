"""`pda analyze` where depths belong to the member."""

import shutil

import netCDF4
import numpy as np
import pytest
from layered import AXES, NY, PLACES, at_u, levels_of, plainly, random_members, random_points, write_members
from member_files import EAST, NORTH, also_parallel, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from pda.errors import InputError, PdaWarning
from pda.jobs.analyze import analyze
from pda.observations.table import Fate

LINE = {"x": ("x", [0.0, 1.0])}
NUDGES = np.array([-0.1, 0.0, 0.1])
SIGMA = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: k eta: eta depth: floor"}


def columns(values):
    """Two equal columns."""
    return np.repeat(np.array(values, float)[..., None], 2, axis=-1)


def seen(team, rows, ensemble=None, header="x,depth,value", **sections):
    """The forecast at observations, NaN for those rejected, and their fates."""
    team.observe(header, *rows)
    source = {"guard": False} | sections.pop("source", {})
    analyze(team.config(ensemble, source, **sections), team.comm)
    records = stored(team.folder / "out/observations.nc")
    return np.where(records["status"] == Fate.USED, records["forecast"], np.nan), records["status"].tolist()


def at_depths(team, profile, depths, ensemble=None, **others):
    team.members(columns(np.add.outer(NUDGES, profile)), "k x", **LINE, **others)
    return seen(team, [[0, depth, 10] for depth in depths], ensemble)[0]


@slow_in_parallel
@pytest.mark.parametrize("where", ["analyzed", "members", "grid", "uniform"])
@pytest.mark.parametrize(
    ("h", "t", "depths", "values"),
    [
        ([0, 50, 100], [26, 17, 9], [0, 62.5, 151], [17, 13, np.nan]),
        ([20, 40, 0, 0], [18, 16, 0, 0], [55, 60, 61], [16, 16, np.nan]),
        ([20, 1e-3, 20], [18, 99, 16], [20.0005], [17]),
    ],
)
def test_vanished_layers_are_not_water(team, where, h, t, depths, values):
    keys, field = (
        {"thickness": "h"},
        {"h": ("k", np.array(h, float)) if where == "uniform" else ("k x", columns(h))},
    )
    if where == "analyzed":
        keys["variables"] = ["t", "h"]
    if where == "grid":
        team.write("grid.nc", **field)
        keys["grid"], field = "grid.nc", {}
    assert_allclose(at_depths(team, t, depths, keys, **field), values)


@slow_in_parallel
def test_a_thermometer_moves_the_thermocline_as_the_kalman_filter_does(team):
    tops = np.array([60.0, 80, 100, 120, 140])
    for number, top in enumerate(tops):
        h = columns([top, 40, 460 - top])
        team.write(f"ens/m{number}.nc", t=("k x", columns([24, 16, 8])), h=("k x", h), **LINE)
    predicted = np.array([np.interp(90, [top / 2, top + 20, 270 + top / 2], [24, 16, 8]) for top in tops])
    covariance = np.cov(tops, predicted)
    seen(team, [[0, 90, 22]], {"variables": ["t", "h"], "thickness": "h"})
    moved = team.read("out/analysis/*", "h")[:, 0, 0].mean() - tops.mean()
    assert (
        moved == pytest.approx(covariance[0, 1] / (covariance[1, 1] + 1) * (22 - predicted.mean()))
        and moved > 20
    )


@slow_in_parallel
@pytest.mark.parametrize("units, factor", [("m", 1), ("cm", 100), ("feet", 1 / 0.3048)])
@pytest.mark.parametrize("variables", [["t"], ["t", "eta"]])
def test_sigma_levels_follow_the_tide(team, variables, units, factor):
    terms = {
        "k": ("k", -(np.arange(5) + 0.5) / 5, SIGMA),
        "floor": ("x", [8.0 * factor] * 2, {"units": units}),
        "eta": ("x", [3.0 * factor] * 2, {"units": units}),
    }
    found = at_depths(
        team, 20 - 2.2 * (np.arange(5) + 0.5), [5.5, 9, 10.9, 11.1, 99], {"variables": variables}, **terms
    )
    assert_allclose(found, [14.5, 11, 10.1, np.nan, np.nan])


def test_a_thickness_that_is_not_analyzed_borrows_the_coordinates_that_a_table_names(team):
    fields = {"h": ("k i", columns([10, 30])), "along": ("i", [0.0, 1.0])}
    team.members(columns(np.add.outer(NUDGES, [20, 10])), "k i", **fields)
    assert_allclose(seen(team, [[0, 10, 9]], {"thickness": "h", "x": {"t": "along"}})[0], 17.5)


def test_a_floor_in_an_unknown_unit_is_refused(team):
    terms = {"k": ("k", [-0.25, -0.75], SIGMA), "floor": ("x", [8.0, 8.0], {"units": "kg"})}
    with pytest.raises(InputError, match="floor is in kg, not in m"):
        at_depths(team, [1, 2], [1], **terms)


def test_cfs_s_coordinate_has_its_own_share_of_the_sea_level(team):
    s, terms = np.array([-0.25, -0.75]), "s: k eta: eta depth: floor a: a b: b depth_c: hc"
    heights = 2 * (1 + s) + 10 * s + 90 * np.sinh(3 * s) / np.sinh(3)
    fields = {"k": ("k", s, {"standard_name": "ocean_s_coordinate", "formula_terms": terms})}
    fields |= {
        "floor": ("x", [100.0] * 2),
        "eta": ("x", [2.0] * 2),
        "a": ("", 3.0),
        "b": ("", 0.0),
        "hc": ("", 10.0),
    }
    assert_allclose(at_depths(team, 2 - heights, [20, 40], **fields), [20, 40])


@pytest.mark.parametrize("keys, deepest", [({"floor": "floor"}, 16.5), ({}, np.nan)])
def test_z_star_levels_stretch(team, keys, deepest):
    fields = {"k": ("k", [5.0, 15], {"units": "m"}), "eta": ("x", [2.0] * 2), "floor": ("x", [20.0] * 2)}
    found = at_depths(team, [5.5, 16.5], [8, 16, 21, 23], {"sea_level": "eta"} | keys, **fields)
    assert_allclose(found, [8, 16, deepest, np.nan])


@slow_in_parallel
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("positive", ["up", "down"])
@pytest.mark.parametrize("dims", ["k", "k x"])
def test_levels_lie_under_the_surface_whatever_positive_says(team, dims, positive, sign):
    levels = sign * np.array([2.5, 30, 200, 1500])
    z = (dims, levels if dims == "k" else columns(levels), {"units": "m", "positive": positive})
    assert_allclose(at_depths(team, [25, 20, 12, 4], [0, 115], z=z), [25, 16])
    assert_allclose(seen(team, [[0, 20]], header="x,value")[0], 25)


def test_each_member_has_its_own_table_of_heights(team):
    for number, lower in enumerate([-30.0, -50]):
        z = ("k x", columns([-10, lower]), {"units": "m", "positive": "up"})
        team.write(f"ens/m{number}.nc", t=("k x", columns([20, 12])), z=z, **LINE)
    assert_allclose(seen(team, [[0, 20, 15]])[0], (16 + 18) / 2)


@slow_in_parallel
@pytest.mark.parametrize("units", ["s", "ms", "m"])
def test_a_time_axis_is_no_depth(team, units):
    fields = {
        "time": ("time", [14400.0], {"units": units}),
        "X": ("X", [0.0, 1], EAST),
        "Y": ("Y", [0.0, 1], NORTH),
    }
    team.members(np.ones((2, 1, 2, 2)), "time Y X", name="Eta", **fields)
    space = team.files(variables="Eta").space
    assert space.variables["Eta"].depths is None and space.blocks[0].depths is None


def test_an_observation_under_the_floor_does_not_sink_its_superobservation(team):
    team.members(columns(np.add.outer(NUDGES, [20, 10])), "k x", **LINE, h=("k x", columns([10, 10])))
    found, fates = seen(
        team, [[0, 16, 9], [0, 18, 9], [0, 30, 9]], {"thickness": "h"}, source={"superob": True}
    )
    assert fates == [Fate.USED, Fate.MERGED, Fate.TOO_DEEP] and found[0] == pytest.approx(10)


def gaspari_cohn(ratio):
    z = 2 * np.abs(ratio)
    inner = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    outer = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


@slow_in_parallel
@pytest.mark.parametrize("sigma", [False, True])
@pytest.mark.parametrize(
    "analyzed, memory, depth", [(True, "1 GB", 20.0), (True, "4 kB", None), (False, "4 kB", 20.0)]
)
def test_a_vertical_radius_counts_from_the_mean_forecasts_depths(team, sigma, analyzed, memory, depth):
    fields = random_members(5)
    write_members(team, fields, sigma)
    keys = {"variables": ["t", "u", *["eta" if sigma else "h"] * analyzed], "memory": memory} | PLACES
    keys |= {} if sigma else {"thickness": "h"}
    row, header = ([3, 1, depth, 12], "x,y,depth,value") if depth else ([3, 1, 12], "x,y,value")
    seen(team, [row], keys, header, filter={"radius": 3.0, "vertical_radius": 25.0})
    predicted = plainly(fields, "t", [[3, 1, depth or np.nan]], sigma)[0][:, 0]
    mean = {name: values.mean(axis=0, keepdims=True) for name, values in fields.items()}
    depth = depth or np.nanmin(levels_of(mean, 0, "t", sigma)[0][:, 1, 3])
    for name, x in (("t", AXES["x"][1]), ("u", AXES["xu"][1])):
        weight = gaspari_cohn(np.hypot(x - 3, np.arange(NY)[:, None] - 1) / 3)
        weight = weight * gaspari_cohn((levels_of(mean, 0, name, sigma)[0] - depth) / 25)
        covariance = np.tensordot(predicted - predicted.mean(), fields[name], 1) / 4
        increment = weight * covariance / (weight * predicted.var(ddof=1) + 1) * (12 - predicted.mean())
        assert_allclose(team.read("out/analysis/*", name).mean(axis=0) - mean[name][0], increment, atol=1e-9)
    if not analyzed:
        assert_array_equal(team.read("out/analysis/*", "h"), fields["h"])


@also_parallel
def test_the_analysis_of_layers_is_the_kalman_filters_by_slabs_and_keeps_their_sums(team):
    fields, points = random_members(6), np.nan_to_num(random_points(12))
    write_members(team, fields)
    predicted, under = plainly(fields, "u", points)
    keys = {"variables": ["t", "u", "h"], "thickness": "h", "memory": "6 kB"} | PLACES
    fates = seen(
        team, [[*point, 0.5] for point in points], keys, "x,y,depth,value", source={"variable": "u"}
    )[1]
    assert fates == np.where(under, Fate.TOO_DEEP, Fate.USED).tolist() and under.any()
    predicted = predicted[:, ~under]
    anomalies = predicted - predicted.mean(axis=0)
    weights = anomalies @ np.linalg.solve(
        anomalies.T @ anomalies + 5 * np.eye(len(predicted.T)), 0.5 - predicted.mean(axis=0)
    )
    expected = {name: np.tensordot(weights + 1 / 6, fields[name], 1) for name in "tuh"}
    found = {name: team.read("out/analysis/*", name) for name in "tuh"}
    assert_allclose(found["t"].mean(axis=0), expected["t"], atol=1e-10)
    assert found["h"].min() == 0
    assert_allclose(found["h"].mean(axis=0).sum(axis=0), expected["h"].sum(axis=0), atol=1e-10)


MOM6 = {"files": "ens/*.nc", "variables": ["Temp", "h", "u"], "grid": "ocean_geometry.nc", "thickness": "h"}


@slow_in_parallel
def test_mom6_keeps_each_columns_sum_and_no_negative_thickness(team, data):
    folder = data / "restarts/mom6"
    team.once(lambda: shutil.copytree(folder, team.folder / "ens", ignore=shutil.ignore_patterns("ocean_*")))
    team.once(lambda: shutil.copy(folder / "ocean_geometry.nc", team.folder))
    h, u, temp = (team.read("ens/*", name)[:, 0] for name in ("h", "u", "Temp"))
    first, keys = stored(folder / "MOM.res.1.nc"), MOM6 | {"mask": {"Temp": "wet", "h": "wet"}}

    def profile(values, thickness, depth):
        water = thickness > 0.002
        return np.interp(depth, (thickness.cumsum() - thickness / 2)[water], values[water])

    rows = [[first["lonq"][9], first["lath"][7], depth, 0] for depth in (0, 300, 900)]
    found = seen(team, rows, keys, "lon,lat,depth,value", source={"variable": "u"})[0]
    at_edge = at_u(h)[:, :, 7, 9]
    expected = [np.mean([profile(u[m, :, 7, 9], at_edge[m], row[2]) for m in range(4)]) for row in rows]
    assert_allclose(found, expected, rtol=1e-6)

    predicted = np.array([profile(temp[m, :, 7, 9], h[m, :, 7, 9], 300) for m in range(4)])
    error, value = predicted.std(ddof=1), predicted.mean() + 400 * predicted.std(ddof=1)
    weights = (predicted - predicted.mean()) / 3 / (2 * error**2) * (value - predicted.mean())
    expected, wet = np.tensordot(weights + 1 / 4, h, 1), stored(folder / "ocean_geometry.nc")["wet"] > 0
    assert expected[:, wet].min() < -1
    for bounds, least in (({}, 0), ({"h": [1e-10, np.inf]}, 1e-10)):
        source = {"variable": "Temp", "error": error}
        seen(
            team,
            [[first["lonh"][9], first["lath"][7], 300, value]],
            keys | {"bounds": bounds},
            "lon,lat,depth,value",
            source=source,
        )
        analyzed = team.read("out/analysis/*", "h")[:, 0]
        assert analyzed[..., wet].min() == least
        assert_allclose(analyzed.mean(axis=0).sum(axis=0)[wet], expected.sum(axis=0)[wet], atol=1e-6)


@slow_in_parallel
@pytest.mark.parametrize("variables, s_rho", [(["temp", "u"], "s_rho"), (["temp", "u", "zeta"], "lost")])
def test_roms_levels_follow_each_members_sea_level_with_or_without_s_rho(team, data, variables, s_rho):
    path, tides = data / "restarts/roms/rst_one_record.nc", [1.0, 2.5]
    first = stored(path)

    def make():
        (team.folder / "ens").mkdir()
        for number, tide in enumerate(tides):
            with netCDF4.Dataset(shutil.copyfile(path, team.folder / f"ens/m{number}.nc"), "a") as file:
                file["zeta"][:] += tide
                if s_rho == "lost":
                    file.renameVariable("s_rho", s_rho)

    team.once(make)
    keys = {"variables": variables, "select": {"two": 0} | ({"three": 0} if "zeta" in variables else {})}
    keys |= {
        "lon": {"temp": "lon_rho", "zeta": "lon_rho", "u": "lon_u"},
        "lat": {"temp": "lat_rho", "zeta": "lat_rho", "u": "lat_u"},
    }
    keys |= {key: {name: keys[key][name] for name in variables} for key in ("lon", "lat")}
    for name, point, place in (("temp", "rho", np.s_[5:6]), ("u", "u", np.s_[5:7])):
        floor, zeta = first["h"][12, place].mean(), first["zeta"][0, 0, 12, place].mean()
        share = -(first["hc"] * first["s_rho"] + floor * first["Cs_r"]) / (first["hc"] + floor)
        depths, profile = [0, 17, floor + 0.5], first[name][0, 0, ::-1, 12, 5]
        expected = np.mean(
            [np.interp(depths, share[::-1] * (floor + zeta + tide), profile) for tide in tides], axis=0
        )
        rows = [
            [first[f"lon_{point}"][12, 5], first[f"lat_{point}"][12, 5], depth, 0]
            for depth in [*depths, floor + 3]
        ]
        with pytest.warns(PdaWarning) if team.comm.rank == 0 else np.errstate():
            found = seen(team, rows, keys, "lon,lat,depth,value", source={"variable": name})[0]
        assert_allclose(found, [*expected, np.nan], rtol=1e-9)
