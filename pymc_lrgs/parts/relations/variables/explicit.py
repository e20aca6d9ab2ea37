"""Add a relation that is a function from the true covariates to the true responses' distribution.

    x_true ~ population,    y_true ~ function(x_true),    measured ~ errors about both.

Nothing can be integrated out, so the (n, p) x_true and the (n, m) y_true are both variables.

``builder.at(stage, step)`` has step(builder) called at that stage. A step may return the names of
variables that the likelihood must read. A name in ``builder.replaced`` tells the part that usually
adds that variable to leave it out. ``builder.prefix`` begins the names of this regression's
variables in the PyMC model.
"""

from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.priors.pymc_distributions import check_distribution, resized
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.variables.calling import call_on_covariates
from pymc_lrgs.parts.relations.variables.true_values import add_x_true, near_measured

_RESULT = "relation: its result"  # what messages call the distribution


def add_explicit_variables(builder: Builder) -> None:
    """Register the steps that choose the units and the start, and add the true values."""
    builder.replaced.add("scatter")  # the user's distribution includes it
    builder.at(Stage.STANDARD_UNITS, Builder.choose_standard_units)
    builder.at(Stage.START, Builder.start_at_least_squares)
    builder.at(Stage.RELATION, _add_true_values)


def _add_true_values(builder: Builder) -> tuple[str, ...]:
    """Add x_true and y_true. Return the name of y_true, which the likelihood must read."""
    x_true = add_x_true(builder)
    distribution = call_on_covariates(builder.spec.relation.description, x_true)
    model = builder.model.root
    # The function may have made variables that depend on x_true. The result lists those, since
    # they belong to these points and do not hold at new ones.
    builder.per_point = tuple(
        variable.name.removeprefix(builder.prefix)
        for variable in (*model.basic_RVs, *model.deterministics)
        if variable is not x_true and x_true in ancestors([variable])
    )
    _add_y_true(builder, distribution)
    return ("y_true",)


def _add_y_true(builder: Builder, distribution: Array) -> None:
    """Add y_true with the user's distribution as its prior, broadcast to all n points.

    Its transform lets NUTS move (true value - measurement) / error, which is of order one. The
    divisor is at most the standard unit. A missing value or a limit uses the standard unit, and a
    limit with no error also bounds the true value.
    """
    if any(distribution is rv for rv in builder.model.basic_RVs):
        raise TypeError(
            "relation: must return an unnamed distribution. Write pm.Normal.dist(mu, sigma), "
            "not pm.Normal('name', mu, sigma)."
        )
    check_distribution(distribution, _RESULT)

    table = builder.spec.table
    is_univariate = distribution.owner.op.ndim_supp == 0  # one draw is a number, not a vector
    if table.m == 1 and distribution.ndim == 1 and is_univariate:
        # A single response needs no axis of its own.
        y_true = resized(distribution, (table.n,), _RESULT)
        transform = near_measured(builder.spec, table.p)
        dims = ["point"]
    else:
        y_true = resized(distribution, (table.n, table.m), _RESULT)
        transform = near_measured(builder.spec, slice(table.p, None))
        dims = ["point", "response"]
    builder.random("y_true", y_true, dims, default_transform=transform)
