"""One run of a member's program: its folder, its command, and the test of what it left."""

import glob
import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path, PurePath
from typing import Any

from pda.coupling.program import logs
from pda.coupling.program.children import Children
from pda.coupling.program.files.late_files import wait_until
from pda.coupling.program.files.member_folders import is_kept
from pda.coupling.program.files.names import Restart, RestartFile, RestartNames, present, split, with_tile
from pda.coupling.program.placeholders import OF_TIME, fill, used_in
from pda.coupling.settings import CommandSettings
from pda.errors import InputError
from pda.files.text import read_text

LOG = "model.log"
_SET_BACK_SECONDS = 3600
_STALE_SECONDS = 86400
"""An output so much older than its input was put in place from elsewhere. No clock is so far off."""


@dataclass(frozen=True)
class Failure:
    reason: str
    """As in `the program exited with status 1`."""
    tail: str = ""
    """What the program said of it."""


@dataclass(frozen=True)
class Call:
    """The settings with all placeholders filled in. Names are relative to the member's folder."""

    command: list[str]
    inputs: list[str]
    outputs: list[str]
    links: dict[str, Path]
    texts: dict[str, tuple[str, Path]]
    """The text of each template, and where it came from."""
    stdin: str | None
    logs: list[str]
    history: list[str]
    increments: str | None
    passing: list[str]
    """The inputs and other files of pda's whose names change from cycle to cycle."""

    @property
    def given(self) -> list[str]:
        """The files that pda puts beside the inputs."""
        return [*self.links, *self.texts, *filter(None, [self.increments])]


class Program:
    """The program of a `[model]` section. Paths are relative to `folder`, and `where` starts messages."""

    def __init__(self, settings: CommandSettings, folder: Path, where: str) -> None:
        self._settings, self._folder, self._where = settings, folder.absolute(), where
        self.names = RestartNames(settings, where)

    def call(self, values: Mapping[str, Any]) -> Call:
        """What to run for one member. Anything missing or misspelt is an InputError."""
        settings, where = self._settings, self._where
        inputs = [fill(pair[0], values, f"{where} input") for pair in self.names.pairs]
        outputs = [fill(pair[1], values, f"{where} output") for pair in self.names.pairs]
        values = {**values} | {
            key: _whole(fill(getattr(settings, key)[0], values, where)) for key in ("input", "output")
        }
        links = self._find("links", values)
        stdin, templates = self._templates(values, [*links, *inputs])
        texts = {name: (fill(read_text(path), values, str(path)), path) for name, path in templates.items()}
        log = [fill(name, values, f"{where} log") for name in settings.log if name != LOG]
        history = [fill(name, values, f"{where} history") for name in settings.history]
        increments = settings.increments and fill(settings.increments, values, f"{where} increments")
        call = Call([], inputs, outputs, links, texts, stdin, log, history, increments, self._passing(values))
        kept = [*inputs, *(name for name, same in zip(outputs, inputs, strict=True) if name != same)]
        own = [PurePath(name) for name in (*kept, *call.given, *log, *history, LOG)]
        for name in own:
            if name.is_absolute() or ".." in name.parts or not name.parts:
                raise InputError(f"{where} {name} must be a name inside the member's folder")
            if sum(name.is_relative_to(other) for other in own) > 1:
                raise InputError(f"{where} {name} clashes with another of input, output, links and templates")
        own += [PurePath(values[key]) for key in ("input", "output")]
        call.command.extend(self._locate(fill(w, values, f"{where} command"), own) for w in settings.command)
        if PurePath(call.command[0]) not in own:
            call.command[0] = self._executable(fill(settings.command[0], values, where))
        return call

    def _passing(self, values: Mapping[str, Any]) -> list[str]:
        settings = self._settings
        names = [*(pair[0] for pair in self.names.pairs), settings.increments or ""]
        for given in (settings.links, settings.templates):
            names += given if isinstance(given, dict) else (PurePath(each).name for each in given)
        return [fill(name, values, self._where) for name in names if used_in(name) & OF_TIME]

    def uses(self, values: Mapping[str, Any]) -> set[str]:
        """The placeholders that reach the program."""
        templates = self._templates(values, [*self._find("links", values), *self._settings.input])[1]
        texts = [*self._settings.command, *map(read_text, templates.values())]
        return {name for text in texts for name in used_in(text)}

    def _templates(self, values: Mapping[str, Any], own: Sequence[str]) -> tuple[str | None, dict[str, Path]]:
        """The name of standard input, and the templates. It is one of them unless it is among `own`."""
        templates = self._find("templates", values)
        if self._settings.stdin is None:
            return None, templates
        name = fill(self._settings.stdin, values, f"{self._where} stdin")
        if name in (*own, *templates, "{input}"):
            return name, templates
        path = self._folder / os.path.expanduser(name)
        if not path.is_file():
            raise InputError(f"{self._where} stdin: there is no {path}, nor a template or link of that name")
        return path.name, {path.name: path} | templates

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


def _whole(name: str) -> str:
    """A name without its tile, which is how a program that reads tiles is told of them."""
    before, wildcard, after = split(name)
    return before.rstrip("_.-") + after if wildcard else name


class Launch:
    """The tries of one member's forecast, in the member's folder."""

    def __init__(self, call: Call, folder: Path, settings: CommandSettings, wait: float) -> None:
        self.call, self.folder, self._settings, self.wait = call, folder, settings, wait
        self.begin = 0
        """Where the last try begins in the member's log."""

    def inputs_like(self, form: Restart) -> Restart:
        """The inputs for a member that is in such files."""
        return [replace(f, path=self.folder / with_tile(self.call.inputs[f.entry], f.tile)) for f in form]

    def _logs(self) -> dict[Path, int]:
        own = {path: 0 for name in self.call.logs for path in self._found(name).values()}
        return {self.folder / LOG: self.begin} | own

    def _found(self, name: str) -> dict[str, Path]:
        """The files of that name, but for those that pda keeps for other ends."""
        ours = {self.folder / each for each in (*self.call.given, LOG)}
        found = present(self.folder, name).items()
        return {tile: path for tile, path in found if path not in ours and not is_kept(path)}

    def clear(self) -> None:
        """Remove what an earlier try or cycle left, and could pass for this one's."""
        for name in (*self.call.inputs, *self.call.outputs, *self.call.logs, *self.call.history):
            for path in self._found(name).values():
                path.unlink()

    def run(self, inputs: Restart, title: str, children: Children) -> Restart | Failure:
        """Run the program on the inputs, which are in the folder. Returns the files that it wrote."""
        call, folder = self.call, self.folder
        _furnish(call, folder)
        in_place = {path for name in call.outputs for path in self._found(name).values()}
        stamps = {file.path: self._stamp(file.path, file.path in in_place) for file in inputs}
        with open(folder / LOG, "ab") as log:
            log.write(os.fsencode(f"== {title}: {shlex.join(call.command)}\n"))
            self.begin = log.tell()
        fault = children.run(call.command, folder, folder / LOG, call.stdin)
        if fault is None and (text := logs.first_with(self._logs(), self._settings.failure_text)):
            fault = f"exited with status 0, but said {text!r}"
        if fault is not None:
            return self.failure(f"the program {fault}")
        wait_until(lambda: len(self._written(stamps)) >= len(inputs) and self._has_history(), self.wait)
        written, oldest = self._written(stamps), min(each[0] for each in stamps.values()) / 1e9
        for entry, name in enumerate(call.outputs):
            times = [file.path.stat().st_mtime for file in written if file.entry == entry]
            if not times or min(times) < oldest - _STALE_SECONDS:
                fault = "stale: it was not written anew" if self._found(name) else f"missing{self._instead()}"
                return self.failure(f"the program exited with status 0, but its output {name} is {fault}")
        for name in call.history:
            if not self._found(name):
                return self.failure(f"the program exited with status 0, but its history {name} is missing")
        return written

    def history(self) -> list[Path]:
        return [path for name in self.call.history for path in self._found(name).values()]

    def _has_history(self) -> bool:
        return all(map(self._found, self.call.history))

    def _stamp(self, path: Path, rewritten: bool) -> tuple[int, int]:
        """What changes when an input is rewritten, even if file times are coarse or the clock is off."""
        if rewritten:
            os.utime(path, (path.stat().st_mtime - _SET_BACK_SECONDS,) * 2)
        return _identity(path)

    def _written(self, stamps: Mapping[Path, tuple[int, int]]) -> Restart:
        """A file that fits two outputs is of the one that leaves less to its wildcard."""
        files: dict[Path, RestartFile] = {}
        for entry, name in enumerate(self.call.outputs):
            for tile, path in self._found(name).items():
                fresh = stamps.get(path) != _identity(path)
                if fresh and (path not in files or len(tile) < len(files[path].tile)):
                    files[path] = RestartFile(entry, tile, path)
        return sorted(files.values(), key=lambda file: (file.entry, file.tile))

    def _instead(self) -> str:
        """Words for the files that are most like the outputs."""
        ours = {path for name in self.call.inputs for path in self._found(name).values()}
        places = {(self.folder / name).parent for name in self.call.outputs}
        found = [path for place in places for path in self._found(str(place / "*")).values()]
        names = [os.path.relpath(path, self.folder) for path in found if path not in ours]
        near = get_close_matches(self.call.outputs[0], names, 1)
        return f" (there is a {near[0]})" if near else ""

    def failure(self, reason: str) -> Failure:
        return Failure(reason, logs.excerpt(self._logs(), self._settings.failure_text))

    def tidy(self) -> None:
        """Remove what pda put in the folder under a name that the next cycle does not use again."""
        for name in self.call.passing:
            for path in present(self.folder, name).values():
                path.unlink()


def _identity(path: Path) -> tuple[int, int]:
    """Opening a file makes NFS ask the server about it."""
    with open(path, "rb") as file:
        status = os.fstat(file.fileno())
    return status.st_mtime_ns, status.st_ino


def _furnish(call: Call, folder: Path) -> None:
    for name in (*call.outputs, *call.logs, *call.history):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    for name in (*call.links, *call.texts):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).unlink(missing_ok=True)
    for name, target in call.links.items():
        (folder / name).symlink_to(target)
    for name, (text, origin) in call.texts.items():
        (folder / name).write_text(text, encoding="utf-8")
        shutil.copymode(origin, folder / name)
