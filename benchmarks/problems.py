"""The simulated problems that are timed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import pymc_lrgs as lrgs

_REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
_COMPONENTS = {"toy": 3, "faint_scatter": 1, "noisy_x": 1, "correlated": 1, "clusters": 3}
ONE_PEAK = ["plain", "exact_x", "limits", "selection", "process"]
NAMES = [*ONE_PEAK, *_COMPONENTS, "toy_10000", "toy_process"]


@dataclass(frozen=True)
class Problem:
    x: np.ndarray  # (n, p)
    y: np.ndarray  # (n, m)
    cov: np.ndarray  # (n, d, d)
    components: int  # 0 for the Dirichlet process
    upper_limit: np.ndarray | None = None  # (n,), for one response
    threshold: float | None = None  # that it had to exceed

    def model(self):
        count = self.components
        return lrgs.model(
            self.x,
            self.y,
            cov=self.cov,
            upper_limit=self.upper_limit,
            selection=None if self.threshold is None else lrgs.Threshold(self.threshold),
            population=lrgs.GaussianMixture(count) if count else lrgs.DirichletProcess(),
        )


def toy(n: int, components: int = 3) -> Problem:
    table = lrgs.datasets.simulate_toy(n, random_seed=1)
    cov = np.broadcast_to(np.eye(2), (n, 2, 2))
    return Problem(table[["x"]].to_numpy(), table[["y"]].to_numpy(), cov, components)


def one_peak(name: str, n: int = 200) -> Problem:
    """An ordinary sample. Limits or selection take its faintest 30%."""
    rng, faintest = np.random.default_rng(1), -0.6
    true = rng.normal(size=2 * n)
    errors = rng.uniform(0.2, 0.4, (2 * n, 2)) * [name != "exact_x", 1]
    z = rng.normal(np.column_stack([true, rng.normal(true, 0.5)]), errors)
    rows = np.flatnonzero((z[:, 1] > faintest) | (name != "selection"))[:n]
    x, y, cov = z[rows, :1], z[rows, 1:], errors[rows, :, None] ** 2 * np.eye(2)
    if name == "limits":
        return Problem(x, y.clip(faintest), cov, 3, upper_limit=y[:, 0] < faintest)
    return Problem(
        x, y, cov, 3 * (name != "process"), threshold=faintest if name == "selection" else None
    )


def load(name: str) -> Problem:
    if name in ONE_PEAK:
        return one_peak(name)
    if name == "toy_10000":
        return toy(10_000)
    arrays = np.load(_REFERENCE / f"{name.removesuffix('_process')}.npz")
    return Problem(**arrays, components=_COMPONENTS.get(name, 0))
