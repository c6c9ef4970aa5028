"""The covariance of a fit to weighted events.

It is H⁻¹ V H⁻¹, where H is the Hessian of −ln L and V the variance of its slope: Langenbruch, "Parameter
uncertainties in weighted unbinned maximum likelihood fits", Eur. Phys. J. C 82 (2022) 393. An event with the
weight w and the intensity I adds w² ∇ln I ∇ln Iᵀ to V. Any other term adds its information.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.problem import Likelihood, given
from jaxlimits.model.unbinned.events import is_events
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Array, safe_sqrt


def _squared_scores(likelihood: Likelihood, data: Any, x: Array, power: int) -> Array:
    """Σ w^power ∇ln I ∇ln Iᵀ over all events. −ln L falls by ln I with each weight."""
    parts, structure = jax.tree.flatten(data, is_events)

    def value(weights: list[Array], x: Array) -> Array:
        rest = iter(weights)
        changed = [replace(part, weight=next(rest)) if is_events(part) else part for part in parts]
        return given(likelihood, likelihood.observe(jax.tree.unflatten(structure, changed))).evaluate(x)[0]

    weights = [part.weight for part in parts if is_events(part)]
    scores = jnp.concatenate(jax.jacfwd(jax.grad(value), 1)(weights, x))
    return (scores.T * jnp.concatenate(weights) ** power) @ scores


@compiled
def weighted_covariance(likelihood: Likelihood, data: Any, expected: Any, x: Array, inverse: Array) -> Array:
    """At the minimum `x`, where the model has the `expected` data, and the Hessian has this `inverse`."""
    # The expected events add to the Hessian just their information, which leaves that of the other terms.
    smooth = jax.tree.map(
        lambda own, mean: mean if is_events(own) else own, data, expected, is_leaf=is_events
    )
    hessian = jax.hessian(lambda x: given(likelihood, likelihood.observe(smooth)).evaluate(x)[0])(x)
    others = hessian - _squared_scores(likelihood, smooth, x, 1)
    is_finite = jnp.isfinite(inverse)
    finite = jnp.where(is_finite, inverse, 0.0)
    corrected = finite @ (others + _squared_scores(likelihood, data, x, 2)) @ finite
    return jnp.where(is_finite, corrected, inverse)


def weighted_errors(covariance: Array, unweighted: Array) -> Array:
    """A parameter that a bound holds has a one-sided error, for which there is no such correction."""
    variances = xp.diagonal(covariance)
    return xp.where(
        variances > 0,
        safe_sqrt(variances),
        xp.where(unweighted == 0, 0.0, np.nan),
    )
