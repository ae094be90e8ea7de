"""The named operators in runs, with each filter, and on levels that move."""

import gsw
import numpy as np
import pytest
from member_files import slow_in_parallel, stored, team_fixture  # noqa: F401
from operator_support import (
    AXES,
    DEEP,
    assert_kalman,
    configure,
    interpolated,
    named,
    scattered,
    write_members,
)

from pda.config.reading import Config
from pda.filters import METHODS
from pda.jobs.run import run

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")

DIMS = "depth lat lon"
PT, SA = named("sea_water_potential_temperature"), named("sea_water_absolute_salinity")
IN_SITU = {"standard_name": "sea_water_temperature"}


def one_cycle(team, method, **keys):
    """A model that stands still, a deep thermometer and a radial. Gives the table, and the true operator."""
    shape = (2, 2, 2)
    axes = {name: (dim, values[[0, -1]], more) for name, (dim, values, more) in AXES.items()}
    fields = {
        "t": (DIMS, scattered(4, 0.3, shape), PT),
        "s": (DIMS, scattered(35, 0.1, shape, 1), SA),
        "u": (DIMS, scattered(0.2, 0.3, shape, 2), named("eastward_sea_water_velocity")),
        "v": (DIMS, scattered(0.1, 0.3, shape, 3), named("northward_sea_water_velocity")),
    }
    write_members(team, fields, axes)
    team.observe("lon,lat,depth,cycle,value", [-42, 28, 3000, 1, 4.4], [-42, 28, 3000, 2, 4.4])
    team.observe("lon,lat,depth,cycle,bearing,value", [-38, 31, 0, 1, 135, 0.2], name="radials.csv")
    team.once(lambda: (team.folder / "standing.py").write_text("def step(state):\n    return state\n"))
    sources = [
        {"file": "obs.csv", "variable": "t", "error": 0.2} | IN_SITU,
        {"file": "radials.csv", "variable": "u", "error": 0.2, "names": {"bearing": "bearing"}},
    ]
    sections = {"model": {"name": "standing:step"}, "cycle": {"count": 2}, "observations": sources}
    run(configure(team, fields, filter={"method": method, **keys}, **sections), team.comm)
    team.comm.barrier()
    t, s, u, v = (members.mean(axis=0) for _, members, _ in fields.values())
    in_situ = gsw.pt_from_t(s[1, 0, 0], t[1, 0, 0], 0, gsw.p_from_z(-3000, 28))
    return stored(team.folder / "out/observations.nc"), [in_situ, (u - v)[0, 1, 1] / 2**0.5]


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"cooper-haines"}))
@pytest.mark.slow
def test_each_filter_draws_near_to_the_observations(team, method):
    """Cooper and Haines's method is for sea level over layers, and refuses this model."""
    table, expected = one_cycle(team, method, **{"rank": 2} if method == "second-order" else {})
    before, after = (table[phase][[0, 2]] for phase in ("forecast", "analysis"))
    np.testing.assert_allclose(before, expected, atol=1e-3)
    assert np.square(after - [4.4, 0.2]).sum() < np.square(before - [4.4, 0.2]).sum()


@slow_in_parallel
@pytest.mark.slow
def test_a_local_run_with_adaptive_inflation(team):
    table, expected = one_cycle(team, "etkf", radius=300.0, adaptive_forgetting=True)
    np.testing.assert_allclose(table["forecast"][[0, 2]], expected, atol=1e-3)
    assert abs(table["analysis"][2] - 0.2) < abs(table["forecast"][2] - 0.2)


@slow_in_parallel
def test_each_member_is_converted_at_its_own_depths(team):
    thickness = scattered(800, 60, seed=4)
    temp, salt = np.linspace(12, 3, 4)[:, None, None] + scattered(0, 0.5), scattered(35, 0.5, seed=1)
    fields = {"t": ("z lat lon", temp, PT), "s": ("z lat lon", salt, SA), "h": ("z lat lon", thickness, {})}
    write_members(team, fields, {key: AXES[key] for key in ("lon", "lat")})
    places = [(-41.5, 28.2, 900), (-38.3, 29.4, 2200)]
    centers, predicted = thickness.cumsum(axis=1) - thickness / 2, []
    for place in places:
        at_depth = np.empty((2, len(temp), *DEEP[1:]))
        for which, k, j, i in np.ndindex(at_depth.shape):
            at_depth[which, k, j, i] = np.interp(
                place[2], centers[k, :, j, i], (salt, temp)[which][k, :, j, i]
            )
        s, t = (interpolated(each, [place])[:, 0] for each in at_depth)
        predicted.append(gsw.pt_from_t(s, t, 0, gsw.p_from_z(-place[2], place[1])))
    assert_kalman(team, fields, "lon,lat,depth", places, np.array(predicted).T, IN_SITU, {"thickness": "h"})


@pytest.mark.slow
def test_a_model_without_files_is_labeled_by_the_settings(team):
    """Lorenz's variable passes for a conservative temperature, in water of the reference composition."""
    team.observe("x,cycle,value", [3, 1, 2.0])
    tables = []
    for labels in ({}, {"standard_names": {"x": "sea_water_conservative_temperature"}}):
        configuration = {
            "model": {"name": "lorenz96", "size": 8},
            "ensemble": {"members": 4} | labels,
            "cycle": {"count": 1},
            "filter": {"method": "etkf"},
            "observations": [{"file": "obs.csv", "variable": "x", "error": 1.0} | IN_SITU],
        }
        run(Config(configuration, folder=team.folder), team.comm, overwrite=True)
        tables.append(stored(team.folder / "out/observations.nc")["forecast"][0])
    assert tables[1] != tables[0]
    assert tables[1] == pytest.approx(gsw.pt_from_CT(35.16504, tables[0]), abs=5e-3)


@pytest.mark.slow
@slow_in_parallel
def test_an_observation_within_a_cycle_is_converted_at_its_own_time(team):
    temp = scattered(4, 0.3)
    fields = {"t": (DIMS, temp, PT)}
    write_members(team, fields)
    team.observe("lon,lat,depth,time,value", [-40, 30, 2000, 1, 5.2], [-39, 29, 1000, 4, 8.1])
    team.once(lambda: (team.folder / "warming.py").write_text("def step(state):\n    return state + 1\n"))
    sections = {"model": {"name": "warming:step"}, "cycle": {"count": 1, "steps": 4, "length": 4}}
    run(configure(team, fields, IN_SITU, **sections), team.comm)
    team.comm.barrier()
    pressure = gsw.p_from_z([-2000, -1000], [30, 29])
    potential = interpolated(temp, [(-40, 30, 2000), (-39, 29, 1000)]) + np.array([1, 4])
    expected = gsw.pt_from_t(gsw.SA_from_SP(35, pressure, [-40, -39], [30, 29]), potential, 0, pressure)
    found = stored(team.folder / "out/observations.nc")["forecast"]
    np.testing.assert_allclose(found, expected.mean(axis=0), atol=1e-9)
