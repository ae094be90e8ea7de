"""The spin-up's cache."""

import os
import signal

import pytest
from pda_models.lorenz96 import Lorenz96
from support import assert_same_results, twin

import pda
from pda.parallel.stopping import Stopped


@pytest.fixture
def steps(monkeypatch, tmp_path):
    """Counts the steps taken, with a cache that takes even a small model."""
    monkeypatch.setenv("PDA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("pda.cycle.free_run._SMALLEST_CACHED", 0)
    taken, advance = [], Lorenz96.advance

    def counting(self, states, part, span):
        taken.append(span.steps)
        advance(self, states, part, span)

    monkeypatch.setattr(Lorenz96, "advance", counting)
    return taken


def test_a_second_run_reuses_it_and_other_settings_do_not(tmp_path, steps):
    counts = []
    for name, model in (("first", {}), ("second", {}), ("other", {"forcing": 8.5})):
        pda.run(twin(tmp_path / name, members=3, count=1, model=model))
        counts.append(sum(steps))
        steps.clear()
    assert counts == [129, 1, 129]
    assert_same_results(tmp_path / "first", tmp_path / "second")


def test_a_damaged_state_is_computed_again(tmp_path, steps):
    pda.run(twin(tmp_path / "first", members=3, count=1))
    (part,) = tmp_path.glob("cache/*/step-000000104/part-*")
    part.write_bytes(part.read_bytes()[::-1])
    with pytest.warns(pda.PdaWarning, match="fails its checksum"):
        pda.run(twin(tmp_path / "second", members=3, count=1))
    assert_same_results(tmp_path / "first", tmp_path / "second")


def test_an_interrupted_spin_up_goes_on_where_it_stopped(tmp_path, steps, monkeypatch):
    advance = Lorenz96.advance

    def interrupting(self, states, part, span):
        advance(self, states, part, span)
        if len(steps) == 4:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Lorenz96, "advance", interrupting)
    with pytest.raises(Stopped, match="SIGTERM in the spin-up"):
        pda.run(twin(tmp_path / "out", members=3, count=1))
    pda.run(twin(tmp_path / "out", members=3, count=1), resume=True)
    assert sum(steps) == 129
