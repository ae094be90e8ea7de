"""Words for what a job was, from the configuration that its results record."""

import json
from pathlib import Path
from typing import Any

from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.pictures import short
from pda.members.conventions import load_convention, shipped_conventions

_METHODS = {"enkf": "EnKF", "denkf": "DEnKF"}


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _model(configuration: dict[str, Any]) -> str:
    model, convention = configuration.get("model", {}), configuration.get("ensemble", {}).get("convention")
    if convention in shipped_conventions():
        return load_convention(convention)["convention"]["title"]
    if convention:
        return short(Path(str(convention)).stem, 24)
    command = model.get("command", "")
    words = command if isinstance(command, str) else " ".join(map(str, command))
    return short(str(model.get("name") or words or "a model in memory" * bool(model)), 40)


def title(outcome: Outcome) -> str:
    """As in `Reanalysis of temp and salt in NEMO by local ETKF`."""
    if not outcome.history:
        return f"A basis in {outcome.name}"
    configuration, method = outcome.configuration, outcome.summary["method"]
    kind = (
        "Twin experiment" if "rmse" in outcome.summary else "Reanalysis" if outcome.cycles > 1 else "Analysis"
    )
    names = sorted(outcome.variables("increment"), key=lambda name: name not in outcome.observed)
    names = [short(name, 24) for name in names]
    names = names if len(names) < 5 else [*names[:3], f"{len(names) - 3} more"]
    words = f"{kind} {'on' if 'rmse' in outcome.summary else 'of'} "
    words += " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    words += f" in {model}" if (model := _model(configuration)) else ""
    method = _METHODS.get(method, method.upper() if len(method) < 6 else f"the {method} filter")
    local = "local " * ("radius" in configuration.get("filter", {}) and not method.startswith("the"))
    return f"{words} by {local}{method}"


def period(outcome: Outcome) -> str:
    """The dates of the first and the last analysis, if they have any."""
    dates = outcome.dates
    return " to ".join({dates.text(cycle): None for cycle in (1, outcome.cycles)}) if dates else ""


def particulars(outcome: Outcome) -> str:
    """The folder, the sizes and the filter's settings."""
    summary, settings = outcome.summary, outcome.configuration.get("filter", {})
    words = [_count(summary["cycles"], "cycle")] * (summary["cycles"] > 1)
    if summary.get("states", 0) > 1:
        words.append(f"{summary['states']:,} states")
    used, sources = summary["observations"]["used"], len(summary["sources"])
    words += [
        f"{_count(used, 'observation')} used from {_count(sources, 'source')}",
        _count(summary["ranks"], "rank"),
    ]
    chosen = [
        f"{key} = {short(json.dumps(value, ensure_ascii=False), 30)}"
        for key, value in settings.items()
        if key != "method"
    ]
    status = {"finished": "Finished", "stopped": "Stopped, and ready to resume"}
    sentences = [f"{outcome.name}: {', '.join(words)}", *[f"Filter: {', '.join(chosen)}"] * bool(chosen)]
    return ". ".join([*sentences, status.get(summary["status"], "Still running when this was written")]) + "."
