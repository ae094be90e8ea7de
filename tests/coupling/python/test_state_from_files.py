"""A Python class is told by its members' files what its variables hold, as the other routes are."""

import gsw
import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose

from pda.errors import PdaWarning
from pda.jobs.run import run
from pda.observations.table import Fate

MODELS = """
import numpy as np
import pda


def stay(fields):
    pass


class Still(pda.Model):
    def __init__(self, **told):
        grid = pda.RectilinearGrid(np.arange(4.0), np.arange(3.0), spherical=True)
        self.variables = [pda.Variable("t", grid, 2, **told), pda.Variable("s", grid, 2)]

    def initial(self, part):
        return np.ones((4, *part.shape))

    def advance(self, states, part, span):
        pass
"""
POTENTIAL = {"standard_name": "sea_water_potential_temperature", "units": "degC"}
SALT = {"standard_name": "sea_water_practical_salinity"}


def cycled(team, model, ensemble=None):
    """The records of an in situ temperature in kelvin at 4,000 m, and of one on land."""
    water = np.ones((2, 3, 4))
    water[:, :, 3] = np.nan
    axes = {"lon": ("lon", np.arange(4.0), EAST), "lat": ("lat", np.arange(3.0), NORTH)}
    axes["depth"] = ("depth", [10.0, 5000.0], {"units": "m", "positive": "down"})
    salt = ("depth lat lon", 35 * water, SALT | FILL)
    team.members([1.5 * water, 2.5 * water], "depth lat lon", POTENTIAL | FILL, s=salt, **axes)
    team.observe("cycle,lon,lat,depth,value", [1, 1, 1, 4000, 275.65], [1, 3, 1, 4000, 275.65])
    team.once(lambda: (team.folder / "still_ocean.py").write_text(MODELS))
    source = {"standard_name": "sea_water_temperature", "units": "K"}
    ensemble = {"variables": ["t", "s"]} | (ensemble or {})
    run(team.config(ensemble, source, model=model, cycle={"count": 1}), team.comm)
    return stored(team.folder / "out/observations.nc")


@slow_in_parallel
@pytest.mark.parametrize("name", ["stay", "Still"])
def test_the_files_give_standard_names_units_and_land(team, name):
    records = cycled(team, {"name": f"still_ocean:{name}"})
    pressure = gsw.p_from_z(-4000, 1)
    salinity = gsw.SA_from_SP(35, pressure, 1, 1)
    in_situ = gsw.t_from_CT(salinity, gsw.CT_from_pt(salinity, [1.5, 2.5]), pressure).mean()
    assert in_situ > 2.3
    assert records["status"].tolist() == [Fate.USED, Fate.ON_LAND]
    assert_allclose([records["value"][0], records["forecast"][0]], [2.5, in_situ], atol=1e-3)


def test_a_model_that_contradicts_its_files_is_named_and_believed(team):
    with pytest.warns(
        PdaWarning, match='Still has t as "sea_water_temperature", but .*m1.nc as "sea_water_p'
    ):
        records = cycled(team, {"name": "still_ocean:Still", "standard_name": "sea_water_temperature"})
    assert_allclose(records["forecast"][0], 2.0)


def test_the_settings_settle_a_contradiction(team, recwarn):
    records = cycled(team, {"name": "still_ocean:Still", "units": "K"}, {"units": {"t": "degC"}})
    assert_allclose(records["value"][0], 2.5)
    assert not [each for each in recwarn if "Still has" in str(each.message)]
