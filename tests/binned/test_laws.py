"""Each law against its published formula and autodiff, alone and in a workspace that has them all."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlimits.binned import laws
from jaxlimits.binned.kernel import grouping, tabulation, tiling
from jaxlimits.model.binding import bind
from jaxlimits.numerics.matrices import Arrow
from jaxlimits.numerics.objective import Penalty, penalised
from tests.support.binned import FACTORS, SHIFTS, every_law, plain_logpdf, plain_rates, random_point

SEEDS = st.integers(0, 10**6)


def with_autodiff(kernel):
    def value(table, x):
        return kernel(table, x)[0]

    def both(table, x):
        return kernel(table, x), (jax.grad(value, 1)(table, x), jax.hessian(value, 1)(table, x))

    return jax.jit(jax.vmap(both, (1, 0)))


@pytest.mark.parametrize("law", [*FACTORS, *SHIFTS], ids=lambda law: law.name)
def test_a_law_has_its_published_value_and_the_derivatives_of_autodiff(law):
    rng = np.random.default_rng(0)
    x, (up, down) = (
        np.append(rng.uniform(-3, 3, 300), [-1, -0.5, 0.5, 1]),
        np.exp(rng.normal(0, 0.5, (2, 304))),
    )
    if law in FACTORS:
        table, theirs = law.constants(up, down), list(map(FACTORS[law], x, up, down))
    else:
        table, theirs = law.constants(np.ones(304), up, down), list(map(SHIFTS[law], x, up - 1, down - 1))
    evaluate = with_autodiff(law.kernel)
    (value, *slopes), by_autodiff = evaluate(table, x)
    assert_allclose(value, theirs, rtol=1e-11, atol=1e-13)
    assert_allclose(slopes, by_autodiff, rtol=1e-10, atol=1e-12)
    assert_allclose(evaluate(0 * table, x)[0][0], law in FACTORS)


def test_a_floor_is_convex_and_exact_beyond_its_rounding():
    x, floor = np.linspace(-1, 3, 101), np.array([[1.0], [0.5]]).repeat(101, axis=1)
    (value, *slopes), by_autodiff = with_autodiff(lambda table, x: laws.floored(x, *table))(floor, x)
    assert_allclose(value[abs(x - 1) >= 0.5], np.maximum(x, 1)[abs(x - 1) >= 0.5], rtol=0)
    assert_allclose(slopes, by_autodiff, atol=1e-12)
    assert np.all(slopes[1] >= 0)


@pytest.fixture(params=["dense", "dense in sparse panels", "arrow in sparse panels", "arrow in panels"])
def structure(request, monkeypatch):
    monkeypatch.setattr(grouping, "_FEWEST_FOR_ARROW", 1 if "arrow" in request.param else 10**6)
    if "panels" in request.param:
        for name, value in (("_LEAST_FOR_PANELS", 0), ("_SCATTER_COST", 0), ("_LEAST_SAVING", -9)):
            monkeypatch.setattr(tiling, name, value)
    if "sparse" in request.param:
        for name in ("_MOST_FOR_FULL", "_MOST_SHIFTS_FOR_FULL", "_FULL_SHARE"):
            monkeypatch.setattr(tabulation, name, 0)
    else:
        monkeypatch.setattr(tabulation, "_MOST_SHIFTS_FOR_FULL", 10**6)
    return request.param


@settings(max_examples=10)
@given(SEEDS)
def test_every_law_at_once_gives_the_plain_likelihood(seed):
    model, data = (workspace := every_law(seed)).model()
    params = random_point(model, np.random.default_rng(seed))
    value, mean = logpdf_and_mean(model, params, data)
    assert_allclose(mean, np.concatenate([plain_rates(c, params) for c in workspace.channels]), rtol=1e-11)
    assert_allclose(value, plain_logpdf(workspace, params), rtol=1e-11)


@jax.jit
def logpdf_and_mean(model, params, data):
    return model.logpdf(params, data), model.expected(params)["counts"]


@jax.jit
def expanded(likelihood, x, penalty):
    local = likelihood.expand(x, penalty)
    return local, local.hessian.dense(), local.convex.dense(), likelihood.constant()


@jax.jit
def by_autodiff(likelihood, x, penalty):
    return jax.grad(penalised, 1)(likelihood, x, penalty), jax.hessian(penalised, 1)(likelihood, x, penalty)


# Before any test changes the structure.
PLAIN = [bind(*every_law(seed).model())[0].likelihood for seed in range(6)]


@pytest.mark.slow
def test_the_structured_hessian_of_every_law_is_that_of_autodiff(structure):
    for seed, plain in enumerate(PLAIN):
        model, data = (workspace := every_law(seed)).model()
        params = random_point(model, np.random.default_rng(seed)) | ({"mu": 0.0} if seed % 2 else {})
        likelihood, zeros = bind(model, data)[0].likelihood, np.zeros(plain.wall_count)
        point = model._pack(params), Penalty(zeros, zeros, 30.0)
        local, hessian, convex, constant = expanded(likelihood, *point)
        assert isinstance(local.hessian, Arrow) == ("arrow" in structure)
        assert (likelihood.yields.columns is not None) == ("panels" in structure)
        assert (likelihood.yields.factor_at is not None) == ("sparse" in structure)
        assert_allclose(-local.value - constant, plain_logpdf(workspace, params), rtol=1e-11)
        for ours, theirs in zip((local.gradient, hessian), by_autodiff(plain, *point), strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)
        assert np.linalg.eigvalsh(convex)[0] > -1e-8
