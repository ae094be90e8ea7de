"""Sums over categories, bounds on them, and users' functions."""

import numpy as np
import pytest
from member_files import FILL, slow_in_parallel, team_fixture  # noqa: F401
from operator_support import (
    AXES,
    DEEP,
    SLABS,
    assert_kalman,
    assimilate,
    interpolated,
    named,
    scattered,
    write_members,
)

from pda.cycle.slabs import clip
from pda.errors import InputError, PdaWarning, RunError
from pda.grids.grid import Grid
from pda.grids.space import Block, Space, Variable
from pda.parallel.comm import Comm

pytestmark = pytest.mark.filterwarnings("error::pda.PdaWarning")

PLACES = [(-41.5, 28.2, 300), (-40, 30, 2000), (-38.3, 29.4, 2700)]
FLAT = [place[:2] for place in PLACES]
SHARES = np.array([0.30, 0.25, 0.15])[:, None, None]


def ice(team, dim="ncat", name="a", spread=0.05):
    members = scattered(0, spread, (3, *DEEP[1:]))
    fields = {name: (f"{dim} lat lon", members - members.mean(axis=0) + SHARES, {})}
    write_members(team, fields, {key: AXES[key] for key in ("lon", "lat")})
    return fields


@slow_in_parallel
def test_a_concentration_is_compared_with_the_sum(team):
    fields = ice(team)
    predicted = interpolated(fields["a"][1].sum(axis=1), FLAT)
    assert predicted.mean(axis=0) == pytest.approx(0.7)
    assert_kalman(team, fields, "lon,lat", FLAT, predicted, {"sum_over": "ncat"})


@pytest.mark.parametrize("dims", ["class depth", "depth class"])
@pytest.mark.slow
def test_a_sum_at_a_depth(team, dims):
    axis = dims.split().index("class") + 1
    members = np.moveaxis(scattered(1, 0.3, (2, *DEEP)), 1, axis)
    fields = {"p": (f"{dims} lat lon", members, {})}
    write_members(team, fields)
    predicted = interpolated(members.sum(axis=axis), PLACES)
    assert_kalman(team, fields, "lon,lat,depth", PLACES, predicted, {"sum_over": "class"})


def test_a_category_without_values_adds_nothing(team):
    members = SHARES + scattered(0, 1e-9, (3, *DEEP[1:]))
    members[:, 0, :, 0] = members[:, :, :, 4] = -999
    fields = {"a": ("ncat lat lon", members, FILL)}
    write_members(team, fields)
    _, table = assimilate(
        team, fields, "lon,lat,value", [[-42, 30, 0.4], [-38, 30, 0.4]], {"sum_over": "ncat"}
    )
    assert table["forecast"][0] == pytest.approx(0.4) and table["status"].tolist() == [0, 3]


@pytest.mark.parametrize(
    ("dim", "name", "source", "message"),
    [
        ("ncat", "a", {}, '3 categories along ncat.*sum_over = "ncat"'),
        ("k", "aicen", {}, 'sum_over = "k"'),
        ("k", "a", {"standard_name": "sea_ice_area_fraction"}, 'sum_over = "k"'),
        ("ncat", "a", {"sum_over": "ncats"}, "no dimension ncats; did you mean ncat"),
    ],
)
def test_the_first_category_is_never_taken_for_the_whole(team, dim, name, source, message):
    with pytest.raises(InputError, match=message):
        assimilate(team, ice(team, dim, name), "lon,lat,value", [[-40, 30, 0.6]], source)


@pytest.mark.slow
def test_one_category_can_be_asked_for_and_a_strange_dimension_is_mentioned(team):
    _, table = assimilate(team, ice(team), "lon,lat,depth,value", [[-40, 30, 2, 0.2]], {"vertical": "level"})
    assert table["forecast"][0] == pytest.approx(0.25)
    with pytest.warns(PdaWarning, match="group is assumed to count the levels"):
        assimilate(team, ice(team, "group"), "lon,lat,value", [[-40, 30, 0.3]])


def test_a_bound_holds_for_the_sum(team):
    fields, row, source = ice(team, spread=0.1), [[-40, 30, 1.4]], {"sum_over": "ncat"}
    free = assimilate(team, fields, "lon,lat,value", row, source, {"bounds": {"a": [0, 1]}})[0]["a"]
    bounds = {"bounds": {"a": [0, 1], "sum(a)": [0, 1]}}
    bounded = assimilate(team, fields, "lon,lat,value", row, source, bounds | SLABS)[0]["a"]
    assert free.sum(axis=1).max() > 1.1 and bounded.sum(axis=1).max() <= 1
    np.testing.assert_allclose(bounded, free / np.maximum(free.sum(axis=1, keepdims=True), 1), atol=1e-12)
    with pytest.raises(InputError, match="no values within those of a"):
        assimilate(team, fields, "lon,lat,value", row, source, {"bounds": {"a": [0.5, 1], "sum(a)": [0, 1]}})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("each", [None, (0.01, 0.7), (0, np.inf), (-np.inf, 0.7)])
def test_both_bounds_hold_after_rounding(dtype, each):
    variable = Variable("a", Grid((500,), ("n",)), 5, level_dim="ncat")
    space = Space(Comm(), [Block((variable,), np.arange(500), np.zeros_like, None)], dtype)
    states = np.random.default_rng(0).normal(0.15, 0.4, (2, space.size)).astype(dtype)
    assert clip(states, space, {"sum(a, ncat)": (0.3, 1.0)} | ({"a": each} if each else {})) > 0
    values = space.view(states, "a").astype(float)
    assert values.sum(axis=1).min() >= 0.3 - 1e-6 and values.sum(axis=1).max() <= 1 + 1e-6 * (
        each is None or each[0] < 0
    )
    assert each is None or (each[0] <= values.min() and values.max() <= each[1])


def sea(team):
    fields = {
        "t": ("depth lat lon", scattered(8, 1), named("sea_water_potential_temperature", units="degC")),
        "s": ("depth lat lon", scattered(35, 0.5, seed=1), {}),
        "ssh": ("lat lon", scattered(0, 0.3, DEEP[1:], seed=2), {}),
    }
    write_members(team, fields)
    return fields


@slow_in_parallel
def test_a_function_of_several_variables(team):
    fields = sea(team)
    code = "def speed(s, t, ssh, depth, gain=0.016):\n"
    code += "    return 1449 + 4.6 * t - 0.05 * t**2 + s + gain * (depth + ssh)"
    team.once(lambda: (team.folder / "acoustics.py").write_text(code))
    t, s, ssh = (interpolated(members, PLACES) for _, members, _ in fields.values())
    predicted = 1449 + 4.6 * t - 0.05 * t**2 + s + 0.016 * (np.array(PLACES)[:, 2] + ssh)
    source = {"operator": "acoustics:speed", "units": "m/s", "standard_name": "speed_of_sound_in_sea_water"}
    assert_kalman(team, fields, "lon,lat,depth", PLACES, predicted, source)


def test_a_function_of_sums_never_sees_a_rejected_observation(team):
    fields = ice(team)
    fields["v"] = ("ncat lat lon", 2 * fields["a"][1], {})
    write_members(team, fields)
    source = {"operator": lambda a, v: v / a, "sum_over": "ncat"}
    with pytest.warns(PdaWarning, match="no spread"):
        _, table = assimilate(team, fields, "lon,lat,value", [[0, 0, 2], [-40, 30, 2]], source)
    assert table["forecast"][1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda t, sh: t, InputError, "takes sh, but .* did you mean ssh"),
        (lambda depth: depth, InputError, "takes no variable of the state"),
        (lambda t: t.mean(axis=0), InputError, r"shape \(1,\); it must return .*\(6, 1\)"),
        (lambda t: t * np.nan, RunError, r"returned nan for the observation at \(-40, 30\)"),
        (lambda t: t.upper(), RunError, "failed: AttributeError"),
    ],
)
@pytest.mark.slow
def test_a_faulty_function_is_named(team, function, error, message):
    with pytest.raises(error, match=message):
        assimilate(team, sea(team), "lon,lat,value", [[-40, 30, 8]], {"operator": function})
    assert not (team.folder / "out/analysis").exists()
