import numpy as np
import pytest

from pda.files import mapped
from pda.observations import shelf
from pda.observations.records import HELD


@pytest.mark.parametrize("where", ["memory", "file", "no room"])
def test_slices_are_copies_of_the_records(monkeypatch, tmp_path, where):
    monkeypatch.setattr(mapped, "IN_MEMORY", 10**6 if where == "memory" else 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone" if where == "no room" else tmp_path))
    records = np.zeros(10, HELD)
    records["id"] = range(10)
    kept = shelf.Shelf(records)
    kept[2:5]["id"] = -1
    assert (kept._file is not None) == (where == "file") and not list(tmp_path.iterdir())
    assert [kept[span]["id"].tolist() for span in np.s_[2:5, 8:99, 4:4]] == [[2, 3, 4], [8, 9], []]
