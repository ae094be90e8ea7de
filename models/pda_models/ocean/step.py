"""The compiled time loop."""

from typing import Any

from pda.arrays import Array
from pda.kernels.compiled import kernel
from pda_models.ocean.dynamics import STAGES, correct, predict
from pda_models.ocean.friction import force
from pda_models.ocean.layout import Constants, Work
from pda_models.ocean.mixing import mix
from pda_models.ocean.tracer import carry


@kernel(_nrt=False)
def take_steps(arrays: Any, numbers: Any, rows: Any, seasons: Array) -> None:
    """Take a step for each value of `seasons`. `Work` comes as plain tuples, which are cheaper to pass."""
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
