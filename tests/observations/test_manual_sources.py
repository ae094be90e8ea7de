"""The manual's sources, with their own settings, give the facts recorded with the real files."""

import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from pda.api.observations import read_observations
from pda.observations.sources import SourceSettings
from pda.parallel.progress import Progress

pytestmark = pytest.mark.filterwarnings("error::pda.errors.PdaWarning")
DOCS = Path(__file__).parents[2] / "docs"
SOURCES = {
    source["file"]: source
    for page in ("observations.md", "quality-control.md")
    for block in re.findall(r"(?ms)^```toml\n(.*?)^```", (DOCS / page).read_text("utf-8"))
    for source in tomllib.loads(block)["observations"]
}
IN_SITU, POTENTIAL = "sea_water_temperature", "sea_water_potential_temperature"
# The real file, the standard name, the numbers used and flagged, a row, and its value, place and time.
FACTS = {
    "argo/*_prof.nc": ("5900865_prof.nc", IN_SITU, 5667, 13, 0, 26.506, 115.852, -9.768, "2005-08-28 06:28"),
    "GL_PR_ML.nc": ("GL_*", IN_SITU, 7553, 72, 0, 20.47, -1.40497, 45.88281, "2010-07-12 02:36"),
    "wod_casts.nc": ("ocldb*", IN_SITU, 658, 8, 0, 27.5, 130.05, 33.8, "1934-08-07 00:06"),
    "cruise_hy1.csv": ("33RR*", IN_SITU, 123, 0, 0, 26.2013, 28.0528, -33.2152, "2008-02-05 22:07"),
    "cast.cnv": ("*.cnv", IN_SITU, 199, 0, 0, 19.7225, -150 - 6.34 / 60, 39 + 16.23 / 60, "2013-07-12 12:59"),
    "amsr2_l2p.nc": (
        *("SS_AMSR2*", "sea_surface_subskin_temperature", 32_609, 105_536 - 32_609),
        *(252 * 243 + 129, 273.92 - 0.23, -53.18, -58.71, "2019-08-21 17:54"),
    ),
    "jason/*.nc": (
        *("JA1_*", "sea_surface_height_above_sea_level", 1823, 21),
        *(359, -0.008, 259.426096, 17.028134, "2002-01-15 06:29"),
    ),
    "sla_l3.nc": (
        *("COAsT*", "sea_surface_height_above_sea_level", 52_838, 0),
        *(0, 0.106 - 1.487, 332.60435, -65.335477, "2006-12-31 23:16"),
    ),
    "radials/*.ruv": (
        *("*.ruv", "radial_sea_water_velocity_toward_instrument", 404, 341),
        *(0, 3.422, -73.9722911, 40.4212075, "2019-01-01 00:00"),
    ),
    "tao.nc": ("dsg_*", "sea_surface_temperature", 2312, 0, 0, 28.592, 0, 0, "2017-01-15 12:00"),
    "buoy.csv": ("buoy.csv", "", 10_190, 0, 0, 13.4, -121.664, 34.732, "2022-01-16 00:26"),
    "44029.ocean": ("44029.ocean", IN_SITU, 1092, 0, 0, 13.1, -70.57, 42.52, "2022-06-05 12:04"),
    "obs_seq.out": ("dart_ocean/*", "", 5120, 0, 0, 17.86865, 229.71667, 30.36667, "2004-01-03 12:00"),
    "lorenz_63/obs_seq.out": ("dart_lorenz_63/*", "", 600, 0, 0, -8.829483, np.nan, np.nan, "1601-01-01"),
    "wc13_obs.nc": ("wc13*", POTENTIAL, 5120, 0, 0, 17.86865, -130.28333, 30.36667, "2004-01-03 12:00"),
    "mitprof.nc": ("prof_ex*", POTENTIAL, 11_549, 0, 1, 7.013021, 276.411, -55.005, "1992-01-05 06:00"),
    "ioda_sst.nc": ("hofx*", "sea_surface_temperature", 10, 0, 0, 18, -0.1916, -19.6166, "2021-06-30 12:00"),
    "feedback.nc": ("nemo_*", POTENTIAL, 10, 0, 0, 12.3, -40, 35, "2021-06-30 12:00"),
}
FURTHER = {
    "GL_PR_ML.nc": {"depth": 5.8},
    "wod_casts.nc": {"depth": 0, "error": 0.5},
    "cruise_hy1.csv": {"depth": 9.13},
    "cast.cnv": {"depth": 1.985},
    "amsr2_l2p.nc": {"error": 0.56},
    "radials/*.ruv": {"bearing": 181},
    "44029.ocean": {"depth": 1},
    "obs_seq.out": {"error": 0.4, "index": 30},
    "wc13_obs.nc": {"error": 0.4, "index": 30},
    "mitprof.nc": {"depth": 15, "error": 2.35951835**-0.5},
    "ioda_sst.nc": {"error": 0.04},
    "feedback.nc": {"depth": 0},
}


@pytest.fixture
def read(data):
    def read(name, **changes):
        settings = SOURCES[name] | {"file": data / "observations" / FACTS[name][0]} | changes
        for key in ("superob", "radius", "passive", *["add"] * isinstance(settings.get("add"), dict)):
            settings.pop(key, None)
        return read_observations(**settings)

    return read


def test_every_source_is_valid_and_every_product_has_its_facts():
    for source in SOURCES.values():
        SourceSettings(**source)
    assert SOURCES.keys() - FACTS.keys() == {"moorings.csv", "mooring.nc"}


@pytest.mark.parametrize("name", FACTS)
def test_the_facts(read, name):
    _, standard_name, used, flagged, row, value, lon, lat, when = FACTS[name]
    table = read(name)
    assert (table.standard_name, table.counts["used"]) == (standard_name, used)
    assert table.counts.get("flagged", 0) == flagged
    assert (table.value[row], table.x[row], table.y[row]) == approx((value, lon, lat), abs=5e-5, nan_ok=True)
    assert 0 <= table.time[row] - datetime.fromisoformat(when).replace(tzinfo=UTC).timestamp() < 60
    assert (table.error[table.good] > 0).all()
    for column, expected in FURTHER.get(name, {}).items():
        assert getattr(table, column)[row] == approx(expected, abs=5e-3)


def test_other_variables_of_the_same_files(read):
    bottles = read("cruise_hy1.csv", variable="salt")
    assert (bottles.value[0], bottles.counts) == (35.3126, {"used": 97, "flagged": 26})
    assert read("wod_casts.nc", variable="salt").counts["used"] == 624
    assert read("wc13_obs.nc", variable="salt").counts == {"used": 125}
    assert read("wc13_obs.nc", variable="ssh").counts == {"used": 1570}
    assert np.count_nonzero(read("wc13_obs.nc").index < 30) == 168
    assert read("feedback.nc", variable="sn", to_units="1").value[0] == approx(35.3)
    heights = read("sla_l3.nc")
    assert heights.value[heights.good].mean() == approx(0.250093, abs=5e-7)


def test_flags_of_their_own_apply_unless_named(read):
    assert read("feedback.nc", flags={}).counts == {"used": 3, "missing": 2, "flagged": 7}
    assert read("radials/*.ruv", flags={"VFLG": "any"}).counts == {"used": 745}


def test_a_source_that_spells_out_the_layout_keeps_its_error(read):
    names = {role: f"obs_{role}" for role in ("value", "lon", "lat", "depth", "time")}
    table = read("wc13_obs.nc", names=names, flags={"obs_type": 6}, vertical="level", error=0.7)
    assert (table.counts["used"], set(table.error)) == (5120, {0.7})
    assert read("wc13_obs.nc", error=0.7).error[0] == approx(0.4)


def test_many_small_files_are_opened_once_each_with_progress(data, tmp_path, monkeypatch):
    for number in range(60):
        (tmp_path / f"{number}.nc").write_bytes((data / "observations/R2901746_001.nc").read_bytes())
    counted = []
    monkeypatch.setattr("netCDF4.Dataset", None)
    monkeypatch.setattr(Progress, "update", lambda _, done: counted.append(done))
    table = read_observations(tmp_path / "*.nc", variable="temp", flags={"JULD_QC": "any"})
    assert table.counts == {"used": 49, "flagged": 60, "duplicate": 59 * 49}
    assert counted == list(range(1, 61))
