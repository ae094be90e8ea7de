"""The basis file."""

import numpy as np
import pytest
from basis_support import NX, NY, WET, basin, local_modes, ranks_fixture, share, snapshots, whole  # noqa: F401

from pda import InputError, RectilinearGrid
from pda.bases.build import build_basis
from pda.bases.settings import BasisSettings
from pda.parallel.comm import Comm
from pda.results.basis import read_basis, write_basis
from pda.results.fields import field_file


def store(path, comm):
    space = basin(comm)
    basis = build_basis(share(snapshots(), space), space, BasisSettings(global_=3, local=2, tiles=[3, 2]))
    write_basis(path, basis, space)
    return whole(basis.modes, space), local_modes(basis.local, space), basis


def test_a_basis_comes_back_on_any_layout(ranks, tmp_path):
    path = ranks.broadcast(tmp_path) / "basis.nc"
    modes, local, written = store(path, ranks)
    for space in (basin(ranks), basin(Comm())):
        basis = read_basis(path, space)
        np.testing.assert_array_equal(whole(basis.modes, space), modes)
        np.testing.assert_array_equal(local_modes(basis.local, space), local)
        np.testing.assert_array_equal(basis.explained, written.explained)
        np.testing.assert_allclose(whole(basis.mean, space), snapshots().mean(axis=0))


def test_settings_keep_the_leading_modes(tmp_path):
    path, space = tmp_path / "basis.nc", basin(Comm())
    modes, local, _ = store(path, Comm())
    basis = read_basis(path, space, BasisSettings(global_=2, local=1, file=path))
    np.testing.assert_array_equal(basis.modes, modes[:2])
    np.testing.assert_array_equal(local_modes(basis.local, space), local[::2])
    assert read_basis(path, space, BasisSettings(explained=0.01, local=0)).rank == 1
    for keys in ({"global": 4}, {"explained": 0.99}, {"local": 3}, {"tiles": [2, 2]}):
        with pytest.raises(InputError, match=f"{next(iter(keys))} = .*, but .*basis.nc has"):
            read_basis(path, space, BasisSettings(file=path, **keys))


def test_xarray_finds_a_local_mode_as_the_file_says(tmp_path):
    xarray = pytest.importorskip("xarray")
    modes, local, _ = store(tmp_path / "basis.nc", Comm())
    with xarray.open_dataset(tmp_path / "basis.nc") as file:
        assert file.temp_eof.dims == ("mode", "temp_level", "y", "x") and file.ssh_eof.units == "m"
        expected = np.where(WET[2], modes[0, -NX * NY :], np.nan)
        np.testing.assert_array_equal(file.ssh_eof.sel(mode=1).values.reshape(-1), expected)
        mode = file.ssh_local[:, 1].where(file.ssh_tile == 4).sum("slot")
        np.testing.assert_array_equal(mode.values.reshape(-1), local[9, -NX * NY :])


def test_a_basis_from_another_grid(tmp_path):
    path = tmp_path / "basis.nc"
    store(path, Comm())
    others = {
        r"temp has shape \(2, 5, 12\) there and \(2, 6, 10\)": {
            "grid": RectilinearGrid(np.arange(10), np.arange(6))
        },
        "its y differs": {"grid": RectilinearGrid(np.arange(NX), np.arange(NY))},
        r"temp\[0, 0, 3\] .* is land there and wet here": {"wet": np.ones_like(WET)},
    }
    for words, keys in others.items():
        with pytest.raises(InputError, match=f"another grid: {words}"):
            read_basis(path, basin(Comm(), **keys))


def test_files_that_are_no_basis(tmp_path):
    space = basin(Comm())
    with field_file(tmp_path / "mean.nc", space, "pda analysis", ""):
        pass
    for name, words in {"mean.nc": "is not a basis", "missing.nc": "missing.nc"}.items():
        with pytest.raises(InputError, match=words):
            read_basis(tmp_path / name, space)
