import jax
import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.numerics.objective import penalised
from tests.support.binned import random_point
from tests.support.files import load_case
from tests.support.workspaces import modifier, random_workspace, sample, signal, workspace

SEEDS = st.integers(0, 10**6)


@settings(max_examples=15)
@given(SEEDS)
def test_the_log_likelihood_is_that_of_pyhf(seed):
    spec = random_workspace(seed)
    model, data = jl.histfactory.load(spec)
    theirs = pyhf.Workspace(spec)
    peer = theirs.model()
    assert_allclose(np.concatenate([data["counts"], data["auxiliary"]]), theirs.data(peer))

    params = random_point(model, np.random.default_rng(seed))
    flat = np.concatenate([np.ravel(params[name]) for name in peer.config.par_order])
    value, mean = jax.jit(lambda p: (model.logpdf(p, data), model.expected(p)))(params)
    assert_allclose(np.concatenate([mean["counts"], mean["auxiliary"]]), peer.expected_data(flat), rtol=1e-12)
    if np.all(mean["counts"] > 0):
        # pyhf loses digits in a Poisson constraint with many pseudo-counts.
        rounding = 1e-14 * np.sum(data["auxiliary"])
        assert_allclose(value, peer.logpdf(flat, theirs.data(peer))[0], rtol=1e-10, atol=rounding)


@jax.jit
def both_expansions(likelihood, x, penalty):
    ours = likelihood.expand(x, penalty)
    return [*ours[:2], ours.hessian.dense()], [
        f(likelihood, x, penalty) for f in (penalised, jax.grad(penalised, 1), jax.hessian(penalised, 1))
    ]


def test_samples_scatter_as_the_constraints_say():
    spec = workspace(
        SR=(
            [50.0],
            signal([5.0], modifier("scale", "normsys", {"hi": 1.1, "lo": 0.9})),
            sample("a", [20.0], modifier("shape", "shapesys", [4.0])),
            sample("b", [30.0], modifier("stat", "staterror", [3.0])),
        )
    )
    model, _ = jl.histfactory.load(spec)
    toys = jax.jit(jax.vmap(lambda key: model.sample(key, model.init)))(
        jax.random.split(jax.random.key(0), 40_000)
    )
    columns = np.hstack([toys["counts"], toys["auxiliary"]])
    assert_allclose(columns.mean(axis=0), [55, 0, 25, 1], rtol=3e-3, atol=0.015)
    assert_allclose(columns.var(axis=0), [55, 1, 25, 0.01], rtol=0.03)


def test_huge_constraints_leave_no_noise_in_the_likelihood():
    model, data = load_case("needle-constraint")
    values = jl.profile(model, data, 2 + 1e-4 * np.arange(6)).t
    assert np.abs(np.diff(values, 3)).max() < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_cls_agrees_with_pyhf(seed):
    spec = random_workspace(seed, bins=[2, 1], chance=0.4, spread=0.05)
    theirs = pyhf.Workspace(spec)
    peer = theirs.model()
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-5))
    observed, expected = pyhf.infer.hypotest(1.0, theirs.data(peer), peer, return_expected_set=True)
    result = jl.hypotest(*jl.histfactory.load(spec))
    assert_allclose([result.cls, *result.expected], [observed, *expected], rtol=1e-3)
