"""What the sampler asks of each part of a model. By default, every answer is "nothing"."""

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
    LABELS = auto()  # after all that moves with the labels summed over
    SCATTER = auto()


class Approximation(Protocol):
    """An approximation to part of the posterior, which guides a move and which tuning refits."""

    def retune(self) -> None:
        """Fit it about the present state. Only tuning may do so."""

    def bring_up_to_date(self) -> None:
        """Recompute what follows from the parameters, after they have been set from outside."""


class RandomEffect(ABC):
    """Effects that many points share, which trade off against the line and so move with it.

    Each gets an elliptical move of its own. Two that both made up for one change of the line
    would do so twice.
    """

    def spreads(self) -> Coordinates:
        """Give the free parameters of their prior that are to join the move."""
        return Coordinates()

    @abstractmethod
    def move_with(
        self, ellipse: Ellipse, begin: Action, points_move: bool
    ) -> tuple[Action, LogLikelihood]:
        """Give the move's first step and its likelihood, such that these effects move along.

        ``begin`` sets the ellipse's position from the state. The likelihood includes the effects'
        prior and Jacobian. ``points_move`` says that the move itself changes the points' values.
        """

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
        """Make the moves that sum over the labels, and then draw those."""
        return []

    def given_labels(self) -> list[Action]:
        """Draw with the true values still integrated out."""
        return []

    def given_true_values(self) -> list[Action]:
        """Make the conjugate draws, from the moments of the true values."""
        return []

    def collapsed_moves(self) -> list[Action]:
        """Make slice moves on the target, with the true values integrated out again."""
        return []

    def given_components(self) -> list[Action]:
        """Draw the hyperparameters, and whatever else must come last."""
        return []

    def before_record(self) -> list[Action]:
        """Prepare what is recorded, once for each draw, after its sweeps."""
        return []

    # The elliptical moves of the relation.

    def relation_moves(self) -> list[RelationMove]:
        """Make those moves. It is called once, when all parts have been assembled."""
        return []

    def coordinates(self) -> Coordinates:
        """Give its parameters that join every such move of a line."""
        return Coordinates()

    def random_effects(self) -> list[RandomEffect]:
        return []

    def follow_line(self) -> list[Action]:
        """Give what must precede the likelihood, when the line has moved and no effect has."""
        return []

    def after_line_move(self) -> list[Action]:
        """Give what must follow each such move."""
        return []

    def follow_inputs(self) -> list[Action]:
        """Give what must follow when traced variables have been written to ``values``."""
        return []

    # Setting the parameters from Python.

    def translate(self, given: Values) -> Values:
        """Turn the model's variables into the chain's, where those differ by more than units."""
        return given

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Bring up to date what follows from ``values``, or from the rest of what was ``given``."""

    def all_loaded(self) -> None:
        """Do the same for what follows from the other parts' parameters too."""

    def load_hyperparameters(self, given: Mapping[str, np.ndarray]) -> None:
        """Set its priors from any hyperparameters of the user's that are ``given``."""

    def log_constant_prior(self) -> float:
        """Give the part of the coefficients' log prior that has no such hyperparameter."""
        return 0.0

    # The start of a chain.

    covariances: tuple[str, ...] = ()  # those to scale at random, beside the core's own
    mode_parameters: tuple[str, ...] = ()  # those that give the posterior separate modes

    def disperse(self, names: Collection[str]) -> None:
        """Shift these of its parameters at random, before the covariances are scaled."""

    def finish_dispersing(self, names: Collection[str]) -> None:
        """Shift those that must wait until after that."""

    def log_prior_of_modes(self) -> list[Action]:
        """Give the terms of the log prior of ``mode_parameters``, in unconstrained space."""
        return []

    # Tuning.

    fewest_sweeps = 1  # in one draw, if it mixes more slowly than tuning can see
    relation_parameters: tuple[str, ...] = ()  # those whose mixing counts as the relation's
    long_parameters: tuple[str, ...] = ()  # those that may have too many entries to monitor

    def cost(self) -> float:
        """Estimate the nanoseconds that it adds to a sweep."""
        return 0.0

    def approximations(self) -> list[Approximation]:
        return []

    # Results.

    derivations: tuple[Derivation, ...] = ()

    def recorded(self, by_point: bool) -> tuple[Values, list[Action]]:
        """Give views of what a draw holds beside parameters, and the updates that fill them last.

        Arrays with an entry for each point are wanted only if ``by_point``.
        """
        return {}, []


class RelationMove(Updates, EllipticalMove):
    """An elliptical move, whose position begins with the relation's coefficients and scatter."""

    order = Order.RELATION
    n_line: int  # the number of those coordinates
    starts_at_mode = False  # its start may be far from the answer, so it is first optimised

    @property
    def inputs(self) -> Values:
        """Views of any other numbers that traced variables may set, in the units of the fit."""
        return {}

    def log_prior(self, rest: Action) -> list[Action]:
        """Return calls whose results, in turn, add up to the relation's log prior plus ``rest``."""
        raise NotImplementedError


class NoMove(RelationMove):
    """Stands in where a table has only exact covariates, and so no relation to move."""

    n_line = 0

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        self.ellipse = Ellipse(center=np.zeros(0), chol=np.eye(0), position=np.zeros(0))
