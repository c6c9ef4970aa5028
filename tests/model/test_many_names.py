"""Hundreds of named parameters make a program of the size that one array makes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlimits as jl
from jaxlimits.model.binding import bind
from jaxlimits.model.priors import draw_from, draw_parameters
from jaxlimits.tracing.vectorising import vectorised

SLOPES = np.random.default_rng(0).normal(size=(500, 3)) * 0.01
COUNTS = np.array([48.0, 55.0, 51.0])


def summed(values):
    total = 0.0
    for slope, value in zip(SLOPES, values, strict=False):
        total -= -slope * value
    return jnp.exp(total)


def multiplied(values):
    factor = 1.0
    for slope, value in zip(SLOPES, values, strict=False):
        factor = factor * jnp.exp(slope * value)
    return factor


STYLES = {
    "stack": lambda values: jnp.exp(jnp.stack(values) @ SLOPES[: len(values)]),
    "array": lambda values: jnp.exp(jnp.array(values) @ SLOPES[: len(values)]),
    "sum": summed,
    "product": multiplied,
}


def named(style, size):
    names = [f"a{i}" for i in range(size)]
    parameters = {name: jl.Parameter(0.0, prior=jl.Normal(0.0, 1 + i / 100)) for i, name in enumerate(names)}
    return jl.Model.from_distributions(
        lambda p: jl.Poisson(50 * STYLES[style]([p[n] for n in names])), parameters
    )


@pytest.mark.parametrize("style", STYLES)
def test_500_names_make_a_small_program_with_the_right_value(style):
    model = named(style, 500)
    likelihood = bind(model, COUNTS, 0)[0].likelihood
    values = np.random.default_rng(1).normal(size=500)
    x = values[[int(name[1:]) for name in model.parameter_layout.names]]
    traced = jax.jit(jax.value_and_grad(lambda x: likelihood.evaluate(x)[0])).trace(x)
    assert len(traced.jaxpr.eqns) < 500
    assert len(jax.tree.leaves(model)) < 10
    poisson = stats.poisson.logpmf(COUNTS, 50 * np.exp(values @ SLOPES)).sum()
    priors = stats.norm.logpdf(values, 0, 1 + np.arange(500) / 100).sum()
    assert_allclose(traced.lower().compile()(x)[0], -poisson - priors, rtol=1e-12)


def mixed_steps(x, y):
    rows, total, product, nested = jnp.unstack(x), y, 1.0, 0.0
    for i, row in enumerate(rows):
        term = jnp.where(row > 0, row * i, jax.nn.softplus(row)) if i % 2 else jnp.sin(row) - y[0]
        total = total - term if i % 3 else term + total
        product, nested = product * (1 + row / 9), jnp.tanh(nested + row)
        if i == 20:
            kept = total
    joined = jnp.array(rows[::-1]), jnp.concatenate([jnp.array(rows), y])
    return total, kept, product, nested, joined, jnp.stack([row * y for row in rows], axis=1), rows[3], 2


def test_vectorising_changes_no_value_and_no_derivative():
    x, y = np.random.default_rng(2).normal(size=40), np.array([0.5, -2.0])

    def with_slopes(function):
        return jax.jit(lambda x: jax.jvp(lambda x: function(x, y), (x,), (x[::-1],)))(x)

    ours, plain = with_slopes(lambda *a: vectorised(mixed_steps, *a)), with_slopes(mixed_steps)
    for a, b in zip(jax.tree.leaves(ours)[:-1], jax.tree.leaves(plain)[:-1], strict=True):
        assert_allclose(a, b, rtol=1e-11)


class Logistic(eqx.Module):
    mean: np.ndarray
    scale: float

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value, self.mean, self.scale)

    def sample(self, key):
        return self.mean + self.scale * jax.random.logistic(key, self.mean.shape)


class Counted(eqx.Module):
    tau: np.ndarray

    def log_prob(self, value):
        return jl.Poisson(self.tau * value).log_prob(4.0)


PRIORS = [
    (jl.Normal(1.0, 2.0), stats.norm(1, 2), ()),
    (Logistic(np.array(0.5), 2.0), stats.logistic(0.5, 2), ()),
    (jl.Normal(0.0, 3.0), stats.norm(0, 3), (2,)),
    (jl.Normal(-1.0, 0.5), stats.norm(-1, 0.5), ()),
    (Logistic(np.array(1.5), 2.0), stats.logistic(1.5, 2), ()),
    (Logistic(np.array(1.5), 3.0), stats.logistic(1.5, 3), ()),
    (jl.Normal(2.0, 4.0), stats.norm(2, 4), (2,)),
    (jl.Normal([2.0, 3.0], 4.0), stats.norm([2, 3], 4), (2,)),
]


def test_stacked_priors_of_mixed_kinds_keep_their_densities_and_their_draws():
    parameters = {f"a{i}": jl.Parameter(np.ones(shape), prior=p) for i, (p, _, shape) in enumerate(PRIORS)}
    model = jl.Model(lambda p, x: 0.0, parameters | {"mu": jl.Parameter(1.0)}, "mu")
    problem, key, x = bind(model, 0.0)[0], jax.random.key(3), np.linspace(-1, 2, 12)
    values = model.parameter_layout.unpack(x)
    density = sum(peer.logpdf(values[f"a{i}"]).sum() for i, (_, peer, _) in enumerate(PRIORS))
    assert_allclose(jax.jit(problem.likelihood.evaluate)(x)[0], -density, rtol=1e-12)
    assert_array_equal(model.parameters["a3"].prior.sigma, 0.5)

    @jax.jit
    def both(key):
        own = jax.random.split(jax.random.fold_in(key, 0))[0]
        each = [draw_from(p, jax.random.fold_in(own, i), s).ravel() for i, (p, _, s) in enumerate(PRIORS)]
        return draw_parameters(model, key, problem.box, 0.0, from_constraints=False)[:-1], jnp.concatenate(
            each
        )

    assert_allclose(*both(key), rtol=1e-14)


def test_a_fit_sees_the_rates_in_priors_of_one_kind():
    parameters = {name: jl.Parameter(1.0, prior=Counted(np.array(4.0))) for name in "abc"}
    assert bind(jl.Model(lambda p, x: 0.0, parameters), 0.0, 0)[0].likelihood.wall_count == 3
