"""The series that a configuration asks for, and what `pda run` and `pda check` say of it."""

import shutil
from collections.abc import Iterator

from pda.config.reading import Config
from pda.errors import InputError, warn
from pda.grids.space import Space
from pda.observations.clock import Clock
from pda.parallel.progress import size_text
from pda.results.series import FOLDER, Series, series_files

NONE_KEPT = "Only the last analysis is kept; `every = 1` under [output] keeps each one, in series/."


def _smooths(config: Config) -> bool:
    return bool(config.need("filter").abilities().lag)


def _interval(config: Config) -> int | None:
    """A smoother's results have no other home than the series."""
    return config.output.every or (1 if _smooths(config) else None)


def open_series(config: Config, space: Space, clock: Clock) -> Series | None:
    """Collective."""
    settings, every = config.output, _interval(config)
    if every is None:
        if settings.variables:
            warn("[output] variables has no effect without [output] every")
        return None
    for name in settings.variables or ():
        space.variable(name, f"{config.name}: [output] variables")
    if every > clock.count:
        warn(f"[output] every = {every} keeps none of the {clock.count} cycles")
    return Series(settings.dir, space, clock, every, settings.variables, _smooths(config), config.text)


def loses_analyses(config: Config) -> bool:
    """Whether a run on real data makes analyses that it does not keep."""
    return _interval(config) is None and config.twin is None and config.need("cycle").count > 1


def weigh_disk(config: Config, series: Series) -> tuple[int, int]:
    """The bytes of the series and those that are free; warns if it will not fit. Not collective."""
    folder = config.output.dir.absolute()
    total, there = len(series.cycles) * series.file_bytes(), series_files(folder).values()
    try:
        free = shutil.disk_usage(
            next(each for each in (folder / FOLDER, folder, *folder.parents) if each.exists())
        ).free
    except OSError as error:
        raise InputError(f"[output] dir: {folder} cannot be reached: {error.strerror}") from None
    if total - sum(path.stat().st_size for path in there) > free:
        warn(
            f"the series will take {size_text(total)}, but {config.output.dir} has {size_text(free)} free; "
            "raise [output] every, or choose fewer [output] variables"
        )
    return total, free


def describe_series(config: Config, space: Space, clock: Clock) -> Iterator[str]:
    """The lines of `pda check`. Collective."""
    series = open_series(config, space, clock)
    if series is None:
        yield from [NONE_KEPT] * loses_analyses(config)
        return
    total, free = space.comm.on_first(weigh_disk, config, series)
    count = f"{len(series.cycles):,} file{'s' * (len(series.cycles) != 1)}"
    yield (
        f"Disk for the series: about {size_text(total)}, in {count} of {size_text(series.file_bytes())}; "
        f"{size_text(free)} is free"
    )
