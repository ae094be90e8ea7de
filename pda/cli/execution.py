"""Runs a command so that it speaks once and ends with the right status, however many ranks there are."""

import io
import os
import sys
import traceback
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from pda.errors import InputError, PdaWarning, RunError
from pda.files.locks import stand_in_for_hdf5
from pda.parallel.environment import launcher_rank, launcher_size
from pda.parallel.failure import Witness

_WITHOUT_MPI = ("init", "report", "couple", "slurm")


def execute(parser: ArgumentParser, words: Sequence[str]) -> int:
    stand_in_for_hdf5()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    with ExitStack() as stack:
        if launcher_size() and launcher_rank():
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        try:
            arguments = parser.parse_args(words)
        except SystemExit as done:
            return _status_of_first_rank(int(done.code or 0))
    if arguments.command in _WITHOUT_MPI and launcher_size() and launcher_rank():
        return 0
    with warnings.catch_warnings():
        return _run(arguments)


def _status_of_first_rank(status: int) -> int:
    """Were another rank to fail first, the launcher would end the one that is about to say why."""
    return 0 if launcher_size() and launcher_rank() else status


def _run(arguments: Namespace) -> int:
    from pda.cli.commands import COMMANDS
    from pda.parallel.comm import Comm
    from pda.parallel.launch import job_ranks, share_cores
    from pda.parallel.stopping import RESUME_STATUS, Stopped

    try:
        comm = Comm() if arguments.command in _WITHOUT_MPI else job_ranks()
    except InputError as error:
        if not launcher_rank():
            print(f"pda: {error}", file=sys.stderr)
        return _status_of_first_rank(2)
    witness = Witness(comm.mpi)
    _show_warnings_once(comm.rank)
    try:
        share_cores(comm)
        COMMANDS[arguments.command](arguments, comm)
        sys.stdout.flush()
    except InputError as error:
        return witness.fail(f"pda: {error}", 2)
    except Stopped as error:
        if comm.rank == 0 and (marker := os.environ.get("PDA_STOPPED")):
            with suppress(OSError):  # the exit status still says so
                Path(marker).touch()
        return witness.fail(f"pda: {error}; go on with --resume", RESUME_STATUS)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return witness.fail("pda: nothing reads the output any more", 1)
    except (RunError, OSError, MemoryError) as error:
        return witness.fail(f"{_model_traceback(error)}pda: {str(error) or 'out of memory'}", 1)
    except KeyboardInterrupt:
        return witness.fail("pda: interrupted", 130)
    except (Exception, SystemExit):
        return witness.fail(traceback.format_exc().rstrip(), 1)
    return 0


def _model_traceback(error: BaseException) -> str:
    """Where a user's own code failed."""
    return "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""


def _show_warnings_once(rank: int) -> None:
    told, show_other = set(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if not issubclass(category, PdaWarning):
            show_other(message, category, *place, **options)
        elif rank == 0 and str(message) not in told:
            told.add(str(message))
            print(f"pda: warning: {message}", file=sys.stderr, flush=True)

    warnings.simplefilter("always", PdaWarning)
    warnings.showwarning = show
