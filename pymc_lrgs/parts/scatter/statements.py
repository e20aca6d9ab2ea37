"""The scatter's lines in the printed model, which give the true responses about their mean."""

from pymc_lrgs.graph.statements import Statement, distributed, number, numbers
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.parts.scatter.priors import OUTLIER_CORE_SHARE
from pymc_lrgs.spec import Spec


def _core_deviation(spec: Spec, symbols: Symbols) -> str:
    """Write the core's standard deviation at one point."""
    sigma = symbols.term("scatter")
    if not spec.relation.has_scatter_trend:
        return sigma
    center = numbers(spec.scaling.x_center, spec.scaling.x_scale)
    from_center = f"{symbols['x_true']} - {center}".replace("- -", "+ ")
    return f"{sigma} * exp({symbols['scatter_trend']} @ ({from_center}))"


def scatter_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State the true responses, unless they are a variable, which is printed with the priors."""
    if "y_true" in symbols:
        return []
    subject = symbols["y_true"]
    mean = symbols["y_mean"]
    if spec.scatter.is_mixture:
        note = (
            f"with the chance {symbols['scatter_weight']}[k]. These follow from "
            f"{symbols['scatter_shape']}, and the whole has the covariance {symbols['scatter_cov']}"
        )
        mu = f"{mean} + {symbols['scatter_offset']}[k]"
        cov = f"{symbols['scatter_component_cov']}[k]"
        return [distributed(subject, "MvNormal", note, mu=mu, cov=cov)]

    sigma = _core_deviation(spec, symbols)
    if spec.table.m == 1:
        core = distributed(subject, "Normal", mu=mean, sigma=sigma)
        cov = f"{sigma}^2" if " " not in sigma else f"({sigma})^2"
    elif sigma == symbols["scatter"]:
        cov = symbols["scatter_cov"]
        core = distributed(subject, "MvNormal", mu=mean, cov=cov)
    else:
        corr = symbols.get("scatter_corr", "0")
        core = distributed(subject, "MvNormal", mu=mean, sigma=sigma, corr=corr)
        cov = "the cov above"
    if not spec.scatter.outliers:
        return [core]

    fraction = symbols["outlier_fraction"]
    widened = f"{number(OUTLIER_CORE_SHARE)} * {cov} + diag({symbols['outlier_floor']}^2)"
    outlier = distributed(
        subject,
        "MvNormal",
        f"with the chance {fraction}",
        mu=f"{mean} + {symbols['outlier_offset']}",
        cov=f"{symbols['outlier_scale']}^2 * ({widened})",
    )
    return [core._replace(note=f"with the chance 1 - {fraction}"), outlier]
