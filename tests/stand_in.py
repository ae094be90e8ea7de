"""A stand-in for NEMO, ROMS, MOM6 and MITgcm: `stand_in.py MODEL`. It is none of them, and has no dynamics.

It finds its files and the length of its run as each model does, refuses what that model refuses, and goes on
from the fields that the model goes on from. So an analysis that the real one would lose is lost here too.
"""

import datetime
import re
import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np

NEMO_INCREMENTS = "assim_background_increments.nc"


def word(text, key):
    return re.search(rf"\b{key}\s*=+\s*([^\s,]+)", text)[1]


def copy_of(source, target):
    dataset = netCDF4.Dataset(shutil.copyfile(source, target), "r+")
    dataset.set_auto_mask(False)
    return dataset


def nemo():
    """The leapfrog scheme steps from the fields before. With ln_asmiau, it adds increments."""
    text = Path("namelist_cfg").read_text()
    first, last = int(word(text, "nn_it000")), int(word(text, "nn_itend"))
    with copy_of("restart.nc", f"GYRE_{last:08d}_restart.nc") as new:
        if new["kt"][...] != first - 1:
            Path("ocean.output").write_text(" ===>>> : E R R O R\n problem with nit000 for the restart\n")
            sys.exit(123)
        for name, ending in {"t": "t", "s": "s", "u": "u", "v": "v", "ssh": "eta"}.items():
            if "ln_asmiau" in text and Path(NEMO_INCREMENTS).exists():
                with netCDF4.Dataset(NEMO_INCREMENTS) as given:
                    assert {"time", "z_inc_dateb", "z_inc_datef"} <= given.variables.keys()
                    new[f"{name}b"][0] += given[f"bckin{ending}"][...]
            new[f"{name}n"][...] = new[f"{name}b"][...]
        days = last * new["rdt"][...] / 86400
        new["kt"][...], new["adatrj"][...], new["ndastp"][...] = last, days, 10100 + np.ceil(days)


def roms():
    """It reads the latest record and one time level. It leaves two records, the later one first."""
    text = sys.stdin.read()
    with copy_of(word(text, "ININAME"), word(text, "RSTNAME")) as new:
        latest = int(np.argmax(new["ocean_time"][:]))
        level = int(new["nstp"][latest]) - 1
        for each in new.variables.values():
            if each.dimensions[:1] == ("ocean_time",):
                values = each[latest]
                each[1] = values
                each[0] = (
                    values[level] + 0 * values if each.dimensions[1:2] in (("two",), ("three",)) else values
                )
        new["ocean_time"][0] = new["ocean_time"][1] + int(word(text, "NTIMES")) * new["dt"][...]
        new["temp"][1] = new["temp"][1] - 5


def fms_checksum(values):
    return f"{int(np.ascontiguousarray(values, np.float64).view(np.uint64).sum()):16X}"


def mom6():
    """It stops at a checksum that does not fit, and at a negative thickness."""
    with copy_of("INPUT/MOM.res.nc", "RESTART/MOM.res.nc") as new:
        for name in ("Temp", "Salt", "h", "sfc"):
            true = fms_checksum(new[name][...])
            if getattr(new[name], "checksum", true).strip() != true.strip():
                sys.exit(f"FATAL: the checksum of {name} does not fit")
            new[name].checksum = true
        if new["h"][...].min() < 0:
            sys.exit("FATAL: a negative thickness")
        length = datetime.timedelta(seconds=int(word(Path("input.nml").read_text(), "seconds")))
        new["Time"][0] += length / datetime.timedelta(days=1)


def mitgcm():
    """From step 0 it starts cold, and it ends with status 0 whatever happens."""
    text = Path("data").read_text()
    first, last = int(word(text, "nIter0")), int(word(text, "nIter0")) + int(word(text, "nTimeSteps"))
    old, new = Path(f"pickup.{first:010d}.data"), Path("pickup.ckptA.data")
    if not (first and old.exists()):
        print("STOP ABNORMAL END: there is no pickup")
        return
    shutil.copyfile(old, new)
    meta = re.sub(r"(?<=timeStepNumber = \[).*(?=\])", f" {last} ", old.with_suffix(".meta").read_text())
    new.with_suffix(".meta").write_text(re.sub(r"(?<=timeInterval = \[).*(?=\])", f" {last * 1200.0} ", meta))


if __name__ == "__main__":
    {"nemo": nemo, "roms": roms, "mom6": mom6, "mitgcm": mitgcm}[sys.argv[1]]()
