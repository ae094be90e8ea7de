"""Members on a C grid whose levels move, and plain numpy that samples them."""

import numpy as np

NZ, NY, NX = 4, 4, 7
AXES = {
    "x": ("x", np.arange(NX) * 1.0),
    "y": ("y", np.arange(NY) * 1.0),
    "xu": ("xu", np.arange(NX + 1) - 0.5),
}
PLACES = {"x": {"u": "xu"}, "y": {"u": "y"}}
SIGMA = -(np.arange(NZ)[::-1] + 0.5) / NZ
FLOOR = 30.0 + 5 * np.arange(NX) + 3 * np.arange(NY)[:, None]


def random_members(count=3, seed=0):
    """Each field as (members, ...). A fifth of the layers have vanished."""
    random = np.random.default_rng(seed)
    h = random.uniform(5, 30, (count, NZ, NY, NX))
    h[random.random(h.shape) < 0.2] = 1e-10
    t, u = random.normal(10, 2, h.shape), random.normal(0, 1, (count, NZ, NY, NX + 1))
    return {"t": t, "u": u, "h": h, "eta": random.normal(0, 2, (count, NY, NX))}


def write_members(team, fields, sigma=False):
    dims = {"t": "k y x", "h": "k y x", "u": "k y xu", "eta": "y x"}
    labels = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: k eta: eta depth: floor"}
    others = {"k": ("k", SIGMA, labels), "floor": ("y x", FLOOR)} if sigma else {}
    for number in range(len(fields["t"])):
        own = {name: (dims[name], values[number]) for name, values in fields.items()}
        team.write(f"ens/m{number + 1}.nc", **own, **others, **AXES)


def at_u(field):
    padded = np.pad(field, [(0, 0)] * (field.ndim - 1) + [(1, 1)], mode="edge")
    return (padded[..., 1:] + padded[..., :-1]) / 2


def levels_of(fields, member, name, sigma):
    """A member's depths, NaN where a layer has vanished, and its floor."""
    carry = at_u if name == "u" else np.asarray
    if sigma:
        floor = carry(FLOOR + fields["eta"][member])
        return -SIGMA[:, None, None] * floor, floor
    h = carry(fields["h"][member])
    return np.where(h > 0.002, h.cumsum(axis=0) - h / 2, np.nan), h.sum(axis=0)


def plainly(fields, name, points, sigma=False):
    """Values (members, points) at (x, y, depth), and which points are under most members' floor."""
    count = len(fields[name])
    values, under = np.zeros((count, len(points))), np.zeros(len(points), bool)
    for item, (x, y, depth) in enumerate(points):
        (i, a), (j, b) = divmod(x + 0.5 * (name == "u"), 1), divmod(y, 1)
        corners = [
            (j, i, (1 - a) * (1 - b)),
            (j, i + 1, a * (1 - b)),
            (j + 1, i, (1 - a) * b),
            (j + 1, i + 1, a * b),
        ]
        for row, column, weight in (corner for corner in corners if corner[2]):
            place, dry = (int(row), int(column)), 0
            for member in range(count):
                depths, floor = levels_of(fields, member, name, sigma)
                depths, profile = depths[:, *place], fields[name][member][:, *place]
                order = np.argsort(depths)[: np.isfinite(depths).sum()]
                values[member, item] += weight * np.interp(
                    np.nan_to_num(depth), depths[order], profile[order]
                )
                dry += depth > floor[place]
            under[item] |= dry > count / 2
    return values, under


def random_points(count=40, seed=1, deepest=70):
    random = np.random.default_rng(seed)
    points = random.uniform(0, [NX - 1, NY - 1, deepest], (count, 3))
    points[::5, 2] = np.nan
    points[1::7, :2] = points[1::7, :2].round()
    return points
