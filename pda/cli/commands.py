"""Each command, from its parsed arguments to the library."""

import gc
import pkgutil
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pda.parallel.comm import Comm
from pda.parallel.progress import say

if TYPE_CHECKING:
    from pda.config.reading import Config


def _imported(command: str) -> Any:
    """The function of this name in `pda.jobs`.

    Its imports make no garbage, but the collector would take a quarter of a short job to look through them.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        return pkgutil.resolve_name(f"pda.jobs.{command}:{command}")
    finally:
        if not gc.get_freeze_count():  # a caller of `main` may run many commands
            gc.freeze()
        if collecting:
            gc.enable()


def _config(arguments: Namespace, comm: Comm) -> "Config":
    from pda.config.reading import Config

    with comm.together():
        return Config.load(arguments.config, arguments.set)


def _init(arguments: Namespace, comm: Comm) -> None:
    if arguments.files:
        from pda.jobs.drafting.draft import draft_configuration

        say(comm, draft_configuration(arguments.files).rstrip())
        return
    from pda.config.examples import example, listing

    say(comm, (example(arguments.name) if arguments.name else listing()).rstrip())


def _run(arguments: Namespace, comm: Comm) -> None:
    _imported("run")(_config(arguments, comm), comm, resume=arguments.resume, overwrite=arguments.overwrite)


def _job(arguments: Namespace, comm: Comm) -> None:
    """A command that is the function of its name in `pda.jobs`, and has no options of its own."""
    _imported(arguments.command)(_config(arguments, comm), comm)


def _report(arguments: Namespace, comm: Comm) -> None:
    from pda.jobs.report import report

    print(report(*arguments.folders))


def _couple(arguments: Namespace, comm: Comm) -> None:
    from pda.coupling.memory.sources import write_sources

    say(comm, write_sources(arguments.folder))


def _slurm(arguments: Namespace, comm: Comm) -> None:
    from pda.jobs.slurm import job_script

    script = job_script(
        _config(arguments, comm), arguments.config, arguments.set, arguments.job, arguments.sweep
    )
    say(comm, script.rstrip())


COMMANDS: dict[str, Callable[[Namespace, Comm], None]] = {
    "init": _init,
    "run": _run,
    "analyze": _job,
    "eof": _job,
    "check": _job,
    "report": _report,
    "couple": _couple,
    "slurm": _slurm,
}
