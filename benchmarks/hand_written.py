"""Six limits of a likelihood in plain JAX: 30 bins, with 19 shared systematics and a factor in each bin."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

BINS, SYSTEMATICS, BIN_ERROR = 30, 19, 0.05
_rng, _x = np.random.default_rng(0), (np.arange(BINS) + 0.5) / BINS
SIGNAL, BACKGROUND = 12 * np.exp(-0.5 * ((_x - 0.6) / 0.08) ** 2), 300 * np.exp(-2.5 * _x)
SHAPES = 0.04 * np.cos(np.arange(SYSTEMATICS) * _x[:, None] + 6 * _rng.random(SYSTEMATICS))
EFFICIENCY = 0.03 * _rng.normal(size=SYSTEMATICS)
DATA = {"n": _rng.poisson(BACKGROUND).astype(float), "theta": np.zeros(SYSTEMATICS), "gamma": np.ones(BINS)}
Job = Callable[[], list[float]]


def expected(p: dict[str, Any]) -> dict[str, Any]:
    signal = p["mu"] * SIGNAL * jnp.exp(EFFICIENCY @ p["theta"])
    background = p["gamma"] * BACKGROUND * jnp.exp(SHAPES @ p["theta"])
    return {"n": signal + background, "theta": p["theta"], "gamma": p["gamma"]}


def logpdf(p: dict[str, Any], data: dict[str, Any]) -> Any:
    n, rate = data["n"], expected(p)["n"]
    pulls = jnp.append(data["theta"] - p["theta"], (data["gamma"] - p["gamma"]) / BIN_ERROR)
    return jnp.sum(n * jnp.log(rate / n) + n - rate) - 0.5 * jnp.sum(pulls**2)


def plain(transform: Callable[[Any], Any] = lambda function: function) -> Job:
    import jaxlimits as jl

    parameters = {
        "mu": jl.Parameter(1.0, lower=0.0),
        "theta": jl.Parameter(np.zeros(SYSTEMATICS)),
        "gamma": jl.Parameter(np.ones(BINS)),
    }
    model, upper_limit = jl.Model(logpdf, parameters, "mu", expected=expected), transform(jl.upper_limit)

    def job() -> list[float]:
        result = upper_limit(model, DATA)
        return [float(value) for value in (result.observed, *result.expected)]

    return job


def jitted() -> Job:
    return plain(jax.jit)


def _named(x: Any) -> dict[str, Any]:
    return {"mu": x[0], "theta": x[1 : 1 + SYSTEMATICS], "gamma": x[1 + SYSTEMATICS :]}


def minuit() -> Job:
    """Minuit at its quickest: strategy 0, true step sizes, warm starts, and no fit made twice."""
    from iminuit import Minuit
    from scipy.optimize import brentq
    from scipy.stats import norm

    def twice_nll(x: Any, data: Any) -> Any:
        return -2 * logpdf(_named(x), data)

    value, gradient = jax.jit(twice_nll), jax.jit(jax.grad(twice_nll))
    start = np.concatenate([[1.0], DATA["theta"], DATA["gamma"]])

    def fitter(data: Any, x: Any) -> Callable[[float | None], tuple[float, np.ndarray]]:
        data = jax.device_put(data)
        fit = Minuit(lambda x: float(value(x, data)), x, grad=lambda x: np.asarray(gradient(x, data)))
        fit.strategy, fit.errors = 0, [0.3] * (1 + SYSTEMATICS) + [BIN_ERROR] * BINS

        @cache
        def at(mu: float | None) -> tuple[float, np.ndarray]:
            fit.fixed[0], fit.values[0] = mu is not None, 1.0 if mu is None else mu
            return fit.migrad().fval, np.array(fit.values)

        return at

    def job() -> list[float]:
        observed = fitter(DATA, start)
        null, free = observed(0.0), observed(None)
        best, asimov = free if free[1][0] > 0 else null, fitter(expected(_named(null[1])), null[1])

        def span(mu: float) -> float:
            return np.sqrt(asimov(mu)[0])

        def log_cls(mu: float) -> float:
            q, s = max(observed(mu)[0] - best[0], 0.0) * (mu > best[1][0]), span(mu)
            root = np.sqrt(q) if q <= s**2 else (q + s**2) / (2 * s)
            return norm.logcdf(-root) - norm.logcdf(s - root)

        bands = np.arange(-2, 3)
        heights = [lambda mu: np.sqrt(-log_cls(mu)) - np.sqrt(-np.log(0.05))]
        heights += [lambda mu, s=s: span(mu) - s for s in bands - norm.ppf(0.05 * norm.cdf(bands))]
        return [brentq(height, 0.2, 5.0, rtol=1e-4) for height in heights]

    return job
