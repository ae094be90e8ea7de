from contextlib import closing

import netCDF4
import numpy as np
import pytest
from coupling.kit import experiment, read, save
from member_files import also_parallel, team_fixture  # noqa: F401
from support import kalman

import pda
from pda.config.reading import Config
from pda.coupling.conformance import conformance
from pda.coupling.forecaster import ForecastSpan
from pda.jobs.assembly import open_model
from pda.jobs.run import run
from pda.parallel.comm import Comm

MODELS = """
import numpy as np
import pda

def drift(x, step, speed=1.0):
    return x + speed * step

def swap(fields):
    return {"a": fields["b"][0] + 1, "b": np.stack([fields["a"]] * 2)}

def shrink(x):
    return x[1:]

def noisy(x):
    x += np.random.default_rng().normal(size=x.shape)

def crash(x):
    raise ArithmeticError("overflow")

class Plain:
    pass

class Ring(pda.Model):
    halo = 1

    def __init__(self, flaw=""):
        self.variables = [pda.Variable("u", pda.RectilinearGrid(np.arange(8)))]
        self.flaw, self.memory = flaw, 0

    def initial(self, part):
        return 1.0 + part.columns()[None]

    def advance(self, states, part, span):
        if self.flaw == "rounds":
            states[...] = states.astype(np.float32)
        if self.flaw == "leaks":
            states += 0.5 * (self.memory if span.members[0] == 0 else 0)
            self.memory = span.members[0]
        first = 0 if self.flaw == "restarts" else span.step
        for step in range(first, first + span.steps):
            states[...] = 0.9 * states + np.sin(step)
"""


@pytest.fixture
def home(tmp_path):
    (tmp_path / "own_models.py").write_text(MODELS)
    return tmp_path


def opened(home, comm=None, sections=None, **model):
    return closing(open_model(Config({"model": model} | (sections or {}), folder=home), comm or Comm()))


def test_a_function_gets_its_keys_and_the_step(home):
    np.save(home / "first.npy", np.ones((2, 3, 4), np.float32))
    with opened(home, name="own_models:drift", initial="first.npy", speed=2) as model:
        state = model.initial()
        model.advance([state], [0], ForecastSpan(1, 3, 2))
    assert state.dtype == np.float32 and state.tolist() == [1 + 2 * (3 + 4)] * 24


def test_a_function_of_several_variables_in_files_keeps_land_at_zero(home):
    with netCDF4.Dataset(home / "state.nc", "w") as file:
        for name, size in {"depth": 2, "y": 2, "x": 2}.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = np.arange(size)
        file.createVariable("a", "f8", ("y", "x"))[:] = [[1, 2], [3, np.nan]]
        file.createVariable("b", "f8", ("depth", "y", "x"))[:] = 7
    ensemble = {"ensemble": {"files": "state.nc", "variables": ["a", "b"]}}
    with opened(home, sections=ensemble, name="own_models:swap") as model:
        state = model.initial()
        model.advance([state], [0], ForecastSpan(1, 0, 1))
    assert state.tolist() == [8, 8, 8, 0] + [1, 2, 3, 0] * 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"name": "own_models:drift"}, "needs either initial or"),
        ({"name": "own_models:drift", "initial": [1], "sped": 2}, "did you mean speed"),
        ({"name": "own_models:drift", "initial": [[1], [2, 3]]}, "initial must be a list of numbers"),
        ({"name": "own_models:drift", "initial": "absent.npy"}, "absent.npy"),
        ({"name": "own_models:shrink", "initial": [1, 2]}, r"as \(2,\), but returned \(1,\)"),
        ({"name": "own_models:Plain"}, "neither a subclass"),
        ({"name": "own_models:absent"}, "cannot be loaded"),
        ({"name": "lorenz69"}, "did you mean lorenz"),
        ({"in_memory": True}, "no model was launched"),
        ({"comand": ["x"]}, "needs one of name.*but has comand"),
    ],
)
def test_a_model_that_cannot_work_is_refused(home, keys, words):
    with pytest.raises(pda.InputError, match=words), opened(home, **keys) as model:
        model.advance([model.initial()], [0], ForecastSpan(1, 0, 1))


@pytest.mark.parametrize(
    ("keys", "verdicts"),
    [
        ({"name": "lorenz96"}, [True] * 5),
        ({"name": "own_models:Ring"}, [True] * 5),
        ({"name": "own_models:Ring", "flaw": "rounds"}, [False, True, False, True, True]),
        ({"name": "own_models:Ring", "flaw": "restarts"}, [True, True, False, True, True]),
        ({"name": "own_models:Ring", "flaw": "leaks"}, [True, True, True, False, True]),
        ({"name": "own_models:noisy", "initial": [1]}, [True, False, False, False, True]),
        ({"name": "own_models:crash", "initial": [1]}, [True, False, None, None, None]),
    ],
)
def test_the_conformance_suite_finds_each_flaw(home, keys, verdicts):
    with opened(home, **keys) as model:
        assert [finding.passed for finding in conformance(model, 2)] == verdicts


@pytest.mark.parametrize(
    ("steps", "verdicts"),
    [("{steps}", [True] * 5), ("2", [True, True, None, True, True])],
)
def test_the_suite_tries_a_program_and_leaves_nothing_behind(tmp_path, steps, verdicts):
    configuration = experiment(tmp_path)
    configuration["model"]["command"][-1] = steps
    before = set(tmp_path.iterdir())
    with opened(tmp_path, sections=configuration) as model:
        assert [finding.passed for finding in conformance(model, 2)] == verdicts
    assert set(tmp_path.iterdir()) == before


@pytest.mark.mpi
def test_a_split_model_starts_from_files_and_writes_them(comm, shared_path):
    with comm.together():
        if comm.rank == 0:
            (shared_path / "own_models.py").write_text(MODELS)
            path = save(shared_path, experiment(shared_path) | {"model": {"name": "own_models:Ring"}})
            pda.run(path, ["output.dir=serial"])
    subdomains = 2 if comm.size % 2 == 0 else 1
    pda.run(shared_path / "run.toml", [f"parallel.subdomains={subdomains}"], comm=comm)
    found, expected = (read(shared_path / out / "analysis/member_3.nc", "u") for out in ("out", "serial"))
    np.testing.assert_allclose(found, expected, atol=1e-12)
    with opened(shared_path, comm, name="own_models:Ring", flaw="restarts") as model:
        assert [finding.passed for finding in conformance(model, 2)] == [True, True, False, True, True]


@also_parallel
def test_a_function_with_a_parameter_and_a_staggered_field_works_as_a_program_does(team):
    rng = np.random.default_rng(0)
    t, u, rate = rng.normal(size=(5, 4)), rng.normal(size=(5, 3)), rng.normal(size=5)
    axes = {"x": ("x", np.arange(4.0)), "xu": ("xu", np.arange(3.0) + 0.5, {"axis": "X"})}
    for n in range(5):
        team.write(f"ens/m{n}.nc", t=("x", t[n]), u=("xu", u[n]), rate=("", rate[n]), **axes)
    source = "def step(s):\n    s['t'] += s['rate']\n    s['u'] = s['u'] + s['t'][1:] - s['t'][:-1]\n"
    team.once(lambda: (team.folder / "staggered.py").write_text(source))
    team.observe("cycle,x,value", [1, 2, 1.5])
    sections = {"model": {"name": "staggered:step"}, "cycle": {"count": 1, "steps": 2}}
    run(team.config({"variables": ["t", "u", "rate"]}, **sections), team.comm)
    forecast = np.column_stack([t + 2 * rate[:, None], u + 2 * np.diff(t), rate])
    mean = kalman(forecast.mean(0), np.cov(forecast.T), np.eye(8)[[2]], [1.5], 1.0)[0]
    found = np.column_stack([team.read("out/analysis/*.nc", name) for name in ("t", "u", "rate")])
    np.testing.assert_allclose(found.mean(0), mean, atol=1e-12)


@also_parallel
def test_a_function_on_files_that_blows_up_is_traced_to_its_step(team):
    team.members(np.ones((3, 4)) * [[1], [2], [3]], "x", x=("x", np.arange(4.0)))
    source = (
        "def step(x, step):\n    x[2] *= float('nan') if step == 1 and x[0] == 3 else 1\n    x[1] = x[2]\n"
    )
    team.once(lambda: (team.folder / "unstable.py").write_text(source))
    team.observe("cycle,x,value", [1, 2, 1.5])
    with pytest.raises(pda.RunError, match=r"member 3 blew up in cycle 1: t\[1\] .* after step 2 of 4"):
        run(team.config(model={"name": "unstable:step"}, cycle={"count": 1, "steps": 4}), team.comm)
