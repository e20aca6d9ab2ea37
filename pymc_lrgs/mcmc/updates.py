"""What the sampler asks of each part of a model. By default, every answer is "nothing".

An ``Action`` is a compiled call with its arguments already bound. The hooks that return actions are
called while the chain is assembled, and the chain then runs those actions many times. An action in
a sweep returns zero, or a code that stops the chain.

An *elliptical move* is elliptical slice sampling of a vector, its ``position``, which holds the
relation's coefficients and scatter and any coordinates that the parts add. Its ``Ellipse`` holds
that position and the reference distribution.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from enum import IntEnum, auto
from typing import TYPE_CHECKING, Protocol

import numpy as np

from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.ellipse import Ellipse, EllipticalMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec

if TYPE_CHECKING:
    from pymc_lrgs.mcmc.state import ChainState

# Takes the model, its variables in the units of the fit, and what the chain recorded. It gives the
# variables that follow from those. All arrays are (chain, draw, ...).
Derivation = Callable[[Spec, Values, Values], Values]


class Order(IntEnum):
    """Within each stage of a sweep, updates go in this order, by what they change."""

    MEASUREMENTS = auto()  # first, since all the others condition on the points
    NORMALISER = auto()
    RELATION = auto()
    EFFECTS = auto()
    POPULATION = auto()
    LABELS = auto()  # after every move that sums over the labels
    SCATTER = auto()


class Approximation(Protocol):
    """An approximation to part of the posterior, which guides a move and which tuning refits."""

    def retune(self) -> None:
        """Fit it about the present state. Only tuning may do so."""

    def bring_up_to_date(self) -> None:
        """Recompute what follows from the parameters, after they have been set from outside."""


class Optimisable(ABC):
    """Some parameters as an unconstrained vector, which an optimiser may take to a better start."""

    @abstractmethod
    def read(self) -> np.ndarray:
        """Give their present values."""

    @abstractmethod
    def write(self, vector: np.ndarray) -> float:
        """Set them, and return their terms of the log posterior."""


class RandomEffect(ABC):
    """Effects that many points share, which trade off against the line and so move with it.

    When the line moves, the effects shift to compensate. Each ``RandomEffect`` gets an elliptical
    move of its own, since two in one move would compensate for the same change twice.
    """

    def spreads(self) -> Coordinates:
        """Give the free parameters of their prior that are to join the move."""
        return Coordinates()

    def spreads_of_covariates(self) -> Coordinates:
        """Give further such parameters, which act only on the true covariates."""
        return Coordinates()

    @abstractmethod
    def move_with(
        self, ellipse: Ellipse, begin: Action, points_move: bool
    ) -> tuple[Action, LogLikelihood]:
        """Give the move's first step and its likelihood, such that these effects move along.

        ``begin`` sets the ellipse's position from the state. The likelihood includes the effects'
        prior and Jacobian. ``points_move`` says that the move itself changes the points' values.
        """

    @abstractmethod
    def standardised(self) -> np.ndarray:
        """Give the vector that the move holds fixed in their place, as of its first step."""

    def retune_move(self, design: Callable[[], np.ndarray]) -> None:
        """Refit how they move. ``design()`` is d(expected measurements) / d(position)."""
        return None


class Updates:
    """One part's share of a chain: its parameters, and the kernels that move them."""

    order: Order

    def __init__(self, state: ChainState) -> None:
        self.state = state
        # Its parameters in standard units, by name, as views of what its kernels use.
        self.values: Values = {}

    # The stages of a sweep, in order. Each gives its updates.

    def labels(self) -> list[Action]:
        """Return moves that sum over the labels. The labels are drawn after them."""
        return []

    def given_labels(self) -> list[Action]:
        """Return draws that condition on the labels, with the true values integrated out."""
        return []

    def given_true_values(self) -> list[Action]:
        """Return conjugate draws, which read the freshly drawn true values' moments."""
        return []

    def collapsed_moves(self) -> list[Action]:
        """Return slice moves on the target, with the true values integrated out again."""
        return []

    def given_components(self) -> list[Action]:
        """Return draws that use neither labels nor true values, such as of hyperparameters."""
        return []

    def partial_sweeps(self, budget: float) -> list[Action]:
        """Return further updates of this part alone, which cost about ``budget`` nanoseconds.

        They may end a draw that cannot afford enough whole sweeps. The labels are drawn just before
        them. Any memory of their own must be scratch space, since it is not saved.
        """
        return []

    def before_record(self) -> list[Action]:
        """Return steps that prepare what is recorded. They run once a draw, after its sweeps."""
        return []

    # The elliptical moves of the relation.

    def relation_moves(self) -> list[RelationMove]:
        """Return the relation's elliptical moves. Called once, when all parts are assembled."""
        return []

    def coordinates(self) -> Coordinates:
        """Return this part's parameters that join the position of every move of a line."""
        return Coordinates()

    def random_effects(self) -> list[RandomEffect]:
        """Return this part's random effects, each of which gets a move with the line."""
        return []

    def follow_line(self) -> list[Action]:
        """Return steps that recompute whatever this part derives from the line.

        A move that changes the line, but no random effect, runs them before each likelihood.
        """
        return []

    def after_line_move(self) -> list[Action]:
        """Return steps to run once after each elliptical move of the line has finished."""
        return []

    def follow_inputs(self) -> list[Action]:
        """Return steps that recompute what depends on ``values``, after traced ones are set."""
        return []

    # Setting the parameters from Python.

    def translate(self, given: Values) -> Values:
        """Turn the model's variables into the chain's, where those differ by more than units."""
        return given

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Recompute what depends on ``values``, after the chain has set them from outside.

        ``given`` has all that was passed in, by name, including any new measurements.
        """

    def all_loaded(self) -> None:
        """Recompute what depends on other parts' parameters, after every part's ``loaded``."""

    def load_hyperparameters(self, given: Mapping[str, np.ndarray]) -> None:
        """Set its priors from any hyperparameters of the user's that are ``given``."""

    def log_constant_prior(self) -> float:
        """Return the terms of the coefficients' log prior that have no user's hyperparameter."""
        return 0.0

    # The start of a chain.

    # The names of parameters in which the posterior may have several peaks.
    mode_parameters: tuple[str, ...] = ()

    def disperse(self, names: Collection[str]) -> None:
        """Shift this part's parameters among ``names`` at random, so that chains start apart.

        The chain next multiplies the scatter's and the population's covariances by random factors.
        """

    def finish_dispersing(self, names: Collection[str]) -> None:
        """Make any random shifts that must wait until the covariances have been scaled."""

    def whole_population(self) -> Optimisable | None:
        """Give the population's parameters, if they have no conjugate draw and are all free."""
        return None

    def log_prior_of_modes(self) -> list[Action]:
        """Give the terms of the log prior of ``mode_parameters``, in unconstrained space."""
        return []

    # Tuning.

    # The fewest sweeps in one draw. Raise it if the part mixes more slowly than tuning can detect.
    fewest_sweeps = 1
    relation_parameters: tuple[str, ...] = ()  # names that tuning monitors with the relation's
    long_parameters: tuple[str, ...] = ()  # names that tuning skips if they have many entries

    def unmonitored_entries(self) -> dict[str, np.ndarray]:
        """Give, by name, the flat indices of the entries whose mixing tuning is to ignore."""
        return {}

    def cost(self) -> float:
        """Estimate the nanoseconds that this part adds to a sweep, for tuning's time budget."""
        return 0.0

    def approximations(self) -> list[Approximation]:
        """Return the approximations that guide this part's moves, for tuning to refit."""
        return []

    # Results.

    derivations: tuple[Derivation, ...] = ()

    def recorded(self, by_point: bool) -> tuple[Values, list[Action]]:
        """Return the extra arrays to record in each draw, and the steps that fill them.

        The arrays are by name, and are views of the kernels' memory. Arrays with an entry for each
        point are wanted only if ``by_point``.
        """
        return {}, []


class RelationMove(Updates, EllipticalMove):
    """An elliptical move, whose position begins with the relation's coefficients and scatter."""

    order = Order.RELATION
    n_line: int  # the number of coordinates that the coefficients and scatter take
    starts_at_mode = False  # its start may be far from the answer, so it is first optimised

    @property
    def inputs(self) -> Values:
        """Views of any other numbers that traced variables may set, in the units of the fit."""
        return {}

    def with_labels_summed(self) -> Optimisable | None:
        """Give the position, with a rough target in which the labels are summed over, if any."""
        return None

    def standardised_effects(self) -> np.ndarray:
        """Give the vector that this move holds fixed, in place of any effects that follow it.

        It is as of the last time that the position was read.
        """
        return np.zeros(0)


class NoMove(RelationMove):
    """Stands in where a table has only exact covariates, and so no relation to move."""

    n_line = 0

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        self.ellipse = Ellipse(center=np.zeros(0), chol=np.eye(0), position=np.zeros(0))
