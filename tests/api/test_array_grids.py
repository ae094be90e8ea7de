"""Plain arrays on curvilinear and unstructured grids, with observations in arrays or a table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from member_files import also_parallel, team_fixture  # noqa: F401
from numpy.testing import assert_allclose

import pda

J, I = np.mgrid[:6, :7]  # noqa: E741
X, Y = I + 0.3 * J, J - 0.2 * I
GRIDS = {
    "curvilinear": lambda: pda.CurvilinearGrid(X, Y),
    "unstructured": lambda: pda.UnstructuredGrid(X.ravel(), Y.ravel()),
}
TABLE = pd.DataFrame({"x": [2.4, 4.7, 90], "y": [1.3, 2.2, 0], "value": [3.0, -1.0, 0.0]})


@also_parallel
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_planes_are_interpolated_exactly(team, grid):
    slopes, comm = np.random.default_rng(0).normal(size=(5, 3)), team.comm
    x = slopes @ np.stack([X.ravel(), Y.ravel(), np.ones(42)])
    seen = np.array([TABLE.x[:2], TABLE.y[:2], [1, 1]]).T
    expected = pda.analyze(slopes, pda.Observations(TABLE.value[:2], 0.5, operator=seen), pda.ETKF())
    expected = expected @ np.stack([X.ravel(), Y.ravel(), np.ones(42)])
    mine, rows = np.array_split(np.arange(42), comm.size)[comm.rank], TABLE[comm.rank :: comm.size]
    for given in (pda.Observations(rows.value, 0.5, coords=rows[["x", "y"]]), rows.assign(error=0.5)):
        with pytest.warns(pda.PdaWarning, match="rejected: 1 outside"):
            result = pda.analyze(x[:, mine], given, pda.ETKF(), grid=grid(), comm=comm.mpi)
        assert_allclose(result, expected[:, mine], atol=1e-9)


@pytest.mark.filterwarnings("ignore::pda.PdaWarning")
def test_arrays_on_a_tripolar_grid_give_what_a_dataset_does(data):
    field = xr.load_dataset(data / "states/ctorca.nc").set_coords(["nav_lon", "nav_lat"]).sosstsst
    grid = pda.CurvilinearGrid(field.nav_lon, field.nav_lat, spherical=True)
    table = pd.DataFrame(
        {"lon": [179.9, -30, 79], "lat": [0.3, 40, -50], "value": [27.0, 16, 4], "error": 0.1}
    )
    expected = pda.analyze(field, table, pda.ETKF(radius=2000.0), member_dim="time_counter")
    result = pda.analyze(field.values.reshape(5, -1), table, pda.ETKF(radius=2000.0), grid=grid)
    assert_allclose(result.reshape(field.shape), expected, atol=1e-4)
    assert abs(expected - field).max() > 0.1


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("must both have the dimensions", lambda: pda.CurvilinearGrid(X, Y[1:])),
        ("must both have the dimensions", lambda: pda.UnstructuredGrid(X, Y)),
        ("integers from 0 to 41", lambda: pda.UnstructuredGrid(X.ravel(), Y.ravel(), [[1, 2, 42]])),
        ("needs grid=", lambda: pda.analyze(np.eye(42), pda.Observations(TABLE, 1.0), pda.ETKF())),
        ("lacks errors", lambda: pda.analyze(np.eye(42), TABLE, pda.ETKF(), grid=pda.CurvilinearGrid(X, Y))),
    ],
)
def test_refusals(words, call):
    with pytest.raises(pda.InputError, match=words):
        call()
