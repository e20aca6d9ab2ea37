"""Sample the hyperparameters of normal priors on coefficients, such as a common mean and spread.

Let h be those hyperparameters, and let the coefficients have the priors b_k ~ N(m_k(h), s_k(h)^2).
NUTS diverges on h, since its scale changes with every Gibbs draw of b. Here each entry of h is
slice-sampled in two parameterisations in turn, which is interweaving (Yu and Meng 2011).

The centred one holds b fixed, which suits a wide spread. With z_k = (b_k - m_k(h)) / s_k(h),

    log p(h | b) = log p(h) - sum_k [z_k^2 / 2 + log s_k(h)] + constant.

The non-centred one holds z fixed, which suits a narrow spread. The prior of z is free of h, so

    log p(h | z, data) = log p(h) + log p(data | b = m(h) + s(h) z) + log p(a) + constant,

where a is the coefficients that have no such hyperprior. The likelihood is given the labels,
with the true values integrated out. If the chain measures its intercept at the data's centre
(``problem.centred``), a change of slope also changes the intercept by -(that change) . x_center.
That is why p(a) is not a constant.

Here a *point* is PyMC's: a dict of every free variable's unconstrained value. So h is
unconstrained too, and p(h) includes the Jacobian of PyMC's transform.

Each `DrawQueue` holds one chain, whose regression's current variables are ``queue.values[0]``. A
regression's *inputs* are the quantities that it reads and does not sample. Among them are m and s,
as ``<name>_prior_mean`` and ``<name>_prior_sd``. The sum of the parts' ``log_constant_prior`` is
log p(a). ``log_likelihood_of_line`` also writes the coefficients into the chain.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_lrgs.mcmc.moves.slices import MAX_SHRINKS
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.draw_queue import DrawQueue

_FIRST_WIDTH = 1.0  # of a slice's bracket, in PyMC's unconstrained space; a convention
# While tuning, width <- 0.9 width + 0.7 |jump|. It is a running mean over about ten moves, and
# settles at seven mean jumps. The bracket never steps out, so it should be wide.
_WIDTH_MEMORY = 0.9
_JUMP_WEIGHT = 0.7

# Takes a PyMC point. Gives log p(h), and the inputs of each regression, which include m and s.
Evaluate = Callable[[Values], tuple[float, list[Values]]]


def _slice_sample(
    rng: np.random.Generator, logp: Callable[[float], float], start: float, width: float
) -> float:
    """Make one slice move, by shrinkage with no stepping out (Neal 2003, section 4).

    The last call of ``logp`` is at the value returned, so its side effects are those of that value.
    """
    low = start - width * rng.random()
    high = low + width
    level = logp(start) - rng.exponential()  # log p(start) + log Uniform(0, 1)
    for _ in range(MAX_SHRINKS):
        proposal = rng.uniform(low, high)
        if logp(proposal) > level:
            return proposal
        if proposal < start:
            low = proposal
        else:
            high = proposal
    logp(start)
    return start


class _Coefficients:
    """One regression's coefficients b, in fit units, as the hyperparameters move."""

    def __init__(self, queue: DrawQueue) -> None:
        assert queue.sampler is not None
        self.chain = queue.sampler.chain
        self.values = dict(queue.values[0])
        # For each variable that has a hyperprior, which of its entries do.
        self.has_hyperprior = {
            name: prior.hierarchical.reshape(prior.start.shape)
            for name, prior in queue.coupled.parameter_maps[0].priors.items()
            if f"{name}_prior_sd" in prior.parents
        }
        self._z_scores: Values = {}

    def _prior_mean_and_sd(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self.values[f"{name}_prior_mean"], self.values[f"{name}_prior_sd"]

    def centred_logp(self) -> float:
        """Give -sum_k [z_k^2 / 2 + log s_k], and keep z for `noncentred_logp`."""
        logp = 0.0
        for name, mask in self.has_hyperprior.items():
            mean, sd = self._prior_mean_and_sd(name)
            z_scores = (self.values[name] - mean) / sd
            self._z_scores[name] = z_scores
            logp -= (z_scores**2 / 2 + np.log(sd))[mask].sum()
        return logp

    def noncentred_logp(self) -> float:
        """Set b = m + s z, and give log p(data | b) + log p(a)."""
        values = self.values
        problem = self.chain.problem
        # The slope goes first, so that an intercept with a hyperprior ends at its own m + s z.
        for name, mask in reversed(self.has_hyperprior.items()):
            mean, sd = self._prior_mean_and_sd(name)
            if not (sd > 0).all():
                return -np.inf
            moved = np.where(mask, mean + sd * self._z_scores[name], values[name])
            if name == "slope" and problem.centred and "intercept" in values:
                # The line turns about the data's centre. That is a shear, whose Jacobian is 1.
                shift = (moved - values[name]) @ problem.scaling.x_center
                values["intercept"] = values["intercept"] - shift
            values[name] = moved
        log_likelihood = self.chain.log_likelihood_of_line(values)
        return log_likelihood + sum(updates.log_constant_prior() for updates in self.chain.updates)


class _Slice(NamedTuple):
    """One slice move: an entry of h, and a parameterisation."""

    name: str  # in a PyMC point
    entry: int  # in the flattened variable
    centred: bool


class HyperparameterMove:
    """Slice moves of every entry of the hyperparameters, each with a width that tuning adapts."""

    def __init__(self, sizes: dict[str, int]) -> None:
        """``sizes`` has the number of entries of each hyperparameter, by its name in a point."""
        # The centred moves come first, since the last of them sets the z that the others hold.
        self._widths = {
            _Slice(name, entry, centred): _FIRST_WIDTH
            for centred in (True, False)
            for name, size in sizes.items()
            for entry in range(size)
        }

    def move(
        self,
        point: Values,
        queues: list[DrawQueue],
        evaluate: Evaluate,
        rng: np.random.Generator,
        tune: bool,
    ) -> None:
        """Change the point in place, and leave each chain at its new coefficients and priors."""
        regressions = [_Coefficients(queue) for queue in queues]
        for regression in regressions:
            regression.chain.draw_auxiliaries()  # the labels, and the other latent variables

        def log_conditional(move: _Slice, value: float) -> float:
            point[move.name].flat[move.entry] = value
            logp, inputs_by_regression = evaluate(point)
            for regression, inputs in zip(regressions, inputs_by_regression, strict=True):
                if regression.has_hyperprior and logp > -np.inf:
                    regression.values.update(inputs)
                    if move.centred:
                        logp += regression.centred_logp()
                    else:
                        logp += regression.noncentred_logp()
            return logp

        for move, width in self._widths.items():
            point[move.name] = np.array(point[move.name])  # a copy, as the caller keeps the old one
            start = float(point[move.name].flat[move.entry])
            with np.errstate(all="ignore"):
                end = _slice_sample(rng, partial(log_conditional, move), start, width)
            if tune:
                self._widths[move] = _WIDTH_MEMORY * width + _JUMP_WEIGHT * abs(end - start)

        for regression in regressions:
            for updates in regression.chain.updates:
                updates.load_hyperparameters(regression.values)
