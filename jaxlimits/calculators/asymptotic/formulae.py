"""The asymptotic distributions of the statistics.

Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554, section 3. All follow from one
normal variable, r = (μ − μ̂)/σ, whose mean is (μ − μ′)/σ when the true signal is μ′. Below, `sqrt_q` is
the root of the statistic of the Asimov data, which is the distance from the null value to μ in units
of σ, and `shift` is the mean of r.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import NoFormulaError
from jaxlimits.model.inputs import floats, require, require_double_precision
from jaxlimits.numerics import implicit, tails
from jaxlimits.numerics.bisection import bisect
from jaxlimits.statistics.definitions import Form, Statistic, statistic_named
from jaxlimits.tracing.backend import detached, staged, xp
from jaxlimits.tracing.trees import Array, Value, safe_sqrt


def with_formulae(statistic: Statistic) -> Statistic:
    if statistic.form is not Form.PROFILE:
        raise NoFormulaError(
            f'there are no asymptotic formulae for "{statistic.name}" here. Use jl.Exact() or jl.Toys(...).'
        )
    return statistic


def beyond_null(t: Array, sqrt_q: Array, statistic: Statistic) -> Array:
    """Whether a deficit with this t means a best fit below the null value."""
    return statistic.bounded & ((t > sqrt_q**2) | (sqrt_q < 0))


def root_past_bound(t: Array, room: Array) -> Array:
    """The r of an estimate past a bound that lies `room` σ from μ: eqs. 42 and 62."""
    return xp.where(room == 0, np.inf, (t + room**2) / xp.where(room == 0, 1.0, 2 * room))


def deficit_root(t: Array, sqrt_q: Array, statistic: Statistic) -> Array:
    """The r ≥ 0 at which the statistic is t, continued to μ below the null value."""
    return xp.where(beyond_null(t, sqrt_q, statistic), root_past_bound(t, sqrt_q), safe_sqrt(t))


def _of_deficit(r: Array, sqrt_q: Array, statistic: Statistic) -> Array:
    return xp.where(statistic.bounded & (r > sqrt_q), sqrt_q * (2 * r - sqrt_q), r**2)


def log_outside(reaches: Array) -> Array:
    """ln P that an estimate lies further from its mean than `reaches` σ: below it, or above it."""
    return xp.logaddexp(*tails.log_cdf(-reaches))


def log_tail(t: Array, sqrt_q: Array, shift: Value, statistic: Statistic) -> Array:
    """ln P(statistic > t), for t ≥ 0."""
    excess = tails.log_cdf(-safe_sqrt(t) - shift)
    if not statistic.counts_deficit:
        return excess
    r = xp.where(statistic.bounded & (sqrt_q == 0), np.inf, deficit_root(t, sqrt_q, statistic))
    deficit = xp.where(r < np.inf, tails.log_cdf(shift - xp.where(r < np.inf, r, 0.0)), -np.inf)
    return xp.logaddexp(deficit, excess) if statistic.counts_excess else deficit


def log_levels(r: Array, sqrt_q: Array) -> tuple[Array, Array, Array]:
    """ln CL_s+b = ln Φ(−r), ln CL_b = ln Φ(sqrt_q − r), and ln CLs even where those would cancel."""
    far = r - sqrt_q > 1e3
    expansion = sqrt_q * (sqrt_q / 2 - r) + xp.log1p(-sqrt_q / xp.where(far, r, np.inf))
    log_clsb, log_clb = tails.log_cdf(xp.array([-r, sqrt_q - r]))
    return log_clsb, log_clb, xp.where(far, expansion, log_clsb - log_clb)


def power(sqrt_q: Array, alpha: Array, ratio: Value) -> Array:
    """The chance without signal that CL_s+b, or with `ratio` CLs, is below `alpha`.

    Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", eq. 12.
    """

    def residual(z: Array, inputs: tuple[Array, Array]) -> Array:
        """Rises with the outcome z, in standard deviations, and is zero where CLs is α."""
        return tails.log_cdf(z - inputs[0]) - tails.log_cdf(z) - xp.log(inputs[1])

    # Outside this range the power is 0 or 1 in double precision.
    inputs, classical = (xp.clip(sqrt_q, 0.05, 50.0), alpha), sqrt_q + tails.quantile(alpha)
    low = detached(0 * inputs[0]) - 1e3
    z = _root(residual, low, low + 1100, inputs)
    return xp.exp(
        tails.log_cdf(xp.clip(xp.where(ratio, xp.where(sqrt_q > 0.05, z, -50.0), classical), -50.0, 50.0))
    )


def _root(residual: Callable[[Array, Any], Array], low: Array, high: Array, inputs: Any) -> Array:
    return implicit.root(residual, bisect(lambda x: residual(x, detached(inputs)) < 0, low, high)[0], inputs)


def _density(t: Array, sqrt_q: Array, shift: Array, statistic: Statistic) -> Value:
    root, r = safe_sqrt(t), deficit_root(t, sqrt_q, statistic)
    density = xp.exp(tails.log_pdf(root + shift)) / (2 * root) if statistic.counts_excess else 0.0
    if statistic.counts_deficit:
        stretch = 2 * xp.where(beyond_null(t, sqrt_q, statistic) & (sqrt_q > 0), sqrt_q, root)
        density += xp.exp(tails.log_pdf(r - shift)) / stretch
    return density


def quantile(p: Value, sqrt_q: Array, shift: Array, statistic: Statistic) -> Array:
    z = tails.quantile(p)
    if not statistic.counts_deficit:
        return xp.maximum(z - shift, 0.0) ** 2
    if not statistic.counts_excess:
        return _of_deficit(xp.maximum(z + shift, 0.0), sqrt_q, statistic)

    def residual(root: Array, inputs: tuple[Array, Array, Array]) -> Array:
        p, sqrt_q, shift = inputs
        return xp.log1p(-p) - log_tail(root**2, sqrt_q, shift, statistic)

    inner = (p > 0) & (p < 1)
    inputs = tuple(xp.broadcast_arrays(xp.where(inner, p, 0.5), sqrt_q, shift))
    high = detached(xp.abs(inputs[2])) + 10.0
    root = _root(residual, 0 * high, high, inputs)
    return xp.where(inner, root**2, xp.maximum(z, 0.0))


@staged
def _evaluate(distribution: "AsymptoticDistribution", t: Array) -> tuple[Array, Array]:
    inputs = distribution._sqrt_q, distribution._shift, distribution._statistic
    inside = (t > 0) & (t < np.inf)
    density = xp.where(inside, _density(xp.where(inside, t, 1.0), *inputs), 0.0)
    log_sf = xp.where(t == np.inf, -np.inf, xp.where(t < 0, 0.0, log_tail(xp.where(inside, t, 0.0), *inputs)))
    nan = xp.where(xp.isnan(t + distribution._shift), np.nan, 0.0)
    return density + nan, xp.minimum(log_sf, 0.0) + nan


@staged
def _quantile(distribution: "AsymptoticDistribution", p: Array) -> Array:
    return quantile(p, distribution._sqrt_q, distribution._shift, distribution._statistic)


@jax.tree_util.register_pytree_node_class
class AsymptoticDistribution:
    """The large-sample distribution of a statistic, under any true signal.

    Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554, section 3. The one-sided statistics
    have a lump of probability at zero: `cdf(0)` gives it, `pdf` does not.

    Args:
        statistic: "qtilde", "q", "q0", "ttilde" or "t".
        mu: The signal that is tested.
        true_mu: The signal of the data. The default is `mu`.
        sigma: The standard deviation of the fitted signal, as `hypotest` or `fisher` reports it.

    Example:
        >>> print(f"{jl.AsymptoticDistribution('q0').quantile(0.95):.4f}")
        2.7055
    """

    def __init__(self, statistic: str, mu: Any = 0.0, true_mu: Any = None, sigma: Any = 1.0) -> None:
        require_double_precision()
        self._statistic = with_formulae(statistic_named(statistic))
        mu, sigma = floats(mu, "mu"), floats(sigma, "sigma")
        true_mu = mu if true_mu is None else floats(true_mu, "true_mu")
        valid = require((sigma > 0) & (sigma < np.inf), "sigma must be finite and positive.")
        valid &= require(abs(mu) + abs(true_mu) < np.inf, "mu and true_mu must be finite.")
        if statistic == "q0":
            valid &= require(mu == 0, "q0 tests mu = 0. Pass the signal as true_mu.")
        elif self._statistic.bounded:
            valid &= require(mu >= 0, f"{statistic} tests only mu ≥ 0.")
        self._sqrt_q, self._shift = mu / sigma, (mu - true_mu) / sigma * xp.where(valid, 1.0, np.nan)

    def pdf(self, t: ArrayLike) -> jax.Array:
        """The density, without the lump at zero.

        Args:
            t: Values of the statistic.

        Returns:
            The density at each.
        """
        return jax.device_put(_evaluate(self, floats(t, "t"))[0])

    def cdf(self, t: ArrayLike) -> jax.Array:
        """The distribution function.

        Args:
            t: Values of the statistic.

        Returns:
            The chance of a statistic of at most each.
        """
        return jax.device_put(0.0 - xp.expm1(_evaluate(self, floats(t, "t"))[1]))

    def sf(self, t: ArrayLike) -> jax.Array:
        """1 − cdf, accurate far into the tail.

        Args:
            t: Values of the statistic.

        Returns:
            The chance of a statistic above each.
        """
        return jax.device_put(xp.exp(_evaluate(self, floats(t, "t"))[1]))

    def quantile(self, p: Any) -> jax.Array:
        """The inverse of `cdf`.

        Args:
            p: Probabilities from 0 to 1.

        Returns:
            The least statistic at which `cdf` reaches each.
        """
        p = floats(p, "p")
        require((p >= 0) & (p <= 1), "p must lie between 0 and 1.")
        return jax.device_put(_quantile(self, p))

    def tree_flatten(self) -> tuple[tuple[Array, Array], Statistic]:
        return (self._sqrt_q, self._shift), self._statistic

    @classmethod
    def tree_unflatten(cls, statistic: Statistic, children: Any) -> "AsymptoticDistribution":
        made = object.__new__(cls)
        made._statistic, (made._sqrt_q, made._shift) = statistic, children
        return made
