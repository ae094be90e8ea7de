"""Real models' files, with the configurations in the manual: one observation gives the Kalman increment."""

import re
import shutil
import tomllib
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import pytest
from member_files import slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from pda.jobs.analyze import analyze

MANUAL = Path(__file__).parents[2] / "docs" / "states.md"
RADIUS, ERROR, INNOVATION = 1500.0, 0.25, 0.4


class Model(NamedTuple):
    file: str
    index: tuple[int, ...]
    """Of the observed value, in the first variable."""
    place: tuple[float, float, float]
    coordinates: tuple[str, str]
    """With `{}` for the kind of point, where the grid is staggered."""


MODELS = {
    "NEMO": Model(
        "GYRE_1y_00010101_00011230_grid_T.nc",
        (0, 1, 10, 15),
        (-61.4083, 31.6962, 15.096427),
        ("nav_lon", "nav_lat"),
    ),
    "OPA": Model("ctorca.nc", (0, 73, 1), (80, 0, 0), ("nav_lon", "nav_lat")),
    "HYCOM": Model("archv.0021_016_00_3zu.nc", (0, 3, 30, 20), (303, 37.0980, 30), ("Longitude", "Latitude")),
    "CROCO": Model("croco.south-africa.surf.nc", (0, 0, 10, 10), (16.75, -36.3408, 0), ("lon_{}", "lat_{}")),
    "FESOM2": Model("temp.fesom.1948.nc", (0, 1000, 2), (-48.4993, 48.5237, 15), ("lon", "lat")),
}


def documented(model):
    return tomllib.loads(re.search(rf"### {model}.*?```toml(.*?)```", MANUAL.read_text(), re.DOTALL)[1])[
        "ensemble"
    ]


def perturb(source, folder, names):
    rng = np.random.default_rng(5)
    folder.mkdir()
    for number in range(4):
        with netCDF4.Dataset(shutil.copyfile(source, folder / f"m{number}.nc"), "r+") as dataset:
            dataset.set_auto_maskandscale(False)
            for name in names:
                values = dataset[name][...]
                dataset[name][...] = values + is_wet(values) * rng.normal(0, 0.5, values.shape)


def is_wet(values):
    return (values != 0) & (np.abs(values) < 1e19)


def taper(path, mesh, name, model):
    """Gaspari and Cohn (1999), equation 4.10, of the haversine distance; shaped to broadcast."""
    with netCDF4.Dataset(path) as member, netCDF4.Dataset(mesh or path) as other:
        dims, axes = member[name].dimensions, []
        for pattern in model.coordinates:
            key = pattern.format(name if name in "uv" else "rho")
            axis = member[key] if key in member.variables else other[key]
            axis.set_auto_mask(False)
            shape = [len(member.dimensions[dim]) if dim in axis.dimensions else 1 for dim in dims]
            axes.append(np.radians(axis[...].astype(float)).reshape(shape))
    (lon, lat), (east, north) = axes, np.radians(model.place[:2])
    half = np.sin((lat - north) / 2) ** 2 + np.cos(lat) * np.cos(north) * np.sin((lon - east) / 2) ** 2
    z = 4 * 6371 * np.arcsin(np.sqrt(half)) / RADIUS
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [near, far])


def header(path):
    with netCDF4.Dataset(path) as dataset:
        described = [
            (each.name, each.dtype, each.dimensions, each.__dict__) for each in dataset.variables.values()
        ]
        return repr([dataset.data_model, dataset.__dict__, described])


@slow_in_parallel
@pytest.mark.parametrize("title", MODELS)
def test_one_observation_gives_the_kalman_increment(team, data, title):
    model, settings = MODELS[title], documented(title)
    names, mesh = settings["variables"], settings.get("grid") and data / "states" / settings["grid"]
    team.once(lambda: perturb(data / "states" / model.file, team.folder / "ens", names))
    before = [stored(path) for path in sorted(team.folder.glob("ens/*"))]
    seen = np.array([member[names[0]][model.index] for member in before], float)
    team.observe("lon,lat,depth,value", [*model.place, seen.mean() + INNOVATION])
    settings |= {"grid": mesh} if mesh else {}
    config = team.config(
        settings, {"variable": names[0], "error": ERROR}, {"method": "seik", "radius": RADIUS}
    )
    assert analyze(config, team.comm)["observations"]["used"] == 1
    if team.comm.rank:
        return

    first, outputs = team.folder / "ens/m0.nc", sorted(team.folder.glob("out/analysis/*"))
    after = [stored(path) for path in outputs]
    assert header(outputs[0]) == header(first)
    for name in before[0]:
        old, new = (np.array([member[name] for member in members]) for members in (before, after))
        if name not in names:
            assert_array_equal(new, old)
            continue
        weight = taper(first, mesh, name, model) * is_wet(old[0])
        weight[1:] = 0  # later records
        assert_array_equal(new[:, weight == 0], old[:, weight == 0])
        old, new, weight = (
            old[:, weight > 0].astype(float),
            new[:, weight > 0].astype(float),
            weight[weight > 0],
        )
        covariance = (seen - seen.mean()) @ (old - old.mean(axis=0)) / 3
        expected = covariance / (seen.var(ddof=1) + ERROR**2 / weight) * INNOVATION
        assert_allclose((new - old).mean(axis=0), expected, atol=2e-5)
        assert np.abs(expected).max() > 0.05


@pytest.mark.parametrize(
    "title, index, place, count",
    [("CESM", (0, 18, 5), (256.4375, -4.9420), 64), ("OSTIA", (9, 288), (-120, 0), 36)],
)
def test_members_along_a_dimension(team, data, title, index, place, count):
    settings = documented(title)
    path, (name,) = data / "series" / settings["files"], settings["variables"]
    old = stored(path)[name]
    seen = old[:count, *index].astype(float)
    team.observe("lon,lat,value", [*place, seen.mean() + INNOVATION])
    analyze(team.config(settings | {"files": path}, {"variable": name, "error": ERROR}), team.comm)
    new = stored(team.folder / "out/analysis" / path.name)[name]
    gain = seen.var(ddof=1) / (seen.var(ddof=1) + ERROR**2)
    assert new[:count, *index].mean(dtype=float) - seen.mean() == pytest.approx(gain * INNOVATION, abs=2e-5)
    untouched = np.s_[:, 1:] if title == "CESM" else np.s_[count:]
    assert_array_equal(new[untouched], old[untouched])
