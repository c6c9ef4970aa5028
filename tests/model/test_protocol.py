"""Models that are written outside the package, on the protocol of docs/new-models.md."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, xlogy
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from jaxlimits.model.binding import bind
from jaxlimits.model.hybrid import with_measured_priors
from jaxlimits.numerics.objective import Penalty, expand_by_autodiff
from tests.support.workspaces import modifier, sample, signal, workspace

COUNTS = np.array([18.0, 10.0])


class Templates(jl.Model):
    """The on/off problem. Its Hessian is `scale` times the true one, which shows where it is used."""

    def __init__(self, scale=1.0, prior=None):
        parameters = {"b": jl.Parameter(10.0, 1e-3, prior=prior), "s": jl.Parameter(1.0, 0.0)}
        super().__init__(None, parameters, poi="s")
        self.templates, self.scale = np.array([[1.0, 1.0], [1.0, 0.0]]), np.float64(scale)

    def expected(self, p):
        return self.templates @ jnp.array([p["b"], p["s"]])

    def logpdf(self, p, n):
        return jnp.sum(xlogy(n, self.expected(p)) - self.expected(p) - gammaln(n + 1))

    def logpdf_hessian(self, p, n):
        return -self.scale * (self.templates.T * n / self.expected(p) ** 2) @ self.templates

    def poisson_rates(self, p, n):
        return self.expected(p), np.ones(n.shape, bool)

    def sample(self, key, p):
        return jl.Poisson(self.expected(p)).sample(key)


def on_off_t(s):
    """−2 ln λ, from the closed form of the conditional background."""
    n, m = COUNTS
    b = (n + m - 2 * s + np.sqrt((n + m - 2 * s) ** 2 + 8 * m * s)) / 4
    return 2 * np.sum(stats.poisson.logpmf(COUNTS, COUNTS) - stats.poisson.logpmf(COUNTS, [s + b, b]))


@pytest.mark.parametrize("scale", [1.0, 1.21])
def test_a_fit_uses_the_hessian_of_the_model(scale):
    result = jl.fit(Templates(scale), COUNTS)
    assert_allclose([result.params["s"], result.errors["s"]], [8, np.sqrt(28 / scale)], rtol=1e-4)


def test_limits_and_intervals_of_a_model_with_its_own_hessian():
    limit, interval = jl.upper_limit(Templates(), COUNTS, method=jl.CLsb()), jl.interval(Templates(), COUNTS)
    assert_allclose(on_off_t(limit.observed), stats.norm.isf(0.05) ** 2, rtol=1e-6)
    assert_allclose([on_off_t(interval.lower), on_off_t(interval.upper)], 1, rtol=1e-4)


@pytest.mark.slow
def test_toys_and_sums_of_a_model_with_its_own_hessian():
    toys, exact = (jl.hypotest(Templates(), COUNTS, 15.0, calculator=c) for c in (jl.Toys(4000), jl.Exact()))
    assert_allclose([toys.clsb, exact.clsb], stats.norm.sf(np.sqrt(on_off_t(15.0))), atol=0.015)


@pytest.mark.parametrize("scale", [1.0, 1.21])
def test_a_combination_keeps_the_hessians_of_its_parts(scale):
    other = jl.Model.from_distributions(lambda p: jl.Normal(p["s"], 4.0), {"s": jl.Parameter(1.0)}, "s")
    result = jl.fit(jl.combine(Templates(scale, jl.Normal(10.0, 2.0)), other), (COUNTS, 8.0))
    information = scale * np.array([[1 / 18 + 1 / 10, 1 / 18], [1 / 18, 1 / 18]]) + np.diag([1 / 4, 1 / 16])
    assert_allclose([result.params["b"], result.params["s"]], [10, 8], rtol=1e-4)
    assert_allclose(result.covariance, np.linalg.inv(information), rtol=1e-4)


def test_a_hessian_of_the_wrong_shape_is_refused():
    wrong = type("Wrong", (Templates,), {"logpdf_hessian": lambda *_: np.eye(3)})
    with pytest.raises(jl.InputError, match=r"shape \(2, 2\), not \(3, 3\)"):
        jl.fit(wrong(), COUNTS)


def loaded(*settings):
    shared = modifier("scale", "normsys", {"hi": 1.2, "lo": 0.85})
    return jl.histfactory.load(workspace(settings, SR=([0.0], signal([9.0]), sample("top", [50.0], shared))))


def test_the_expansion_of_a_sum_is_that_of_its_value():
    (model, data), signal = loaded(), {"mu": jl.Parameter(1.0, 0.0, prior=jl.Normal(1.0, 3.0))}
    counting = jl.Model.from_distributions(lambda p: jl.Poisson(p["mu"] ** 2 + np.ones(2)), signal, "mu")
    likelihood = bind(jl.combine(counting, model, model), ([0.0, 3.0], data, data))[0].likelihood
    penalty = Penalty(np.array([70.0, 90.0, 40.0, 0.0]), np.zeros(4), np.float64(1))
    both = jax.jit(lambda x: (likelihood.expand(x, penalty), expand_by_autodiff(likelihood, x, penalty)))
    found = (jax.tree.leaves(local._replace(convex=None)) for local in both(np.array([0.7, 0.3])))
    for ours, plain in zip(*found, strict=True):
        assert_allclose(ours, plain, rtol=1e-10)


@pytest.mark.parametrize("lower", [0.5, 2.0])
def test_measured_priors_keep_the_null_of_a_workspace(lower):
    model, data = loaded({"name": "mu", "bounds": [[lower, 10.0]]})
    extra = jl.Model(lambda p, x: 0.0, {"k": jl.Parameter(1.0, prior=jl.Normal(1.0, 0.1))})
    assert bind(*with_measured_priors(jl.combine(model, extra), (data, 0.0), None))[0].null == 0


def weighted(weight):
    class Weighted(jl.Poisson):
        def log_prob(self, value):
            return weight * super().log_prob(value)

    return jl.Model.from_distributions(lambda p: Weighted(p["s"]), {"s": jl.Parameter(1.0, 0.0)}, "s")


@pytest.mark.parametrize("weight", [0.25, 2.0])
def test_an_exact_sum_refuses_a_poisson_with_its_own_density(weight):
    with pytest.raises(jl.InputError, match="all Poisson counts"):
        jl.upper_limit(weighted(weight), 4.0, calculator=jl.Exact())


@pytest.mark.slow
def test_a_posterior_follows_the_density_of_such_a_poisson():
    limit = jl.upper_limit(weighted(0.25), 4.0, method=jl.Bayesian()).observed
    assert_allclose(limit, stats.gamma.ppf(0.95, 2, scale=4), rtol=1e-3)


class Laplacian:
    """A prior that states no width. Its curvature at the peak is 1/scale²."""

    def __init__(self, centre, scale):
        self.mean, self.scale = centre, scale

    def log_prob(self, value):
        return -jnp.log(jnp.cosh((value - self.mean) / self.scale))


@pytest.mark.parametrize(
    ("prior", "width"), [(jl.SplitNormal(5.0, 0.5, 2.0), 0.5), (Laplacian(5.0, 0.7), 0.7)]
)
def test_a_pull_is_in_units_of_the_width_of_its_prior(prior, width):
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(p["a"], 1.0), {"a": jl.Parameter(4.0, prior=prior)}
    )
    best = optimize.minimize_scalar(
        lambda a: (a - 3) ** 2 / 2 - float(prior.log_prob(a)), (3, 5), tol=1e-10
    ).x
    assert_allclose(jl.pulls(model, 3.0).pull, [(best - 5) / width], rtol=1e-5)
