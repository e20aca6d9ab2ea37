"""The normal scores of the covariates, on which the checks of the population rest."""

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.residuals.scores import (
    Scores,
    checks_of_parts,
    normal_scores,
    nuisance_draws,
    predictors_of,
)


def covariate_scores(fit: Fit, with_known_responses: bool = False) -> list[Scores]:
    """Give the normal scores of the covariates that `predictors_of` lists.

    Exact covariates are taken as given, and get no scores. Each noisy covariate is predicted from
    the exact ones and the noisy ones before it, so that the scores are independent (Rosenblatt
    1952). A part may revise that order, and so may predict a covariate from a response. Such a
    response takes up most of what the covariate says of the population, so
    ``with_known_responses`` scores it too, in its place in the order.

    ``predictors`` maps each variable's index to the variables that it is predicted from. Indices
    below p are covariates. `nuisance_draws` are those of the population, effects and errors.
    """
    spec = fit.spec
    p = spec.table.p
    predictors = {j: known for j, known in predictors_of(fit).items() if j < p}
    values = nuisance_draws(fit)
    if spec.relation.closed_form:
        if with_known_responses:
            for known in list(predictors.values()):
                predictors |= {k: known[:place] for place, k in enumerate(known) if k >= p}
            for checks in checks_of_parts(fit):
                responses = [k for k in predictors if k >= p]
                predictors |= {k: checks.needed_to_score(k, predictors[k]) for k in responses}
        values |= fit.relation_draws() | fit.parameter_draws("x_true")
        return normal_scores(fit, spec, values, predictors)
    # A curve's quadrature cannot predict a covariate from a response.
    predictors = {j: known for j, known in predictors.items() if all(k < p for k in known)}
    return normal_scores(fit, spec.without_responses(), values, predictors)
