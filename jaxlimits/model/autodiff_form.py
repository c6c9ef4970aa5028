"""Any likelihood as the batched fit sees it. JAX gives the Jacobian of the rates that it shows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.problem import Likelihood, given
from jaxlimits.numerics import poisson
from jaxlimits.numerics.poisson_form import Linearised, PoissonForm
from jaxlimits.tracing.trees import Array

# Relative to the information of the counts, a curvature this small is rounding.
_ROUNDING = 1e-9


def _slopes(likelihood: Likelihood, x: Array) -> tuple[Array, Array, Array, Array]:
    """The counts, the rates and their Jacobian, and the slope of all other terms."""
    slope, walls = jax.grad(likelihood.evaluate, has_aux=True)(x)
    differentiate = jax.jacrev if likelihood.wall_count < len(x) else jax.jacfwd
    jacobian = differentiate(lambda x: likelihood.evaluate(x)[1].height)(x)
    counts = likelihood.counts(x)[0]
    slope -= poisson.relaxed_derivatives(counts, walls.height)[0] @ jacobian
    return counts, walls.height, jacobian, slope


def form_by_autodiff(likelihood: Likelihood, typical: Array) -> PoissonForm:
    """The curvature of the other terms is taken once, at the `typical` point. That changes no minimum."""
    if likelihood.has_expectation:
        likelihood = given(likelihood, likelihood.expectation(typical))

    def slope_and_information(x: Array) -> tuple[Array, Array]:
        _, rates, jacobian, slope = _slopes(likelihood, x)
        return slope, (jacobian.T / jnp.maximum(rates, 1.0)) @ jacobian

    curvature, information = jax.jacfwd(slope_and_information, has_aux=True)(typical)
    scale = jnp.sqrt(jnp.diagonal(information))
    curvature = jnp.where(jnp.abs(curvature) > _ROUNDING * scale * scale[:, None], curvature, 0.0)
    stiffness = jnp.abs(jnp.diagonal(curvature))
    coupling = jnp.where(np.eye(len(typical), dtype=bool), 0.0, curvature)

    # A step may go a few errors far, with all other parameters free.
    total = jnp.nan_to_num(information) + coupling + jnp.diag(stiffness)
    unit = jnp.where(jnp.diagonal(total) > 0, jax.lax.rsqrt(jnp.diagonal(total)), 1.0)
    inverse = jnp.linalg.inv(total * unit * unit[:, None] + _ROUNDING * np.eye(len(typical)))
    caution = jnp.nan_to_num(0.25 / jnp.abs(unit**2 * jnp.diagonal(inverse)))

    def linearised(x: Array, observation: Any, weight: Array) -> Linearised:
        counts, rates, jacobian, slope = _slopes(given(likelihood, observation), x)
        every = np.ones(len(x), bool)
        return Linearised(
            rates, counts, jacobian, None, 0.0 * every, slope, stiffness, caution, coupling, ~every, every
        )

    return PoissonForm(linearised)
