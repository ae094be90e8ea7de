"""Kinds of temperature and salinity, against TEOS-10."""

import subprocess
import sys

import gsw
import numpy as np
import pytest
from member_files import EAST, FILL, NORTH, also_parallel, slow_in_parallel, team_fixture  # noqa: F401
from operator_support import (
    AXES,
    DEEP,
    assert_kalman,
    assimilate,
    configure,
    interpolated,
    kalman_increment,
    named,
    scattered,
    write_members,
)

from pda.errors import InputError, PdaWarning
from pda.jobs.analyze import analyze
from pda.jobs.check import check

pytestmark = pytest.mark.filterwarnings("error::pda.PdaWarning")

T, PT, CT = (f"sea_water_{kind}temperature" for kind in ("", "potential_", "conservative_"))
SP, SA = "sea_water_practical_salinity", "sea_water_absolute_salinity"
DIMS, WHERE = "depth lat lon", "lon,lat,depth"
PLACES = [(-41.5, 28.2, 300), (-40, 30, 2000), (-38.3, 29.4, 2700), (-39.1, 30.9, 0)]
LON, LAT, DEPTH = np.array(PLACES).T
PRESSURE = gsw.p_from_z(-DEPTH, LAT)


def even(value):
    """Members whose mean is that value, and which hardly differ."""
    return value + 1e-7 * np.arange(-2.5, 3).reshape(-1, 1, 1, 1) + np.zeros(DEEP)


def forecast(team, fields, place, value, observed, axes=AXES, **source):
    write_members(team, fields, axes)
    _, table = assimilate(
        team, fields, f"{WHERE},value", [[*place, value]], {"standard_name": observed} | source
    )
    return table["forecast"][0]


@pytest.mark.parametrize(
    ("variable", "observed", "kind", "expected"),
    [("t", T, PT, 3.5), ("t", T, CT, 3.5), ("s", SP, CT, 35.0)],
)
def test_the_deep_atlantic(team, variable, observed, kind, expected):
    """In situ 3.5 C and practical salinity 35 are 3.337 potential, 3.333 conservative and 35.169 g/kg."""
    fields = {
        "t": (DIMS, even({PT: 3.337, CT: 3.333}[kind]), named(kind)),
        "s": (DIMS, even(35.169), named(SA)),
    }
    found = forecast(team, fields, (-40, 30, 2000), expected, observed, variable=variable)
    assert found == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize(
    ("modeled", "observed"),
    [(a, b) for a in (T, PT, CT) for b in (T, PT, CT) if a != b] + [(SP, SA), (SA, SP)],
)
def test_the_check_values_of_teos_10(team, modeled, observed):
    """The deepest level of the first cast in the check values that come with the library."""
    cast = np.load(f"{gsw.__path__[0]}/tests/gsw_cv_v3_0.npz")
    keys = {T: "t_chck_cast", PT: "pt0_from_t", CT: "CT_from_t", SP: "SP_chck_cast", SA: "SA_from_SP"}
    known = {name: cast[key][-1, 0] for name, key in keys.items()}
    lon, lat = cast["long_chck_cast"].flat[0], cast["lat_chck_cast"].flat[0]
    axes = {
        "lon": ("lon", lon + np.arange(5), EAST),
        "lat": ("lat", lat + np.arange(4), NORTH),
        "depth": ("depth", [0.0, 10, 20, 7000]),
    }
    fields = {"t": (DIMS, even(known[modeled]), named(modeled))}
    if "temperature" in modeled:
        fields["salt"] = (DIMS, even(known[SP]), named(SP))
    place = lon, lat, -cast["z_from_p"][-1, 0]
    assert forecast(team, fields, place, known[observed], observed, axes) == pytest.approx(
        known[observed], abs=1e-9
    )


@also_parallel
def test_in_situ_from_conservative_temperature(team):
    temp, salt = scattered(8, 1), scattered(35, 0.5, seed=1)
    fields = {"t": (DIMS, temp, named(CT)), "s": (DIMS, salt, named(SA))}
    write_members(team, fields)
    predicted = gsw.t_from_CT(interpolated(salt, PLACES), interpolated(temp, PLACES), PRESSURE)
    assert_kalman(team, fields, WHERE, PLACES, predicted, {"standard_name": T})


@slow_in_parallel
@pytest.mark.slow
def test_a_state_in_kelvin_without_salinity(team):
    temp = scattered(280, 1)
    fields = {"t": (DIMS, temp, named(PT, units="K"))}
    write_members(team, fields)
    salt = gsw.SA_from_SP(35, PRESSURE, LON, LAT)
    predicted = (
        gsw.t_from_CT(salt, gsw.CT_from_pt(salt, interpolated(temp, PLACES) - 273.15), PRESSURE) + 273.15
    )
    assert_kalman(team, fields, WHERE, PLACES, predicted, {"standard_name": T, "units": "K"})


@slow_in_parallel
def test_practical_from_absolute_salinity(team):
    salt = scattered(35, 0.5)
    fields = {"s": (DIMS, salt, named(SA, units="g/kg"))}
    write_members(team, fields)
    predicted = gsw.SP_from_SA(interpolated(salt, PLACES), PRESSURE, LON, LAT)
    assert_kalman(team, fields, WHERE, PLACES, predicted, {"units": "psu"})


@pytest.mark.slow
def test_the_baltic_and_salinity_as_a_fraction(team):
    axes = AXES | {"lon": ("lon", 18.0 + np.arange(5), EAST), "lat": ("lat", 55.0 + np.arange(4), NORTH)}
    fields = {"s": (DIMS, even(7.0) / 1000, named(SA, units="kg/kg"))}
    found = forecast(team, fields, (20, 57, 0), 6.9, SP, axes, units="psu")
    assert found * 1000 == pytest.approx(gsw.SP_from_SA(7.0, 0, 20, 57), abs=1e-9)


@pytest.mark.parametrize("kind", ["", "foundation_", "subskin_"])
@pytest.mark.slow
def test_the_sea_surface(team, kind):
    """Its temperature is the potential one, whatever the depth of the sensor."""
    observed, fresh = f"sea_surface_{kind}temperature", (DIMS, even(10.0), named(SA))
    for modeled, expected in ((PT, 25), (T, 25), (CT, gsw.pt_from_CT(10, 25))):
        fields = {"t": (DIMS, even(25.0), named(modeled)), "s": fresh}
        assert forecast(team, fields, (-40, 30, 5), 25, observed) == pytest.approx(expected, abs=1e-9)


def test_salinity_is_35_where_the_state_has_none(team):
    salt = even(10.0)
    salt[..., 0] = -999
    fields = {"t": (DIMS, even(25.0), named(CT)), "s": (DIMS, salt, named(SA) | FILL)}
    expected = gsw.pt_from_CT(gsw.SA_from_SP(35, 0, -42, 30), 25)
    assert forecast(team, fields, (-42, 30, 0), 25, PT) == pytest.approx(expected, abs=1e-9)


@slow_in_parallel
@pytest.mark.slow
def test_superobservations_and_other_sources_beside(team):
    temp, salt = scattered(8, 1), scattered(35, 0.5, seed=1)
    fields = {"t": (DIMS, temp, named(CT)), "s": (DIMS, salt, named(SA))}
    write_members(team, fields)
    pair = [(-40.1, 30.1, 1900), (-39.9, 29.8, 2100)]
    team.observe(f"{WHERE},value", [*pair[0], 8.1], [0, 0, 0, 8], [*pair[1], 8.5])
    team.observe(f"{WHERE},value", [*PLACES[0], 35.2], name="salt.csv")
    salinity = {"file": "salt.csv", "variable": "s", "error": 0.1, "standard_name": SA}
    merged = {"file": "obs.csv", "variable": "t", "error": 0.1 * 2**0.5, "standard_name": T, "superob": True}
    analyze(configure(team, fields, observations=[salinity, merged]), team.comm)
    team.comm.barrier()
    means = (interpolated(each, pair).mean(axis=1) for each in (salt, temp))
    in_situ = gsw.t_from_CT(*means, gsw.p_from_z(-2000, 29.95))
    predicted = np.stack([interpolated(salt, PLACES)[:, 0], in_situ], axis=1)
    expected = kalman_increment(temp, predicted, np.array([35.2, 8.3]))
    np.testing.assert_allclose((team.read("out/analysis/*.nc") - temp).mean(axis=0), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("modeled", "source", "depth", "said"),
    [
        ("", {"standard_name": T}, 2000, "in situ temperature, and t is assumed to be so too.*0.2 K"),
        (PT, {}, 2000, "t is potential temperature, and the source is assumed to be so too"),
        (SA, {}, 0, "the source is assumed to be absolute salinity"),
        ("sea_water_salinity", {"units": "psu"}, 0, "t is assumed to be practical salinity"),
        (PT, {"standard_name": "sea_surface_skin_temperature"}, 0, "add = 0.17"),
        (
            "sea_surface_height_above_geoid",
            {"standard_name": "sea_surface_height"},
            0,
            "assumed to be the same",
        ),
        ("", {"standard_name": T}, 20, None),
        ("", {}, 2000, None),
        (PT, {"standard_name": PT}, 2000, None),
    ],
)
@pytest.mark.slow
def test_an_assumption_is_said_where_it_could_matter(team, modeled, source, depth, said):
    fields = {"t": (DIMS, even(20.0), named(modeled) if modeled else {})}
    write_members(team, fields)
    rows = [[-40, 30, depth, 20]]
    if said is None:
        _, table = assimilate(team, fields, f"{WHERE},value", rows, source)
    else:
        with pytest.warns(PdaWarning, match=said):
            _, table = assimilate(team, fields, f"{WHERE},value", rows, source)
    assert table["forecast"][0] == pytest.approx(20, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "modeled", "observed"), [("t", PT, SP), ("salt", "", T), ("t", PT, "air_temperature")]
)
def test_quantities_that_plainly_differ_are_refused(team, name, modeled, observed):
    fields = {name: (DIMS, even(20.0), named(modeled) if modeled else {})}
    with pytest.raises(InputError, match=rf"obs.csv: it observes .*{observed}.*, but {name} is a "):
        forecast(team, fields, (-40, 30, 0), 20, observed)
    assert not (team.folder / "out").exists()


@pytest.mark.slow
def test_argo_says_what_it_holds_and_check_shows_the_operators(team, data, capsys):
    axes = AXES | {
        "lon": ("lon", 100.0 + 5 * np.arange(5), EAST),
        "lat": ("lat", -20.0 + 5 * np.arange(4), NORTH),
    }
    fields = {"temp": (DIMS, scattered(15, 9), named(CT)), "salt": (DIMS, scattered(35, 1), named(SA))}
    write_members(team, fields, axes)
    argo = {"file": str(data / "observations/5900865_prof.nc"), "error": 0.1}
    check(configure(team, fields, observations=[argo | {"variable": name} for name in fields]), team.comm)
    text = capsys.readouterr().out
    assert "(temp): in situ from conservative temperature, with absolute salinity salt" in text
    assert "(salt): practical from absolute salinity" in text


@pytest.mark.slow
def test_the_library_is_imported_only_when_it_is_needed():
    code = "import sys, pda.jobs.analyze, pda.observations.feed; sys.exit('gsw' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


def test_kelvins_that_the_user_subtracts_from_a_state_without_units(team):
    fields = {"t": (DIMS, even(25.0), named(CT)), "s": (DIMS, even(10.0), named(SA))}
    found = forecast(team, fields, (-40, 30, 0), 297, "sea_surface_temperature", units="K", subtract=273.15)
    assert found == pytest.approx(gsw.pt_from_CT(10, 25), abs=1e-9)
