"""The two ways in which pda fails, and its warnings."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import NamedTuple


class InputError(ValueError):
    """Bad input or settings. The message names the cause; commands exit with status 2."""


class RunError(RuntimeError):
    """A run that could not go on. Commands exit with status 1."""


class PdaWarning(UserWarning):
    """Something the user should know that does not stop the work."""


def warn(message: str, depth: int = 2) -> None:
    """Issue a PdaWarning; `depth` is the stack level as the caller would count it."""
    warnings.warn(message, PdaWarning, stacklevel=depth + 1)


class Mistake(NamedTuple):
    """A sign that a job is not set up as its user meant."""

    text: str
    source: str = ""
    """The name of the source of observations that it is about, if any."""
    until_used: bool = False
    """It no longer stands once an observation of that source has been used."""


_jobs: list[list[Mistake]] = []


def warn_of_mistake(message: str, source: str = "", *, until_used: bool = False) -> None:
    """Warn, and keep the job's verdict from being healthy. Any rank may call it, any number of times."""
    warn(message, 3)
    note_mistakes([Mistake(message, source, until_used)])


def note_mistakes(mistakes: Iterable[Mistake]) -> None:
    """Add to those of the job in hand, without a warning."""
    for mistake in mistakes if _jobs else ():
        if mistake not in _jobs[-1]:
            _jobs[-1].append(mistake)


def noted_mistakes(allgather: Callable[[list[Mistake]], list[list[Mistake]]]) -> list[Mistake]:
    """Those that any rank has met in the job in hand. Collective."""
    return list(dict.fromkeys(each for found in allgather(_jobs[-1] if _jobs else []) for each in found))


@contextmanager
def noting_mistakes() -> Iterator[None]:
    """Surrounds, or decorates, a job that ends with a verdict."""
    _jobs.append([])
    try:
        yield
    finally:
        _jobs.pop()


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else all of them."""
    names = sorted(choices)
    near = get_close_matches(word.lower(), names, n=1, cutoff=0.7)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(names)}"
