"""Add a population that is one normal, or a mixture of K normals in p covariates.

A mixture has the hierarchy of Kelly (2007), as in Mantz (2016, section 2.1):

    true x ~ sum_k pi_k N(mu_k, T_k)
    pi     ~ Dirichlet(concentration)        population_weight
    mu_k   ~ N(mu_0, U)                      population_mean
    T_k    ~ InverseWishart(W + floor I, p)  population_cov
    U      ~ InverseWishart(W, p)            hyper_cov

Here mu_0 is ``hyper_mean`` and W is ``hyper_scale``. In standard units, the default priors are

    mu_0 ~ N(0, NORMAL_WIDTH^2 I)
    p(W) = Wishart(W | I, p + 1) (|W| / |W + floor I|)^(K p / 2),   up to a constant.

The floor keeps a component from shrinking to a point. The last factor cancels the floor in the
normalisation of the K priors of the T_k, so that W keeps a conjugate draw.

``_proper_population`` is false under ``Priors.lrgs()`` and ``Priors.linmix()``, which copy the
improper priors of those two packages. Then mu_0 and W are flat, and the floor is zero. With one
covariate, linmix's presets also require U < cap. The cap truncates the joint prior of U and W:
p(U | W) is not renormalised.

One normal N(mu, T) has no hierarchy. By default mu has the prior that mu_0 has above, and T has
Huang and Wand's, with half-t standard deviations. The improper priors are a flat p(mu), and
p(T) = |T|^(-(p + 1) / 2).

``builder.parameter(prior, name, start, ...)`` adds a variable. Its start is in fit units, and the
settings of its prior are in standard units. ``parents`` names the variables that the prior depends
on. An `InverseWishartPrior` has the scale matrix ``scale`` + ``floor`` I + its parent W, so a
``scale`` of zeros leaves W + floor I. `NormalVectors` takes its parents as mean and covariance.

The means start at those of *slabs*: runs of equally many points, in order of the first covariate.
``spec.per_point`` is the model of only the covariates that the population describes.
"""

import numpy as np

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.matrices import InverseWishartPrior, SharedScale
from pymc_lrgs.graph.distributions.vectors import Dirichlet, NormalVectors
from pymc_lrgs.inputs.categories import cells_of
from pymc_lrgs.parts.populations.description import GaussianMixture
from pymc_lrgs.parts.populations.priors import COMPONENT_FLOOR, LINMIX_CAP
from pymc_lrgs.parts.populations.variables.common import (
    add_cov,
    add_mean,
    diagonal_cov,
    slab_means,
)


def add_mixture_variables(builder: Builder, description: GaussianMixture) -> None:
    if description.n_components == 1:
        builder.at(Stage.POPULATION, _add_one_normal)
    else:
        builder.at(Stage.POPULATION, lambda builder: _add_mixture(builder, description))


def _add_one_normal(builder: Builder) -> None:
    x = builder.start.population_x
    builder.dimension("component", range(1))
    add_mean(builder, "population_mean", x.mean(axis=0)[None])
    add_cov(builder, "population_cov", diagonal_cov(x)[None])


def _add_mixture(builder: Builder, description: GaussianMixture) -> None:
    x = builder.start.population_x  # (n, p): starting values of the true covariates
    p = x.shape[1]
    proper = builder.spec.priors._proper_population
    floor = COMPONENT_FLOOR if proper else 0.0

    # Points of different categories may lie in different ranges of x, so each category starts with
    # equally many components. ``categories`` numbers them from 0, and is all 0 if there are none.
    categories = cells_of(builder.spec.per_point.table)
    count = builder.spec.population.n_components
    if count % (categories.max() + 1):  # the user fixed a number that they cannot share equally
        categories = np.zeros_like(categories)
    per_category = count // (categories.max() + 1)
    builder.dimension("component", range(count))

    component_cov = diagonal_cov(x) / count
    add_mean(builder, "hyper_mean", x.mean(axis=0))
    # p(W) is proportional to exp(-rate tr W / 2) (|W| / |W + floor I|)^power.
    builder.parameter(
        SharedScale,
        "hyper_scale",
        component_cov,
        rate=1.0 if proper else 0.0,
        floor=floor,
        power=count * p / 2,
    )
    cap = _cap_on_hyper_cov(builder)
    builder.parameter(
        InverseWishartPrior,
        "hyper_cov",
        diagonal_cov(x),
        transform_options={"cap": cap},
        parents=("hyper_scale",),
        scale=np.zeros((p, p)),
        dof=float(p),
        cap=cap,
    )
    builder.parameter(
        Dirichlet,
        "population_weight",
        np.full(count, 1 / count),
        concentration=np.resize(description.concentration, count),
    )
    means = [slab_means(x[categories == c], per_category) for c in np.unique(categories)]
    builder.parameter(
        NormalVectors, "population_mean", np.vstack(means), parents=("hyper_mean", "hyper_cov")
    )
    builder.parameter(
        InverseWishartPrior,
        "population_cov",
        np.tile(component_cov, (count, 1, 1)),
        parents=("hyper_scale",),
        scale=np.zeros((p, p)),
        dof=float(p),
        floor=floor,
    )


def _cap_on_hyper_cov(builder: Builder) -> float:
    """Give the upper bound on U in standard units. Only linmix, with one covariate, has one.

    The bound is LINMIX_CAP times the sample variance of the measured covariate, as in the linmix
    package. Two presets have it: "linmix", and "linmix on a grid", whose population's priors are
    otherwise the proper ones.
    """
    table = builder.spec.per_point.table
    if table.p > 1 or not builder.spec.priors._preset.startswith("linmix"):
        return np.inf
    variance = np.nanvar(table.values[:, 0], ddof=1)
    return LINMIX_CAP * variance / builder.scaling.of_population().x_scale[0] ** 2
