"""Files of increments: blank files of the members' form, which are then written as members are."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from pda.members.formats.joined import FileSet
from pda.members.roster import MemberFile
from pda.members.settings import MemberSettings
from pda.members.transfer.slots import MemberField, followers, slots_of
from pda.members.transfer.writer import MemberWriter, writing
from pda.parallel.comm import Comm
from pda.parallel.turns import each_in_turn


@contextmanager
def writing_increments(
    comm: Comm,
    files: Sequence[MemberFile],
    fields: Mapping[str, MemberField],
    settings: MemberSettings,
    targets: Mapping[Path, Path],
    folder: Path,
) -> Iterator[MemberWriter]:
    """`targets` has a place in the folder for each of the members' paths. Collective."""
    files, scratch = [file for file in files if file.names], folder / ".blank"
    blanks = {path: scratch / target.relative_to(folder) for path, target in targets.items()}

    def blank(file: MemberFile) -> FileSet:
        for part in file.dataset.parts:
            blanks[part.path].parent.mkdir(parents=True, exist_ok=True)
            file.dataset.header_of(part).write_blank(blanks[part.path], file.names)
        return file.dataset.moved([blanks[part.path] for part in file.dataset.parts])

    try:
        datasets = each_in_turn(comm, files, blank)
        files = [replace(file, dataset=each) for file, each in zip(files, datasets, strict=True)]
        plain = settings.model_copy(update={"also": {"*": []}})
        slots = [
            {name: [slot, *followers(slot, [], member, plain)] for name, slot in own.items()}
            for member, own in enumerate(slots_of(files, fields, plain, land=False))
        ]
        homes = {blanks[path]: target for path, target in targets.items()}
        with writing(comm, fields, slots, dict.fromkeys(datasets, homes)) as writer:
            yield writer
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):
            folder.rmdir()
