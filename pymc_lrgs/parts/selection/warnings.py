"""Signs of a misread table."""

from pymc_lrgs.spec import Spec


def warnings_of(spec: Spec) -> list[str]:
    return []
