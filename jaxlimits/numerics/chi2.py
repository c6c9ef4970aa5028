"""The upper tails of the central and the non-central χ² distributions, as logarithms. For compiled code."""

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.scipy.special import gammaincc, gammaln

from jaxlimits.numerics import tails
from jaxlimits.numerics.bisection import rising_root
from jaxlimits.tracing.trees import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
# Beyond this t the tail is too small for a float; beyond this radius, the density.
_FAR, _WIDEST = 1200.0, 40.0


def log_tail(t: Array, dof: Array) -> Array:
    """ln P(χ² ≥ t). Far out it is an asymptotic series: Abramowitz and Stegun, 6.5.32."""
    a, near, far = dof / 2, jnp.clip(t, 1e-300, _FAR) / 2, jnp.maximum(t, _FAR) / 2
    series = jnp.log1p((a - 1) / far * (1 + (a - 2) / far * (1 + (a - 3) / far)))
    return jnp.where(
        t < _FAR, jnp.log(gammaincc(a, near)), (a - 1) * jnp.log(far) - far - gammaln(a) + series
    )


def log_noncentral_tail(t: Array, dof: Array, centre: Array) -> Array:
    """With the non-centrality `centre`: one shifted normal squared, plus the squared radius of the others."""
    root, shift = (jnp.sqrt(jnp.maximum(value, 1e-100)) for value in (t, centre))

    def outside(reach: Array) -> Array:
        return jnp.logaddexp(tails.log_cdf(shift - reach), tails.log_cdf(-shift - reach))

    others, width = jnp.maximum(dof - 1, 1.0), jnp.where(root > _WIDEST, _WIDEST / root, np.pi / 2)
    angle = width * (_NODES + 1) / 2
    radius, reach = root * jnp.sin(angle), root * jnp.cos(angle)
    density = (
        (others - 1) * jnp.log(radius) - radius**2 / 2 - (others / 2 - 1) * np.log(2) - gammaln(others / 2)
    )
    inside = logsumexp(density + outside(reach) + jnp.log(_WEIGHTS * width / 2 * reach))
    return jnp.where(dof > 1, jnp.minimum(jnp.logaddexp(inside, log_tail(t, others)), 0.0), outside(root))


def with_log_tail(log_p: Array, dof: Array, centre: Array) -> Array:
    """The t at which the non-central tail is exp(`log_p`), for a tail of 10⁻⁹ or more."""

    def residual(root: Array, at: tuple[Array, Array, Array]) -> Array:
        return at[0] - log_noncentral_tail(root**2, *at[1:])

    return rising_root(residual, 0.0, jnp.sqrt(centre + dof) + 8, (log_p, dof, centre)) ** 2
