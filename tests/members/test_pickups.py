"""Pickups of MITgcm's other options and packages, whose `.meta` does not say which fields have levels."""

import numpy as np
import pytest
from member_files import team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from pda.members.formats import read_header

SIDE, LEVELS = 62, 15


@pytest.mark.parametrize(
    "deep, flat",
    [
        ("Uvel Vvel Theta GwNm1 Phi_NHyd", "EtaN dPhiNH dEtaHdt EtaH"),
        ("Theta PhiHyd", "EtaN Phi_rLow"),
        ("siTICES", "siAREA siHEFF siHSNOW siUICE siVICE"),
        ("siTICES siAREAn siHEFFn siHSNOWn", "siUICE siVICE"),
        ("", "siTICE siAREA siHEFF"),
    ],
)
def test_each_field_has_its_own_records(tmp_path, deep, flat):
    counts = dict.fromkeys(deep.split(), 7) | dict.fromkeys(flat.split(), 1)
    np.repeat(range(len(counts)), [6 * each for each in counts.values()]).astype(">f8").tofile(
        path := tmp_path / "pickup_some.ckptA.data"
    )
    path.with_suffix(".meta").write_text(
        "nDims = [ 2 ]; dimList = [ 3, 1, 3, 2, 1, 2 ]; dataprec = [ 'float64' ];"
        f"nrecords = [ {sum(counts.values())} ]; fldList = {{ {' '.join(map(repr, counts))} }};"
    )
    header = read_header(path)
    for number, (name, count) in enumerate(counts.items()):
        box = tuple(slice(0, size) for size in header.pieces[name].shape)
        assert_array_equal(header.read(name, box).ravel(), [number] * 6 * count)


def test_a_tracer_s_earlier_level_gets_its_increment(team, data):
    folder = data / "restarts/mitgcm"
    old = np.fromfile(folder / "pickup.0000000012.data", ">f8").reshape(-1, SIDE, SIDE)
    old.tofile(team.folder / "p.data")
    meta = (folder / "pickup.0000000012.meta").read_text()
    (team.folder / "p.meta").write_text(meta.replace("GtNm1  ", "TempNm1"))
    files = team.files("p.data", ["Theta"], convention="mitgcm", grid=folder / "[XYRh]*")
    files.write(files.read() + 0.25 * files.space.wet, team.folder / "out")
    expected = np.zeros(old.shape)
    expected[30:45] = expected[90:105] = np.fromfile(folder / "hFacC.data", ">f4").reshape(LEVELS, SIDE, SIDE)
    new = np.fromfile(team.folder / "out/p.data", ">f8").reshape(old.shape)
    assert_allclose(new - old, 0.25 * expected, atol=1e-14)
