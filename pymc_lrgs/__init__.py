"""Linear regression with measurement errors, intrinsic scatter and several responses, in PyMC."""

from . import datasets, linmix
from .analysis.checks.diagnose import diagnose
from .analysis.compare import compare_samplers
from .analysis.compare_fits import compare_fits
from .analysis.conditional import conditional
from .analysis.latent import predict, true_values
from .analysis.plots.corner import plot_corner
from .analysis.plots.groups import plot_groups
from .analysis.plots.population import plot_population
from .analysis.plots.relation import plot_fit
from .analysis.plots.residuals import plot_residuals
from .analysis.summary import summary
from .data.logs import to_log
from .graph.model import model
from .groups import Groups
from .measurement import Proportional, Samples, SharedError, TwoSided
from .populations import DirichletProcess, GaussianMixture, Uniform
from .priors import InverseWishart, Priors
from .relations import BrokenLine, Curve, Polynomial
from .sampling.driver import sample
from .sampling.step import LRGSGibbs
from .selection import Threshold

__version__ = "0.1.0"

__all__ = [
    "BrokenLine",
    "Curve",
    "DirichletProcess",
    "GaussianMixture",
    "Groups",
    "InverseWishart",
    "LRGSGibbs",
    "Polynomial",
    "Priors",
    "Proportional",
    "Samples",
    "SharedError",
    "Threshold",
    "TwoSided",
    "Uniform",
    "compare_fits",
    "compare_samplers",
    "conditional",
    "datasets",
    "diagnose",
    "linmix",
    "model",
    "plot_corner",
    "plot_fit",
    "plot_groups",
    "plot_population",
    "plot_residuals",
    "predict",
    "sample",
    "summary",
    "to_log",
    "true_values",
]
