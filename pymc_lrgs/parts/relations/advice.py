"""Advise another ``relation``. It is written as a `Call`, which prints as Python."""

from typing import Any

from pymc_lrgs.arguments import NOT_STORED, Call, as_source
from pymc_lrgs.fitted.advice import given_keywords, refit_with
from pymc_lrgs.parts.relations.interactions import as_interactions, exact_factors
from pymc_lrgs.spec import Spec


def advise_wider_break(spec: Spec) -> str:
    """Advise dropping the user's range for the break, or else giving a wider range."""
    if "between" in given_keywords(spec, "relation"):
        return refit_with(relation=fitted_call(spec).without("between"))
    return "If it lies at an end of its range, widen that with BrokenLine(between=...)."


def advise_interaction(spec: Spec, product: tuple[int, int]) -> str | None:
    """Advise the polynomial that also has this product, or give None if the model allows none."""
    relation = spec.relation
    if not relation.built_in or relation.has_break:
        return None
    products = (*relation.products, product)
    is_exact = spec.exact.all(axis=0)
    has_closed_form = relation.closed_form and exact_factors(products, is_exact)
    if relation.closed_form and spec.obstacles_to(
        "a curve" if has_closed_form else "a numerical integral"
    ):
        return None
    interactions = as_interactions(products, spec.table)
    return refit_with(relation=fitted_call(spec).with_keywords(interactions=interactions))


def product_by_hand(spec: Spec) -> str:
    """Say how to allow for a product where `advise_interaction` cannot."""
    if not spec.relation.built_in:
        return "Give your function a term in the product of those two."
    if spec.relation.has_break:
        return "Write the relation as a Curve, with a term in the product of those two."
    return (
        "This model cannot take an interaction. Fit narrow ranges of one of the two by themselves. "
        "A column of their products is biased, unless both are exact."
    )


def advise_curve(spec: Spec, otherwise: str, **changes: Call) -> str:
    """Advise changes that include a ``relation``, or what to do if the model allows no curve."""
    obstacles = spec.obstacles_to("a numerical integral") if spec.relation.closed_form else []
    if not obstacles:
        return refit_with(**changes)
    return (
        f"{as_source(changes['relation'])} would describe it, but cannot be combined with "
        f"{' or '.join(obstacles)}. {otherwise}, or leave that out."
    )


def _options(spec: Spec) -> dict[str, Any]:
    """Give the keywords that the fitted relation has and that every curve takes."""
    options: dict[str, Any] = {}
    if spec.relation.has_scatter_trend:
        options["scatter_trend"] = True
    given = given_keywords(spec, "relation")
    if "refine" in given:
        options["refine"] = given["refine"]
    return options


def built_in_call(spec: Spec, degree: int | None) -> Call:
    """Give the polynomial of this degree, or else the broken line, with the fit's options."""
    options = _options(spec)
    if spec.relation.products:
        options["interactions"] = as_interactions(spec.relation.products, spec.table)
    if degree is None:
        return Call("BrokenLine", keywords=options)
    return Call("Polynomial", (degree,), options)


def fitted_call(spec: Spec) -> Call:
    """Give the argument ``relation`` that describes the fit. A line is a polynomial of degree 1."""
    given = given_keywords(spec, "relation")
    if not spec.relation.built_in:
        return Call("Curve", (given.get("function", NOT_STORED),), _options(spec))
    degree = None if spec.relation.has_break else spec.relation.degree
    relation = built_in_call(spec, degree)
    if "between" in given:
        return relation.with_keywords(between=given["between"])
    return relation
