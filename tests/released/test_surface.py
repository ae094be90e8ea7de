"""What a release offered keeps working: its names, arguments, flags, keys and the manual's examples."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from released.surface import surface
from support import launch, twin

import pda
from pda.filters.base import Filter

HERE = Path(__file__).parent
EXAMPLES = tomllib.loads((HERE / "7934e60/examples.toml").read_text("utf-8"))


def run(*blocks, **names):
    names["__name__"] = "manual"
    exec("".join(blocks), names)
    return names


@pytest.mark.parametrize("release", sorted(HERE.glob("*/surface.txt")), ids=lambda path: path.parent.name)
def test_nothing_that_was_offered_is_gone(release):
    offered = set(release.read_text("utf-8").splitlines())
    assert len(offered) > 500
    assert not sorted(offered - set(surface()))


def test_the_example_of_a_filter():
    assert run(*EXAMPLES["architecture"])["result"].mean() == pytest.approx(2.5)


def test_a_filter_may_still_say_what_it_can_do_by_flags():
    class Unsampled(Filter):
        method = "unsampled"
        sampled = False
        takes_correlations = True

    can = Unsampled().abilities()
    assert (can.sampled, can.takes_correlations) == (False, True)
    assert (pda.ETKF().sampled, pda.SFEK().sampled) == (True, False)


def test_the_example_of_a_basis():
    names = run(*EXAMPLES["bases"])
    assert abs(names["xa"][0, 17] - 0.4) < abs(names["basis"].mean[17] - 0.4)


def test_the_example_of_a_reader(data, monkeypatch):
    monkeypatch.chdir(data / "observations")
    assert run(*EXAMPLES["observations"])["table"].counts == {"used": 5667, "flagged": 13}


@pytest.mark.parametrize(("block", "name"), [(2, "step"), (3, "Waves")])
def test_the_examples_of_models(block, name, tmp_path, monkeypatch):
    (tmp_path / f"released_{name}.py").write_text(EXAMPLES["coupling"][block])
    monkeypatch.chdir(tmp_path)
    configuration = twin(tmp_path / "out")
    configuration["model"] = {"name": f"released_{name}:{name}"}
    if name == "step":
        configuration["model"]["initial"] = np.linspace(7, 9, 12).tolist()
    assert pda.run(configuration)["cycles"] == 6


def test_the_examples_of_sampling():
    random = np.random.default_rng(1)
    likelihood, loop, fields, noise, geometry = EXAMPLES["non-gaussian"]
    x, observations = random.normal(size=(20, 3)), pda.Observations([0.5], 1.0, [0])
    names = run(likelihood, loop, np=np, pda=pda, x=x, batches=[observations] * 2, forecast=np.copy)
    assert names["weights"].sum() == pytest.approx(1)
    assert run(fields, np=np, pda=pda)["members"].shape == (100, 200)
    names = run(noise, np=np, pda=pda, covariance=np.eye(3), members=random.normal(size=(7, 3)))
    np.testing.assert_allclose(np.cov(names["noise"].T), np.eye(3), atol=1e-12)
    assert isinstance(run(geometry, pda=pda, x=x, observations=observations)["geometry"], pda.Geometry)


@pytest.mark.slow
def test_the_examples_of_the_python_page(tmp_path):
    result = launch([sys.executable, "-c", "".join(EXAMPLES["python"])], ranks=2, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
