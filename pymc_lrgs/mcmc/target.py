"""The likelihood that the sampler's moves evaluate, as a product of factors.

    L = (product over points i of p(measurements_i | label_i)) x f_1 x f_2 x ...

The first term has the true values integrated out. Given the true values it is conjugate to the
prior of every block of parameters. Each part of the model may multiply in further factors f, and
names the blocks that each depends on. A block keeps its conjugate draw unless a factor depends on
it. The priors are not here: each move adds that of the parameters which it changes.

In this file a *block* is a set of parameters, as in blocked Gibbs sampling. A factor 1 / Z that
normalises the whole table's likelihood is kept apart, as a ``Normaliser``. A ``LogLikelihood``
takes a range of labels, (first, last), so that a move of one component need only evaluate that
component's points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from typing import Protocol

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.density.labels import marginal_log_likelihood, mixture_log_likelihood
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood, log_likelihood
from pymc_lrgs.mcmc.moves.delayed import DelayedAcceptance
from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.mcmc.records.state import State


class Depends(Flag):
    """The blocks of parameters on which a factor may depend."""

    NOTHING = 0
    COEFFICIENTS = auto()  # of a straight line
    SCATTER = auto()  # the covariance Sigma
    SCATTER_MIXTURE = auto()  # the weights, offsets and covariances of the scatter components
    POPULATION = auto()
    EFFECTS = auto()  # random effects that are written into the points' fields
    ERRORS = auto()  # parameters that change the measurement errors
    CURVE = auto()  # a relation that is not a straight line, with its scatter
    EXACT_COVARIATES = auto()  # a population that is fitted separately from the relation


@dataclass(frozen=True)
class Factor:
    """A factor that is evaluated by the moves of the blocks that it depends on."""

    name: str
    depends_on: Depends
    # Gives log f at the present state. It is None if the points' own density includes f.
    log_density: Action | None = None


@dataclass(frozen=True)
class Normaliser:
    """A function Z of the parameters that divides the likelihood, in every move given labels."""

    name: str
    depends_on: Depends
    # Gives log Z, when only the parameters of the labels in range(first, last) have changed.
    # A move may hold a function of the parameters fixed, in place of the components' weights w.
    # The weights then change in the move, so their conditional density belongs in its target.
    # In that case this gives log Z - log p(log odds of w | labels), with Z left out of that p.
    in_moves: LogLikelihood
    log_constant: Action  # gives log Z afresh, with no term for w
    # If random effects change Z: the points whose log likelihoods add up to -log Z.
    point_sets: Sequence[PointSet] = ()
    # If ``in_moves`` gives only a rough Z: what corrects the moves that have used it.
    test: DelayedAcceptance | None = None


@kernel
def _divided(likelihood: LogLikelihood, normaliser: LogLikelihood, first: int, last: int) -> float:
    return likelihood(first, last) - normaliser(first, last)


@kernel
def _negated(action: Action) -> float:
    return -action()


class PointsDensity(Protocol):
    """A kernel of the points' log density, or anything else that binds one to the record."""

    def bind(self, record: State, /) -> LogLikelihood: ...


class Target:
    """The parts add their factors while a chain is assembled. The moves then ask for them."""

    def __init__(self, record: Callable[[], State]) -> None:
        """``record`` gives the points and parameters, which are laid out when first needed."""
        self._record = record
        self.factors: list[Factor] = []
        self.normalisers: list[Normaliser] = []
        # The kernel of the points' density in the line's elliptical moves. Those end the stage of a
        # sweep that is given the labels, so a part may put one here that sums over some of them.
        self.points_in_line_moves: PointsDensity = log_likelihood

    def multiply(self, factor: Factor) -> None:
        self.factors.append(factor)

    def divide(self, normaliser: Normaliser) -> None:
        self.normalisers.append(normaliser)

    def depends_on(self, blocks: Depends) -> bool:
        """Say whether a factor or normaliser depends on any of these blocks."""
        terms: list[Factor | Normaliser] = [*self.factors, *self.normalisers]
        return any(term.depends_on & blocks for term in terms)

    @property
    def is_sum_over_labels(self) -> bool:
        """Whether a move may leave out the points whose label's parameters it does not change."""
        return not self.normalisers

    def factors_of(self, blocks: Depends) -> list[Action]:
        """List the log factors that a move of these blocks must add to `given_labels`."""
        relevant = [factor for factor in self.factors if factor.depends_on & blocks]
        return [factor.log_density for factor in relevant if factor.log_density is not None]

    @cached_property
    def of_points(self) -> LogLikelihood:
        """The log density of the points whose labels are in range(first, last)."""
        return log_likelihood.bind(self._record())

    @cached_property
    def given_labels(self) -> LogLikelihood:
        """`of_points` minus log Z for each normaliser. Z is always that of the whole table."""
        return self._normalised(self.of_points)

    @cached_property
    def in_line_moves(self) -> LogLikelihood:
        """As `given_labels`, but with the density ``points_in_line_moves``."""
        return self._normalised(self.points_in_line_moves.bind(self._record()))

    def roughly_summed_over_labels(self) -> Action:
        """Give the points' log density with their labels summed over, less each log Z or log Z~."""
        terms = [mixture_log_likelihood.bind(self._record())]
        for normaliser in self.normalisers:
            log_z = normaliser.test.log_rough if normaliser.test else normaliser.log_constant
            terms.append(_negated.bind(log_z))
        return in_turn(terms)

    def _normalised(self, likelihood: LogLikelihood) -> LogLikelihood:
        for normaliser in self.normalisers:
            likelihood = _divided.bind(likelihood, normaliser.in_moves)
        return likelihood

    def log_likelihood(self) -> float:
        """Return `of_points` for all points, minus each log Z. The factors f are left out."""
        record = self._record()
        n_labels = record.components.count * record.line.n_scatter_components
        log_constant = sum(normaliser.log_constant() for normaliser in self.normalisers)
        return self.of_points(0, n_labels) - log_constant

    def log_gain_from_labels(self, keep_components: bool) -> float:
        """Return the points' log density in the line's moves, less that with the labels summed out.

        With ``keep_components``, as for a Dirichlet process, each point stays in its component of
        the population, and only the scatter components are summed out.
        """
        record = self._record()
        n_labels = record.components.count * record.line.n_scatter_components
        summed = marginal_log_likelihood.bind(record, int(keep_components))
        return self.points_in_line_moves.bind(record)(0, n_labels) - summed()
