"""Members with several variables, and the Kalman filter for any operator, from their values alone."""

import numpy as np
from member_files import EAST, NORTH, stored

from pda.jobs.analyze import analyze

MEMBERS = 6
LON, LAT, DEPTH = np.arange(-42.0, -37.0), np.arange(28.0, 32.0), np.array([0.0, 1000, 2000, 3000])
AXES = {
    "lon": ("lon", LON, EAST),
    "lat": ("lat", LAT, NORTH),
    "depth": ("depth", DEPTH, {"units": "m", "positive": "down"}),
}
DEEP = (DEPTH.size, LAT.size, LON.size)
SLABS = {"memory": "4 kB"}


def scattered(mean, spread, shape=DEEP, seed=0):
    return mean + spread * np.random.default_rng(seed).normal(size=(MEMBERS, *shape))


def named(standard_name, **more):
    return {"standard_name": standard_name, **more}


def write_members(team, fields, axes=AXES):
    """Each field is (its dimensions, its members, its attributes)."""
    for k in range(MEMBERS):
        own = {name: (dims, members[k], attributes) for name, (dims, members, attributes) in fields.items()}
        team.write(f"ens/m{k + 1}.nc", **own, **axes)


def configure(team, fields, source=None, ensemble=None, **sections):
    source = {"variable": next(iter(fields)), "error": 0.1} | (source or {})
    return team.config({"variables": list(fields)} | (ensemble or {}), source, **sections)


def assimilate(team, fields, header, rows, source=None, ensemble=None, **sections):
    """The analyzed members by variable, and the columns of observations.nc."""
    team.observe(header, *rows)
    analyze(configure(team, fields, source, ensemble, **sections), team.comm)
    team.comm.barrier()
    analyzed = {name: team.read("out/analysis/*.nc", name) for name in fields}
    return analyzed, stored(team.folder / "out/observations.nc")


def kalman_increment(members, predicted, values, error=0.1):
    """That of the mean, from members (N, ...) and what they give for the observations, (N, p)."""
    x, y = members - members.mean(axis=0), predicted - predicted.mean(axis=0)
    covariance = y.T @ y / (len(y) - 1) + error**2 * np.eye(y.shape[1])
    weights = y @ np.linalg.solve(covariance, values - predicted.mean(axis=0)) / (len(y) - 1)
    return np.tensordot(weights, x, 1)


def assert_kalman(team, fields, header, places, predicted, source=None, ensemble=None, tolerance=1e-9):
    """Values equal to the forecast change nothing, and others give the Kalman increment, here by slabs."""
    offsets = 0.2 * np.cos(np.arange(len(places)))
    for offset, slabs in ((0 * offsets, {}), (offsets, SLABS)):
        values = predicted.mean(axis=0) + offset
        rows = [[*place, value] for place, value in zip(places, values, strict=True)]
        analyzed, _ = assimilate(team, fields, f"{header},value", rows, source, (ensemble or {}) | slabs)
        for name, (_, members, _) in fields.items():
            expected = kalman_increment(members, predicted, values)
            assert np.abs(expected).max() > 1e-3 if offset.any() else not expected.any()
            np.testing.assert_allclose((analyzed[name] - members).mean(axis=0), expected, atol=tolerance)


def interpolated(members, places, axes=(LON, LAT, DEPTH)):
    """(N, p) by scipy, from members (N, [depth,] lat, lon) and places (lon, lat[, depth])."""
    from scipy.interpolate import interpn

    count = members.ndim - 1
    return interpn(axes[:count], members.T, np.array(places, float)[:, :count]).T
