"""The ocean's step against plain numpy, and on two ranks against one.

    mpiexec -n 2 python -m drivers.benchmarks.ocean [--rounds 15]

Times are the best of several rounds, in which the cases alternate. The parallel ones are whole forecasts, as
`pda run` makes them, with the transposes. On one rank only the comparison with numpy is made.
"""

import argparse
import time
import tomllib
from collections.abc import Callable
from functools import partial
from importlib.resources import files

import numpy as np
from pda_models.ocean import Ocean

from pda import Span, Subdomain
from pda.coupling.forecaster import ForecastSpan
from pda.coupling.python.in_process import InProcess
from pda.parallel.comm import Comm
from pda.parallel.draws import Draws
from pda.parallel.launch import world
from pda.parallel.progress import say, table
from tests.models.plain_ocean import PlainOcean

EXAMPLES = ("ocean", "north-atlantic", "tropical-pacific", "large")
Case = Callable[[], object]


def example(name: str) -> tuple[Ocean, int]:
    """An example's model, and the steps of its cycle. `large` is a North Atlantic twice as wide and long."""
    if name == "large":
        keys = example("north-atlantic")[0].settings.model_dump()
        return Ocean(**keys | {"nx": 280, "ny": 360, "size": (3720, 4760)}), 64
    config = tomllib.loads((files("pda_examples") / f"{name}.toml").read_text())
    del config["model"]["name"]
    return Ocean(**config["model"]), config["cycle"]["steps"]


def best_times(cases: list[Case], comm: Comm, rounds: int) -> list[float]:
    times = np.empty((rounds + 1, len(cases)))
    for row in times:
        for index, case in enumerate(cases):
            comm.barrier()
            began = time.perf_counter()
            case()
            row[index] = time.perf_counter() - began
    return list(comm.max(times)[1:].min(axis=0))


def against_numpy(name: str, rounds: int) -> list[object]:
    """The ratio is for double precision, which is what numpy's step works in."""
    given, steps = example(name)[0], 20
    cases: list[Case] = []
    for model in (given, Ocean(**given.settings.model_dump() | {"precision": "double"})):
        grid = model.basin.grid
        part = Subdomain(Comm(), grid.shape, grid.periodic, model.halo)
        states, span = model.initial(part)[None], Span(0, steps, np.zeros(1), Draws(0))
        cases.append(partial(model.advance, states, part, span))
    plain, fields = PlainOcean(model.basin), states[0, :-1].reshape(-1, model.basin.rest.size, *grid.shape)
    own, double, slow = best_times([*cases, lambda: plain.step(fields, 0)], Comm(), rounds)
    per_cell = 1e9 / fields[0].size
    return [name, own / steps * per_cell, double / steps * per_cell, slow * per_cell, slow * steps / double]


def forecast(name: str, comm: Comm, subdomains: int) -> Case:
    """A cycle of two members."""
    model, steps = example(name)
    forecaster = InProcess(model, comm, subdomains, seed=0, keys={})
    states = [forecaster.initial(), forecaster.initial()]
    return lambda: forecaster.advance(states, [0, 1], ForecastSpan(1, 0, steps))


def scaling(name: str, comm: Comm, rounds: int) -> list[object]:
    alone = forecast(name, Comm(), 1) if comm.rank == 0 else lambda: None
    one, members, subdomains = best_times(
        [alone, forecast(name, comm, 1), forecast(name, comm, 2)], comm, rounds
    )
    return [name, one / 2, one / members, one / subdomains]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--examples", nargs="+", choices=EXAMPLES, default=EXAMPLES)
    options, comm = parser.parse_args(), world()
    if comm.size > 2:
        parser.error("start it on 1 or 2 ranks")
    if comm.rank == 0:
        head = ["ns a cell, layer and step", "as configured", "double", "numpy", "times as fast"]
        print(table([head, *(against_numpy(name, options.rounds) for name in options.examples)]), flush=True)
    if comm.size == 2:
        head = ["2 ranks", "seconds a forecast on 1", "gain by members", "gain by subdomains"]
        rows = [scaling(name, comm, options.rounds) for name in options.examples]
        say(comm, "\n" + table([head, *rows]))


if __name__ == "__main__":
    main()
