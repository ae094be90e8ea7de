"""Functions that a user hands to pda: the function itself in Python, or `module:name` in a configuration."""

import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from pda.errors import InputError, RunError
from pda.settings import current_folder


def load(name: str, folder: Path) -> Any:
    """The object `module:name`, whose module may lie in `folder`."""
    if str(folder.absolute()) not in sys.path:
        sys.path.insert(0, str(folder.absolute()))
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{name} cannot be loaded: {error}") from None


@dataclass(frozen=True)
class UserFunction:
    """Its text is its name and not its address, so that a resumed run knows it again."""

    function: Callable[..., Any]
    name: str

    @classmethod
    def of(cls, value: Any) -> "UserFunction":
        if isinstance(value, cls):
            return value
        function = load(value, current_folder()) if isinstance(value, str) and ":" in value else value
        if not callable(function):
            raise ValueError(f'must be a function, or name one as "module:function", not {value!r}')
        own_name = getattr(function, "__qualname__", type(function).__qualname__)
        return cls(function, value if isinstance(value, str) else own_name)

    def __str__(self) -> str:
        return self.name

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.function(*arguments)
        except Exception as error:
            raise RunError(f"{self.name} failed: {type(error).__name__}: {error}") from error


Function = Annotated[UserFunction, BeforeValidator(UserFunction.of)]
