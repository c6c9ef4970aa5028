"""What is compiled, how often, and how large it is."""

import functools
import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from jaxlimits.tracing import programs
from jaxlimits.tracing.backend import compiled
from tests.support.calculus import compilations

DATA = np.array([3.0, 0.5])
SIGMA, Z = np.sqrt(1 + 0.25), stats.norm.isf(0.025)


def measurement(signal):
    """x₀ ~ N(signal · s + b, 1) and x₁ ~ N(b, 1/2)."""

    def normal(p):
        return jl.Normal(jnp.stack([signal * p["s"] + p["b"], p["b"]]), np.array([1.0, 0.5]))

    parameters = {"s": jl.Parameter(1.0, lower=0.0), "b": jl.Parameter(1.0, prior=jl.Normal(0.5, 1e6))}
    return jl.Model.from_distributions(normal, parameters, "s")


def steps(jaxpr):
    """With every call written out, as XLA does. A label for the compiler is no step."""
    own = sum(step.primitive.name != "xla_metadata_value" for step in jaxpr.eqns)
    return own + sum(map(steps, subjaxprs(jaxpr)))


# Each with the most steps that its gradient may have: at most a tenth above what it has.
ASYMPTOTIC = {
    "fit": (lambda m, x: jl.fit(m, x).params["s"], 5600),
    "profile": (lambda m, x: jl.profile(m, x, [0.5, 1.0]).t[0], 5100),
    "hypotest": (lambda m, x: jl.hypotest(m, x).cls, 6700),
    "upper_limit": (lambda m, x: jl.upper_limit(m, x).expected.median, 9200),
    "significance": (lambda m, x: jl.significance(m, x).expected_z, 6000),
    "power": (lambda m, x: jl.power(m, x, 1.0).value, 5900),
    "interval": (lambda m, x: jl.interval(m, x, method=jl.FeldmanCousins()).upper, 11000),
    "region": (lambda m, x: jl.region(m, x, parameters=("s", "b"), points=4).upper[0], 7500),
    "densities": (lambda m, x: jl.densities(m, x, [1.0]).phi[0], 20500),
}
OTHERS = {
    "asimov": jl.asimov,
    "fisher": jl.fisher,
    "belt": lambda m, x: jl.belt(m, x, [1.0]),
    "posterior": jl.posterior,
    "pulls": jl.pulls,
    "impacts": jl.impacts,
    "goodness_of_fit": jl.goodness_of_fit,
    "toys": lambda m, x: jl.hypotest(m, x, calculator=jl.Toys(50)),
    "toy_statistics": lambda m, x: jl.toy_statistics(m, x, calculator=jl.Toys(50)),
    "toy limit": lambda m, x: jl.upper_limit(m, x, calculator=jl.Toys(200)),
    "toy interval": lambda m, x: jl.interval(m, x, method=jl.Central(), calculator=jl.Toys(200)),
    "limit impacts": lambda m, x: jl.impacts(m, x, on="limit"),
    "coverage": lambda m, x: jl.coverage(m, x, 1.0, ensemble=jl.Toys(20)),
    "exact": lambda *_: jl.upper_limit(jl.models.counting(3.0), 2, calculator=jl.Exact()),
    "exact sum": lambda *_: jl.hypotest(jl.models.on_off(), {"n": 2, "m": 1}, calculator=jl.Exact()),
}


@pytest.mark.parametrize(
    "call",
    [
        *(pytest.param(call, id=name) for name, (call, _) in ASYMPTOTIC.items()),
        *(pytest.param(call, id=name, marks=pytest.mark.slow) for name, call in OTHERS.items()),
    ],
)
def test_a_repeat_compiles_nothing(call):
    call(measurement(np.ones(1)[0]), DATA)
    with compilations() as seen:
        call(measurement(np.ones(1)[0]), DATA)
    assert not seen


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "upper_limit" else pytest.mark.slow) for n in ASYMPTOTIC]
)
def test_a_gradient_has_one_call_site_of_the_solver_and_does_not_grow(name):
    call, most = ASYMPTOTIC[name]
    traced = jax.jit(jax.grad(lambda signal: call(measurement(signal), DATA))).trace(2.0)
    text = traced.lower().as_text()
    assert len(re.findall(r"call @run_solver", text)) == 1
    assert "callback" not in text
    assert steps(traced.jaxpr.jaxpr) < most


def median_limit(signal):
    return jl.upper_limit(measurement(signal), DATA).expected.median


def test_a_bare_gradient_compiles_nothing_the_second_time():
    jax.grad(median_limit)(1.0)
    with compilations() as seen:
        assert_allclose(jax.grad(median_limit)(2.0), -Z * SIGMA / 4, rtol=1e-7)
    assert not seen


def test_a_gradient_that_does_not_exist_is_refused_before_any_search_is_compiled():
    def limit(signal):
        return jl.upper_limit(measurement(signal), DATA, calculator=jl.Toys(300)).observed

    with compilations() as seen, pytest.raises(jl.InputError, match="no derivative"):
        jax.jit(jax.grad(limit))(1.0)
    assert not seen


@pytest.mark.slow
def test_models_that_differ_in_a_float_share_their_programs_and_leave_nothing_behind():
    signals = np.linspace(1.0, 4.0, 500).tolist()

    def run(signals):
        found = [float(jl.fit(measurement(signal), DATA).params["s"]) for signal in signals]
        assert_allclose(found, 2.5 / np.array(signals), rtol=1e-9)
        gc.collect()
        return len(gc.get_objects())

    run(signals[:2])
    with compilations() as seen:
        # The first run also fills a cache of JAX, which stops growing after about 250 calls.
        before, after = run(signals[2:300]), run(signals[300:])
    assert not seen
    # JAX keeps one dead weak reference for each trace. A model that stayed would hold dozens of objects.
    assert after - before < 2 * 200


def test_the_programs_that_were_used_longest_ago_are_dropped(monkeypatch):
    monkeypatch.setattr(programs, "_program", functools.lru_cache(5)(programs._program.__wrapped__))
    double, client = compiled(lambda x: 2 * x), jax.devices()[0].client

    def alive(sizes):
        assert all(double(np.ones(size)).sum() + double(np.ones(())) == 2 * size + 2 for size in sizes)
        gc.collect()
        return len(client.live_executables())

    before = alive(range(1, 10))
    with compilations() as seen:
        assert alive(range(10, 30)) <= before
    assert len(seen) == 20
