"""Fixed data sets that can be weighted for any parameters. Member 0 is the observed data, with no weight."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxlimits.model.problem import Likelihood, given, log_likelihood
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# With more failed fits than this share, the rest are no fair sample.
MOST_FAILED = 0.05
_SIDE_BY_SIDE = 256


def log_density(likelihood: Likelihood, data: Any, x: Value) -> Value:
    return log_likelihood(given(likelihood, likelihood.observe(data)), x)


@jax.checkpoint
def relative_densities(
    likelihood: Likelihood, data: Any, held: Any, truths: Array, direction: Array
) -> tuple[Array, Array]:
    """For each toy and each of its `truths` a one, whose derivative is that of ln p: the score.

    Also the score of the first truth along `direction`. The toys follow the changes of the data `held`.
    """

    def log_p(likelihood: Likelihood, data: Any, x: Array) -> Array:
        observed = given(likelihood, likelihood.observe(data))
        return log_likelihood(observed, x) - observed.constant()

    def follow(leaf: Array, other: Array) -> Array:
        return leaf + (other - stop_gradient(other)) if leaf.dtype == float else leaf

    def one(data: Any, truths: Array) -> tuple[Array, Array]:
        moving = data if held is None else jax.tree.map(follow, data, held)
        logs = jax.vmap(partial(log_p, likelihood, moving))(truths)
        logs = jnp.where(jnp.isfinite(logs), logs, 0.0)
        at = stop_gradient(truths[0])
        value, score = jax.jvp(partial(log_p, stop_gradient(likelihood), data), (at,), (direction,))
        return 1 + (logs - stop_gradient(logs)), jnp.where(jnp.isfinite(value), score, 0.0)

    return jax.vmap(one)(data, truths)


class ReweightableToys(NamedTuple):
    """Toys from a mixture of hypotheses.

    That each of those has the probability one serves as a control variate (Owen and Zhou, J. Am. Stat.
    Assoc. 95 (2000) 135). For discrete data this takes out most of the noise.
    """

    likelihood: Likelihood
    data: Any
    draws: Value  # from the priors
    averaged: Array
    log_scales: Value  # a weight is the density over exp of this
    controls: Value  # an orthonormal basis of the weights of the hypotheses

    def _log_densities(self, truth: Array) -> Array:
        def one(member: tuple[Any, Array]) -> Array:
            return log_density(self.likelihood, member[0], jnp.where(self.averaged, member[1], truth))

        return jax.lax.map(one, (self.data, self.draws), batch_size=_SIDE_BY_SIDE)

    def calibrated(self, truths: Array, sizes: Array) -> "ReweightableToys":
        """For `sizes` toys drawn at each of `truths`."""
        logs = jax.lax.map(self._log_densities, truths)
        mixture = jax.nn.logsumexp(logs, axis=0, b=sizes[:, None])
        usable = jnp.isfinite(mixture).at[0].set(False)
        weights = jnp.where(usable, jnp.exp(logs - mixture), 0.0)
        values, vectors = jnp.linalg.eigh(weights @ weights.T)
        whitening = vectors * jnp.where(values > 1e-9 * values[-1], jax.lax.rsqrt(jnp.abs(values)), 0.0)
        controls = whitening.T @ weights
        factors = 1 + (whitening.T @ (1 - jnp.sum(weights, axis=1))) @ controls
        log_scales = jnp.where(usable, mixture - jnp.log(jnp.maximum(factors, 1e-2)), jnp.inf)
        return self._replace(log_scales=log_scales, controls=controls)

    def weights(self, truth: Value) -> Value:
        exponent = self._log_densities(truth) - self.log_scales
        return jnp.where(exponent > -jnp.inf, jnp.exp(jnp.where(exponent > -jnp.inf, exponent, 0.0)), 0.0)

    def errors(self, influence: Value) -> Value:
        """Of the sums of the rows of `influence`. One toy's share stands for the outcomes never drawn."""
        scatter = jnp.sum((influence - (influence @ self.controls.T) @ self.controls) ** 2, axis=1)
        return safe_sqrt(scatter + jnp.max(influence**2, axis=1))

    def effective_size(self, weights: Array) -> Array:
        relative = weights / jnp.max(weights)
        return jnp.nan_to_num(jnp.sum(relative) ** 2 / jnp.sum(relative**2))

    def losses(self, is_lost: Array, weights: Array) -> tuple[Array, Array]:
        return is_lost.sum(), is_lost.mean() > MOST_FAILED
