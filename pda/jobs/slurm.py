"""`pda slurm`: fills in a job template. Whatever the user named reaches the script quoted."""

import json
import math
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import jinja2

from pda.config.reading import Config
from pda.coupling.program.children import is_launched, ranks_of
from pda.coupling.settings import CommandSettings
from pda.errors import InputError, warn
from pda.files.toml import parse_value
from pda.grids.space import Space
from pda.jobs.assembly import make_feed, open_model, run_clock
from pda.jobs.run_in_files import run_demand
from pda.observations.clock import Clock
from pda.parallel.comm import Comm
from pda.parallel.launch import srun_plugin
from pda.settings import relative_to

_SHARE_BYTES = 2 << 30
_MARGIN, _SPARE_BYTES = 1.25, 250e6
_BESIDE = 8
"""The tasks whose memory pda shares on the first node, where it has no task of its own."""
_MODEL_STATES = 30
"""A guess at an ocean model's arrays, in restart states."""
_WORKING_STATES = 24
"""Means, spreads, masks and positions, in states of float32."""


class _Size(NamedTuple):
    states: int
    state_bytes: int
    records: int


def job_script(
    config: Config,
    path: Path,
    overrides: Sequence[str] = (),
    job: str | None = None,
    sweep: str | None = None,
) -> str:
    """The sbatch script for the configuration at `path`."""
    job = job or ("run" if config.model else "analyze" if config.filter else "eof")
    if sweep and job != "run":
        raise InputError(f"--sweep repeats `pda run`, not `pda {job}`")
    settings = config.slurm
    coupled = job == "run" and config.need("model").get("in_memory") is True
    if coupled != bool(settings.model) or (settings.model_tasks and not coupled):
        raise InputError(f"{config.name}: [slurm] model goes with a run of [model] in_memory = true")
    if coupled and sweep:
        raise InputError("--sweep cannot start a model that is coupled in memory")
    program = _program(config) if job == "run" else None
    launcher = Path(program.command[0]).name if program and is_launched(program.command) else None
    if coupled:
        tasks, model_tasks, memory = _coupled_resources(config)
    elif program and launcher:
        tasks, model_tasks, memory = _program_resources(config, program)
    else:
        tasks, model_tasks, memory = _resources(config, job)
    warning = settings.warning or min(600, 15 * settings.minutes)
    if warning >= 60 * settings.minutes:
        raise InputError(f"{config.name}: [slurm] warning = {warning} s must be less than the time limit")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pda_slurm", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["quote"] = shlex.quote
    command = [sys.executable, "-P", "-m", "pda", job, str(path.absolute())]
    return environment.get_template(f"{'sweep' if sweep else 'coupled' if coupled else job}.sbatch").render(
        slurm=settings,
        name="pda-" + re.sub(r"[^A-Za-z0-9._-]", "_", path.stem)[:60],
        tasks=tasks + model_tasks,
        own_tasks=tasks,
        launcher=launcher,
        least_cpus=min(tasks, _BESIDE) * settings.threads,
        model=shlex.join(settings.model),
        folder=str(config.folder.absolute()),
        memory=math.ceil(memory / settings.threads),
        warning=warning,
        mpi=settings.mpi or srun_plugin(),
        command=shlex.join([*command, *(f"--set={each}" for each in overrides)]),
        cases=_cases(config, sweep) if sweep else [],
    )


def _program(config: Config) -> CommandSettings | None:
    keys = config.need("model")
    with relative_to(config.folder):
        return CommandSettings.parse(keys, f"{config.name}: [model]") if "command" in keys else None


def _resources(config: Config, job: str) -> tuple[int, int, int]:
    """pda's ranks, none for a model beside them, and the MB of each."""
    settings, subdomains = config.slurm, config.parallel.subdomains
    size = _size(config, job)
    needed = math.ceil(size.states * size.state_bytes / _SHARE_BYTES / subdomains)
    tasks = settings.tasks or subdomains * max(min(size.states, 4) // subdomains, needed, 1)
    if job != "analyze" and "name" in (config.model or {}):
        _check_groups(config, "tasks", tasks)
    model = 0.0
    if job == "run":
        model = _model_bytes(config, size, 1) if _program(config) else 4 * size.state_bytes / subdomains
    return tasks, 0, _megabytes(config, _own_bytes(config, size, tasks) + model)


def _program_resources(config: Config, program: CommandSettings) -> tuple[int, int, int]:
    """For a program with a launcher of its own. The tasks are the members', and pda runs beside the first."""
    settings, size, ranks = config.slurm, _size(config, "run"), ranks_of(program.command)
    tasks = settings.tasks or ranks * min(program.jobs or 4, size.states + 2 * bool(config.twin))
    if tasks < ranks:
        raise InputError(f"{config.name}: [slurm] tasks = {tasks} is less than the command's {ranks}")
    own = _own_bytes(config, size, 1) / min(tasks, _BESIDE)
    return tasks, 0, _megabytes(config, own + _model_bytes(config, size, ranks))


def _own_bytes(config: Config, size: _Size, ranks: int) -> float:
    """The estimate of `pda check`, with room for what it leaves out."""
    demand = run_demand(config, size.states, size.state_bytes / ranks, size.records / ranks)
    return _MARGIN * demand.estimate + _SPARE_BYTES + _WORKING_STATES * size.state_bytes / ranks


def _model_bytes(config: Config, size: _Size, ranks: int) -> float:
    """What each rank of a program takes."""
    if config.slurm.model_memory is not None:
        return config.slurm.model_memory * 2**20
    return _SPARE_BYTES + _MODEL_STATES * size.state_bytes / ranks


def _megabytes(config: Config, estimate: float) -> int:
    return math.ceil(estimate / 2**20) if config.slurm.memory is None else config.slurm.memory


def _coupled_resources(config: Config) -> tuple[int, int, int]:
    """What the model needs of memory is unknown, so none is asked for unless the settings say."""
    settings = config.slurm
    model_tasks = settings.model_tasks or config.parallel.subdomains * min(config.ensemble.members or 1, 4)
    _check_groups(config, "model_tasks", model_tasks)
    return settings.tasks or 1, model_tasks, settings.memory or 0


def _check_groups(config: Config, key: str, tasks: int) -> None:
    if tasks % (subdomains := config.parallel.subdomains):
        raise InputError(
            f"{config.name}: [slurm] {key} = {tasks} must be a multiple of subdomains = {subdomains}"
        )


def _size(config: Config, job: str) -> _Size:
    step = 1.0
    if config.ensemble.files:
        from pda.members.files import MemberFiles

        files = MemberFiles(config.ensemble, Comm())
        states, space = files.count, files.space
    elif job == "analyze" or "name" not in config.need("model"):
        raise InputError(f"{config.name}: this job needs [ensemble] files or a [model] name")
    else:
        whole = Config(config.table, ["parallel.subdomains=1"], config.folder, config.name)
        with closing(open_model(whole, Comm())) as forecaster:
            states, space, step = (config.ensemble.members or 1) + 2, forecaster.space, forecaster.time_step
        if job == "eof" or "basis" in config.table:
            states += (config.twin and config.twin.snapshots) or max(100, 2 * states)
    records = (
        0 if job == "eof" else _records(config, space, run_clock(config, step) if job == "run" else None)
    )
    return _Size(states, space.global_size * space.dtype.itemsize, records)


def _records(config: Config, space: Space, clock: Clock | None) -> int:
    """The observations that the job holds. A script may be wanted before their files are there."""
    try:
        feed = make_feed(config, space, clock)
        return max(feed.count, feed.batch(1).table.size if config.twin and clock else 0)
    except InputError as error:
        warn(f"the script's memory leaves out the observations, since {error}")
        return 0


def _cases(config: Config, sweep: str) -> list[tuple[str, str]]:
    """For each value, the two overrides that set it and give it a folder. Each is validated now."""
    name, _, text = sweep.partition("=")
    values = parse_value(text, f"--sweep {name}")
    if not isinstance(values, list) or not values or any(isinstance(value, dict) for value in values):
        raise InputError(f"--sweep {sweep}: write it as section.key=[a, b, ...], with words in quotes")
    cases = []
    for number, value in enumerate(values):
        folder = str(config.output.dir.absolute() / f"sweep-{number}")
        pairs = (name, value), ("output.dir", folder)
        setting, output = (
            f"{key}={json.dumps(each, ensure_ascii=False, default=str)}" for key, each in pairs
        )
        Config(config.table, [setting, output], config.folder, config.name)
        cases.append((setting, output))
    return cases
