"""The elliptical slice move, on a standard normal target that its reference fits badly."""

import numpy as np
import pytest
from support.monte_carlo import assert_moments

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import dot
from pymc_lrgs.jit.random import stream
from pymc_lrgs.mcmc.moves.ellipse import Ellipse, move_on_ellipses


@kernel
def standard_normal(ellipse: Ellipse) -> float:
    return -0.5 * dot(ellipse.position, ellipse.position, len(ellipse.position))


@pytest.mark.parametrize("divisions", [[], [1], [1, 3]], ids=str)
def test_it_keeps_the_target_however_the_coordinates_are_divided(divisions):
    ellipse = Ellipse(
        center=np.array([0.5, -0.3, 0.0, 0.8]),
        chol=np.tril(np.full((4, 4), 0.4)) + 0.5 * np.eye(4),
        position=np.zeros(4),
        moves_per_sweep=3,
        divisions=np.array(divisions, np.int64),
    )
    target = standard_normal.bind(ellipse)
    move = move_on_ellipses.bind(stream(np.random.default_rng(0)), ellipse, target, target)
    draws = np.zeros((20_000, 4))
    for draw in draws:
        move()
        draw[:] = ellipse.position
    for coordinate in draws.T:
        assert_moments(coordinate[None], 0.0, 1.0)
