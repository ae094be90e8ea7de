"""The two ways in which pda fails, and its warning."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or settings. The message names the cause; commands exit with status 2."""


class RunError(RuntimeError):
    """A run that could not go on. Commands exit with status 1."""


class PdaWarning(UserWarning):
    """Something the user should know that does not stop the work."""


def warn(message: str, depth: int = 2) -> None:
    """Issue a PdaWarning; `depth` is the stack level as the caller would count it."""
    warnings.warn(message, PdaWarning, stacklevel=depth + 1)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else all of them."""
    names = sorted(choices)
    near = get_close_matches(word.lower(), names, n=1, cutoff=0.7)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(names)}"
