"""Cuts whole files into tiles, with the attributes that each model gives them."""

import itertools

import netCDF4
import numpy as np


def _edges(size, parts):
    edges = np.linspace(0, size, parts + 1).astype(int)
    return list(itertools.pairwise(edges.tolist()))


def _copy(source, target, cuts, attributes, of_axes=None):
    target.parent.mkdir(parents=True, exist_ok=True)
    source.set_auto_maskandscale(False)
    with netCDF4.Dataset(target, "w", format=source.data_model) as tile:
        for name, dim in source.dimensions.items():
            size = len(range(len(dim))[cuts.get(name, slice(None))])
            tile.createDimension(name, None if dim.isunlimited() else size)
        tile.setncatts(source.__dict__ | {key: np.int32(value) for key, value in attributes.items()})
        made = {}
        for name, variable in source.variables.items():
            own = dict(variable.__dict__) | (of_axes or {}).get(name, {})
            fill, zlib = own.pop("_FillValue", None), (variable.filters() or {}).get("zlib", False)
            made[name] = tile.createVariable(
                name, variable.dtype, variable.dimensions, fill_value=fill, zlib=zlib
            )
            made[name].set_auto_maskandscale(False)
            made[name].setncatts(own)
        for name, variable in source.variables.items():
            made[name][...] = variable[
                tuple(cuts.get(dim, slice(None)) for dim in variable.dimensions) or ...
            ]


def nemo_tiles(path, folder, across=2, up=2, halo=0, without=(), total=None):
    """`without` are the numbers of tiles that are not written."""
    with netCDF4.Dataset(path) as source:
        nx, ny = (len(source.dimensions[dim]) for dim in "xy")
        for number, (y, x) in enumerate(itertools.product(_edges(ny, up), _edges(nx, across))):
            first = [max(x[0] - halo, 0), max(y[0] - halo, 0)]
            last = [min(x[1] + halo, nx), min(y[1] + halo, ny)]
            attributes = {
                "number_total": total or across * up,
                "number": number,
                "dimensions_ids": [list(source.dimensions).index(dim) + 1 for dim in "xy"],
                "size_global": [nx, ny],
                "size_local": np.subtract(last, first),
                "position_first": np.add(first, 1),
                "position_last": last,
                "halo_size_start": np.subtract([x[0], y[0]], first),
                "halo_size_end": np.subtract(last, [x[1], y[1]]),
            }
            cuts = {dim: slice(a, b) for dim, a, b in zip("xy", first, last, strict=True)}
            if number not in without:
                target = folder / f"{path.stem}_{number:04d}.nc"
                _copy(source, target, cuts, {f"DOMAIN_{key}": value for key, value in attributes.items()})


def fms_tiles(path, folder, across=2, up=2):
    """On a symmetric grid, the points on a tile's edge are its neighbour's too."""
    with netCDF4.Dataset(path) as source:
        sizes = {name: len(dim) for name, dim in source.dimensions.items()}
        places = itertools.product(_edges(sizes["lath"], up), _edges(sizes["lonh"], across))
        for number, (y, x) in enumerate(places):
            cuts = {
                "lonh": slice(*x),
                "lath": slice(*y),
                "lonq": slice(x[0], x[1] + 1),
                "latq": slice(y[0], y[1] + 1),
            }
            axes = {
                dim: {"domain_decomposition": np.int32([1, sizes[dim], cut.start + 1, cut.stop])}
                for dim, cut in cuts.items()
            }
            _copy(source, folder / f"{path.name}.{number:04d}", cuts, {"NumFilesInSet": across * up}, axes)


def roms_tiles(path, folder, across=2, up=2, lattice=False):
    with netCDF4.Dataset(path) as source:
        rows, columns = (
            _edges(len(source.dimensions[d]), n) for d, n in (("eta_rho", up), ("xi_rho", across))
        )
        for number, (y, x) in enumerate(itertools.product(rows, columns)):
            x_faces, y_faces = (slice(max(a - 1, 0), b - 1) for a, b in (x, y))
            cuts = dict.fromkeys(["xi_rho", "xi_v"], slice(*x)) | dict.fromkeys(
                ["eta_rho", "eta_u"], slice(*y)
            )
            cuts |= {"xi_u": x_faces, "xi_psi": x_faces, "eta_v": y_faces, "eta_psi": y_faces}
            ucla, croco = (
                [number, across * up, x[0] + 1, y[0] + 1],
                [number % across, number // across, across, up],
            )
            _copy(
                source, folder / f"{path.stem}.{number}.nc", cuts, {"partition": croco if lattice else ucla}
            )


def mds_tiles(path, folder, side=31, without=()):
    """For files of 62 by 62 points."""
    folder.mkdir(parents=True, exist_ok=True)
    meta = path.with_suffix(".meta").read_text()
    values = np.fromfile(path, ">f8" if "float64" in meta else ">f4").reshape(-1, 62, 62)
    head, middle, tail = meta.split("62,    1,   62")
    for j, i in itertools.product(range(62 // side), repeat=2):
        if (i + 1, j + 1) not in without:
            stem = folder / f"{path.stem}.{i + 1:03d}.{j + 1:03d}"
            values[:, j * side :, i * side :][:, :side, :side].tofile(f"{stem}.data")
            x, y = (f"62, {k * side + 1}, {(k + 1) * side}" for k in (i, j))
            stem.with_name(f"{stem.name}.meta").write_text(head + x + middle + y + tail)
