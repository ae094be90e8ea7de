"""The verdict tells the usual troubles apart on Lorenz-96, without the truth."""

import warnings

import pytest
from support import twin

import pda


def judged(folder, networks, members=41, forgetting=0.95):
    sections = {"model": {"size": 40}, "twin": {"networks": networks, "spin_up": 300, "snapshot_steps": 20}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = pda.run(
            twin(folder, members=members, count=160, filter={"forgetting": forgetting}, **sections)
        )
    return summary, [each["kind"] for each in summary["verdict"]], " ".join(str(w.message) for w in caught)


def test_healthy(tmp_path):
    summary, kinds, log = judged(tmp_path, [{"variable": "x"}])
    assert (kinds, log) == (["healthy"], "")
    assert summary["sources"][0]["scores"]["estimated_error"] == pytest.approx(1, rel=0.1)


def test_collapsed(tmp_path):
    summary, kinds, log = judged(tmp_path, [{"variable": "x"}], members=10, forgetting=1.0)
    assert kinds == ["collapsed"]
    assert "forgetting" in summary["verdict"][0]["advice"]
    assert "collapsed" in log


@pytest.mark.parametrize(("stated", "kind"), [(1 / 3, "error_too_small"), (3.0, "error_too_large")])
def test_a_wrong_error_is_found(tmp_path, stated, kind):
    summary, kinds, _ = judged(tmp_path, [{"variable": "x", "error": stated, "true_error": 1.0}])
    assert kinds == [kind]
    assert summary["sources"][0]["scores"]["estimated_error"] == pytest.approx(1, rel=0.1)


def test_the_biased_source_is_named(tmp_path):
    summary, kinds, _ = judged(tmp_path, [{"variable": "x"}, {"variable": "x", "stride": 4, "bias": 1.0}])
    assert kinds == ["biased"]
    assert summary["verdict"][0]["source"] == summary["sources"][1]["name"] != summary["sources"][0]["name"]
