"""`pda report`: one HTML file for a job, or for several side by side."""

import os
from pathlib import Path

from pda.diagnostics.report.outcome import Outcome
from pda.diagnostics.report.page import render
from pda.errors import InputError
from pda.files.atomic import replacing


def report(folder: str | os.PathLike[str], *others: str | os.PathLike[str]) -> Path:
    """Write `report.html` into the first output folder, and return its path."""
    folders = list({Path(each).resolve(): Path(each) for each in (folder, *others)}.items())
    shared = Path(os.path.commonpath([full.parent for full, _ in folders]))
    page = render([Outcome(given, str(full.relative_to(shared))) for full, given in folders])
    target = Path(folder) / "report.html"
    try:
        with replacing(target) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}") from None
    return target
