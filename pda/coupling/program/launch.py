"""One run of a member's program: its folder, its command, and the test of what it left."""

import glob
import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from pda.coupling.program.children import Children
from pda.coupling.program.placeholders import fill, used_in
from pda.coupling.settings import CommandSettings
from pda.errors import InputError
from pda.files.atomic import sync
from pda.files.text import read_text

LOG = "model.log"
_TAIL_BYTES, _TAIL_LINES = 2000, 8


@dataclass(frozen=True)
class Failure:
    reason: str
    """As in `the program exited with status 1`."""
    tail: str = ""
    """The last lines that the program printed."""


@dataclass(frozen=True)
class Call:
    """The settings with all placeholders filled in. Names are relative to the member's folder."""

    command: list[str]
    input: str
    output: str
    links: dict[str, Path]
    texts: dict[str, tuple[str, Path]]
    """The text of each template, and where it came from."""


class Program:
    """The program of a `[model]` section. Paths are relative to `folder`, and `where` starts messages."""

    def __init__(self, settings: CommandSettings, folder: Path, where: str) -> None:
        self._settings, self._folder, self._where = settings, folder.absolute(), where

    def call(self, values: Mapping[str, Any]) -> Call:
        """What to run for one member. Anything missing or misspelt is an InputError."""
        settings, where = self._settings, self._where
        files = {key: fill(getattr(settings, key), values, f"{where} {key}") for key in ("input", "output")}
        values = {**values, **files}
        links = self._find("links", values)
        texts = {
            name: (fill(read_text(path), values, str(path)), path)
            for name, path in self._find("templates", values).items()
        }
        own = [PurePath(name) for name in (*set(files.values()), *links, *texts, LOG)]
        for name in own:
            if name.is_absolute() or ".." in name.parts or not name.parts:
                raise InputError(f"{where} {name} must be a name inside the member's folder")
            if sum(name.is_relative_to(other) for other in own) > 1:
                raise InputError(f"{where} {name} clashes with another of input, output, links and templates")
        words = [self._locate(fill(word, values, f"{where} command"), own) for word in settings.command]
        if PurePath(words[0]) not in own:
            words[0] = self._executable(fill(settings.command[0], values, where))
        return Call(words, files["input"], files["output"], links, texts)

    def tells_length(self, values: Mapping[str, Any]) -> bool:
        """Whether the program is told how long to run."""
        texts = [*self._settings.command, *map(read_text, self._find("templates", values).values())]
        return any(used_in(text) & {"steps", "last_step", "end"} for text in texts)

    def _find(self, key: str, values: Mapping[str, Any]) -> dict[str, Path]:
        given, where = getattr(self._settings, key), f"{self._where} {key}"
        found: dict[str, Path] = {}
        for name, text in given.items() if isinstance(given, dict) else (("", each) for each in given):
            pattern = os.path.expanduser(fill(text, values, where))
            literal = (self._folder / pattern).exists()
            matches = [pattern] if literal else sorted(glob.glob(pattern, root_dir=self._folder))
            if not matches:
                raise InputError(f"{where}: there is no {self._folder / pattern}")
            for path in (self._folder / match for match in matches):
                if found.setdefault(fill(name, values, where) or path.name, path) != path:
                    raise InputError(f"{where}: two files would be called {name or path.name}")
        return found

    def _locate(self, word: str, own: Sequence[PurePath]) -> str:
        """The program runs in the member's folder, so a file beside the configuration needs its full path."""
        if any(PurePath(word).is_relative_to(name) for name in own):
            return word
        path = self._folder / (os.path.expanduser(word) if word.startswith("~/") else word)
        beside = os.path.isfile(path) or ("/" in word and PurePath(word).parts and os.path.isdir(path))
        return str(path) + "/" * word.endswith("/") if beside else word

    def _executable(self, word: str) -> str:
        if "/" not in word and (found := shutil.which(word)):
            return os.path.abspath(found)
        path = self._folder / os.path.expanduser(word)
        if not os.path.isfile(path):
            place = f"{path} does not exist" if "/" in word else f"{word} is not on the PATH"
            hint = "; give each argument as a word of its own" if " " in word else ""
            raise InputError(f"{self._where} command: {place}{hint}")
        if not os.access(path, os.X_OK):
            raise InputError(f"{self._where} command: {path} is not executable; run chmod +x on it")
        return str(path)


def run(call: Call, folder: Path, title: str, children: Children, forecast: Path) -> Failure | None:
    """Run the program on the input that is in the folder, and move its output to `forecast`."""
    source, output = folder / call.input, folder / call.output
    _furnish(call, folder)
    if source == output:  # make a rewrite show even where file times are coarse
        os.utime(source, (source.stat().st_mtime - 2,) * 2)
    else:
        output.unlink(missing_ok=True)
    oldest = source.stat().st_mtime_ns + (source == output)
    with open(folder / LOG, "a+b", buffering=0) as log:
        log.write(os.fsencode(f"== {title}: {shlex.join(call.command)}\n"))
        begin = log.tell()
        fault = children.run(call.command, folder, log)
        if fault is None and not output.is_file():
            fault = f"exited with status 0, but its output {call.output} is missing"
        if fault is None and output.stat().st_mtime_ns < oldest:
            fault = f"exited with status 0, but its output {call.output} is stale: it was not written anew"
        if fault is not None:
            log.seek(max(begin, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            lines = log.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
            return Failure(f"the program {fault}", "".join(f"\n  | {line}" for line in lines))
    if output.is_symlink():
        shutil.copyfile(output, forecast)
    else:
        shutil.move(output, forecast)
    sync(forecast)
    return None


def _furnish(call: Call, folder: Path) -> None:
    (folder / call.output).parent.mkdir(parents=True, exist_ok=True)
    for name in (*call.links, *call.texts):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).unlink(missing_ok=True)
    for name, target in call.links.items():
        (folder / name).symlink_to(target)
    for name, (text, origin) in call.texts.items():
        (folder / name).write_text(text, encoding="utf-8")
        shutil.copymode(origin, folder / name)
