"""`pda init --from`: what it prints must work as it stands."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from member_files import EAST, NORTH, write_file
from real_restarts import CASES, lay_out

from pda.cli import main
from pda.config.reading import Config
from pda.errors import InputError, PdaWarning
from pda.jobs.analyze import analyze
from pda.jobs.check import check
from pda.jobs.drafting.draft import draft_configuration
from pda.members.conventions import shipped_conventions
from pda.members.files import MemberFiles
from pda.parallel.comm import Comm

pytestmark = pytest.mark.filterwarnings("ignore::pda.errors.PdaWarning")
GRID = {"lon": ("lon", np.arange(4.0), EAST), "lat": ("lat", np.arange(3.0), NORTH)}


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drafted(*names):
    return Config(tomllib.loads(draft_configuration([Path(name) for name in names])))


def small_members(*names):
    for number, name in enumerate(names):
        write_file(Path(name), temp=("lat lon", np.full((3, 4), 10.0 + number)), **GRID)


def test_every_convention_has_a_case():
    assert shipped_conventions() == sorted(CASES)


@pytest.mark.parametrize("model", CASES)
def test_a_real_restart_with_its_grid_and_a_profile(data, tmp_path, model):
    members = lay_out(model, data, Path(), [-1, 0, 1])
    Path("ctd.csv").write_text("lon,lat,depth,temperature\n{},{},{},{}\n".format(*CASES[model].place, 18))
    others = [path for path in Path().rglob("*.*") if "ens" not in path.parts]
    text = draft_configuration([*others, members[0]])
    config = Config(tomllib.loads(text))
    assert config.ensemble.convention == model
    assert config.ensemble.find_files() == members
    assert [source.variable for source in config.observations] == [CASES[model].temperatures[0]]
    assert config.output.every == 1
    running = Config(tomllib.loads(re.sub(r"(?m)^#(?=\S)", "", text)))
    assert running.model["command"]
    starts = {"nemo": "0001-01-05 00:00:00", "roms": "2020-01-03 03:00:00"}
    assert running.cycle.start == starts.get(model, "2000-01-01 00:00:00")


@pytest.mark.slow
@pytest.mark.parametrize("model", CASES)
def test_the_draft_for_a_real_restart_is_analyzed(data, model):
    members = lay_out(model, data, Path(), [-1, 0, 1])
    Path("ctd.csv").write_text("lon,lat,depth,value\n{},{},{},18\n".format(*CASES[model].place))
    config = drafted(*members, *(path for path in Path().rglob("*.*") if "ens" not in path.parts))
    assert analyze(config, Comm())["observations"]["used"] == 1


@pytest.mark.parametrize(
    "files, keys",
    [
        (
            ["states/mesh_mask.nc", "states/GYRE_1y_00010101_00011230_grid_T.nc"],
            {"mask": {"toce": "tmask", "soce": "tmask"}},
        ),
        (["states/croco.south-africa.surf.nc"], {"land": {"u": 0, "v": 0}}),
        (["states/temp.fesom.1948.nc", "states/fesom.mesh.diag.nc"], {"land": {"temp": 0}}),
        (["series/ostia_monthly.nc"], {"member_dim": "time", "variables": ["surface_temperature"]}),
        (["series/CESM-DP-LE.SST.eastern_pacific.nc"], {"member_dim": "init", "select": {"lead": -1}}),
    ],
)
def test_models_without_a_convention(data, files, keys):
    table = drafted(*(data / name for name in files)).table["ensemble"]
    assert "convention" not in table
    assert {key: table.get(key) for key in keys} == keys


@pytest.mark.parametrize(
    "name, sources",
    [
        ("5900865_prof.nc", {"tn": {}, "sn": {}}),
        ("buoy.csv", {"tn": {}}),
        ("COAsT_example_altimetry_data.nc", {"sshn": {"add": "mdt"}}),
        ("JA1_GPN_2PeP001_002_20020115_060706_20020115_070316.nc", {"sshn": {"add": "mean_topography"}}),
        ("RDLi_SEAB_2019_01_01_0000.ruv", {"un": {}}),
        ("44029.ocean", {}),
    ],
)
def test_what_real_observation_files_observe(data, name, sources):
    table = drafted(data / "restarts/nemo/*", data / "observations" / name).table
    found = {each["variable"]: each for each in table.get("observations", [])}
    assert {
        n: {k: v for k, v in each.items() if k in ("add", "passive")} for n, each in found.items()
    } == sources


@pytest.mark.parametrize("stem", ['a"b\\c', "x\n[model]\ncommand = 'rm' #", "[ab]*?", "~ø\t\x7f\u2028"])
def test_names_stay_text(stem):
    members = [f"{stem}/{stem}{number}.nc".replace("\\", "") for number in (1, 2, 10)]  # netCDF has none
    small_members(*members)
    Path(f"{stem}.csv").write_text("lon,lat,temp\n1,1,11\n")
    Path(f"{stem}.txt").write_text("no table\n")
    config = drafted(*members, f"{stem}.csv", f"{stem}.txt")
    assert config.model is None
    assert [path.absolute() for path in config.ensemble.find_files()] == [Path(m).absolute() for m in members]
    assert analyze(config, Comm())["observations"]["used"] == 1


def test_anomalies_without_their_mean_are_only_scored():
    write_file(Path("m.nc"), ssh=("lat lon", np.ones((3, 4))), **GRID)
    write_file(Path("track.nc"), sla=("n", [0.1]), lon=("n", [1.0], EAST), lat=("n", [1.0], NORTH))
    assert drafted("m.nc", "track.nc").observations[0].passive


def test_a_pattern_never_takes_in_files_that_were_not_named():
    small_members("m1.nc", "m2.nc", "m3.nc")
    assert drafted("m1.nc", "m2.nc").table["ensemble"]["files"] == ["m1.nc", "m2.nc"]
    assert drafted("m1.nc", "m2.nc", "m3.nc").table["ensemble"]["files"] == "m*.nc"


def test_variables_in_several_files():
    small_members("m1_T.nc", "m2_T.nc")
    for name in ("m1_U.nc", "m2_U.nc"):
        write_file(Path(name), uo=("lat lon", np.ones((3, 4))), **GRID)
    files = MemberFiles(drafted("m*.nc").ensemble, Comm())
    assert (files.count, sorted(files.space.variables)) == (2, ["temp", "uo"])


def test_what_is_lacking_is_said(data):
    with pytest.warns(PdaWarning) as told:
        text = draft_configuration([data / "restarts/nemo/restart.nc"])
    for words in ("tmask", "one member", "no file holds observations"):
        assert any(words in str(each.message) for each in told)
    assert "ln_meshmask" in text
    assert "ln_teos10" in text


@pytest.mark.parametrize(
    "names, words",
    [(["absent.nc"], "there is no absent.nc"), (["."], "is a folder"), (["o.csv"], "no model's state")],
)
def test_files_that_cannot_serve(names, words):
    Path("o.csv").write_text("lon,lat,temp\n1,1,11\n")
    with pytest.raises(InputError, match=words):
        drafted(*names)


def test_two_models_or_half_a_file(data):
    with pytest.raises(InputError, match=r"\(NEMO\) and .* \(MOM6\)"):
        drafted(data / "restarts/nemo/restart.nc", data / "restarts/mom6/MOM.res.1.nc")
    with open(shutil.copyfile(data / "restarts/roms/rst_one_record.nc", "cut.nc"), "r+b") as file:
        file.truncate(500_000)
    with pytest.raises(InputError, match=r"cut\.nc is truncated"):
        drafted("cut.nc")


def test_the_command(capsys):
    small_members("m1.nc", "m2.nc")
    assert main(["init", "--from", "m1.nc", "m2.nc"]) == 0
    assert tomllib.loads(capsys.readouterr().out)["ensemble"]["variables"] == ["temp"]
    assert main(["init", "ocean", "--from", "m1.nc"]) == 2


@pytest.mark.parametrize(
    "keys, suggested", [({"variables": ["Temp"]}, True), ({"convention": "mom6"}, False)]
)
def test_the_check_suggests_a_convention(data, capsys, keys, suggested):
    check(Config({"ensemble": {"files": str(data / "restarts/mom6/MOM.res.*.nc")} | keys}), Comm())
    assert ('convention = "mom6"' in capsys.readouterr().out) == suggested
