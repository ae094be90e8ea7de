"""What is past a limit, or plainly past the memory, is refused at once."""

import sys

import pytest
from support import launch, pda_command

import pda
from pda.config.examples import example
from pda.config.reading import Config

CAPPED = (
    "import resource, sys; from pda.cli import main\n"
    "resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2); sys.exit(main())"
)
PAST = {
    "members": (["ensemble.members=1000000"], r"members is 1,000,000, but the limit is 500,000"),
    "snapshots": (["twin.snapshots=1000000000"], r"snapshots is 1,000,000,000, but the limit"),
    "cycles": (["cycle.count=10000000000"], r"count is 10,000,000,000, but the limit"),
    "tiles": (["basis.local=1", "basis.tiles=[40000, 25000]"], r"tiles makes 1,000,000,000 of them"),
    "size": (["model.size=100000000000"], r"size: the state would have 100,000,000,000 values"),
    "grid": (["model.size=40000000000"], r"size: the grid alone takes 1,600.0 GB"),
    "squares": (["ensemble.members=400000"], r"members: 400,000 members need about 5.12 TB"),
    "lists": (["model.x=" + "[" * 5000 + "]" * 5000], r"the limit is 32 levels"),
    "keys": (["model" + ".x" * 5000 + "=1"], r"the limit is 32 levels"),
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "run.toml").write_text(example("lorenz96"))
    return tmp_path / "run.toml"


@pytest.mark.parametrize("command", ["check", "run"])
@pytest.mark.parametrize("case", PAST)
def test_the_setting_and_the_limit_are_named(path, command, case):
    from pda.jobs import check, run
    from pda.parallel.comm import Comm

    overrides, message = PAST[case]
    with pytest.raises(pda.InputError, match=message):
        {"check": check.check, "run": run.run}[command](Config.load(path, overrides), Comm())


@pytest.mark.parametrize(
    "text",
    ["x = " + "[" * 5000 + "]" * 5000, "x = " + "{a = " * 40 + "1" + "}" * 40, "[" + "a." * 200_000 + "a]"],
    ids=["lists", "tables", "keys"],
)
def test_a_file_nested_too_deeply(path, text):
    path.write_text(text)
    with pytest.raises(pda.InputError, match="the limit is 32 levels"):
        Config.load(path)


def test_a_grid_of_the_ocean_that_is_too_large():
    with pytest.raises(pda.InputError, match="nx and ny: the state would have"):
        pda.check({"model": {"name": "ocean", "nx": 10**6, "ny": 10**5}})


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [PAST["members"][0], PAST["tiles"][0], PAST["size"][0], ["model.size=1000000", "ensemble.members=1000"]],
    ids=["members", "tiles", "size", "memory"],
)
def test_the_command_ends_with_status_2_in_3_gb_and_20_seconds(path, overrides):
    done = launch([sys.executable, "-c", CAPPED, "run", path, *(f"--set={o}" for o in overrides)], timeout=20)
    assert (done.returncode, "limit" in done.stderr) == (2, True), done.stderr


def test_an_accent_on_an_ascii_terminal(path):
    path.rename(path := path.with_name("océan.toml"))
    assert "oc\\xe9an.toml is fit" in pda_command("check", path, env={"PYTHONIOENCODING": "ascii"}).stdout
