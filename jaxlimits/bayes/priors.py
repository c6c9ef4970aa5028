"""Priors of the parameter of interest. They need not be normalised."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.exact.count import Count
from jaxlimits.errors import InputError
from jaxlimits.model.distributions.elementary import is_distribution
from jaxlimits.model.distributions.log_normal import is_log_normal, log_jacobian
from jaxlimits.model.problem import Likelihood, given
from jaxlimits.numerics import poisson
from jaxlimits.numerics.poisson_tails import window
from jaxlimits.tracing.pytrees import Held
from jaxlimits.tracing.staging import Program, stage
from jaxlimits.tracing.trees import Array, put

# The information of a count sums over this many values, at even steps if it is wider.
_COUNTS = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """With none of its fields set, it is flat."""

    function: Program | None = None  # the logarithm
    count: Count | None = None  # for the reference prior
    is_jeffreys: bool = field(default=False, metadata={"static": True})
    # The coordinates whose own prior is a density of their logarithm, if there are any.
    is_logarithmic: Array | None = None

    @property
    def is_from_model(self) -> bool:
        return self.is_jeffreys or self.count is not None

    def log_given(self, mu: Array) -> Array:
        return jnp.zeros_like(mu) if self.function is None else self.function(mu)

    def log_at_signal(self, mu: Array) -> Array:
        return self.log_given(mu) if self.count is None else 0.5 * jnp.log(_information(self.count, mu))

    def log_at_point(self, likelihood: Likelihood, poi: Array, x: Array) -> Array:
        """The part that depends on the nuisance parameters."""
        log_volume = (
            jnp.zeros(()) if self.is_logarithmic is None else log_jacobian(x, self.is_logarithmic).sum()
        )
        if not self.is_jeffreys:
            return log_volume
        asimov, mu = given(likelihood, likelihood.expectation(x)), x[poi]

        def slopes(mu: Array) -> tuple[Array, Array]:
            value, walls = jax.jvp(lambda mu: asimov.evaluate(put(x, poi, mu)), (mu,), (jnp.ones(()),))[1]
            return value, walls.height

        (_, rises), (curvature, _) = jax.jvp(slopes, (mu,), (jnp.ones(()),))
        # A fit takes the faintest Asimov counts for none, which hides their information.
        rates = likelihood.counts(x)[1]
        faint = (rates > 0) & (rates <= poisson.EMPTY)
        information = curvature + jnp.sum(jnp.where(faint, rises**2 / jnp.where(faint, rates, 1.0), 0.0))
        return log_volume + 0.5 * jnp.log(jnp.maximum(information, 1e-300))


def _information(count: Count, mu: Array) -> Array:
    """Fisher's, of a count whose nuisance parameters are averaged over (Casadei, JINST 7 (2012) P01012)."""
    rates, log_weights = jax.lax.stop_gradient(count.mixture(mu))
    low, high = window(rates, 1e-14)
    matters = log_weights > -35
    low, high = jnp.min(low, where=matters, initial=np.inf), jnp.max(high, where=matters, initial=0.0)
    stride = jnp.ceil((high - low + 1) / _COUNTS)
    counts, middle = low + stride * np.arange(_COUNTS), (low + high + 1) / 2

    def log_chances(mu: Array) -> Array:
        rates, log_weights = count.mixture(mu)
        # From the middle of the counts, so that large ones do not cancel.
        shifts = jnp.log(rates / middle)
        terms = (counts[:, None] - middle) * shifts + (middle * shifts - (rates - middle) + log_weights)
        return poisson.log_probability(counts, middle) + jax.nn.logsumexp(terms, axis=1)

    logs, scores = jax.jvp(log_chances, (mu,), (jnp.ones(()),))
    return jnp.sum(jax.nn.softmax(logs) * scores**2)


def _log_density(held: Held, mu: Array) -> Array:
    prior = held.get()
    value = jnp.asarray(prior.log_prob(mu) if is_distribution(prior) else prior(mu), float)
    if value.size != 1:
        raise InputError(f"the prior must give one number for a signal, but gives shape {value.shape}.")
    if is_distribution(prior) and is_log_normal(prior):
        value += log_jacobian(mu)
    elif not is_distribution(prior):
        value = jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1.0, value)))
    return value.reshape(())


def given_prior(prior: Any) -> Prior:
    """From a distribution, or a function that gives the density."""
    try:
        return Prior(function=stage(_log_density, Held.of(prior), np.float64(0))[0])
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError("write the prior with jax.numpy, and with jnp.where in place of if.") from error
