"""The compiled time loop."""

import hashlib
from pathlib import Path
from typing import Any

from pda.arrays import Array
from pda.compiled import kernel
from pda_models.ocean.dynamics import STAGES, correct, predict
from pda_models.ocean.friction import force
from pda_models.ocean.layout import Constants, Work
from pda_models.ocean.mixing import mix
from pda_models.ocean.tracer import carry


def _compile(digest: str) -> Any:
    """numba keys its cache by this file and the closure, so the closure holds a digest of the other files."""

    @kernel(_nrt=False)
    def take_steps(arrays: tuple[Array, ...], numbers: Any, rows: tuple[int, ...], seasons: Array) -> int:
        """Take a step for each value of `seasons`. Plain tuples make the call cheaper than named ones."""
        work = Work(*arrays, Constants(*numbers), *rows)  # type: ignore[call-arg]
        for n in range(seasons.size):
            force(work, seasons[n])
            for index in range(2):
                predict(work, work.stage if index else work.state, STAGES[index])
            correct(work, STAGES[2])
            if work.constants.restoring:
                carry(work)
            if work.constants.diapycnal_diffusivity:
                mix(work)
        return len(digest)

    return take_steps


_sources = sorted(Path(__file__).parent.glob("*.py"))
take_steps = _compile(hashlib.sha256(b"".join(path.read_bytes() for path in _sources)).hexdigest())
