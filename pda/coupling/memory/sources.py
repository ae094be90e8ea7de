"""`pda couple`: what a C or Fortran model needs in order to be built with pda."""

import shlex
import shutil
import sysconfig
from importlib import resources
from pathlib import Path

from pda.errors import InputError
from pda.files.atomic import replacing

_SOURCES = ("pda.h", "pda.c", "pda.f90")


def write_sources(folder: Path) -> str:
    """Write the sources into a folder, and return the commands that use them."""
    texts = {folder / name: resources.files(__package__).joinpath(name).read_bytes() for name in _SOURCES}
    try:
        for path, text in texts.items():
            if path.exists() and path.read_bytes() != text:
                raise InputError(
                    f"{path} exists and differs from this pda's; remove it, or choose another folder"
                )
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            with replacing(path) as draft:
                draft.write_bytes(text)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}") from None
    return f"Wrote {', '.join(_SOURCES)} in {folder}. {_instructions(folder.absolute())}"


def _instructions(folder: Path) -> str:
    include, c, fortran = (shlex.quote(str(folder / name)) for name in ("", "pda.c", "pda.f90"))
    mpicc, mpiexec = "mpicc", "mpiexec"
    build = f"mpicc -O2 -c {c} && mpif90 -O2 {fortran} model.f90 pda.o -o model"
    if embedded := shutil.which("mpicc", path=sysconfig.get_path("scripts")):
        mpicc, mpiexec = (shlex.quote(str(Path(embedded).with_name(name))) for name in (mpicc, mpiexec))
        build = (
            f"{mpicc} -O2 -c {c} && gfortran -O2 -c {fortran} -o module.o && gfortran -O2 -c model.f90 &&\n"
            f"            {mpicc} model.o module.o pda.o -lgfortran -lm -o model\n"
            "            (serial models only: for `use mpi`, install pda on your own MPI)"
        )
    return (
        "Build with the MPI that pda runs on:\n"
        f"  C:        {mpicc} -O2 -I {include} model.c {c} -lm -o model\n"
        f"  Fortran:  {build}\n"
        "Then set [model] in_memory = true, and launch both at once:\n"
        f"  {mpiexec} -n 1 pda run run.toml : -n 2 ./model"
    )
