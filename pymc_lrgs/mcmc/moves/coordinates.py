"""Parameters that join the elliptical move, after the coordinates of the line."""

from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.covariance import CovarianceFactor, covariance_logp, read_covariance
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.moves.scalars import Scalars, read_scalars, scalars_logp


class Coordinates:
    def __init__(self) -> None:
        self._parts: list[tuple[CovarianceFactor | Scalars, int]] = []

    @property
    def size(self) -> int:
        return sum(size for _, size in self._parts)

    def add_covariance(self, factor: CovarianceFactor) -> None:
        self._parts.append((factor, len(factor.cov) * (len(factor.cov) + 1) // 2))

    def add_scalars(self, scalars: Scalars) -> None:
        if len(scalars.free):
            self._parts.append((scalars, len(scalars.free)))

    def add(self, other: "Coordinates") -> None:
        self._parts += other._parts

    def join(self, ellipse: Ellipse, first: int) -> tuple[list[Action], list[Action]]:
        """Return the updates that write them to the position, and those that set them from it.

        The second return their log priors.
        """
        reading: list[Action] = []
        setting: list[Action] = []
        for part, size in self._parts:
            part.first_coordinate, first = first, first + size
            is_scalars = isinstance(part, Scalars)
            reading.append((read_scalars if is_scalars else read_covariance).bind(part, ellipse))
            setting.append((scalars_logp if is_scalars else covariance_logp).bind(part, ellipse))
        return reading, setting
