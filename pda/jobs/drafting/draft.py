"""The whole configuration: one analysis as it stands, and a run once some lines are switched on."""

from collections.abc import Sequence
from pathlib import Path

from pda.grids.extent import spacings
from pda.grids.space import Space
from pda.jobs.drafting.ensemble import EnsembleDraft
from pda.jobs.drafting.inventory import Inventory, take_inventory
from pda.jobs.drafting.sources import source_tables
from pda.jobs.drafting.toml_text import comment, setting, switched_off
from pda.members.clocks import date_text
from pda.members.conventions.recognition import describe
from pda.members.dates import MemberDates
from pda.members.files import MemberFiles

_SPACINGS_IN_RADIUS = 10
_ANY_PROGRAM = """# A program that reads one member and writes it a cycle later; see docs/coupling.md.
[model]
command = ["./model", "{input}", "{output}", "{steps}"]
"""


def draft_configuration(names: Sequence[Path]) -> str:
    """A commented configuration for these restart, grid and observation files. Not collective."""
    inventory = take_inventory(names)
    ensemble = EnsembleDraft(inventory)
    title = describe(inventory.convention).title if inventory.convention else "your model"
    opening = comment(
        f"For the files of {title}. Save this in the folder where it was made, as paths start there. "
        "`pda check` on it shows what pda understood, and `pda analyze` makes one analysis. "
        "A line with no space after its # is a setting that is switched off."
    )
    output = ["[output]", *setting("dir", "out")]
    output += setting("every", 1, "In `pda run`, keep every cycle's analysis, in series/.")
    paragraphs = [
        opening,
        ensemble.lines(),
        *source_tables(inventory.observations, ensemble.files.space),
        _filter(ensemble.files.space),
        output,
        comment("For `pda run`, switch on the rest, and fit it to your model."),
        switched_off(_model(inventory)),
        switched_off(_cycle(ensemble.files)),
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs) + "\n"


def _filter(space: Space) -> list[str]:
    lines = ["[filter]", *setting("method", "etkf")]
    grids = [each.grid for each in space.variables.values() if each.grid.located]
    if grids and (spacing := max(spacings(grids[0]), default=0)) > 0:
        unit = ", in km" * space.metric.spherical
        remark = f"How far an observation reaches{unit}. To start with, {_SPACINGS_IN_RADIUS} grid spacings."
        lines += setting("radius", float(f"{_SPACINGS_IN_RADIUS * spacing:.2g}"), remark)
    return lines


def _model(inventory: Inventory) -> list[str]:
    text = describe(inventory.convention).run if inventory.convention else _ANY_PROGRAM
    lines = text.strip().splitlines()
    if inventory.others:
        lines += comment(f"List in input and output the files like {inventory.others[0].path.name} too.")
    return lines


def _cycle(files: MemberFiles) -> list[str]:
    lines = ["[cycle]", *setting("count", 10)]
    lines += setting("steps", 24, "The model's steps in a cycle, and the seconds that they cover.")
    lines += setting("length", 86400)
    dates = [each for each in MemberDates(files, None).readings[0].values() if each.kind == "date"]
    if not dates:
        return lines + setting(
            "start", "2000-01-01 00:00:00", "The members' date, which their files do not give."
        )
    date = dates[0]
    # A day that counts up to its end is most often given for the midnight after it.
    start = date_text(date.value + date.later * (date.earlier < 0), date.calendar)
    lines += setting("start", start, f"The members are dated {date}.")
    remark = "The model's calendar. Check it, as not all files say: others are standard, noleap and 360_day."
    return lines + setting("calendar", date.calendar, remark)
