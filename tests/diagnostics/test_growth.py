"""Spread that runs away where nothing is observed: its finding, and its cure."""

import numpy as np
import pytest
from support import results

import pda
from pda.api.from_arrays import array_space
from pda.diagnostics.growth import follow_growth, growing_spread
from pda.filters.base import Ensemble
from pda.parallel.comm import Comm
from pda.results.history import History

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")


class Still(pda.Model):
    def __init__(self):
        grid = pda.RectilinearGrid(np.arange(30.0))
        self.variables = [pda.Variable("temp", grid, 2, depths=np.array([5.0, 1000.0]))]

    def initial(self, part):
        return np.zeros((2, *part.shape))

    def advance(self, states, part, span):
        pass


def run(folder, stride, **settings):
    configuration = {
        "model": {"name": f"{__name__}:Still"},
        "ensemble": {"members": 12, "start": "truth", "spread": 1.0},
        "cycle": {"count": 14},
        "twin": {"error": 1.0, "stride": stride},
        "filter": {"method": "etkf", "forgetting": 0.7} | settings,
        "output": {"dir": str(folder)},
    }
    findings = [each for each in pda.run(configuration)["verdict"] if each["kind"] == "growing"]
    return findings, results(folder, ["mean"])["mean/temp_spread"]


@pytest.mark.parametrize(("stride", "radius"), [(30, None), (30, 3.0)], ids=["deep", "rim"])
def test_it_is_named_unless_it_is_capped(tmp_path, stride, radius):
    keys = {} if radius is None else {"radius": radius}
    (finding,), spread = run(tmp_path / "free", stride, **keys)
    assert spread.max() > 8
    assert "temp at 1,000 m" in finding["text"]
    assert "capped = true" in finding["advice"]
    findings, spread = run(tmp_path / "capped", stride, capped=True, **keys)
    assert not findings
    assert spread.max() < 1.7


@pytest.mark.parametrize(
    ("course", "named"),
    [
        (lambda time: 1 + 2 * time, True),
        (lambda time: 3 - 2.9 * np.exp(-12 * time), False),
        (lambda time: 2 + np.sin(20 * time), False),
    ],
    ids=["drifts", "settles", "swings"],
)
def test_a_level_that_drifts_though_analyses_narrow_it(course, named):
    ensemble, history = Ensemble(np.zeros((2, 6))), History()
    space = array_space(np.zeros((2, 2, 3)), Comm())
    for time in np.linspace(0, 1, 60):
        variance = np.repeat([course(time) ** 2, 1.0], 3)
        history.append({"other": 0} | follow_growth(ensemble, space, 1.1 * variance, variance))
    found = list(growing_spread(history))
    assert ["x at level 0" in text for text, _ in found] == [True] * named
