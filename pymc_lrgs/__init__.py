"""Linear regression with measurement errors, intrinsic scatter and several responses, in PyMC."""

from pymc_lrgs import datasets, linmix
from pymc_lrgs._version import __version__ as __version__
from pymc_lrgs.checks.diagnose import diagnose
from pymc_lrgs.model import model
from pymc_lrgs.parts.effects.description import Groups, SharedError
from pymc_lrgs.parts.errors.description import Counts, Proportional, Samples, TwoSided
from pymc_lrgs.parts.errors.logs import to_log
from pymc_lrgs.parts.populations.description import DirichletProcess, GaussianMixture, Uniform
from pymc_lrgs.parts.relations.description import BrokenLine, Curve, Polynomial
from pymc_lrgs.parts.selection.description import Threshold
from pymc_lrgs.plots.corner import plot_corner
from pymc_lrgs.plots.groups import plot_groups
from pymc_lrgs.plots.population import plot_population
from pymc_lrgs.plots.relation import plot_fit
from pymc_lrgs.plots.residuals import plot_residuals
from pymc_lrgs.priors import InverseWishart, Priors
from pymc_lrgs.results.compare_fits import compare_fits
from pymc_lrgs.results.compare_samplers import compare_samplers
from pymc_lrgs.results.conditional import conditional
from pymc_lrgs.results.predict import predict
from pymc_lrgs.results.regression import regression
from pymc_lrgs.results.summary import summary
from pymc_lrgs.results.true_values import true_values
from pymc_lrgs.sampling.driver import sample
from pymc_lrgs.sampling.step import LRGSGibbs

__all__ = [
    "BrokenLine",
    "Counts",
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
    "regression",
    "sample",
    "summary",
    "to_log",
    "true_values",
]
