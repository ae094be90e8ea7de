"""The commands and their arguments."""

from argparse import ArgumentParser
from pathlib import Path

from pda.version import VERSION

_STATUSES = "Exit status: 0 done, 1 a failed run, 2 bad input or settings, 75 stopped and ready for --resume."


def parser() -> ArgumentParser:
    top = ArgumentParser(prog="pda", description="MPI-parallel ensemble data assimilation.", epilog=_STATUSES)
    top.add_argument("--version", action="version", version=f"pda {VERSION}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str, *, configured: bool = True) -> ArgumentParser:
        command = commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", epilog=_STATUSES
        )
        if configured:
            command.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")
            command.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="SECTION.KEY=VALUE",
                help="replace a setting by a TOML value or a bare word; may be repeated",
            )
        return command

    init = add("init", "print a configuration for your files, or an example; or list those", configured=False)
    origin = init.add_mutually_exclusive_group()
    origin.add_argument("name", nargs="?", metavar="NAME", help="an example")
    origin.add_argument(
        "--from",
        dest="files",
        action="extend",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="your restart, grid and observation files",
    )
    run = add("run", "cycle forecast and analysis")
    run.add_argument("--resume", action="store_true", help="go on from the last good checkpoint, if any")
    run.add_argument("--overwrite", action="store_true", help="replace the results of an earlier run")
    add("analyze", "make one analysis of members that are in files")
    add("eof", "build a global, local or mixed basis from snapshots")
    add("check", "say what a job would do and need, and what is wrong, without running it")
    report = add("report", "write DIR/report.html; several folders are compared", configured=False)
    report.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="an output folder")
    couple = add(
        "couple",
        "write the C and Fortran sources for coupling in memory, and say how to build them",
        configured=False,
    )
    couple.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="by default, here"
    )
    slurm = add("slurm", "print a SLURM job script")
    slurm.add_argument(
        "--job", choices=("run", "analyze", "eof"), help="by default, what the sections suggest"
    )
    slurm.add_argument(
        "--sweep", metavar="SECTION.KEY=[A,B,...]", help="a job array, with a run for each value"
    )
    return top
