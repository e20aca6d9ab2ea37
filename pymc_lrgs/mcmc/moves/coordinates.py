"""Further parameters that join an elliptical move, after the coordinates of the relation.

The move's *position* is the vector that it samples. A covariance C = L L' of order k takes
k (k + 1) / 2 coordinates: the entries of its Cholesky factor L. A `Scalars` is a vector of
parameters, whose sampled entries are listed in ``free``. Each of those entries is one coordinate.

A log prior is a density in the coordinates. So a covariance's includes the Jacobian |dC / dL|, and
a `Scalars` needs no Jacobian.
"""

from typing import Any, NamedTuple

from pymc_lrgs.jit.compiler import Kernel
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.covariance import CovarianceFactor, covariance_logp, read_covariance
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.moves.scalars import Scalars, read_scalars, scalars_logp


class _Parameter(NamedTuple):
    record: Any  # has the field ``first_coordinate``
    size: int  # how many coordinates it has
    read: Kernel[Any, Any]  # sets those coordinates from the parameter
    logp: Kernel[Any, Any]  # sets the parameter from them, and returns their log prior


class Coordinates:
    """A list of parameters, which take consecutive coordinates of the move's position."""

    def __init__(self) -> None:
        self._parameters: list[_Parameter] = []

    @property
    def size(self) -> int:
        return sum(parameter.size for parameter in self._parameters)

    def add_covariance(self, factor: CovarianceFactor) -> None:
        order = len(factor.cov)
        size = order * (order + 1) // 2
        self._parameters.append(_Parameter(factor, size, read_covariance, covariance_logp))

    def add_scalars(self, scalars: Scalars) -> None:
        size = len(scalars.free)
        if size:
            self._parameters.append(_Parameter(scalars, size, read_scalars, scalars_logp))

    def add_block(
        self, record: Any, size: int, read: Kernel[Any, Any], logp: Kernel[Any, Any]
    ) -> None:
        """Add a parameter with kernels of its own, which both take the record and the ellipse."""
        self._parameters.append(_Parameter(record, size, read, logp))

    def add(self, other: "Coordinates") -> None:
        self._parameters += other._parameters

    def join(self, ellipse: Ellipse, first: int) -> tuple[list[Action], list[Action]]:
        """Give the parameters their coordinates in the ellipse's position, from ``first`` on.

        Returns two lists of updates. The first set the position from the parameters. The second
        set the parameters from the position, and return their log priors.
        """
        reading: list[Action] = []
        setting: list[Action] = []
        for parameter in self._parameters:
            parameter.record.first_coordinate = first
            first += parameter.size
            reading.append(parameter.read.bind(parameter.record, ellipse))
            setting.append(parameter.logp.bind(parameter.record, ellipse))
        return reading, setting
