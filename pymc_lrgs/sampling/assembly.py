"""Put the parts' updates together about one state, and set their parameters from Python.

The kernels work in standard units: standard value = (value in fit units - center) / scale.

Each part's ``kernels(state)`` gives its `Updates`, which have these members:

    values          views of the arrays in which the kernels keep the part's parameters, by name
    translate       turns the model's variables into the chain's, where more than the units differ.
                    For example, the intercept at x = 0 becomes the line's value at the centre
    approximations  the approximations that its moves use, which tuning refits
    derivations     functions that compute further variables from the sampled ones

``collapse`` asks for the moves in which the true values are integrated out.
"""

import weakref
from collections.abc import Collection, Mapping

import numpy as np

from pymc_lrgs.jit.pointers import write_row
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.sweep import LabelUpdates
from pymc_lrgs.parameters import Values

# Chains start apart so that R-hat can tell whether they have met. Both sizes are conventions:
# much smaller shifts would hide a failure to meet, and much larger ones would need longer tuning.
_MEAN_SHIFT = 0.3  # of a component's mean, in its own standard deviations
_LOG_COV_SHIFT = 1.0  # the most by which the logarithm of a covariance changes


class Assembly:
    """A chain's state, target and updates. No move is compiled until a `Chain` makes a sweep."""

    def __init__(self, problem: Problem, rng: np.random.Generator, collapse: bool = True) -> None:
        self.problem = problem
        self.rng = np.random.default_rng(rng.integers(2**63, size=4))  # a 252-bit seed
        state = ChainState(problem, self.rng, collapse)
        self.state = state
        weakref.finalize(self, state.release)
        for part in problem.spec.parts:
            state.updates += part.kernels(state)
        # In the order that they have within each stage of a sweep.
        self.updates = sorted(
            [*state.updates, LabelUpdates(state)], key=lambda updates: updates.order
        )
        self.approximations = [
            approximation for updates in self.updates for approximation in updates.approximations()
        ]
        # In the order of the parts, since each may use what those before it give.
        self.derivations = [derive for updates in state.updates for derive in updates.derivations]

        # Views of all parameters in standard units, and the centre and scale of those units.
        self.values: Values = {}
        for updates in self.updates:
            self.values |= updates.values
        parameters = problem.spec.parameters
        self._units = {
            name: parameters[name].center_and_scale(problem.scaling) for name in self.values
        }

    def load(self, values: Mapping[str, np.ndarray]) -> None:
        """Set every parameter that the model has, from ``values`` in fit units.

        If ``values`` has "measured", an (n, d) array, that replaces the points' measurements. Each
        part then updates what follows from its own parameters, and next what follows from other
        parts' too.
        """
        if "measured" in values:
            scaling = self.problem.scaling
            measured = (values["measured"] - scaling.center) / scaling.scale
            for j, column in enumerate(measured.T):
                write_row(self.state.points.blocks, j, column)
        self._write(values, self.values)
        for updates in self.updates:
            updates.loaded(values)
        for updates in self.updates:
            updates.all_loaded()

    def _write(self, values: Mapping[str, np.ndarray], names: Collection[str]) -> None:
        """Convert these variables to standard units, where the kernels read them."""
        translated = dict(values)
        for updates in self.updates:
            translated = updates.translate(translated)
        for name in names:
            if name in translated:
                center, scale = self._units[name]
                self.values[name][...] = (translated[name] - center) / scale

    def disperse(self, names: Collection[str]) -> None:
        """Move these parameters at random, away from the model's one starting point.

        1. Each part shifts its own parameters.
        2. A component's mean gains N(0, _MEAN_SHIFT^2) standard deviations on each covariate.
        3. The scatter's and the components' covariances are multiplied by
           exp(Uniform(-_LOG_COV_SHIFT, _LOG_COV_SHIFT)).
        4. What depends on those is recomputed, and the parts make any remaining shifts.
        """
        values = self.values
        for updates in self.updates:
            updates.disperse(names)
        if "population_mean" in names:
            widths = np.sqrt(np.diagonal(values["population_cov"], axis1=1, axis2=2))
            values["population_mean"] += _MEAN_SHIFT * widths * self.rng.normal(size=widths.shape)
        for name in ("scatter_cov", "population_cov"):
            if name in names:
                values[name] *= np.exp(self.rng.uniform(-_LOG_COV_SHIFT, _LOG_COV_SHIFT))
        for approximation in self.approximations:
            approximation.bring_up_to_date()
        for updates in self.updates:
            updates.finish_dispersing(names)

    def log_likelihood_of_line(self, values: Mapping[str, np.ndarray]) -> float:
        """Set the coefficients, and return the log likelihood given the labels, less each log Z.

        ``values`` is in fit units. ``follow_line`` gives the steps that recompute whatever depends
        on the coefficients. Z is a normaliser of the target. The labels must have been drawn.
        """
        self._write(values, ("intercept", "slope"))
        for step in self.state.follow_line():
            step()
        return self.state.target.log_likelihood()
