"""The papers' experiments, with few seeds, against the figures of independent trials."""

import statistics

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
    ("case", "seeds"),
    [(pham.SEIK[1], 3), (pham.SECOND_ORDER[1], 3), (pham.SECOND_ORDER[2], 20), (pham.PARTICLE[2], 3)],
)
def test_pham(case, seeds, tmp_path):
    """The bands are for 20 seeds. The singular filter loses track in some runs, and so needs all of them."""
    errors, (low, high) = pham.scores(case, seeds, tmp_path / "scores.json"), case.band
    assert statistics.median(errors) == pytest.approx(
        case.reference, abs=(20 / seeds) ** 0.5 * (high - low) / 2
    )
