"""The papers' experiments, with few seeds, against the figures of independent trials."""

import pytest

from drivers.papers import mandel_beezley, pannekoucke, pham

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pda.PdaWarning")]


@pytest.mark.parametrize("length", pannekoucke.REFERENCE)
def test_pannekoucke(length):
    assert pannekoucke.figures_of_merit(length) == pytest.approx(pannekoucke.REFERENCE[length], rel=2e-4)


@pytest.mark.parametrize("test", [name for name, (*_, ranges) in mandel_beezley.TESTS.items() if ranges])
def test_mandel_and_beezley(test):
    assert [row[-1] for row in mandel_beezley.rows(test, 20)[:3]] == ["yes"] * 3


@pytest.mark.parametrize(
    "case", [pham.SEIK[1], *pham.SECOND_ORDER[1:3], pham.PARTICLE[2]], ids=lambda c: c.name
)
def test_pham(case, tmp_path):
    """The bands are for 20 seeds. The median of three scatters about 2.6 times as much."""
    median, (low, high) = sorted(pham.scores(case, 3, tmp_path / "scores.json"))[1], case.band
    assert median == pytest.approx(case.reference, abs=2.6 * (high - low) / 2)
