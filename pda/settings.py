"""The base of every group of settings: one table gives validation, messages and documentation."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pda.errors import InputError, suggest

_folder: ContextVar[Path] = ContextVar("folder", default=Path())


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Settings made in this block take their paths relative to `folder`."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def current_folder() -> Path:
    """The folder that paths in settings are relative to, for validators."""
    return _folder.get()


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def as_list(value: Any) -> Any:
    """Let a single item stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _path(value: Any) -> Any:
    """A bare word of `--set`, such as 2024, may have been read as a number or a date."""
    if isinstance(value, bool | list | dict):
        raise ValueError(f"must be a path, not {value!r}")
    return str(value) if isinstance(value, int | float | date) else value


Location = Annotated[
    Path, BeforeValidator(_path), AfterValidator(lambda path: current_folder() / path.expanduser())
]
Number = Annotated[float, BeforeValidator(_no_truth_value)]
Whole = Annotated[int, BeforeValidator(_no_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(gt=0, le=1)]
Count = Annotated[Whole, Field(ge=1)]
Natural = Annotated[Whole, Field(ge=0)]
Names = Annotated[list[str], BeforeValidator(as_list)]


class Settings(BaseModel):
    """Frozen, validated settings. The docstring under each field is its entry in the manual."""

    model_config = ConfigDict(
        protected_namespaces=(),
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        populate_by_name=True,
        arbitrary_types_allowed=True,
        defer_build=True,  # a command uses few of the classes
    )

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_explain(type(self), error)) from None

    @classmethod
    def parse(cls, values: Any, where: str) -> Self:
        """Validate a table of a configuration; `where` starts any message, as in `run.toml: [filter]`."""
        if not isinstance(values, Mapping):
            raise InputError(f"{where} must be a table of settings, not {values!r}")
        try:
            return cls(**values)
        except InputError as error:
            raise InputError(f"{where} {error}") from None


def _explain(cls: type[Settings], error: ValidationError) -> str:
    """One sentence on the first fault. A misspelt key comes first: it explains a missing one."""
    faults = error.errors()
    fault = next((each for each in faults if each["type"] in ("extra_forbidden", "value_error")), faults[0])
    key = str(fault["loc"][0]) if fault["loc"] else ""
    match fault["type"]:
        case "extra_forbidden":
            known = (field.alias or name for name, field in cls.model_fields.items())
            return f"{key} is not a setting; {suggest(key, known)}"
        case "missing" if len(fault["loc"]) == 1:
            return f"{key} is missing"
        case "value_error":
            return f"{key} {fault['ctx']['error']}".strip()
    demand = fault["msg"].replace("Input should", "must", 1)
    if not demand.startswith("must"):
        return f"{key} = {fault['input']!r}: {demand[0].lower()}{demand[1:]}"
    return f"{key} {demand}, not {fault['input']!r}"
