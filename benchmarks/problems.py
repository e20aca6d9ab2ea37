"""The simulated problems that are timed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import pymc_lrgs as lrgs

_REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
_COMPONENTS = {"toy": 3, "faint_scatter": 1, "noisy_x": 1, "correlated": 1, "clusters": 3}
NAMES = [*_COMPONENTS, "toy_10000", "toy_process"]


@dataclass(frozen=True)
class Problem:
    x: np.ndarray  # (n, p)
    y: np.ndarray  # (n, m)
    cov: np.ndarray  # (n, d, d)
    components: int  # 0 for the Dirichlet process

    def model(self):
        count = self.components
        population = lrgs.GaussianMixture(count) if count else lrgs.DirichletProcess()
        return lrgs.model(self.x, self.y, cov=self.cov, population=population)


def toy(n: int, components: int = 3) -> Problem:
    table = lrgs.datasets.simulate_toy(n, random_seed=1)
    cov = np.broadcast_to(np.eye(2), (n, 2, 2))
    return Problem(table[["x"]].to_numpy(), table[["y"]].to_numpy(), cov, components)


def load(name: str) -> Problem:
    if name == "toy_10000":
        return toy(10_000)
    arrays = np.load(_REFERENCE / f"{name.removesuffix('_process')}.npz")
    return Problem(**arrays, components=_COMPONENTS.get(name, 0))
