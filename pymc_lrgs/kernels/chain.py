"""One Markov chain, driven from Python."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from .allocate import allocate, write_row
from .lanes import WIDTH
from .problem import PER_POINT, Problem
from .state import (
    NOT_FINITE,
    POPULATION_COLLAPSED,
    PROCESS,
    SCATTER_COLLAPSED,
    TOO_FEW_CLUSTERS,
)
from .sweep import compiled_advance
from .tuning import (
    population_time,
    reference_root,
    sweeps_for_population,
    sweeps_for_regression,
    work_per_sweep,
)

_FIRST_WINDOW = 25
_LEAST_TUNING = 200
_USUAL_DRAWS = 1000
_SETTLING_DRAWS, _SCORED_DRAWS = 25, 75
_FAILURES = {
    SCATTER_COLLAPSED: "The scatter's covariance collapsed to a singular matrix. Its prior is "
    "improper, and with measurement errors so is the posterior. Use the default Priors(), or "
    "scatter=InverseWishart(scale, dof) with a positive scale.",
    POPULATION_COLLAPSED: "A component of the population collapsed to zero width, which the "
    "improper priors allow when exact covariates repeat or the errors explain all their spread. "
    "Use the default Priors().",
    TOO_FEW_CLUSTERS: "The Dirichlet process collapsed to too few clusters for the improper prior "
    "on its base distribution. Use the default Priors().",
    NOT_FINITE: "The chain reached a value that is not finite. Check initvals and any fixed "
    "values; if the priors are improper, use the default Priors().",
}


class Basin(NamedTuple):
    centre: np.ndarray  # of the line's coordinates
    root: np.ndarray  # of their covariance
    log_mass: float  # up to a constant


class Chain:
    """Takes parameters by name in the user's units, and gives rows of unconstrained values."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        collapse: bool = True,
        outlier_probability: bool = False,
    ) -> None:
        self.problem = problem
        self.rng = np.random.Generator(np.random.SFC64(rng.integers(2**63, size=4)))
        self.state = s = allocate(problem, self.rng.bit_generator, collapse)
        if outlier_probability and problem.outliers:
            s.outlier_column = s.row_length
            s.row_length += s.n
        s.draws = np.zeros((1, s.row_length))
        s.all_covs[:2] = np.eye(s.p)  # pm.do may have removed them from the model
        self.tuning = True
        self._advance = compiled_advance()
        self._history: list[np.ndarray] = []
        self._tuned, self._window_end = 0, _FIRST_WINDOW
        self._drawn, self._sweeps_changed, self._least_sweeps, self._population_time = 0, 0, 1, 1.0
        columns = problem.columns
        regression = [name for name in ("intercept", "slope", "scatter_cov") if name in columns]
        self._n_regression = sum(problem.free[name] for name in regression)
        self._n_watched = sum(size for name, size in problem.free.items() if name not in PER_POINT)
        self.statistics_column = s.monitor_column + s.n_coordinates
        self._expected_root, size = np.eye(s.n_coordinates), s.n_free_coefficients
        if size:
            self._expected_root[:size, :size] = problem.line_root

    @property
    def _batch_size(self) -> int:
        """Draws that take a few hundredths of a second, so that Ctrl-C is soon seen."""
        return max(1, int(5e7 / (work_per_sweep(self.state) * self.state.sweeps)))

    def load(self, values: Mapping[str, np.ndarray]) -> None:
        """Set every parameter that the model has."""
        s, units = self.state, self.problem.units
        if "measured" in values:
            for j in range(s.d):
                write_row(
                    s.points, j, (values["measured"][:, j] - units.center[j]) / units.scale[j]
                )
        if s.m:
            slope = values.get("slope", np.zeros((s.m, 0)))
            pivot = units.x_center - s.offset * units.x_scale
            level = values.get("intercept", 0.0) + slope @ pivot - units.y_center
            s.coefficients[:, 0] = level / units.y_scale
            s.coefficients[:, 1:] = slope / units.slope_scale
            s.scatter[:] = values["scatter_cov"] / np.outer(units.y_scale, units.y_scale)
        means = {"population_mean": s.means, "hyper_mean": s.centre, "base_mean": s.centre}
        covs = {"population_cov": s.covs, "hyper_cov": s.spread, "base_cov": s.spread}
        covs["hyper_scale"] = s.scale
        for name, value in values.items():
            if name in means:
                means[name][:] = (value - units.x_center) / units.x_scale
            elif name in covs:
                covs[name][:] = value / np.outer(units.x_scale, units.x_scale)
            elif name == "outlier_floor":
                s.outlier_floor[:] = (value / units.y_scale) ** 2
            elif name == "population_weight":
                s.weights[:] = value
            elif name in ("concentration", "outlier_fraction", "outlier_scale"):
                setattr(s, name, value)
        if "limit_depth" in values:
            point, j = np.divmod(s.further_limits, s.d)
            block, lane = np.divmod(point, WIDTH)
            depth = self.problem.sample.limits[point, j] * values["limit_depth"]
            s.points[block, j, lane] = s.points[block, s.limit_row + j, lane] - depth
        if s.population == PROCESS:
            self._load_clusters(
                values["cluster"], (values["x_true"] - units.x_center) / units.x_scale
            )

    def _load_clusters(self, cluster: np.ndarray, locations: np.ndarray) -> None:
        s = self.state
        _, first, labels = np.unique(cluster, return_index=True, return_inverse=True)
        s.n_components = len(first)
        s.means[: len(first)] = locations[first]
        s.group_of.reshape(-1)[: s.n] = labels * s.n_widths

    def disperse(self, names: Collection[str]) -> None:
        """Move these blocks away from the model's one starting point."""
        s, rng = self.state, self.rng
        noise = 0.3 * np.sqrt(np.diag(s.scatter))
        if "intercept" in names:
            s.coefficients[:, 0] += noise * rng.normal(size=s.m)
        if "slope" in names and ("intercept" in names or "intercept" not in self.problem.free):
            reach = noise[:, None] / np.hypot(1.0, s.offset)
            s.coefficients[:, 1:] += reach * rng.normal(size=(s.m, s.p))
        if "population_mean" in names:
            widths = np.sqrt(np.diagonal(s.covs, axis1=1, axis2=2))
            s.means[:] += 0.3 * widths * rng.normal(size=s.means.shape)
        for name, cov in (("scatter_cov", s.scatter), ("population_cov", s.covs)):
            if name in names:
                cov *= np.exp(rng.uniform(-1, 1))

    def step(self, count: int = 1) -> np.ndarray:
        """Make draws, with no tuning. The next call overwrites the rows returned."""
        s = self.state
        if count > len(s.draws):
            s.draws = np.zeros((count, s.row_length))
        if failure := self._advance(s.address, count):
            raise RuntimeError(_FAILURES[failure])
        return s.draws[:count]

    def true_values(self) -> tuple[np.ndarray, np.ndarray]:
        """True values (n, d) in the user's units, and groups (n,). No parameter may be free."""
        s, units = self.state, self.problem.units
        if not s.keep_truth:
            s.truth, s.keep_truth = np.zeros((s.n, s.d)), True
        self.step()
        return units.center + units.scale * s.truth, s.group_of.reshape(-1)[: s.n]

    def tune(self, count: int = 1) -> np.ndarray:
        """Make up to ``count`` draws and learn from them, at the ends of doubling windows."""
        s = self.state
        if not self._history:
            self._place_first_reference()
        rows = self.step(min(count, self._window_end - self._tuned, self._batch_size))
        coordinates = rows[:, s.monitor_column : self.statistics_column]
        self._history.append(np.hstack([rows[:, : self._n_watched], coordinates]))
        self._tuned += len(rows)
        if self._tuned == self._window_end:
            self._learn()
            self._window_end *= 2
        return rows

    def _place_first_reference(self) -> None:
        s = self.state
        collapse, s.collapse = s.collapse, False
        s.reference_centre[:] = self.step()[0, s.monitor_column : self.statistics_column]
        s.reference_root[:] = self._expected_root * 2 / np.sqrt(s.n)
        s.collapse = collapse

    def _learn(self) -> None:
        s, watched = self.state, self._n_watched
        history = np.concatenate(self._history)
        self._history = [history]
        recent = history[len(history) // 3 :, watched:]
        if s.collapse and (root := reference_root(recent, self._expected_root)) is not None:
            s.reference_centre[:], s.reference_root[:] = recent.mean(axis=0), root
        window = history[max(self._sweeps_changed, len(history) // 5) :, :watched]
        if len(window) < 3 * _FIRST_WINDOW:
            return
        regression, population = np.split(window, [self._n_regression], axis=1)
        self._population_time = population_time(s, population)
        self._least_sweeps = sweeps_for_regression(s, regression)
        if self._least_sweeps != s.sweeps:
            s.sweeps, self._sweeps_changed = self._least_sweeps, len(history)

    def survey(self) -> Basin:
        """Tune briefly, and describe the mode that the chain is in.

        Its log mass is the mean log density, plus the entropy of a normal like the draws.
        """
        s, columns = self.state, self.problem.columns
        for _ in range(_SETTLING_DRAWS):
            if self._tuned < _SETTLING_DRAWS:
                self.tune(_SETTLING_DRAWS - self._tuned)
        s.keep_log_posterior = True
        rows, heights = [], []
        for _ in range(_SCORED_DRAWS):
            rows.append(self.tune()[0].copy())
            heights.append(s.log_posterior)
        s.keep_log_posterior = False
        size, draws = s.n_coordinates - 2 * s.n_moving_covariates, np.array(rows)
        line = draws[:, s.monitor_column : s.monitor_column + size]
        root = reference_root(line, self._expected_root[:size, :size])
        root = np.eye(size) if root is None else root
        widths = [*abs(np.diag(root))]
        widths += [draws[:, at].std() for name, at in columns.items() if name.startswith("outlier")]
        return Basin(line.mean(axis=0), root, float(np.mean(heights) + np.log(widths).sum()))

    def stop_tuning(self) -> None:
        """Freeze the moves. If tuning was too short to fit them, make the missing draws first."""
        for _ in range(_LEAST_TUNING):
            if self._tuned >= _LEAST_TUNING:
                break
            self.tune(_LEAST_TUNING - self._tuned)
        self._learn()
        self.tuning, self._history = False, []

    def draw(self, count: int, planned: int) -> np.ndarray:
        """After tuning, make up to ``count`` draws. ``planned`` is all there will be, or zero."""
        s, length = self.state, max(planned, self._drawn, _USUAL_DRAWS)
        s.sweeps = max(self._least_sweeps, sweeps_for_population(s, self._population_time, length))
        rows = self.step(min(count, self._batch_size))
        self._drawn += len(rows)
        return rows
