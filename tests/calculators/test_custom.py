"""A calculator written outside the package, against the closed forms of a Gaussian measurement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.calculus import compilations

Phi, quantile = stats.norm.cdf, stats.norm.ppf


class Gaussian:
    def __init__(self, sigma):
        self.sigma = np.asarray(sigma)

    def tails(self, model, root, mu, truth, bounds):
        room = jnp.clip(jnp.where(root > 0, mu - bounds[0], bounds[1] - mu) / self.sigma, 1e-30, 1e30)
        reach = jnp.where(abs(root) > room, (root**2 + room**2) / (2 * room), abs(root))
        pull = jnp.sign(root) * reach - (mu - truth["mu"]) / self.sigma
        return ndtr(pull), ndtr(-pull)


MODEL, OWN = jl.models.gaussian(1.0), {"calculator": Gaussian(1.0)}


@pytest.mark.parametrize(("x", "mu"), [(0.4, 2.0), (-1.5, 1.0)])
def test_p_values(x, mu):
    result = jl.hypotest(MODEL, x, mu, **OWN)
    assert_allclose([result.clsb, result.clb], [Phi(x - mu), Phi(x)], rtol=1e-6)
    assert_allclose(result.expected.median, 2 * Phi(-mu), rtol=1e-6)
    assert_allclose(jl.hypotest(MODEL, x, mu, statistic="t", **OWN).clsb, 2 * Phi(x - mu), rtol=1e-6)
    assert result.calculator == "Gaussian" and not result.warnings


@pytest.mark.parametrize("x", [1.3, 9.0])
def test_significance(x):
    result = jl.significance(MODEL, x, mu=2.0, **OWN)
    assert_allclose([result.z, result.expected_z], [x, 2.0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("x", "sigma"), [(0.7, 1.0), (-2.5, 1.0), (30.0, 20.0)])
def test_limits(x, sigma):
    def limit(method):
        return jl.upper_limit(jl.models.gaussian(sigma), x, method=method, calculator=Gaussian(sigma))

    found, z = limit(jl.CLs()), np.array([x / sigma, -2, -1, 0, 1, 2])
    assert_allclose([found.observed, *found.expected], sigma * (z - quantile(0.05 * Phi(z))), rtol=1e-5)
    classical = x + sigma * quantile(0.95)
    assert_allclose(limit(jl.CLsb()).observed, classical, rtol=1e-5)
    constrained = max(classical, sigma * (quantile(0.95) - 1))
    assert_allclose(limit(jl.PowerConstrained()).observed, constrained, rtol=1e-5)


def test_power_and_coverage():
    mu = np.array([0.0, 1.0, 3.0])
    power = jl.power(MODEL, 0.0, mu, **OWN)
    assert_allclose(power.value, Phi(mu - quantile(0.95)), atol=5e-4)
    for method in (jl.CLsb(), jl.FeldmanCousins()):
        found = jl.coverage(MODEL, 0.0, mu[1:], 0.9, method=method, **OWN)
        assert np.all(np.abs(found.value - 0.9) < 3.5 * found.error)


@pytest.mark.parametrize(
    ("method", "x", "edges", "tolerance"),
    [
        (jl.Central(), 3.0, 3 + quantile([0.05, 0.95]), 1e-4),
        (jl.Central(), 0.5, [0, 0.5 + quantile(0.95)], 1e-4),
        (jl.OneSided(), 1.0, [0, 1 + quantile(0.9)], 1e-4),
        # Feldman and Cousins, table X.
        (jl.FeldmanCousins(), 2.0, [0.58, 3.64], 0.006),
        (jl.FeldmanCousins(), -1.0, [0, 0.81], 0.006),
        (jl.PowerConstrained(0.5, jl.OneSided()), -1.0, [0, quantile(0.9)], 2e-3),
    ],
)
def test_intervals(method, x, edges, tolerance):
    result = jl.interval(MODEL, x, 0.9, method=method, **OWN)
    assert_allclose([result.lower, result.upper], edges, atol=tolerance)


def test_a_belt():
    belt = jl.belt(MODEL, 0.0, [3.0], 0.9, **OWN)
    assert_allclose([belt.lower[0], belt.upper[0]], 3 + quantile([0.05, 0.95]), atol=5e-3)
    assert_allclose(belt.invert([4.0]).upper, 4 + quantile(0.95), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x", [1.0, -0.5])
def test_densities(x):
    s = np.array([0.0, 0.4, 1.0, 2.5])
    result = jl.densities(MODEL, x, s, **OWN)
    assert_allclose(result.delta, stats.norm.pdf(s - x), rtol=1e-5)
    assert_allclose(result.phi, stats.norm.pdf(s - x) / Phi(x), rtol=1e-5)
    assert_allclose(result.limit, x - quantile(0.05 * Phi(x)), rtol=1e-4)


@pytest.mark.slow
def test_a_region_needs_the_joint_tail():
    class Plane(Gaussian):
        def joint_tail(self, model, t, truth):
            return jnp.exp(-t / 2)

    parameters = dict.fromkeys("ab", jl.Parameter(0.0))
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(jnp.stack([p["a"], p["b"]]), 1.0), parameters, ("a", "b")
    )
    options = {"cl": 0.9, "method": jl.FeldmanCousins(), "points": 4}
    with pytest.raises(jl.InputError, match="joint_tail"):
        jl.region(model, [1.0, 2.0], **options, **OWN)
    contour = jl.region(model, [1.0, 2.0], **options, calculator=Plane(1.0)).contour
    assert_allclose(np.sum((contour - np.array([1, 2])) ** 2, axis=1), stats.chi2.ppf(0.9, 2), rtol=1e-4)


@pytest.mark.slow
def test_it_runs_under_jit_and_refuses_a_gradient():
    def clsb(x):
        return jl.hypotest(MODEL, x, 2.0, **OWN).clsb

    assert_allclose(jax.jit(clsb)(0.5), Phi(-1.5), rtol=1e-6)
    with pytest.raises(jl.InputError, match="no derivative"):
        jax.make_jaxpr(jax.grad(clsb))(0.5)


def test_a_repeat_compiles_nothing():
    jl.upper_limit(MODEL, 0.3, calculator=Gaussian(1.0))
    with compilations() as seen:
        jl.upper_limit(MODEL, 0.3, calculator=Gaussian(1.0))
    assert not seen


class OneTail:
    def tails(self, model, root, mu, truth, bounds):
        return ndtr(-root)


class WithScipy:
    def tails(self, model, root, mu, truth, bounds):
        return Phi(root), Phi(-root)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (jl.hypotest, {"calculator": object()}, r"tails\(model, root"),
        (jl.hypotest, {"calculator": OneTail()}, "two chances"),
        (jl.hypotest, {"calculator": WithScipy()}, "WithScipy must use jax.numpy"),
        (jl.hypotest, {"statistic": "lep"}, "needs data sets"),
        (jl.interval, {}, "FeldmanCousins"),
        (jl.interval, {"method": jl.FeldmanCousins("hill")}, "ranks data sets"),
    ],
)
def test_what_it_lacks_is_named(call, options, message):
    with pytest.raises(jl.InputError, match=message):
        call(MODEL, 0.0, **OWN | options)


def test_a_stored_scan_knows_its_settings(tmp_path):
    def scan(sigma):
        options = {"calculator": Gaussian(sigma), "output": tmp_path / "scan.jsonl"}
        return jl.scan(lambda x: (MODEL, x), [0.0], **options).points[0]["limit"]["observed"]

    assert_allclose([scan(1.0), scan(1.0)], quantile(0.975), rtol=1e-5)
    with pytest.raises(jl.InputError, match="sigma"):
        scan(2.0)
