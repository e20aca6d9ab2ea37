"""The arguments of ``model`` that a fit was made with, each with one thing changed, as source."""

import ast
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from pymc_lrgs.arguments import AS_BEFORE, Call
from pymc_lrgs.fitted.fit import Fit

_OF_A_LINE = {"intercept", "slope", "coefficients"}  # fields of Priors that no curve takes


def rounded(number: float) -> str:
    return repr(float(f"{number:.2g}"))


def _scaled(source: str, factor: float) -> str:
    """Multiply a number, each number in a mapping, or a column of the table."""
    value = ... if AS_BEFORE in source else ast.literal_eval(source)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {_scaled(repr(v), factor)}" for k, v in value.items()) + "}"
    if isinstance(value, int | float):
        return rounded(factor * value)
    if isinstance(value, list):
        return "[" + ", ".join(_scaled(repr(each), factor) for each in value) + "]"
    return f"{rounded(factor)} * " + (f"data[{source}]" if isinstance(value, str) else AS_BEFORE)


def _literal(source: str) -> Any:
    try:
        return ast.literal_eval(source)
    except (ValueError, SyntaxError):
        return ...


def _without(source: str, names: Sequence[str], gone: Collection[str]) -> str | None:
    """Take entries out of a mapping by name or a flat list, unless it is neither."""
    value = _literal(source)
    if isinstance(value, dict):
        value = {k: v for k, v in value.items() if (k[-1] if type(k) is tuple else k) not in gone}
    elif isinstance(value, list) and len(value) == len(names):
        value = [None if name in gone else own for name, own in zip(names, value, strict=True)]
    else:
        return None
    return repr(value).replace("Ellipsis", AS_BEFORE)


class Changes:
    """Edits the arguments of a fit. Where a result does not hold them, it rebuilds what it can."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.spec, self._given = fit, fit.spec, fit.spec.arguments
        self.priors = self._call("priors") or Call("Priors", {})

    def _call(self, argument: str) -> Call | None:
        own = self._given.get(argument)
        return Call(*own) if isinstance(own, list) else None

    @property
    def degree(self) -> int:
        return max((power for _, power in getattr(self.fit.relation, "powers", ())), default=1)

    @property
    def relation(self) -> Call:
        """The fitted relation, with a line as a polynomial."""
        fit, trend = self.fit, "True" if "scatter_trend" in self.fit.parameters else None
        if given := self._call("relation"):
            return given
        if not fit.relation.built_in:
            return Call("Curve", {"function": AS_BEFORE}).changed(scatter_trend=trend)
        broken = "break_point" in fit.parameters
        own = Call("BrokenLine", {}) if broken else Call("Polynomial", {"degree": str(self.degree)})
        return own.changed(scatter_trend=trend)

    def other_relation(self, shape: int | str) -> Call:
        """Give the polynomial of this degree, or else the broken line, with the same options."""
        kept = {k: v for k, v in self.relation.fields.items() if k in ("scatter_trend", "refine")}
        if isinstance(shape, str):
            return Call("BrokenLine", kept)
        return Call("Polynomial", {"degree": str(shape)} | kept)

    @property
    def obstacle_to_curves(self) -> str:
        """Name anything in a line's model that no curve can be combined with."""
        spec, groups, fit = self.spec, self.spec.effects.groups, self.fit
        several = len(spec.table.uncertain_covariates) > 1
        obstacles = {
            "intercept=False": "intercept" not in fit.parameters,
            "priors on the intercept or slope": bool(_OF_A_LINE & set(self.priors.fields)),
            "DirichletProcess()": self.has_process,
            "free groups": bool(groups and not groups.pooled),
            "measured_once": bool(spec.effects.once),
            "a limit on a covariate whose error is correlated": bool(
                spec.table.correlated_limits.any()
            ),
            "a fitted error_scale or x_scatter": bool(
                {"error_scale", "x_scatter"} & set(fit.parameters)
            ),
            "groups or a selection, if several covariates are uncertain": several
            and bool(groups or spec.selection),
            "a selection that is not given the exact covariates": bool(
                set(spec.unconditioned) - set(spec.table.uncertain_covariates)
            ),
        }
        return " or ".join(
            name for name, present in obstacles.items() if present and fit.relation.linear
        )

    @property
    def allows_free_groups(self) -> bool:
        """Say whether the relation is a line whose intercept has the default prior."""
        has_prior = {"intercept", "coefficients"} & set(self.priors.fields)
        return self.fit.relation.linear and "intercept" in self.fit.parameters and not has_prior

    @property
    def has_process(self) -> bool:
        given = self._call("population")
        return given.name == "DirichletProcess" if given else "concentration" in self.fit.posterior

    def population(self) -> str:
        """Give a mixture with more components."""
        count = self.fit.population_draws()["population_mean"].shape[1]
        own = self._call("population") or Call("GaussianMixture", {})
        vector = own.fields.get("concentration", "").startswith(("[", AS_BEFORE))
        own = own.changed(concentration=None) if vector else own
        return f"population={own.changed(n_components=str(count + 2))}"

    def _priors_with(self, field: str, source: str | None) -> str:
        if not self._given:  # so the other fields are not known
            return f"priors=Priors({AS_BEFORE}, {field}={source})"
        return f"priors={self.priors.changed(**{field: source})}"

    def freed(self, field: str, gone: Collection[str | tuple[str, str]]) -> str | None:
        """Free intercepts or scatters by response, or slopes by response and covariate.

        Give None if pm.do fixed them.
        """
        source, spec = self.priors.fields.get(field), self.spec
        if self._given and source is None:
            return None
        keys: list[str | tuple[str, str]] = [*spec.table.responses]
        names, last = spec.table.responses, [key if type(key) is str else key[1] for key in gone]
        if field == "slope":
            keys = [(y, x) for y in spec.table.responses for x in spec.table.covariates]
            names = spec.table.covariates
        has_priors = AS_BEFORE in (source or "") and len(gone) < len(keys)
        if has_priors and len(names) == len(keys) and (kept := _without(source or "", names, last)):
            return self._priors_with(field, kept)
        draws = self.fit.draws_of(field)
        entries = [
            f"{key!r}: {float(f'{own[0]:.15g}')}"
            for key, own in zip(keys, draws.reshape(len(draws), -1).T, strict=True)
            if key not in gone and np.ptp(own) == 0
        ]
        if has_priors:
            entries += [f"{key!r}: None" for key in gone] + [AS_BEFORE]
        return self._priors_with(field, "{" + ", ".join(entries) + "}" if entries else None)

    def scaled_errors(self, names: Sequence[str], factor: float) -> str | None:
        """Put a factor on these variables' errors, unless they have a form that takes none."""
        spec, before = self.spec, _literal(self.priors.fields.get("error_scale", "{}"))
        if isinstance(before, int | float):
            noisy = np.flatnonzero(spec.table.stated_cov.any(axis=(0, 1)))
            before = {spec.table.names[j]: before for j in noisy}
        raw = spec.table.raw
        plain = raw is None or (not raw.samples and all(form.is_normal.all() for form in raw.forms))
        if not (plain and isinstance(before, dict)) or ... in before.values():
            return None
        scaled = {name: float(rounded(factor * (before.get(name) or 1))) for name in names}
        return self._priors_with("error_scale", repr(before | scaled))

    def groups(self, more: str | None = None, pooled: bool | None = None) -> str:
        """Let one more thing vary between the groups, or leave them free."""
        groups, given = self.spec.effects.groups, self._call("groups")
        assert groups is not None
        varies = {
            "intercept": groups.intercept_varies,
            "slope": groups.slopes,
            "scatter": groups.scatters,
        }
        vary = [name for name, own in varies.items() if own or name == more]
        once = [self.spec.table.names[j] for j in groups.once]
        own = given or Call("Groups", {"by": self._given.get("groups", AS_BEFORE)}).changed(
            pooled=None if groups.pooled else "False", measured_once=repr(once) if once else None
        )
        own = own.changed(vary=repr(vary) if vary != ["intercept"] else None)
        change = f"groups={own if pooled is None else own.changed(pooled=repr(pooled))}"
        # Free groups take no prior on what varies, and a scatter that is fixed may be zero.
        source = self.priors.fields.get(more or "")
        if more and source and not (groups.pooled and (more == "slope" or AS_BEFORE in source)):
            return f"{change}, {self._priors_with(more, None)}"
        return change

    def x_without(self, column: str) -> str:
        """Take a column of categories out of the covariates, and out of any list of errors."""
        source = self._given.get("x", AS_BEFORE)
        names = (
            ast.literal_eval(source)
            if source.startswith(("['", "('")) and AS_BEFORE not in source
            else []
        )
        if column not in names:
            return ""
        errors = self._given.get("x_err", "None")
        own = None if AS_BEFORE in errors else ast.literal_eval(errors)
        if errors != "None" and not isinstance(own, list | tuple | dict | int | float):
            return ""
        found = f"x={[name for name in names if name != column]!r}"
        if isinstance(own, dict):
            own.pop(column, None)
            return f"{found}, x_err={own!r}"
        if isinstance(own, list | tuple):
            kept = [error for name, error in zip(names, own, strict=False) if name != column]
            return f"{found}, x_err={kept!r}"
        return found

    @property
    def objects(self) -> str:
        """The source of the objects' names. An index is what there is if none were given."""
        if (source := self._given.get("objects", AS_BEFORE)) != "None":
            return source
        return "data.index" if self._given.get("x", "").lstrip("[(").startswith("'") else "x.index"

    def with_shared(self, error: str) -> str:
        given = [str(Call(*each)) for each in self._given.get("shared", [])]
        given = given or [AS_BEFORE] * bool(self.spec.effects.shared)
        return f"shared=[{', '.join([*given, error])}]"

    def widened_shared(self, amplitudes: np.ndarray, worst: int, least: float) -> str | None:
        """Scale the error that has the ``worst`` mode, so that its amplitudes would be ordinary."""
        assert self.spec.effects.shared is not None
        if (
            not (runs := self.spec.effects.shared.runs)
            or self.spec.effects.shared.size_of[worst] >= 0
        ):
            return None
        error = np.repeat(*np.transpose(runs))
        own = amplitudes[:, error == error[worst]]
        # The prior has held each back by the share of its variance that the data leave.
        free = own.mean(axis=0) / (1 - own.var(axis=0)).clip(0.1)
        factor = max(np.sqrt(np.mean(free**2)), abs(free).max() / 2.5, 1.5, least)
        calls = [Call(*each) for each in self._given["shared"]]
        field, power = ("size", 1) if "size" in calls[error[worst]].fields else ("cov", 2)
        calls[error[worst]] = calls[error[worst]].changed(
            **{field: _scaled(calls[error[worst]].fields[field], factor**power)}
        )
        return f"shared=[{', '.join(map(str, calls))}]"
