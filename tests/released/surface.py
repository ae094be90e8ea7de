"""Lists what the installed pda offers, a fact a line. Run it with a release to record that release.

python tests/released/surface.py > tests/released/COMMIT/surface.txt
"""

import argparse
import inspect
import re
from pathlib import Path

import pydantic

import pda
from pda.analysis.step import Step
from pda.cli.arguments import parser
from pda.filters.base import Ensemble, Filter

SUBCLASSED = {"Filter": Filter, "Ensemble": Ensemble, "Step": Step}
METHODS = {
    "Filter": ("start", "forecast", "analyze", "equalize", "weights", "variance"),
    "Step": ("gram", "sum"),
}


def arguments(name, function):
    """An argument keeps its name, its place and a plain default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return
    for place, each in enumerate(parameters):
        if each.name.startswith("_"):
            continue
        where = "" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f" at {place}"
        yield f"{name} takes {each.name}{where}"
        if each.default is not each.empty:
            plain = isinstance(each.default, bool | int | float | str | tuple | None)
            yield f"{name} can do without {each.name}" + (f": {each.default!r}" if plain else "")


def python_names():
    for name in pda.__all__:
        thing = getattr(pda, name)
        yield f"pda.{name}"
        if inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel):
            yield from (f"pda.{name} takes {key}" for key in thing.model_fields)
        elif callable(thing):
            yield from arguments(f"pda.{name}", thing)
            for key in dir(thing) if inspect.isclass(thing) and not issubclass(thing, BaseException) else ():
                if not key.startswith("_"):
                    yield f"pda.{name}.{key}"
                    if inspect.isroutine(getattr(thing, key)) and callable(getattr(thing, key)):
                        yield from arguments(f"pda.{name}.{key}", getattr(thing, key))
    for name, kind in SUBCLASSED.items():
        if kind is not Filter:
            yield from (f"{name} has {key}" for key in inspect.signature(kind).parameters)
        for key in METHODS.get(name, ()):
            yield from arguments(f"{name}.{key}", getattr(kind, key))


def flags(command="pda", reader=None):
    for action in (reader or parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(f"{command} {name}", inner)
        else:
            for word in action.option_strings or [action.dest]:
                yield f"{command} {word}"
                yield from (f"{command} {word} {choice}" for choice in action.choices or ())


def configuration_keys():
    """From the page of settings, which a test holds against the classes. Filters' keys are listed above."""
    page = (Path(pda.__file__).parents[1] / "docs/configuration.md").read_text("utf-8")
    section = ""
    for line in page.splitlines():
        if title := re.match(r"#+ (.*)", line):
            section = title[1].replace("`", "")
        elif section != "Configuration" and (row := re.match(r"\| `([\w.]+)` \| *([^|]*?) *\|", line)):
            yield f"{section} {row[1]}"
            if row[2] != "required":
                yield f"{section} {row[1]} may be left out" + (f": {row[2].strip('`')}" if row[2] else "")


def surface():
    return sorted({*python_names(), *flags(), *configuration_keys()})


if __name__ == "__main__":
    print(*surface(), sep="\n")
