"""Checkpoints: all that a run needs to go on, on any number of ranks."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pda.arrays import Array
from pda.errors import InputError, Mistake, RunError, note_mistakes, noted_mistakes, warn
from pda.filters.base import Ensemble
from pda.grids.space import Space
from pda.results.history import History
from pda.results.shards import PARTIAL, DamagedError, Room, Shards, damaged_files, write_shards

FOLDER = "checkpoints"
LEDGER = "observation-log"
SPIN_UP = "spin-up-in-progress"
_KEPT = 2


@dataclass
class RunState:
    """A run between two cycles."""

    ensemble: Ensemble
    origin: int = 0
    """The model steps that came before the first cycle."""
    extras: dict[str, Array] = field(default_factory=dict)
    """(k, size): the last increment, a twin's truth and free run, and members of earlier cycles."""
    history: History = field(default_factory=History)
    ledger: list[dict[str, Any]] = field(default_factory=list)
    tables: dict[str, Array] = field(default_factory=dict)
    """Records of the last cycle's observations, which any rank may hold."""
    fields: dict[str, Array] = field(default_factory=dict)
    """The analysis, variance and increment (size,) of the cycle just made, for the series."""
    smoothed: dict[int, Array] = field(default_factory=dict)
    """Smoothed means (size,) of earlier cycles, for the series. No checkpoint holds either."""
    members: list[dict[str, Any]] = field(default_factory=list)
    """The model's own files, with their checksums, if those hold the states in place of the checkpoint."""

    @property
    def cycle(self) -> int:
        """The cycles that are done."""
        return self.history.cycles


def _prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}:{name}": array for name, array in arrays.items()}


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.split(":", 1)[1]: array for name, array in arrays.items() if name.startswith(f"{prefix}:")}


class Checkpoints:
    """The checkpoints in an output folder. `settings` are those that shape the run's past, by full name."""

    def __init__(self, output: Path, space: Space, settings: Mapping[str, Any]) -> None:
        self._output, self._folder, self._space, self._settings = output, output / FOLDER, space, settings

    def _stored(self) -> list[Path]:
        """Newest first."""
        found = [each for each in self._folder.glob("cycle-*") if each.name[6:].isdigit()]
        return sorted(found, key=lambda each: int(each.name[6:]), reverse=True)

    def save(self, state: RunState) -> None:
        """Add a checkpoint, and only then drop all but the one before it. Collective."""
        ensemble, target = state.ensemble, self._folder / f"cycle-{state.cycle:06d}"
        arrays = {"states": ensemble.states[: 0 if state.members else None]} | _prefixed(
            "field", ensemble.fields
        )
        memory = _prefixed("memory", ensemble.memory) | _prefixed("history", state.history.arrays())
        notes = {"origin": state.origin, "ledger": state.ledger, "settings": self._settings}
        notes["members"] = state.members
        notes["mistakes"] = noted_mistakes(self._space.comm.allgather)
        try:
            write_shards(
                target, self._space, arrays | _prefixed("extra", state.extras), memory, notes, state.tables
            )
        except OSError as error:
            raise RunError(
                f"{target} could not be written: {error.strerror}. Earlier checkpoints are whole; "
                "mend this and run again with --resume"
            ) from None
        if self._space.comm.rank == 0:
            for old in self._stored()[_KEPT:]:
                old.rename(old.with_name(PARTIAL + old.name))
            for leftover in (*self._folder.glob(f"{PARTIAL}*"), *self._output.glob(SPIN_UP)):
                shutil.rmtree(leftover)

    def latest(self, room: Room) -> RunState | None:
        """The newest checkpoint that is whole, or None if there are none. Collective."""
        comm = self._space.comm
        damaged: list[tuple[Path, DamagedError]] = []
        for folder in comm.broadcast(self._stored() if comm.rank == 0 else []):
            try:
                shards = Shards(folder, comm)
                if lost := damaged_files(self._output, shards.notes.get("members", []), comm):
                    raise DamagedError(min(lost.values()))
            except DamagedError as error:
                damaged.append((folder, error))
                continue
            self._compare(shards.notes["settings"], folder)
            state = self._load(shards, room)
            state.members = shards.notes.get("members", [])
            note_mistakes(Mistake(*each) for each in shards.notes.get("mistakes", ()))
            state.ledger = self._whole_logs(state.ledger)
            for bad, fault in damaged:
                self._set_aside(bad, f"checkpoint {bad.name} is damaged ({fault}); using {folder.name}")
            return state
        if damaged:
            faults = "; ".join(str(fault) for _, fault in damaged)
            raise InputError(
                f"every checkpoint is damaged: {faults}. Restore one, or start anew with --overwrite"
            )
        return None

    def _whole_logs(self, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The record of past observations is worth less than the ensemble, so its loss stops nothing."""
        faults = damaged_files(self._output / LEDGER, entries, self._space.comm)
        for fault in faults.values():
            warn(f"{fault}; observations.nc will lack its rows")
        return [entry for entry in entries if entry["file"] not in faults]

    def _set_aside(self, folder: Path, message: str) -> None:
        warn(message)
        if self._space.comm.rank == 0:
            aside = folder.with_name(f"damaged-{folder.name}")
            shutil.rmtree(aside, ignore_errors=True)
            folder.rename(aside)

    def _compare(self, stored: Mapping[str, Any], folder: Path) -> None:
        for name in sorted({*stored, *self._settings}):
            before, now = (each.get(name, "its default") for each in (stored, self._settings))
            more_files = name.endswith(": file") and now.startswith(f"{before[:-1]}, ")
            if before != now and not more_files:
                raise InputError(
                    f"{name} is {now}, but was {before} when {folder} was written. That would alter cycles "
                    "already done: put it back, or use another [output] dir"
                )

    def _load(self, shards: Shards, room: Room) -> RunState:
        with self._space.comm.together():
            arrays, memory = shards.arrays(self._space, room), shards.memory()
            tables = shards.tables(self._space.comm)
        ensemble = Ensemble(arrays["states"], _under("field", arrays), _under("memory", memory))
        history = History(_under("history", memory))
        return RunState(
            ensemble, shards.notes["origin"], _under("extra", arrays), history, shards.notes["ledger"], tables
        )
