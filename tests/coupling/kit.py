"""Small experiments for the tests of coupling."""

import json
import re
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
from coupling import fake_program
from support import launch

from pda.config.reading import Config
from pda.errors import PdaWarning

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
AWKWARD = 'it\'s a "folder" $(here) {member} [1]'


def first_states(count):
    return np.random.default_rng(1).normal(size=(count, fake_program.SIZE))


def write_members(folder, count=4, stacked=False):
    """One file a member, or all in one; `age` is not analyzed, and starts at 100 times the number."""
    folder.mkdir(parents=True, exist_ok=True)
    states, ages = first_states(count), 100.0 * np.arange(1, count + 1)
    lead = ("member",) if stacked else ()
    files = {"all": np.s_[:]} if stacked else {f"member_{index + 1}": index for index in range(count)}
    for name, which in files.items():
        with netCDF4.Dataset(folder / f"{name}.nc", "w", format="NETCDF3_CLASSIC") as file:
            file.createDimension("x", fake_program.SIZE)
            if stacked:
                file.createDimension("member", count)
            file.createVariable("x", "f8", ("x",))[:] = np.arange(fake_program.SIZE)
            file.createVariable("age", "f8", lead)[...] = ages[which]
            file.createVariable("u", "f8", (*lead, "x"))[:] = states[which]


def experiment(home, count=4, **model):
    """Members and observations in `home`, and the configuration of two cycles with the fake program."""
    write_members(home / "ens", count)
    (home / "obs.csv").write_text("cycle,x,value\n1,2,0.5\n2,5,-0.5\n3,1,0.1\n")
    words = ["{input}", "{output}", "{member}", "{cycle}", "{steps}"]
    return {
        "model": {"command": [sys.executable, "-IS", str(HERE / "fake_program.py"), *words], **model},
        "ensemble": {"files": "ens/*.nc", "variables": ["u"]},
        "observations": {"file": "obs.csv", "variable": "u", "error": 0.3},
        "cycle": {"count": 2, "steps": 2},
        "filter": {"method": "etkf"},
    }


def save(home, configuration, name="run.toml"):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{json.dumps(key)} = {value(each)}" for key, each in item.items()) + "}"
        return json.dumps(item)

    (home / name).write_text("".join(f"{key} = {value(each)}\n" for key, each in configuration.items()))
    return home / name


def read(path, name):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][...], np.nan)


def alive(pids):
    def running(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    return [pid for pid in pids if running(pid)]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def succeed(command, **options):
    result = launch(command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def follow_guide(heading, folder, env=None):
    """Do as a section of the guide says: save each block that follows `NAME`:, and run each shell block."""
    text = "\n".join(page.read_text() for page in sorted(ROOT.glob("docs/coupling*.md")))
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^##|\Z)", text, re.S | re.M)[1]
    printed = ""
    for name, language, body in re.findall(
        r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```$", section, re.S | re.M
    ):
        if name:
            (folder / name).write_text(body)
        elif language == "sh":
            printed += succeed(["bash", "-ec", body], cwd=folder, env=env)
    return printed


def leapfrog(team, quirk="", hours=(24, 24, 24), name="ens/m{}/restart.nc", **sections):
    """Members of the stand-in after step 48, by default on 2 January 2020, and its configuration."""
    for number, hour in enumerate(hours, 1):
        now = 10 + np.sin(number * np.arange(1, 5))
        team.write(
            name.format(number),
            "NETCDF3_CLASSIC",
            x=("x", np.arange(4.0)),
            time=("", float(hour), {"units": "hours since 2020-01-01"}),
            kt=("", 48.0),
            tb=("x", now - 0.01),
            tn=("x", now),
        )
    team.observe("cycle,x,value", [1, 1, 10.5], [2, 2, 10.2])
    words = [str(HERE / "stand_in.py"), "{input}", "{output}", "{step}", "{steps}", quirk]
    table = {
        "model": {"command": [sys.executable, "-IS", *words], "output_wait": 0},
        "ensemble": {"files": name.format("*"), "variables": ["tn", "tb"]},
        "observations": {"file": "obs.csv", "variable": "tn", "error": 0.5},
        "cycle": {"count": 2, "steps": 24, "start": "2020-01-02", "length": 86400, "start_step": "kt"},
        "filter": {"method": "etkf"},
    }
    for section, keys in sections.items():
        merged = table.get(section, {}) | (keys or {})
        table[section] = keys and {key: value for key, value in merged.items() if value is not None}
    return Config({key: value for key, value in table.items() if value}, folder=team.folder)


@contextmanager
def warnings_given():
    """The list of pda's warnings in the block, once it has ended."""
    messages = []
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always", PdaWarning)
        yield messages
    messages += dict.fromkeys(str(each.message) for each in found if each.category is PdaWarning)
