"""The example configurations. Any package can add some, by the entry point `pda.examples`."""

from importlib import resources
from importlib.metadata import entry_points

from pda.errors import InputError, suggest


def _all() -> dict[str, str]:
    files = (
        file for each in entry_points(group="pda.examples") for file in resources.files(each.value).iterdir()
    )
    return {f.name.removesuffix(".toml"): f.read_text("utf-8") for f in files if f.name.endswith(".toml")}


def example(name: str) -> str:
    """The text of an example configuration."""
    examples = _all()
    if name not in examples:
        raise InputError(f"there is no example {name}; {suggest(name, examples)}")
    return examples[name]


def listing() -> str:
    """Each example's name, with the first line of its opening comment."""
    examples = _all()
    width = max(map(len, examples), default=0)
    return "\n".join(
        f"{name:{width}}  {examples[name].splitlines()[0].lstrip('# ')}" for name in sorted(examples)
    )
