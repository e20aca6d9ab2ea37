"""Linear regression with measurement errors, intrinsic scatter and several responses, in PyMC."""

from . import datasets
from .data.logs import to_log
from .graph.builder import model
from .populations import DirichletProcess, GaussianMixture, Uniform
from .priors import InverseWishart, Priors
from .sampling import sample
from .selection import Threshold
from .step import LRGSGibbs

__version__ = "0.1.0"
