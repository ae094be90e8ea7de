"""A linear model on a line, with members in files and two sources, and its exact filter and smoother."""

import numpy as np
from scipy.linalg import block_diag
from support import kalman

from pda.config.reading import Config
from pda.jobs.run import run

SIZE = 8
MODEL = 0.8 * np.eye(SIZE) + 0.3 * np.roll(np.eye(SIZE), 1, axis=0)
PLACES = {"a": [0, 2, 5], "b": [1, 2, 6, 7]}
ERRORS = {"a": 0.5, "b": 0.8}
PICK = np.eye(SIZE)[PLACES["a"] + PLACES["b"]]
OF_B = np.array([0.0] * 3 + [1.0] * 4)
NOISE = np.where(OF_B, ERRORS["b"], ERRORS["a"])


def step(t):
    return MODEL @ t


class World:
    def __init__(self, team, members=5, cycles=4):
        random = np.random.default_rng(19)
        self.team, self.cycles = team, cycles
        self.first = random.normal(size=(members, SIZE))
        self.values = random.normal(size=(cycles, len(PICK))) + OF_B
        team.members(self.first, "x", x=("x", np.arange(float(SIZE))))
        for name, values in zip("ab", np.hsplit(self.values, [3]), strict=True):
            rows = [
                (k + 1, x, value)
                for k, some in enumerate(values)
                for x, value in zip(PLACES[name], some, strict=True)
            ]
            team.observe("cycle,x,value", *rows, name=f"{name}.csv")

    def config(self, out="out", b=None, **sections):
        table = {
            "model": {"name": "linear_world:step"},
            "ensemble": {"files": "ens/*.nc", "variables": ["t"]},
            "cycle": {"count": self.cycles},
            "filter": {"method": "etkf"},
            "output": {"dir": out},
        }
        table = {name: keys | sections.get(name, {}) for name, keys in table.items()}
        sources = [{"file": f"{name}.csv", "variable": "t", "error": ERRORS[name]} for name in "ab"]
        sources[1] |= b or {}
        return Config(table | {"observations": sources}, folder=self.team.folder)

    def run(self, out="out", resume=False, **sections):
        run(self.config(out, **sections), self.team.comm, resume=resume)
        self.team.comm.barrier()
        return self.team.folder / out

    def exact(self, bias=0.0, rho=1.0, inflate_bias=False):
        """After each cycle: the mean and covariance of the bias of b and of all states so far, newest last.

        Forgetting is a model error of (1 / rho - 1) times the forecast's covariance.
        """
        mean = np.r_[0, self.first.mean(axis=0)]
        covariance, found = block_diag(bias**2, np.cov(self.first.T)), []
        for values in self.values:
            grow = np.vstack([np.eye(mean.size), np.pad(MODEL, [(0, 0), (mean.size - SIZE, 0)])])
            mean, covariance = grow @ mean, grow @ covariance @ grow.T
            now = [0] * inflate_bias + list(range(-SIZE, 0))
            covariance[np.ix_(now, now)] /= rho
            operator = np.pad(PICK, [(0, 0), (mean.size - SIZE, 0)])
            operator[:, 0] = OF_B
            mean, covariance = kalman(mean, covariance, operator, values, NOISE)
            found.append((mean, covariance))
        return found
