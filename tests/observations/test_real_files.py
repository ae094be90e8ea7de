"""Real files against the facts recorded with them."""

from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from pda.api.observations import read_observations
from pda.errors import InputError, PdaWarning
from pda.observations.table import Fate
from pda.observations.units import depth_from_pressure

JASON = "JA1_GPN_2PeP001_002_20020115_060706_20020115_070316.nc"
AMSR2 = "SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc"


@pytest.fixture
def read(data):
    return lambda name, **settings: read_observations(data / "observations" / name, **settings)


def assert_row(table, row, value, lon, lat, when, digits=3):
    assert (table.value[row], table.x[row], table.y[row]) == approx((value, lon, lat), abs=0.5 * 10**-digits)
    assert table.time[row] == approx(datetime.fromisoformat(when).replace(tzinfo=UTC).timestamp(), abs=0.005)


@pytest.mark.parametrize(("variable", "first"), [("thetao", 26.506), ("salt", 34.129)])
def test_delayed_argo_profiles_give_adjusted_values(read, variable, first):
    table = read("5900865_prof.nc", variable=variable)
    assert table.counts == {"used": 5667, "flagged": 13}
    assert_row(table, 0, first, 115.852, -9.768, "2005-08-28 06:28:07")
    rows = [0, 79 * 71]
    assert table.depth[rows] == approx(depth_from_pressure(np.array([9.5, 7.8]), table.y[rows]))


def test_a_real_time_argo_profile_with_a_bad_date(read):
    assert read("R2901746_001.nc", variable="temp").counts == {"flagged": 50}
    table = read("R2901746_001.nc", names={"value": "TEMP"}, flags={"JULD_QC": [1, 2, 4]})
    assert table.counts == {"used": 49, "flagged": 1}
    assert_row(table, 0, 15.365, 130.451, 37.312, "2015-05-28 18:37:20")
    assert table.depth[0] == approx(depth_from_pressure(20.5, 37.312))


def test_an_altimeter_track(read):
    table = read(JASON, names={"value": "ssha"}, to_units="cm")
    assert table.counts == {"used": 1844, "missing": 396}
    assert_row(table, 359, -0.8, 259.426096, 17.028134, "2002-01-15 06:29:22.02", digits=6)
    flags = {"surface_type": "ocean", "qual_alt_1hz_range_ku": 0, "rain_flag": 0, "ice_flag": 0}
    table = read(JASON, names={"value": "ssha"}, flags=flags)
    assert table.counts["used"] == 1823
    assert table.value[table.good].mean() == approx(0.00574, abs=5e-6)


def test_a_swath_of_sea_surface_temperature(read):
    table, pixel = read(AMSR2, variable="sst"), 252 * 243 + 129
    assert np.count_nonzero(table.status != Fate.MISSING) == 105_536
    assert table.counts["used"] == 28_739 + 3_870
    assert_row(table, pixel, 273.92, -53.18, -58.71, "2019-08-21 17:54:29", digits=2)
    table = read(AMSR2, variable="sst", to_units="degC", flags={"quality_level": 5}, subtract="sses_bias")
    assert table.counts["used"] == 28_739
    assert (table.value[pixel], table.error[pixel]) == approx((0.77 - 0.23, 0.56), abs=1e-4)


def test_ragged_moorings(read):
    table = read("dsg_timeseries_example.nc", variable="sst", flags={"QT_5025": [1, 2]})
    assert table.counts == {"used": 2312, "missing": 64}
    assert_row(table, 0, 28.592, 0, 0, "2017-01-15 12:00")
    assert table.depth[0] == 1
    assert len(set(zip(table.x, table.y, strict=True))) == 70


def test_an_erddap_buoy(read):
    table = read("buoy.csv", variable="temp")
    assert (table.counts, table.units) == ({"used": 10_190, "missing": 5}, "degree_C")
    assert table.value[table.good].mean() == approx(13.5747, abs=5e-5)
    assert_row(table, 0, 13.4, -121.664, 34.732, "2022-01-16 00:26")


def test_dart_ocean(read):
    with pytest.raises(InputError, match="ARGO_SALINITY, ARGO_TEMPERATURE"):
        read("dart_ocean/obs_seq.out")
    with pytest.warns(PdaWarning, match="taken as depths"):
        assert read("dart_ocean/obs_seq.out", variable="salt").counts == {"used": 125}
    table = read(
        "dart_ocean/obs_seq.out",
        names={"value": "ARGO_*"},
        vertical="level",
        flags={"kind": "ARGO_TEMPERATURE"},
    )
    assert table.counts == {"used": 5120, "flagged": 125}
    assert (np.count_nonzero(table.index == 30), np.unique(table.time).size) == (4952, 12)
    assert_row(table, 0, 17.86865, 229.71667, 30.36667, "2004-01-03 12:00", digits=5)
    assert table.error[0] == approx(0.4)


def test_dart_lorenz_63(read):
    table = read("dart_lorenz_63/obs_seq.out")
    assert table.counts == {"used": 600}
    assert np.bincount(table.index.astype(int)).tolist() == [0, 200, 200, 200]
    assert (table.value[0], table.value[-1], table.index[-1]) == approx((-8.829483, 25.524744, 3))
    assert (np.unique(table.time).size, np.ptp(table.time)) == (200, 49 * 86400 + 64800)
    assert table.error == approx(8**0.5)
    assert read("dart_lorenz_63/obs_seq.out", names={"value": "truth"}).value[0] == approx(-5.583786)


def test_model_output_serves_as_gridded_observations(data):
    table = read_observations(data / "series/ostia_monthly.nc", variable="sst")
    assert table.counts["used"] == 54 * 5721
    assert_row(table, (20 * 18 + 9) * 432 + 288, 295.254, 240, 0, "2007-12-16 12:00")
    assert read_observations(data / "states/ctorca.nc", variable="sst").counts["used"] == 83_755
