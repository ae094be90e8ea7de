"""Tables by variable, and the defaults that a convention gives."""

import numpy as np
import pytest
from member_files import EAST, NORTH, team_fixture  # noqa: F401
from numpy.testing import assert_array_equal

from pda.errors import InputError, PdaWarning
from pda.members.files import MemberFiles, MemberSettings

GRID = {"lon": ("lon", [0.0, 1, 2], EAST), "lat": ("lat", [0.0, 1], NORTH)}
ONES = np.ones((2, 3))
CONVENTION = """
[convention]
title = "Mine"
[ensemble]
variables = ["t", "absent", "u", "v"]
grid = "nowhere.nc"
select = { record = -1 }
mask = { u = "no_such_mask", "u*" = "umask", t = "tmask", absent = "tmask" }
standard_names = { t = "sea_water_temperature" }
vectors = [["u", "v"], ["a", "b"]]
bounds = { t = [0, 1], absent = [0, 1] }
[cycle]
steps = 7
calendar = "noleap"
[model]
retries = 2
"""


@pytest.fixture(name="configure")
def configure_fixture(team):
    masks = {"tmask": ("lat lon", [[1, 1, 0]] * 2), "umask": ("lat lon", [[1, 0, 0]] * 2)}
    north = {"standard_name": "sea_water_y_velocity"}
    team.members([ONES] * 2, "lat lon", u=("lat lon", ONES), v=("lat lon", ONES, north), **masks, **GRID)

    def configure(text=CONVENTION, sections=None, **keys):
        (team.folder / "mine.toml").write_text(text)
        return team.config({"convention": "mine.toml"} | keys, **sections or {})

    return configure


def test_a_name_counts_before_patterns_and_patterns_in_their_order():
    settings = MemberSettings(variables=["un", "ub", "tn"], land={"u*": 1, "*": 2, "ub": 3})
    assert settings.by_variable("land", settings.variables) == {"un": 1, "ub": 3, "tn": 2}
    with pytest.warns(PdaWarning, match=r"the pattern v\* matches none of un"):
        MemberSettings(variables="un", land={"v*": 0})


def test_a_convention_applies_as_far_as_the_files_go(team, configure):
    keys = configure().table["ensemble"] | {"files": team.folder / "ens/*.nc"}
    del keys["variables"]
    space = MemberFiles(
        MemberSettings(**keys | {"convention": str(team.folder / "mine.toml")}), team.comm
    ).space
    assert {name: space.view(space.wet, name).sum() for name in space.variables} == {"t": 4, "u": 2, "v": 6}
    assert [(each.standard_name, each.vector) for each in space.variables.values()] == [
        ("sea_water_temperature", None),
        ("", ("u", "v")),
        ("sea_water_y_velocity", ("u", "v")),
    ]


@pytest.mark.parametrize(
    "mask, wet", [({"u": "tmask"}, [4, 4]), ("umask", [2, 2]), ({}, [6, 6]), ("common", [4, 2])]
)
def test_the_users_keys_win(team, configure, mask, wet):
    space = MemberFiles(configure(variables=["t", "u"], mask=mask).ensemble, team.comm).space
    assert_array_equal([space.view(space.wet, name).sum() for name in "tu"], wet)


def test_other_sections_get_defaults_only_where_they_apply(configure):
    config = configure(sections={"cycle": {"count": 2, "steps": 3}, "model": {"command": "true"}})
    assert (config.cycle.steps, config.cycle.calendar, config.model["retries"]) == (3, "noleap", 2)
    assert config.ensemble.by_variable("bounds", ["t"]) == {"t": (0, 1)}
    config = configure(sections={"model": {"name": "lorenz63"}})
    assert (config.cycle, config.model) == (None, {"name": "lorenz63"})


def test_a_mask_that_the_convention_misses_draws_a_warning(team, configure):
    with pytest.warns(PdaWarning, match="describes t by wet, which the files lack"):
        MemberFiles(configure('[ensemble]\nmask = "wet"').ensemble, team.comm)


@pytest.mark.parametrize(
    "text, keys, message",
    [
        ("", {"convention": "other.toml"}, "neither a file nor"),
        ("[ensemble", {}, "not valid TOML"),
        ("land = 0", {}, "must be in a section"),
        ("[ensembel]", {}, "did you mean ensemble"),
        ("[ensemble]\nmsak = 1", {}, r"mine\.toml: msak is not a setting"),
        ("[ensemble]\nconvention = 'mine.toml'", {}, "names another convention"),
    ],
)
def test_a_bad_convention(configure, text, keys, message):
    with pytest.raises(InputError, match=message):
        configure(text, **keys)
