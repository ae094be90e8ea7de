"""However a file stores its variables, its copy has the same form, and each byte is moved once."""

import h5py
import netCDF4
import numpy as np
import pytest
from member_files import EAST, NORTH, also_parallel, slow_in_parallel, stored, team_fixture  # noqa: F401
from numpy.testing import assert_array_equal

from pda.errors import InputError, RunError
from pda.files import atomic
from pda.grids.points.scattered import even_rows
from pda.members.formats.netcdf import NetcdfFile
from pda.members.transfer import coasts
from pda.members.transfer.drafts import Drafts
from pda.members.transfer.patches import Patches, strip_count
from pda.members.transfer.room import Room

SHAPE = (4, 30, 40)
WATER = np.add.outer(np.arange(4), np.add.outer(np.arange(30), np.arange(40))) % 50 < 35
FORMS = {
    "contiguous": {},
    "big-endian": {"endian": "big", "datatype": ">f4"},
    "chunks that overhang": {"chunksizes": (1, 3, 16, 32)},
    "compressed": {"zlib": True, "chunksizes": (1, 1, 30, 40), "fletcher32": True},
    "compressed and classic": {"zlib": True, "format": "NETCDF4_CLASSIC"},
    "records last": {"dimensions": ("depth", "lat", "lon", "time")},
}


def write_member(
    path, seed, format="NETCDF4", dimensions=("time", "depth", "lat", "lon"), land=-999, **options
):
    values = np.where(WATER, np.random.default_rng(seed).integers(1, 9, (2, *SHAPE)), land)
    path.parent.mkdir(exist_ok=True)
    with netCDF4.Dataset(path, "w", format=format) as dataset:
        for name, size in zip(("time", "depth", "lat", "lon"), values.shape, strict=True):
            dataset.createDimension(name, None if "chunksizes" in options and name == "time" else size)
        for name, marks in (("lat", NORTH), ("lon", EAST)):
            dataset.createVariable(name, "f8", (name,)).setncatts(marks)
            dataset[name][:] = np.arange(len(dataset.dimensions[name]))
        dataset.createVariable("mask", "i1", ("depth", "lat", "lon"))[:] = WATER
        for name in ("t", "tb"):
            made = dataset.createVariable(
                name, **{"datatype": "f4"} | options, dimensions=dimensions, fill_value=-999
            )
            made.setncatts({"units": "°C".encode(), "pair": np.int16([1, 2])})
            made[:] = values if dimensions[0] == "time" else np.moveaxis(values, 0, -1)
        if format == "NETCDF4":
            dataset.setncattr_string("title", "a string")
            dataset.createGroup("more").createVariable("note", str, ())[...] = np.array("text", object)


def form_of(path):
    """All that HDF5 knows of a file but its values."""

    def note(name, holder):
        keys = sorted(set(holder.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"})
        found[name] = [(key, str(holder.attrs[key]), holder.attrs.get_id(key).dtype) for key in keys]
        found[name] += [getattr(holder, key, 0) for key in ("dtype", "chunks", "maxshape", "_filters")]

    found = {}
    with h5py.File(path) as file:
        note("", file), file.visititems(note)
    return found


def add_by_slabs(files, folder, count, amount=1):
    with files.writer(folder) as writer, files.unpacked(folder.with_name("scratch"), count):
        for slab in files.slabs(count):
            writer.write(files.read(slab) + np.float32(amount) * slab.wet, slab)
    files.comm.barrier()


@slow_in_parallel
@pytest.mark.parametrize(
    "form", [name if name == "compressed" else pytest.param(name, marks=pytest.mark.slow) for name in FORMS]
)
def test_a_copy_has_the_form_of_its_input(team, form):
    team.once(lambda: [write_member(team.folder / f"ens/m{k}.nc", k, **FORMS[form]) for k in range(3)])
    files = team.files(select={"time": 1}, also={"t": "tb"})
    add_by_slabs(files, team.folder / "out", 7)
    add_by_slabs(files, team.folder / "same", 31, 0)
    change = np.stack([0 * WATER, WATER], -1 if form == "records last" else 0)
    for path in files.paths:
        old, new, same = path, team.folder / "out" / path.name, team.folder / "same" / path.name
        assert form_of(new) == form_of(old)
        for name, values in stored(old).items():
            assert_array_equal(stored(new)[name], values + change if name in ("t", "tb") else values)
        assert same.stat().st_size <= old.stat().st_size
        assert "zlib" in FORMS[form] or same.read_bytes() == old.read_bytes()
    assert sorted(each.name for each in team.folder.glob("**/*") if each.is_file()) == sorted(
        3 * [p.name for p in files.paths]
    )


def test_compressed_members_are_inflated_once_in_any_number_of_slabs(team, monkeypatch):
    write_member(team.folder / "ens/m.nc", 0, **FORMS["compressed"])
    files, sizes, read = team.files(select={"time": 1}), [], NetcdfFile.read_by_library
    monkeypatch.setattr(NetcdfFile, "read_by_library", lambda *a: sizes.append((v := read(*a)).size) or v)
    add_by_slabs(files, team.folder / "out", 9)
    assert sum(sizes) == WATER.size


@pytest.mark.parametrize("land", [-999, np.nan, 0, np.arange(40)])
def test_the_kernels_do_as_numpy_does(team, monkeypatch, land):
    for number in range(2):
        write_member(team.folder / f"ens/m{number}.nc", number, land=land)
    keys, found = {"select": {"time": 0}, "mask": "mask"}, []
    for small in (10**9, 0):
        monkeypatch.setattr(coasts, "SMALL", small)
        files = team.files(**keys)
        states = files.read()
        found.append(states.copy())
        states[1, 0] = -999
        files.write(states, team.folder / "out")
        found.append((team.folder / "out/m1.nc").read_bytes())
    assert_array_equal(found[0], found[2])
    assert found[1] == found[3]
    assert_array_equal(
        stored(team.folder / "out/m1.nc")["t"][0, ~WATER], np.broadcast_to(land, SHAPE)[~WATER]
    )


@pytest.mark.parametrize("index, value, culprit", [((1, 2, 3), np.inf, 1), ((1, 2, 33), 5, 0)])
def test_the_kernels_miss_no_hole(team, monkeypatch, index, value, culprit):
    monkeypatch.setattr(coasts, "SMALL", 0)
    for number in range(2):
        write_member(team.folder / f"ens/m{number}.nc", number)
    with netCDF4.Dataset(team.folder / "ens/m1.nc", "r+") as dataset:
        dataset["t"][(0, *index)] = value
    with pytest.raises(InputError, match=rf"m{culprit}\.nc: t\[0, 1, 2, {index[2]}\] is NaN"):
        team.files(select={"time": 0}).read()


def test_a_slab_that_is_left_out_leaves_no_file(team):
    write_member(team.folder / "ens/m.nc", 0)
    files = team.files(select={"time": 0})
    slab = files.slabs(2)[0]
    with pytest.raises(RunError, match="left out"), files.writer(team.folder / "out") as writer:
        writer.write(files.read(slab), slab)
    assert not (team.folder / "out").exists()


def test_a_history_record_under_other_names(team):
    write_member(team.folder / "ens/m.nc", 0)
    files, history = team.files(select={"time": 0}), np.arange(3.0)[:, None, None, None] + np.ones(SHAPE)
    team.write("his.nc", theta=("time k j i", history))
    state = np.zeros(files.space.size, "f4")
    files.read_record(team.folder / "his.nc", {"t": "theta"}, 1, state)
    assert_array_equal(state, 2 * WATER.ravel())
    with pytest.raises(InputError, match="has no record 3"):
        files.read_record(team.folder / "his.nc", {"t": "theta"}, 3, state)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(60, 200), (2, 3), (50,), ()])
def test_patches_are_boxes_of_equal_work(comm, shape):
    work = np.where(np.arange(np.prod(shape, dtype=int)) % 200 < 50, 100, 10)
    mine = even_rows(shape, comm)
    patches = Patches.cut(comm, shape, strip_count(shape, comm.size), work[mine.start : mine.stop])
    columns = patches.places(patches.run, comm.rank) + patches.run.start
    assert_array_equal(np.flatnonzero(patches.owner(np.arange(work.size)) == comm.rank), columns)
    if shape == (60, 200):
        assert work[columns].sum() == pytest.approx(work.sum() / comm.size, rel=0.05)
        assert columns.size == np.prod([np.ptp(each) + 1 for each in np.divmod(columns, 200)])


def test_a_slabs_memory_is_used_again_only_when_it_is_free():
    room, dtype = Room(), np.dtype("f4")
    view = room.take((2, 50), dtype)[1, ::2]
    address = view.ctypes.data
    assert not np.shares_memory(room.take((2, 50), dtype), view)
    del view
    assert room.take((2, 50), dtype)[1].ctypes.data == address


@also_parallel
def test_every_rank_syncs_what_it_wrote_before_any_file_appears(team, monkeypatch):
    team.once(lambda: [write_member(team.folder / f"ens/m{k}.nc", k) for k in range(2)])
    files, synced, written, put = team.files(select={"time": 0}), set(), set(), Drafts.put
    monkeypatch.setattr(atomic, "sync", lambda path: synced.add((path.name, any(path.parent.glob("m*")))))
    monkeypatch.setattr(Drafts, "put", lambda *given: written.add(given[2].path.name) or put(*given))
    files.write(files.read(), team.folder / "out")
    assert written
    assert synced >= {(f".{name}.partial", False) for name in written}
    assert not any(appeared for _, appeared in synced)
