"""`pda slurm`: fills in a job template. Whatever the user named reaches the script quoted."""

import json
import math
import re
import shlex
import sys
import tomllib
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import jinja2

from pda.config.reading import Config
from pda.errors import InputError
from pda.jobs.assembly import open_model
from pda.parallel.comm import Comm
from pda.parallel.launch import srun_plugin

_SHARE_BYTES = 2 << 30
_FIXED_MB = 600
_WORKING_STATES = 24
"""Means, spreads, masks and positions, in states of float32."""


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
    tasks, model_tasks, memory = _coupled_resources(config) if coupled else _resources(config, job)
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
        model=shlex.join(settings.model),
        folder=str(config.folder.absolute()),
        memory=math.ceil(memory / settings.threads),
        warning=warning,
        mpi=settings.mpi or srun_plugin(),
        command=shlex.join([*command, *(f"--set={each}" for each in overrides)]),
        cases=_cases(config, sweep) if sweep else [],
    )


def _resources(config: Config, job: str) -> tuple[int, int, int]:
    """pda's ranks, none for a model beside them, and the MB of each."""
    settings, subdomains = config.slurm, config.parallel.subdomains
    states, state_bytes = _demand(config, job)
    needed = math.ceil(states * state_bytes / _SHARE_BYTES / subdomains)
    tasks = settings.tasks or subdomains * max(min(states, 4) // subdomains, needed, 1)
    if job != "analyze" and "name" in (config.model or {}):
        _check_groups(config, "tasks", tasks)
    held = 1.5 * states / tasks + 4 * (job == "run") / subdomains  # the ensemble, and one forecast's work
    held += _WORKING_STATES / tasks
    estimate = _FIXED_MB + math.ceil(held * state_bytes / 2**20)
    return tasks, 0, estimate if settings.memory is None else settings.memory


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


def _demand(config: Config, job: str) -> tuple[int, int]:
    """The number of states that the job holds, and the bytes of each."""
    if config.ensemble.files:
        from pda.members.files import MemberFiles

        files = MemberFiles(config.ensemble, Comm())
        return files.count, files.space.global_size * files.space.dtype.itemsize
    if job == "analyze" or "name" not in config.need("model"):
        raise InputError(f"{config.name}: this job needs [ensemble] files or a [model] name")
    whole = Config(config.table, ["parallel.subdomains=1"], config.folder, config.name)
    with closing(open_model(whole, Comm())) as forecaster:
        space = forecaster.space
    states = (config.ensemble.members or 1) + 2
    if job == "eof" or "basis" in config.table:
        states += (config.twin and config.twin.snapshots) or max(100, 2 * states)
    return states, space.global_size * space.dtype.itemsize


def _cases(config: Config, sweep: str) -> list[tuple[str, str]]:
    """For each value, the two overrides that set it and give it a folder. Each is validated now."""
    name, _, text = sweep.partition("=")
    try:
        values = tomllib.loads(f"values = {text}")["values"]
    except tomllib.TOMLDecodeError:
        values = None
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
