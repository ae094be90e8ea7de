"""Writes the results that `pda run` and `pda analyze` have in common."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pda.arrays import Array
from pda.config.reading import Config
from pda.diagnostics import innovations
from pda.diagnostics.health import verdict
from pda.diagnostics.scores import score_labels
from pda.diagnostics.summary import summarize
from pda.errors import noted_mistakes
from pda.files.atomic import replacing
from pda.grids.space import Space
from pda.observations.clock import Clock
from pda.observations.table import Feed
from pda.results.analysis import TITLE, AnalysisForm, Moment
from pda.results.checkpoint import LEDGER
from pda.results.fields import field_file
from pda.results.history import History
from pda.results.ledger import CHUNK, share_of_log
from pda.results.netcdf import FORMAT_VERSION, writing
from pda.results.observations import write_observations
from pda.version import VERSION


def write_summary(folder: Path, summary: Mapping[str, Any]) -> dict[str, Any]:
    """One rank calls this. Returns what was written, which includes the versions."""
    summary = {**summary, "pda_version": VERSION, "format_version": FORMAT_VERSION}
    with writing(folder / "summary.json"), replacing(folder / "summary.json") as temporary:
        temporary.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    return summary


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary in a folder, or nothing if it has none."""
    try:
        return json.loads((folder / "summary.json").read_bytes())
    except (FileNotFoundError, ValueError):
        return {}


@dataclass(frozen=True)
class Results:
    """The result files of a job. All methods are collective."""

    config: Config
    space: Space
    feed: Feed
    clock: Clock | None = None
    date: Any = None
    """That of a single analysis, where the members' files have one."""

    @property
    def folder(self) -> Path:
        return self.config.output.dir

    def burn_in(self, cycles: int) -> int:
        """The cycles left out of the scores: none, if that would be all."""
        twin = self.config.twin
        return twin.burn_in if twin and twin.burn_in < cycles else 0

    def _moment(self, cycle: int) -> Moment | None:
        if self.clock is not None:
            return Moment.of_cycle(self.clock, cycle)
        return None if self.date is None else Moment.of_date(self.date)

    def write_mean(self, fields: Mapping[str, Array], carried: Sequence[Array] = (), cycle: int = 0) -> None:
        """`mean.nc`, from (size,) fields named analysis, spread, increment, truth or free."""
        with field_file(self.folder / "mean.nc", self.space, TITLE, self.config.text) as writer:
            AnalysisForm(self.space).write(writer, fields, self._moment(cycle), carried)

    def write_observations(self, entries: Sequence[dict[str, Any]], *tables: Array) -> Array:
        """`observations.nc`, from what a ledger committed, this rank's `tables` and the feed's leftovers.

        Returns the counts of those leftovers by source and fate.
        """
        comm, feed, leftovers = self.space.comm, self.feed, self.feed.leftovers()
        chunks, count = share_of_log(self.folder / LEDGER, entries, comm)
        for table in (*tables, leftovers):
            chunks += [table[first : first + CHUNK].view for first in range(0, table.size, CHUNK)]
            count += table.size
        axes: dict[str, dict[str, str]] = {"x": {"axis": "X"}, "y": {"axis": "Y"}}
        for coordinate in self.space.variables[feed.sources[0].variable].grid.coordinates():
            name, units = str(coordinate.attributes.get("axis")).lower(), coordinate.attributes.get("units")
            if name in axes and units:
                axes[name]["units"] = units
        if self.space.metric.spherical:
            axes = {
                "lon": {"standard_name": "longitude", "units": "degrees_east"},
                "lat": {"standard_name": "latitude", "units": "degrees_north"},
            }
        axes["time"] = {"long_name": "time"}
        if feed.time_units:
            axes["time"] |= {"standard_name": "time", "units": feed.time_units, "calendar": feed.calendar}
        path = self.folder / "observations.nc"
        write_observations(path, chunks, count, feed.sources, axes, self.config.text, comm)
        return innovations.count_fates(leftovers, len(feed.sources), comm)

    def write_scores(
        self, history: History, status: str = "finished", leftovers: Array | int = 0, **more: Any
    ) -> dict[str, Any]:
        """`history.nc`, and then `summary.json`, whose status tells readers what they are looking at."""
        config, comm = self.config, self.space.comm
        burn_in = self.burn_in(history.cycles)
        summary = {
            "status": status,
            "method": config.need("filter").method,
            "ranks": comm.size,
            "burn_in": burn_in,
        }
        summary |= summarize(history, self.feed.sources, list(self.space.variables), leftovers, burn_in)
        summary |= more
        findings = verdict(history, self.feed.sources, config.need("filter"), noted_mistakes(comm.allgather))
        summary["verdict"] = [asdict(finding) for finding in findings]
        if config.basis.file is not None:
            summary["basis_file"] = os.path.relpath(config.basis.file, self.folder)
        labels = {name: {"long_name": text} for name, text in innovations.LABELS.items()}
        with comm.together():
            if comm.rank == 0:
                labels |= score_labels(self.space)
                moments = [self._moment(cycle + 1) for cycle in range(history.cycles)]
                times = [each for each in moments if each is not None]
                history.write(self.folder / "history.nc", self.feed.sources, labels, config.text, times)
                summary = write_summary(self.folder, summary)
        return comm.broadcast(summary)
