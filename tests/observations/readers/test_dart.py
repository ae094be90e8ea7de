import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from pda.api.observations import read_observations
from pda.errors import InputError
from pda.files import text

HEADER = """ obs_sequence
obs_type_definitions
 2
 4 FLOAT_SALINITY
 5 FLOAT_TEMPERATURE
  num_copies: 2  num_qc: 1
  num_obs: {count}  max_num_obs: {count}
truth
WOD observation
WOD QC
  first: 1  last: {count}
"""
RECORD = """ OBS {number}
 0.0
 {value}
 {flag}
 -1 {next} -1
obdef
loc3d
 1.0 -0.5 {vertical}{wrap} {code}
kind
 {kind}
{extra} 3600 134774
 0.25
"""
DEFAULTS = {"value": 7.0, "flag": 0.0, "vertical": -20.0, "code": 3, "kind": 5, "extra": "", "wrap": ""}


def sequence(*records):
    body = (
        RECORD.format(
            number=number, **DEFAULTS | {"next": number + 1 if number < len(records) else -1} | record
        )
        for number, record in enumerate(records, 1)
    )
    return HEADER.format(count=len(records)) + "".join(body)


@given(
    records=st.lists(
        st.fixed_dictionaries(
            {
                "value": st.floats(-50, 50),
                "extra": st.sampled_from(
                    ["", "external_FO 2 1\n 1.5 2.5\n", "platform\nloc3d\n 1 2 3 3\n 7\n"]
                ),
                "wrap": st.sampled_from(["", "\n"]),
                "kind": st.sampled_from([4, 5]),
            }
        ),
        max_size=12,
    ),
    encoding=st.sampled_from(["ascii", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["\n", "\r\n"]),
    block=st.sampled_from([150, 1 << 21]),
)
def test_any_sequence_gives_its_values_back(tmp_path_factory, records, encoding, end, block):
    records = [{"value": 1.0, "kind": 5}, *records]
    path = tmp_path_factory.getbasetemp() / "obs_seq.out"
    path.write_bytes(sequence(*records).replace("\n", end).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block)
        table = read_observations(path, variable="temp")
    assert table.value.tolist() == [record["value"] for record in records if record["kind"] == 5]
    rows = set(zip(table.x, table.y, table.depth, table.time, table.error, strict=True))
    assert rows == {(np.degrees(1), np.degrees(-0.5), 20, 3600, 0.5)}


def test_flags_missing_values_and_pressure(tmp_path):
    pascals = {"code": 2, "vertical": "1.0D+06"}
    records = [pascals | each for each in ({"flag": 3}, {"flag": 4}, {"value": -888888.0}, {"code": -1})]
    (tmp_path / "a").write_text(sequence(*records))
    table = read_observations(tmp_path / "a")
    assert table.status.tolist() == [0, 2, 1, 0]
    assert table.depth[[0, 3]] == approx([99.3, 0], abs=0.05)
    assert read_observations(tmp_path / "a", flags={"wod_qc": 4}).status.tolist() == [2, 0, 1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (sequence({}, {})[:-20], "line 24: this observation is incomplete"),
        (sequence({}, {}).partition(" OBS 2")[0], "announces 2 observations, but there are 1"),
        (sequence({})[:60], "header"),
        (sequence({}, {"code": 1}), "cannot be in one source"),
        (sequence({"kind": 4}), "it has FLOAT_SALINITY"),
        ("\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary"),
    ],
    ids=range(6),
)
def test_refusals_name_the_cause(tmp_path, content, message):
    (tmp_path / "a").write_text(content)
    with pytest.raises(InputError, match=message):
        read_observations(tmp_path / "a", variable="temp")


@pytest.mark.parametrize("block", [100, 1 << 21])
@pytest.mark.parametrize(
    ("links", "ends", "values"),
    [
        ([3, 3, -1], "first: 1  last: 3", [10, 11]),
        ([-1, 3, 1], "first: 2  last: 1", [10, 99, 11]),
        ([2, 3, -1], "first: 2  last: 3", [99, 11]),
        ([2, -1, -1], "first: 1  last: 2", [10, 99]),
        ([-1, -1, -1], "first: -1  last: -1", []),
        ([-1, -1, -1], "first: 1  last: 3", [10, 99, 11]),
        ([3, 3, 1], "first: 1  last: 3", [10, 99, 11]),
    ],
)
def test_deleted_observations_are_not_read(tmp_path, monkeypatch, block, links, ends, values):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    records = [{"value": value, "next": link} for value, link in zip((10, 99, 11), links, strict=True)]
    (tmp_path / "a").write_text(sequence(*records).replace("first: 1  last: 3", ends))
    with warnings.catch_warnings(action="ignore"):
        assert read_observations(tmp_path / "a").value.tolist() == values


def test_the_quality_value_is_rounded(tmp_path):
    (tmp_path / "a").write_text(sequence(*({"flag": flag} for flag in (2.5, 3.4, 3.5, -1))))
    assert read_observations(tmp_path / "a").status.tolist() == [0, 0, 2, 0]


def test_air_is_not_taken_for_water(tmp_path):
    def read(kind):
        (tmp_path / "a").write_text(sequence({"kind": 4}, {"value": 8}).replace("FLOAT_SALINITY", kind))
        return read_observations(tmp_path / "a", variable="temp")

    for kind in ("RADIOSONDE", "MARINE_SFC", "BUOY", "SOIL"):
        assert read(f"{kind}_TEMPERATURE").value.tolist() == [8]
    assert read("XBT_TEMPERATURE").standard_name == "sea_water_temperature"
    with pytest.raises(InputError, match="SEAL_TEMPERATURE may be of the air"):
        read("SEAL_TEMPERATURE")


@pytest.mark.parametrize(
    ("value", "units", "expected"), [(0.035, "1", 35), (35, "psu", 35), (35, "kg/kg", 0.035)]
)
def test_salinity_in_kilograms_per_kilogram(tmp_path, value, units, expected):
    (tmp_path / "a").write_text(sequence({"kind": 4, "value": value}))
    table = read_observations(tmp_path / "a", variable="salt", to_units=units)
    assert (table.value[0], table.error[0]) == approx((expected, 0.5 * expected / value))


def test_a_radar_beam_counts_from_the_east(tmp_path):
    content = sequence({"kind": 4, "extra": "HFRADAR\nInsID\n 1\nangle\n 120.0\n 1\n"})
    (tmp_path / "a").write_text(content.replace("FLOAT_SALINITY", "HFRADAR_RADIAL_VELOCITY"))
    assert read_observations(tmp_path / "a", variable="u").bearing == [330]
