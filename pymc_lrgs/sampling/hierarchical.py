"""Sample the hyperparameters of normal priors on coefficients, such as a common mean and spread.

NUTS diverges on those, since their scale changes with every Gibbs draw. Here each is slice-sampled
in two parameterisations (Yu and Meng 2011). The centred one fixes the coefficients, which suits a
wide spread. The non-centred one fixes their z-scores, which suits a narrow spread.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_lrgs.mcmc.moves.slices import MAX_SHRINKS
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.stepper import Stepper


def _slice_sample(
    rng: np.random.Generator, logp: Callable[[float], float], start: float, width: float
) -> float:
    """Make one slice move (Neal 2003). The last call of ``logp`` is at the value returned."""
    low = start - width * rng.random()
    high, level = low + width, logp(start) - rng.exponential()
    for _ in range(MAX_SHRINKS):
        if logp(value := rng.uniform(low, high)) > level:
            return value
        low, high = (value, high) if value < start else (low, value)
    logp(start)
    return start


class _Coefficients:
    """One regression's coefficients, in the user's units, as the hyperparameters move."""

    def __init__(self, stepper: Stepper) -> None:
        assert stepper.sampler is not None
        self.chain, self.values = stepper.sampler.chain, dict(stepper.values[0])
        self.hierarchical = {  # for each variable, a mask of its entries that have such a prior
            name: dist.hierarchical.reshape(dist.start.shape)
            for name, dist in stepper.coupled.maps[0].priors.items()
            if f"{name}_prior_sd" in dist.parents
        }
        self.z_scores: Values = {}

    def _prior(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self.values[f"{name}_prior_mean"], self.values[f"{name}_prior_sd"]

    def centred_logp(self) -> float:
        """Give the coefficients' log prior, and note their z-scores for ``noncentred_logp``."""
        logp = 0.0
        for name, mask in self.hierarchical.items():
            mean, sd = self._prior(name)
            self.z_scores[name] = (self.values[name] - mean) / sd
            logp -= (self.z_scores[name] ** 2 / 2 + np.log(sd))[mask].sum()
        return logp

    def noncentred_logp(self) -> float:
        """Move the coefficients to keep their z-scores, and give their likelihood and priors."""
        values, problem = self.values, self.chain.problem
        for name, mask in reversed(self.hierarchical.items()):
            mean, sd = self._prior(name)
            if not (sd > 0).all():
                return -np.inf
            new = np.where(mask, mean + sd * self.z_scores[name], values[name])
            if name == "slope" and problem.centred and "intercept" in values:
                # The line turns about the data's centre, unless its intercept is hierarchical too.
                shift = (new - values[name]) @ problem.scaling.x_center
                values["intercept"] = values["intercept"] - shift
            values[name] = new
        log_likelihood = self.chain.log_likelihood_of_line(values)
        return log_likelihood + sum(u.log_constant_prior() for u in self.chain.updates)


class HyperparameterMove:
    """Slice moves of every entry of the hyperparameters, each with a width that tuning adapts."""

    def __init__(self, sizes: dict[str, int]) -> None:
        entries = [(name, i) for name, size in sizes.items() for i in range(size)]
        self.widths = {(*entry, centred): 1.0 for centred in (True, False) for entry in entries}

    def move(
        self,
        point: Values,
        steppers: list[Stepper],
        evaluate: Callable[[Values], tuple[float, list[Values]]],
        rng: np.random.Generator,
        tune: bool,
    ) -> None:
        """Change the point in place, and leave each chain at its new coefficients and priors."""
        regressions = [_Coefficients(stepper) for stepper in steppers]
        for each in regressions:
            each.chain.draw_auxiliaries()

        def logp(name: str, i: int, centred: bool, value: float) -> float:
            point[name].flat[i] = value
            total, varying = evaluate(point)
            for each, values in zip(regressions, varying, strict=True):
                if each.hierarchical and total > -np.inf:
                    each.values.update(values)
                    total += each.centred_logp() if centred else each.noncentred_logp()
            return total

        for (name, i, centred), width in self.widths.items():
            point[name] = np.array(point[name])  # a copy, since the caller keeps the old array
            start = float(point[name].flat[i])
            with np.errstate(all="ignore"):
                end = _slice_sample(rng, partial(logp, name, i, centred), start, width)
            if tune:
                self.widths[name, i, centred] = 0.9 * width + 0.7 * abs(end - start)
        for each in regressions:
            for updates in each.chain.updates:
                updates.load_hyperparameters(each.values)
