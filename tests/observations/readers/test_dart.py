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
 -1 -1 -1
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
    body = (RECORD.format(number=number, **DEFAULTS | record) for number, record in enumerate(records, 1))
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
