"""linmix's interface on this package's sampler, for scripts that were written for it."""

import warnings
from typing import Any

import numpy as np

from ._compat import Result
from .capacity import whole_number
from .data.columns import refuse_rows
from .diagnostics import GOOD_R_HAT, r_hat
from .graph.builder import model
from .populations import GaussianMixture
from .priors import Priors
from .sampling.driver import sample

__all__ = ["LinMix"]


def _by_position(values: Any) -> Any:
    """linmix ignores names and indexes."""
    return None if values is None else np.asanyarray(values)


def _fields(posterior: Any, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each as (chain, draw), or (chain, draw, K)."""
    beta, sigsqr = posterior["slope"].values[..., 0, 0], posterior["scatter_cov"].values[..., 0, 0]
    mu = posterior["population_mean"].values[..., 0]
    tausqr = posterior["population_cov"].values[..., 0, 0]
    if mu.shape[-1] > 1:
        pi, mu0 = posterior["population_weight"].values, posterior["hyper_mean"].values[..., 0]
        usqr, wsqr = (posterior[name].values[..., 0, 0] for name in ("hyper_cov", "hyper_scale"))
    else:
        # One component is fitted without the hierarchy, which is drawn here given that component.
        pi, wsqr = np.ones_like(mu), tausqr[..., 0] * rng.chisquare(3, beta.shape)
        usqr = wsqr / rng.chisquare(1, beta.shape)
        mu0 = rng.normal(mu[..., 0], np.sqrt(usqr))
    ximean = (pi * mu).sum(axis=-1)
    xisig = np.sqrt((pi * (tausqr + (mu - ximean[..., None]) ** 2)).sum(axis=-1))
    return {
        "alpha": posterior["intercept"].values[..., 0],
        "beta": beta,
        "sigsqr": sigsqr,
        "pi": pi,
        "mu": mu,
        "tausqr": tausqr,
        "mu0": mu0,
        "usqr": usqr,
        "wsqr": wsqr,
        "ximean": ximean,
        "xisig": xisig,
        "corr": beta * xisig / np.sqrt((beta * xisig) ** 2 + sigsqr),
    }


class LinMix:
    """The regression of Kelly (2007), under ``Priors.linmix()``.

    Parameters
    ----------
    x, y : array_like of shape (n,)
        The measurements.
    xsig, ysig : array_like of shape (n,), optional
        Their 1-sigma errors.
    xycov : array_like of shape (n,), optional
        The covariance of those errors.
    delta : array_like of shape (n,), optional
        1 for a detection, and 0 where y is an upper limit.
    K : int
        Gaussians in the population of true x.
    nchains : int
        Independent chains.
    parallelize : bool
        Run the chains on threads. The result does not depend on it.
    seed : int, optional
        Fixes the result.

    Attributes
    ----------
    chain : structured ndarray of shape (draws,)
        After `run_mcmc`, the second halves of all chains, end to end. Its fields are alpha, beta,
        sigsqr; pi, mu, tausqr, each of length K; mu0, usqr, wsqr; ximean and xisig, the mean and
        standard deviation of the population; and corr, the correlation of true x and true y.
    idata : InferenceData or DataTree
        The same draws, for `pymc_lrgs.summary` and the plots.
    """

    chain: np.ndarray
    idata: Result

    def __init__(
        self,
        x: Any,
        y: Any,
        xsig: Any = None,
        ysig: Any = None,
        xycov: Any = None,
        delta: Any = None,
        K: int = 3,
        nchains: int = 4,
        parallelize: bool = True,
        seed: Any = None,
    ) -> None:
        for argument, values in (("x", x), ("y", y)):
            if np.ndim(values) != 1:
                raise ValueError(
                    f"{argument}: must have shape (n,). For more, use pymc_lrgs.model."
                )
        if delta is not None:
            delta = np.asarray(delta)
            if delta.shape != np.shape(y):
                raise ValueError(f"delta: has shape {delta.shape}. Pass {np.shape(y)}, like y.")
            remedy = "Use 1 for a detection and 0 for an upper limit."
            refuse_rows((delta != 0) & (delta != 1), "delta", "neither 0 nor 1", remedy)
        self._model = model(
            _by_position(x),
            _by_position(y),
            x_err=_by_position(xsig),
            y_err=_by_position(ysig),
            xy_cov=_by_position(xycov) if np.any(xycov) else None,
            upper_limit=None if delta is None else delta == 0,
            population=GaussianMixture(K),
            priors=Priors.linmix(),
        )
        self._chains = whole_number(nchains, "nchains", 1)
        self._cores = None if parallelize else 1
        self._rng = np.random.default_rng(seed)

    def run_mcmc(self, miniter: int = 5000, maxiter: int = 100000, silent: bool = False) -> None:
        """Sample until R-hat is below 1.01 for alpha, beta and sigsqr, and fill ``chain``.

        Parameters
        ----------
        miniter, maxiter : int
            The least and greatest length of each chain. A run that has not converged is made
            again at twice the length, and at ``maxiter`` ends with a warning.
        silent : bool
            Show no progress.
        """
        # Scripts often write these as 1e4.
        most = whole_number(int(maxiter), "maxiter", 16)
        length = min(max(int(miniter), 16), most)
        for _ in range(most.bit_length()):
            self.idata = sample(
                self._model,
                draws=length // 2,
                tune=length - length // 2,
                chains=self._chains,
                cores=self._cores,
                random_seed=self._rng.integers(2**63),
                progressbar=not silent,
            )
            fields = _fields(self.idata.posterior, self._rng)
            if max(r_hat(fields[name]) for name in ("alpha", "beta", "sigsqr")) < GOOD_R_HAT:
                break
            if length == most:
                warnings.warn(f"The chains have not converged by maxiter={most}.", stacklevel=2)
                break
            length = min(2 * length, most)
        layout = [(name, float, values.shape[2:]) for name, values in fields.items()]
        self.chain = np.empty(fields["alpha"].size, layout)
        for name, values in fields.items():
            self.chain[name] = values.reshape(-1, *values.shape[2:])
