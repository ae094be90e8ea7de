"""Hybrids, capped filters and the local forms of SEPLK and SFEK, through whole runs."""

import pytest
from support import assert_same_results, results, twin

import pda

pytestmark = pytest.mark.filterwarnings("ignore::pda.PdaWarning")

FORMS = {
    "hybrid": {"method": "denkf", "radius": 5.0, "hybrid": 0.05, "forgetting": 0.9, "capped": True},
    "sfek": {"method": "sfek", "radius": 4.0, "weight_spacing": 2.0, "adaptive_forgetting": True},
    "seplk": {"method": "seplk", "radius": 5.0, "adaptive_forgetting": True, "relaxation": 0.2},
    "tiles": {"method": "seplk", "localization": "tiles", "forgetting": 0.9},
}


def configured(folder, form, count, **basis):
    basis = basis or {"global": 3, "local": 2, "tiles": 4}
    return twin(folder, members=4, count=count, twin={"snapshots": 20}, filter=FORMS[form], basis=basis)


@pytest.mark.parametrize("form", FORMS)
def test_they_resume_bit_for_bit(tmp_path, form):
    summary = pda.run(configured(tmp_path / "straight", form, 6))
    assert summary["rmse"]["x"]["analysis"] < 0.5 * summary["rmse"]["x"]["free"]
    pda.run(configured(tmp_path / "resumed", form, 3))
    pda.run(configured(tmp_path / "resumed", form, 6), resume=True)
    assert_same_results(tmp_path / "straight", tmp_path / "resumed")


def test_a_stored_basis_has_the_functions_of_its_tiles(tmp_path):
    pda.run(configured(tmp_path / "built", "tiles", 2))
    pda.run(configured(tmp_path / "read", "tiles", 2, file=str(tmp_path / "built" / "basis.nc")))
    built, read = (results(tmp_path / each, ["mean"])["mean/x"] for each in ("built", "read"))
    assert read == pytest.approx(built, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("form", FORMS)
def test_they_give_one_answer_on_any_ranks(comm, shared_path, form):
    pda.run(configured(shared_path / "together", form, 3), comm=comm)
    if comm.rank == 0:
        pda.run(configured(shared_path / "alone", form, 3))
        assert_same_results(shared_path / "alone", shared_path / "together", 1e-9)
