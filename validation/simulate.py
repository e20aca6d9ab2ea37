"""Parameters from the priors and data from the model, drawn with no code of the package's."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from scipy import special

import pymc_lrgs as lrgs
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.selection.cut import Cut
from pymc_lrgs.parts.selection.part import Selection

OUTLIER_FLOOR = 0.7
FIXED_POPULATION = {"population_mean": np.zeros((1, 1)), "population_cov": np.ones((1, 1, 1))}
# A curve is integrated on a grid, which is accurate only if the population is neither very narrow
# nor very wide, and the curve is not very steep. The default priors allow all three.
CURVE_HIERARCHY = {
    "hyper_mean": np.zeros(1),
    "hyper_cov": np.full((1, 1), 0.5),
    "hyper_scale": np.ones((1, 1)),
    "population_cov": np.array([0.25, 0.8]).reshape(2, 1, 1),
}
CURVE_WIDTH = 0.5  # of each coefficient's prior
BREAK_RANGE = (-1.0, 1.0)


@dataclass
class Case:
    p: int = 2
    m: int = 2
    n: int = 11
    components: int = 2  # 0 for the Dirichlet process
    collapse: bool = True
    missing: bool = False
    limits: bool = False
    selection: bool = False
    cut_on_x: bool = False
    window: bool = False  # the cut has a second end
    two_cuts: bool = False  # on the first covariate too
    given: tuple[int, ...] = ()
    exact: bool = False  # the covariates
    outliers: bool = False
    free_floor: bool = False  # otherwise the outliers' floor is fixed at OUTLIER_FLOOR
    centred: bool = False  # a fixed population about zero, where an untuned elliptical move mixes
    scatter_components: int = 1  # of a mixture
    x_limits: bool = False
    sides: str | None = None  # the convention of errors that are 3 to 1
    log: bool = (
        False  # of the responses, which keeps the population fixed so that they stay in range
    )
    shared: bool = False
    restated: bool = False  # with ``shared``: also a gain, an error scale and a scatter of x
    default_priors: bool = False  # otherwise the slope and scatter are comparable to the errors
    curve: str | None = None  # "parabola" or "broken" in one covariate, or "product" of two
    trend: bool = False  # in a curve's scatter

    @property
    def fixed_population(self):
        """The population's variables that are not drawn."""
        if self.centred or self.log or (self.curve and self.components == 1):
            return FIXED_POPULATION
        if not self.selects_by_rejection:
            return {}
        # It keeps the population near the cuts, so that some objects pass them.
        return {name: _in_p(value, self.p, name) for name, value in CURVE_HIERARCHY.items()}

    @property
    def selects_by_rejection(self):
        return bool(self.curve or self.window or self.two_cuts)


def _in_p(value, p, name):
    """Repeat a mean, or put covariances on a diagonal, for p covariates."""
    return np.repeat(value, p) if name == "hyper_mean" else value * np.eye(p)


def inverse_wishart(rng, scale, dof):
    rows = rng.normal(size=(dof, len(scale))) @ np.linalg.inv(np.linalg.cholesky(scale))
    return np.linalg.inv(rows.T @ rows)


def huang_wand(rng, size):
    auxiliary = 1 / rng.gamma(0.5, 4.0, size)
    return inverse_wishart(rng, np.diag(4 / auxiliary), size + 1)


def normal(rng, cov, count):
    return rng.normal(size=(count, len(cov))) @ np.linalg.cholesky(cov).T


def each_normal(rng, cov):
    """One draw from each covariance. Rows of zeros are allowed."""
    exact = np.diagonal(cov, axis1=1, axis2=2) == 0
    root = np.linalg.cholesky(cov + exact[..., None] * np.eye(cov.shape[1]))
    return ~exact * (root @ rng.normal(size=(*exact.shape, 1)))[..., 0]


def draw_population(rng, case):
    p, k = case.p, case.components
    centre = 10 * rng.normal(size=p)
    if (fixed := case.fixed_population) is FIXED_POPULATION:
        return fixed
    if fixed:
        means = fixed["hyper_mean"] + normal(rng, fixed["hyper_cov"], k)
        return fixed | {"population_mean": means, "population_weight": rng.dirichlet(np.ones(k))}
    if k == 0:
        kappa, labels = rng.gamma(3.0, 1 / 2.0), []
        for i in range(case.n):
            new = rng.random() < kappa / (kappa + i)
            labels.append(max(labels, default=-1) + 1 if new else labels[rng.integers(i)])
        cov = huang_wand(rng, p)
        x = (centre + normal(rng, cov, case.n))[labels]
        found = {"base_mean": centre, "base_cov": cov, "cluster": np.array(labels), "x_true": x}
        return {**found, "concentration": np.array(kappa)}
    if k == 1:
        return {"population_mean": centre[None], "population_cov": huang_wand(rng, p)[None]}
    floor = 1e-4 * np.eye(p)
    for _ in range(1000):
        rows = rng.normal(size=(p + 1, p))
        scale = rows.T @ rows
        if rng.random() < (np.linalg.det(scale) / np.linalg.det(scale + floor)) ** (k * p / 2):
            break
    spread = inverse_wishart(rng, scale, p)
    return {
        "hyper_mean": centre,
        "hyper_scale": scale,
        "hyper_cov": spread,
        "population_weight": rng.dirichlet(np.ones(k)),
        "population_mean": centre + normal(rng, spread, k),
        "population_cov": np.array([inverse_wishart(rng, scale + floor, p) for _ in range(k)]),
    }


def draw_relation(rng, case):
    width, m = 10 if case.default_priors else 0.3, case.m
    if not case.curve:
        intercept = width * rng.normal(size=m)
        return {"intercept": intercept, "slope": width * rng.normal(size=(m, case.p))}
    found = {"curve_coefficients": CURVE_WIDTH * rng.normal(size=(m, 2 + case.p))}
    if case.curve == "broken":
        found["break_point"] = rng.uniform(*BREAK_RANGE, m)
    if case.trend:
        found["scatter_trend"] = rng.normal(size=(m, case.p))
    return found


def mean_response(truth, x):
    """From covariates (..., n, p) to (..., n, m). The parameters may have the same leading axes."""
    if "slope" in truth:
        return truth["intercept"][..., None, :] + x @ truth["slope"].swapaxes(-1, -2)
    if x.shape[-1] == 2:
        basis = np.stack([np.ones(x.shape[:-1]), x[..., 0], x[..., 1], x.prod(axis=-1)], axis=-1)
        return basis @ truth["curve_coefficients"].swapaxes(-1, -2)
    constant, slope, bend = np.moveaxis(truth["curve_coefficients"][..., None, :, :], -1, 0)
    if "break_point" in truth:
        return constant + slope * x + bend * np.maximum(x - truth["break_point"][..., None, :], 0)
    return constant + slope * x + bend * x**2


def draw_scatter_mixture(rng, count, scatter_cov):
    """Draw components that are all alike a priori, and rescale them to have this covariance."""
    m = len(scatter_cov)
    root = np.linalg.cholesky
    weight = rng.dirichlet(np.ones(count))
    rows = rng.normal(size=(count, m + 1, m))
    covs = rows.swapaxes(1, 2) @ rows
    # Any two of these differ by twice a Student's t with 2 degrees of freedom.
    apart = np.sqrt(2) * rng.normal(size=(count, m)) / np.sqrt(rng.chisquare(2) / 2)
    means = (apart - weight @ apart) @ root(covs.mean(0)).T
    whole = np.tensordot(weight, covs, 1) + means.T * weight @ means
    rescale = root(scatter_cov) @ np.linalg.inv(root(whole))

    shape = []
    for k in range(1, count):
        contrast = (apart[k] - apart[:k].mean(0)) * np.sqrt(k / (k + 1) / 2)
        factor = np.linalg.solve(root(covs[0]), root(covs[k]))
        np.fill_diagonal(factor, np.log(np.diag(factor)))
        shape += [np.log(weight[k] / weight[0]), *np.arcsinh(contrast), *factor[np.tril_indices(m)]]
    return {
        "scatter_shape": np.array(shape),
        "scatter_weight": weight,
        "scatter_offset": means @ rescale.T,
        "scatter_component_cov": rescale @ covs @ rescale.T,
    }


def mixed_residuals(rng, truth, n):
    """Draw the scatter of n points from a mixture."""
    k = rng.choice(len(truth["scatter_weight"]), n, p=truth["scatter_weight"])
    return truth["scatter_offset"][k] + each_normal(rng, truth["scatter_component_cov"][k])


def draw_parameters(rng, case):
    m = case.m
    truth = {
        **draw_relation(rng, case),
        "scatter_cov": huang_wand(rng, m)
        if case.default_priors
        else inverse_wishart(rng, np.eye(m), 5),
        **draw_population(rng, case),
    }
    if case.outliers:
        truth["outlier_fraction"] = np.array(rng.beta(1, 9))
        truth["outlier_scale"] = np.array(3 + np.exp(rng.logistic(3, 0.4)))
        floor = np.exp(rng.logistic(size=m)) / 4 if case.free_floor else np.full(m, OUTLIER_FLOOR)
        truth["outlier_offset"] = truth["outlier_scale"] * (floor + 0.03) * rng.standard_t(2, m)
        truth["outlier_floor"] = floor
    if case.scatter_components > 1:
        truth |= draw_scatter_mixture(rng, case.scatter_components, truth["scatter_cov"])
    if case.shared:
        truth["shared_error"] = rng.normal(size=len(shared_shifts(case)))
    if case.restated:
        truth["error_scale"] = np.r_[np.ones(case.p + m - 1), rng.lognormal(0, 0.5)]
        truth["x_scatter"] = abs(rng.normal(0, 0.7, case.p))
    return truth


def shared_shifts(case):
    """One mode moves every variable, and two move the last response in half the points each."""
    d, survey = case.p + case.m, np.arange(case.n) % 2
    common = np.outer(np.linspace(0.5, 1, case.n), np.linspace(0.6, -0.4, d))
    by_survey = (np.outer(0.8 * (survey == s), np.eye(d)[-1]) for s in (0, 1))
    return np.array([common, *by_survey, *[0 * common] * case.restated])


def shared_shares(case):
    """A last mode is a gain, on every variable that is not under log=."""
    shares = 0 * shared_shifts(case)
    shares[-1, :, : case.p if case.log else None] = np.linspace(0.1, 0.4, case.n)[:, None]
    return shares


def sides_of(case, errors):
    """Each is half or one and a half times the error, by turns."""
    short = np.resize([0.5, 1.5, 0.5], errors.shape) if case.sides else 1.0
    return short * errors, (2 - short) * errors


def two_sided_errors(rng, case, errors):
    """The true value less the measured one."""
    (minus, plus), z = sides_of(case, errors), rng.normal(size=errors.shape)
    if case.sides == "median":
        return plus * minus / (plus - minus) * ((plus / minus) ** z - 1)
    return abs(z) * np.where(rng.random(z.shape) * (minus + plus) < plus, plus, -minus)


def draw_points(rng, case, truth, cov):
    n = len(cov)
    x = truth.get("x_true")
    if x is None:
        k = rng.choice(len(truth["population_mean"]), n, p=truth.get("population_weight"))
        roots = np.linalg.cholesky(truth["population_cov"])[k]
        x = truth["population_mean"][k] + (roots @ rng.normal(size=(*roots.shape[:2], 1)))[..., 0]
    wide = rng.random(n) < truth.get("outlier_fraction", 0)
    residual = normal(rng, truth["scatter_cov"], n)
    if case.scatter_components > 1:
        residual = mixed_residuals(rng, truth, n)
    if case.trend:
        residual *= np.exp(x @ truth["scatter_trend"].T)
    if wide.any():
        residual[wide] *= np.sqrt(0.1)
        residual[wide] += truth["outlier_floor"] * rng.normal(size=residual[wide].shape)
        residual[wide] *= truth["outlier_scale"]
        residual[wide] += truth["outlier_offset"]
    z = np.hstack([x, mean_response(truth, x) + residual])
    if case.shared:
        z += np.tensordot(truth["shared_error"], shared_shifts(case), 1)
    if case.restated:
        z *= np.exp(np.tensordot(truth["shared_error"], shared_shares(case), 1))
        z[:, : case.p] += rng.normal(0, truth["x_scatter"], x.shape)
    if case.log:
        z[:, case.p :] = 10 ** z[:, case.p :]
    if case.sides:
        return z - two_sided_errors(rng, case, np.sqrt(np.diagonal(cov, axis1=1, axis2=2)))
    return z + truth.get("error_scale", 1) * each_normal(rng, cov)


def draw_selected(rng, truth, cov, cut, given, z, seen):
    """Keep what is ``seen`` of the given covariates in z, and draw the rest until it passes."""
    (m, p), n = truth["slope"].shape, len(z)
    lift, fraction = np.vstack([np.eye(p), truth["slope"]]), truth.get("outlier_fraction", 0.0)
    scatters = [(1 - fraction, np.zeros(m), truth["scatter_cov"])]
    if fraction:
        wide = 0.1 * truth["scatter_cov"] + np.diag(truth["outlier_floor"] ** 2)
        scatters.append((fraction, truth["outlier_offset"], truth["outlier_scale"] ** 2 * wide))
    if "scatter_weight" in truth:
        names = ("scatter_weight", "scatter_offset", "scatter_component_cov")
        scatters = list(zip(*(truth[name] for name in names), strict=True))
    # The last variable is the selected response, blurred by the cut's width.
    more = np.eye(p + m)[[*range(p + m), cut.variable]]
    held = np.pad(seen & np.isin(np.arange(p + m), given), ((0, 0), (0, 1)))
    pairs, groups = held[:, :, None] & held[:, None, :], []
    for k, weight in enumerate(truth.get("population_weight", [1.0])):
        for share, shift, scatter in scatters:
            level = np.pad(truth["intercept"] + shift, (p, 0))
            centre = more @ (lift @ truth["population_mean"][k] + level)
            total = lift @ truth["population_cov"][k] @ lift.T + np.pad(scatter, (p, 0)) + cov
            total = more @ total @ more.T
            total[:, -1, -1] += cut.width**2
            inner = np.where(pairs, total, np.eye(p + m + 1))
            inverse, offset = np.linalg.inv(inner) * pairs, z @ more.T - centre
            mean = centre + np.einsum("nij,njk,nk->ni", total, inverse, offset)
            total = total - total @ inverse @ total
            form = np.einsum("ni,nij,nj->n", offset, inverse, offset) + np.linalg.slogdet(inner)[1]
            margin = cut.side * (mean[:, -1] - cut.limit) / np.sqrt(total[:, -1, -1])
            score = np.log(weight * share) - form / 2 + special.log_ndtr(margin)
            groups.append((score + rng.gumbel(size=n), margin, mean, total))
    score, *parts = map(np.array, zip(*groups, strict=True))
    margin, mean, total = (part[score.argmax(axis=0), np.arange(n)] for part in parts)
    # A standard normal that exceeds -margin, by inversion.
    beyond = -cut.side * special.ndtri_exp(np.log1p(-rng.random(n)) + special.log_ndtr(margin))
    gain = total[:, -1] / np.sqrt(total[:, -1, -1:])
    rest = (total - gain[:, None] * gain[..., None])[:, :-1, :-1]
    free = ~held[:, :-1]
    rest *= free[:, None] & free[..., None]
    # A sharp cut leaves the response no freedom.
    rest[cut.width == 0, cut.variable] = rest[cut.width == 0, :, cut.variable] = 0
    return (mean + gain * beyond[:, None])[:, :-1] + each_normal(rng, rest)


def given_second_covariate(rng, truth, second):
    """Draw the true covariates from the population, given that the second has these values."""
    mean, cov = truth["population_mean"], truth["population_cov"]
    distance = second[:, None] - mean[:, 1]
    log_odds = np.log(truth["population_weight"] / np.sqrt(cov[:, 1, 1]))
    log_odds = log_odds - distance**2 / (2 * cov[:, 1, 1])
    k = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=1)
    slope = cov[k, 0, 1] / cov[k, 1, 1]
    width = np.sqrt(cov[k, 0, 0] - slope * cov[k, 0, 1])
    return np.column_stack([rng.normal(mean[k, 0] + slope * (second - mean[k, 1]), width), second])


def draw_until_selected(rng, case, truth, cov, selection, unselected):
    """Draw each point afresh until it passes every cut. Only an exact second x may be given."""
    z, waiting, tries = np.empty(cov.shape[:2]), np.arange(len(cov)), 4
    for _ in range(10_000):
        if not len(waiting):
            return z
        rows = np.repeat(waiting, tries)
        if selection.given:
            truth = truth | {"x_true": given_second_covariate(rng, truth, unselected[rows, 1])}
        drawn = draw_points(rng, case, truth, cov[rows])
        passed = np.ones(len(rows), bool)
        for cut in selection.cuts:
            limit = rng.normal(cut.limit[rows], cut.width[rows])
            passed &= cut.side * (drawn[:, cut.variable] - limit) > 0
        done, first = np.unique(rows[passed], return_index=True)
        z[done] = drawn[passed][first]
        waiting, tries = np.setdiff1d(waiting, done), min(4 * tries, 4096)
    raise RuntimeError("Next to nothing passes the cuts.")


@dataclass(frozen=True, eq=False)
class Sample(Table):
    """A simulated table, with the cut that it passed."""

    selection: Selection | None = None


def draw_sample(rng, case, truth, template):
    z, p, cut = draw_points(rng, case, truth, template.cov), case.p, None
    if case.selection:
        limit, width = np.linspace(-0.5, 0.5, case.n), np.resize([0, 0.4], case.n)
        variable = 0 if case.cut_on_x else p + min(1, case.m - 1)
        if case.given and case.selects_by_rejection:
            width = width + 2  # so that some objects pass at any value of the given covariate
        cuts = [Cut(variable, limit, -1, width)]
        if case.window:
            cuts.append(Cut(variable, limit - 2.5, 1, width[::-1]))
        if case.two_cuts:
            cuts.append(Cut(0, limit - 0.5, 1, width[::-1]))
        cut = Selection(tuple(cuts), case.given)
        if case.selects_by_rejection:
            z = draw_until_selected(rng, case, truth, template.cov, cut, z)
        else:
            z = draw_selected(rng, truth, template.cov, cuts[0], case.given, z, ~template.missing)
    limits, values = np.zeros(z.shape, np.int8), z.copy()
    if case.missing:
        values[template.missing] = np.nan
    if case.limits:
        side = np.resize([1, -1, 1], (case.n, case.m))
        side[:, 1:] *= not case.selection
        bound = np.linspace(-1, 1, case.n)[:, None] + 1.5 * case.log
        limits[:, p:] = side * (side * (values[:, p:] - bound) < 0)
        values[:, p:] = np.where(limits[:, p:], bound, values[:, p:])
    if case.x_limits:
        side, bound = np.resize([1, 0, -1], (case.n, p)), np.linspace(3, -3, case.n)[:, None]
        limits[:, :p] = side * (side * (values[:, :p] - bound) < 0)
        values[:, :p] = np.where(limits[:, :p], bound, values[:, :p])
    sample = replace(template, values=values, limits=limits, selection=cut)
    if sample.further_limits.any():
        if case.restated:
            gains = np.exp(np.tensordot(truth["shared_error"], shared_shares(case), 1))
            z, values = z / gains, values / gains
        truth["limit_depth"] = abs(z - values)[sample.further_limits]
    return sample


def random_errors(rng, n, d, size=0.5):
    """Unequal, correlated error covariances."""
    roots = (
        size * rng.uniform(0.5, 1.5, (n, 1, 1)) * rng.normal(size=(n, d, d + 2)) / np.sqrt(d + 2)
    )
    return roots @ roots.swapaxes(1, 2)


def random_template(rng, case):
    """Errors and gaps for ``draw_sample``. Its values are placeholders."""
    d, n = case.p + case.m, case.n
    z = rng.normal(size=(n, d))
    if case.missing:
        z[np.arange(0, n, 2), np.arange(0, n, 2) // 2 % (d - case.selection)] = np.nan
    names = tuple(f"x{j}" for j in range(case.p)), tuple(f"y{r}" for r in range(case.m))
    cov = random_errors(rng, n, d, 0.9)
    if case.sides or case.log:
        cov *= np.eye(d)
    if case.exact:
        cov[:, : case.p] = cov[:, :, : case.p] = 0
    if case.curve == "product":
        cov[:, 1] = cov[:, :, 1] = 0
    return Sample(z, cov, np.zeros((n, d), np.int8), *names)


def build_model(case, table):
    """The model of this table whose prior ``draw_parameters`` draws from.

    ``Priors`` cannot state ``CURVE_WIDTH`` and ``BREAK_RANGE``, so a curve still needs those set.
    """
    priors = {"x_center": 0, "x_scale": 1, "y_center": 0, "y_scale": 1}
    if not case.default_priors:
        narrow = pm.Normal.dist(0, 0.3)
        priors["scatter"] = lrgs.InverseWishart(1.0, 5)
        if not case.curve:
            priors.update(intercept=narrow, slope=narrow)
    if case.restated:
        priors["error_scale"] = [None] * (case.p + case.m - 1) + [pm.LogNormal.dist(0, 0.5)]
        priors["x_scatter"] = pm.HalfNormal.dist(0.7)
    process = lrgs.DirichletProcess(shape=3, rate=2)
    population = lrgs.GaussianMixture(case.components) if case.components else process
    options = {"population": population, "outliers": case.outliers, "priors": lrgs.Priors(**priors)}
    options["scatter"] = lrgs.GaussianMixture(case.scatter_components)
    if case.curve:
        curves = {"parabola": lrgs.Polynomial(2, case.trend), "broken": lrgs.BrokenLine(case.trend)}
        curves["product"] = lrgs.Polynomial(1, case.trend, interactions=[(0, 1)])
        options["relation"] = curves[case.curve]
    minus, plus = sides_of(case, table.error_sd)
    for role, own in (("x", np.s_[:, : case.p]), ("y", np.s_[:, case.p :])):
        prefix, side = "x_" * (role == "x"), table.limits[own]
        options |= {
            role: table.values[own],
            f"{prefix}upper_limit": side > 0,
            f"{prefix}lower_limit": side < 0,
        }
        if case.sides:
            options[f"{role}_err"] = lrgs.TwoSided(minus[own], plus[own], case.sides)
    if selection := table.selection:
        options["selection"] = [
            lrgs.Threshold(
                cut.limit,
                cut.width,
                side="above" if cut.side > 0 else "below",
                given=selection.given,
                **({"response": cut.variable - case.p} if cut.variable else {"covariate": 0}),
            )
            for cut in selection.cuts
        ]
    if case.shared:
        names = [
            f"{role}{j}" if k > 1 else role
            for role, k in (("x", case.p), ("y", case.m))
            for j in range(k)
        ]
        options["shared"] = [
            lrgs.SharedError(size=dict(zip(names, shared_shifts(case)[0].T, strict=True))),
            *(
                lrgs.SharedError(names[-1], s[:, -1], dex=case.log)
                for s in shared_shifts(case)[1:3]
            ),
        ]
    if case.restated:
        shares = dict(zip(names, shared_shares(case)[-1].T, strict=True))
        options["shared"].append(lrgs.SharedError(size=shares, relative=True))
        # Under log= this mode is in two kinds of unit, so only the number of modes is kept.
        options["shared"][0] = lrgs.SharedError("x", 1) if case.log else options["shared"][0]
    model = lrgs.model(
        **options, cov=None if case.sides else table.cov, log="y" if case.log else None
    )
    fixed = case.fixed_population
    if case.outliers and not case.free_floor:
        fixed = fixed | {"outlier_floor": np.full(case.m, OUTLIER_FLOOR)}
    return pm.do(model, fixed) if fixed else model
