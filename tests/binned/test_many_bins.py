"""With many per-bin parameters the Hessian is an arrow. The dense one is the check."""

import json
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.binned.kernel import grouping, tiling
from jaxlimits.model.binding import bind
from jaxlimits.numerics.matrices import Arrow, Dense
from jaxlimits.numerics.objective import Penalty, penalised
from tests.support.workspaces import modifier, random_workspace, sample, signal, workspace


def expansion(model, data):
    problem = bind(model, data)[0]
    zeros, x = (
        np.zeros(problem.likelihood.wall_count),
        problem.start + 0.1 * np.sin(np.arange(len(problem.start))),
    )
    inputs = problem.likelihood, x, Penalty(zeros, zeros, 30.0)
    return jax.jit(lambda likelihood, *rest: likelihood.expand(*rest))(*inputs), inputs


LINKED = random_workspace(3, bins=[8, 8, 8], chance=0.7, spread=0.05)
SEPARATE = json.loads(json.dumps(random_workspace(3, bins=[1, 2] * 9)).replace("shapefactor", "normfactor"))


def two_analyses():
    """They share "lumi" and the signal, and nothing else."""
    channels, observations, spec = [], [], None
    for seed, tag in enumerate("AB"):
        spec = random_workspace(seed, bins=[4, 4, 4], chance=0.9, spread=0.05)
        text = re.sub(r'"(ch|scale|shape"|theory|stat_|error_|free_|k")', rf'"{tag}\1', json.dumps(spec))
        spec = json.loads(text.replace(f'"{tag}channels"', '"channels"'))
        channels, observations = channels + spec["channels"], observations + spec["observations"]
    return spec | {"channels": channels, "observations": observations}


def use_panels(monkeypatch):
    for name, value in (("_LEAST_FOR_PANELS", 0), ("_SCATTER_COST", 0), ("_LEAST_SAVING", -99)):
        monkeypatch.setattr(tiling, name, value)
    monkeypatch.setattr(tiling, "_SPARE_COLUMNS", 0)
    monkeypatch.setattr(grouping, "_FEWEST_FOR_NESTING", 1)


PARTED = two_analyses()


@pytest.mark.parametrize(
    "spec",
    [LINKED, *(pytest.param(spec, marks=pytest.mark.slow) for spec in (SEPARATE, PARTED))],
    ids=["linked", "separate", "in panels"],
)
def test_the_arrow_does_what_the_dense_matrix_does(spec, monkeypatch):
    monkeypatch.setattr(grouping, "_FEWEST_FOR_ARROW", 1)
    if spec is PARTED:
        use_panels(monkeypatch)
    local, inputs = expansion(*jl.histfactory.load(spec))
    arrow, size = local.hessian, len(local.gradient)
    assert isinstance(arrow, Arrow)
    assert spec is not PARTED or (len(arrow.groups.columns) > 1 and arrow.groups.nesting is not None)
    dense = Dense(np.asarray(jax.jit(jax.hessian(penalised, 1))(*inputs)))
    rng = np.random.default_rng(0)
    free, rhs, unit = rng.random(size) < 0.8, rng.normal(size=(size, 2)), rng.uniform(0.01, 0.02, size)

    @jax.jit
    def everything(matrix):
        positive, indefinite = (matrix.scaled(unit, free, np.full(size, shift)) for shift in (3.0, -0.02))
        found = matrix.dense(), matrix.diagonal(), matrix.total(free), matrix.row(1), matrix.row(size - 9)
        found += (matrix.bordered(2).dense(),)
        return *found, positive.solve_positive(rhs), indefinite.solver()(rhs[:, 0])

    for ours, theirs in zip(everything(arrow), everything(dense), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    for shift in (np.full(size, -0.5), np.where(np.arange(size) == 2, -9.0, 3.0)):
        bent = arrow.scaled(unit, np.ones(size, bool), shift)
        value, vector = jax.jit(Arrow.lowest)(bent)
        assert value < 0
        assert_allclose([vector @ vector, vector @ bent.dense() @ vector], [1, value])


@pytest.mark.slow
def test_results_and_gradients_are_those_of_the_dense_solver(monkeypatch):
    def results(fewest):
        monkeypatch.setattr(grouping, "_FEWEST_FOR_ARROW", fewest)
        model, data = jl.histfactory.load(PARTED)
        data = data | {"counts": 1.0 * model.expected(model.init)["counts"]}
        limit, best = jl.upper_limit(model, data), jl.fit(model, data)
        slope = jax.grad(lambda data: jl.fit(model, data).params["mu"])(data)
        assert best.params["mu"] > 0
        return limit.observed, limit.expected, best.covariance, slope["counts"]

    dense = results(10**6)
    use_panels(monkeypatch)
    for ours, theirs in zip(results(1), dense, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_many_equal_bins_are_one_bin():
    def limit(bins):
        ones = np.ones(bins) / bins
        background = sample("b", 9e4 * ones, modifier("stat", "staterror", 300 * np.sqrt(ones)))
        return jl.upper_limit(
            *jl.histfactory.load(workspace(SR=(9.03e4 * ones, signal(400 * ones), background)))
        )

    many, one = limit(8000), limit(1)
    assert_allclose([many.observed, *many.expected], [one.observed, *one.expected], rtol=1e-6)


@pytest.mark.slow
def test_free_bins_that_duplicate_a_factor_are_undetermined():
    ones = np.ones(70)
    free = sample("b", 50 * ones, modifier("shape", "shapefactor"), modifier("k", "normfactor"))
    errors = jl.fit(*jl.histfactory.load(workspace(SR=([9.0], signal([3.0])), CR=(55 * ones, free)))).errors
    assert np.isinf([errors["k"], *errors["shape"]]).all()
    assert_allclose(errors["mu"], 1, rtol=1e-6)
