"""What an object is decides how it is treated, not its name or its exact type."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl

SIGNAL = {"s": jl.Parameter(1.0, lower=0.0)}


class Poisson:
    """Counts that are known to be at least one."""

    def __init__(self, rate):
        self.rate, self.mean = rate, rate / -jnp.expm1(-rate)

    def log_prob(self, n):
        return n * jnp.log(self.rate) - self.rate - jnp.log(-jnp.expm1(-self.rate))


class Tempered(jl.Poisson):
    def log_prob(self, value):
        return 0.25 * super().log_prob(value)


def test_a_distribution_that_is_called_poisson_keeps_its_density():
    result = jl.fit(jl.Model.from_distributions(lambda p: Poisson(p["s"]), SIGNAL), 2.0)
    assert_allclose(result.params["s"], optimize.brentq(lambda s: s / -np.expm1(-s) - 2, 0.1, 5), rtol=1e-8)
    assert_allclose(result.twice_nll, -2 * Poisson(result.params["s"]).log_prob(2.0), rtol=1e-10)


def test_a_subclass_of_poisson_keeps_its_density():
    result = jl.fit(jl.Model.from_distributions(lambda p: Tempered(p["s"]), SIGNAL), 9.0)
    assert_allclose([result.params["s"], result.errors["s"]], [9, 6], rtol=1e-8)


class Unified(jl.FeldmanCousins):
    pass


class Profile(jl.Wilks):
    pass


def test_a_subclass_of_a_method_is_that_method():
    # Feldman and Cousins, Phys. Rev. D 57 (1998) 3873, table X.
    result = jl.interval(jl.models.gaussian(1.0), -1.0, 0.9, method=Unified())
    assert_allclose([result.lower, result.upper], [0, 0.81], atol=5e-3)
    wilks = jl.interval(jl.models.gaussian(1.0), -1.0, 0.9, method=Profile())
    assert_allclose(wilks.upper, np.sqrt(1 + stats.chi2.ppf(0.9, 1)) - 1, rtol=1e-7)


class Scaled(jl.Model):
    def __init__(self, scale, label):
        super().__init__(lambda p, x: 0.0, SIGNAL, "s")
        self.scale, self.label = scale, label

    def logpdf(self, params, data):
        return jl.Normal(self.expected(params), {"wide": 2.0, "narrow": 0.5}[self.label]).log_prob(data)

    def expected(self, params):
        return self.scale * params["s"]


@pytest.mark.parametrize(("scale", "label", "sigma"), [(4.0, "wide", 0.5), (np.float64(5), "narrow", 0.1)])
def test_a_subclass_of_model_keeps_its_attributes(scale, label, sigma):
    result = jl.upper_limit(Scaled(scale, label), 0.0)
    assert_allclose(result.observed, sigma * stats.norm.isf(0.025), rtol=1e-7)
    assert "Asimov" in result.calculator


def test_the_arrays_of_a_subclass_can_be_mapped():
    model = Scaled(np.array([2.0, 3.0]), "wide")
    axes = jax.tree.map(lambda leaf: 0 if leaf.shape == (2,) else None, model)
    assert_allclose(jax.vmap(lambda model: model.expected({"s": 2.0}), (axes,))(model), [4, 6])


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(jl.Toys, (5,)), (jl.Exact, ()), (jl.Asymptotic, ()), (jl.Bayesian, ()), (jl.PowerConstrained, (0.2,))],
)
def test_subclasses_of_options_are_pytrees(kind, arguments):
    option = type("Mine", (kind,), {})(*arguments)
    assert not jax.tree_util.all_leaves([option])
    assert repr(jax.tree.map(lambda leaf: leaf, option)) == repr(option)
