"""Feldman-Cousins maps, against brute force; and their files."""

import json
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlimits as jl
from tests.support import oscillation
from tests.support.files import ROOT
from tests.support.oscillation import QUIET, deviance, least_deviance, rate

UNIFIED, slow = jl.FeldmanCousins(), pytest.mark.slow
GRID = {"mixing": np.array([0.0005, 0.002, 0.004, 0.05]), "log_dm2": np.array([0.5, 1.2, 1.7, 2.3])}
SMALL, COUNTS = {"a": [0.5, 2.0, 5.0], "b": [1.0, 4.0]}, np.array([3.0, 2.0])


def two_counts(background=1.0):
    parameters = {name: jl.Parameter(1.0, lower=0.0) for name in "ab"}
    return jl.Model.from_distributions(
        lambda p: jl.Poisson(background + jnp.stack([p["a"], p["b"]])), parameters
    )


def small_map(calculator=None, model=None, data=COUNTS, grid=SMALL, **options):
    calculator = calculator or jl.Toys(1000, 3)
    return jl.region(
        model or two_counts(), data, 0.9, grid=grid, method=UNIFIED, calculator=calculator, **options
    )


def recipe(a, b):
    """The p-value of two counts, and the chance of such a t without signal."""
    n = np.indices((40, 40)).reshape(2, -1).T
    t = deviance(n, 1 + np.array([a, b])) - deviance(n, np.maximum(n, 1))
    chances = (stats.poisson.pmf(n, rates).prod(axis=1) for rates in ([1 + a, 1 + b], 1))
    return [chance[t >= t[3 * 40 + 2] - 1e-9].sum() for chance in chances]


EXACT = np.array([[recipe(a, b)[0] for b in SMALL["b"]] for a in SMALL["a"]])


@pytest.mark.slow
def test_toys_of_few_counts_agree_with_the_recipe():
    result = small_map()
    assert np.all(np.abs(result.p_value - EXACT) <= 3.5 * result.p_value_error)


@slow
def test_a_sum_is_the_recipe():
    assert_allclose(small_map(jl.Exact()).p_value, EXACT, rtol=1e-8)
    point = jl.hypotest(two_counts(), COUNTS, {"a": 5.0, "b": 1.0}, statistic="t", calculator=jl.Exact())
    assert_allclose([point.clsb, point.clb], recipe(5.0, 1.0), rtol=1e-8)


@slow
def test_the_table_gives_what_fits_of_every_toy_give():
    """Under `jit` there is no table."""
    plain, traced = small_map(expected=True), jax.jit(lambda n: small_map(data=n, expected=True))(COUNTS)
    assert_allclose([plain.p_value, *plain.expected], [traced.p_value, *traced.expected], atol=2.5e-3)


@slow
def test_an_oscillation_map_agrees_with_brute_force():
    model, rng = oscillation.model(), np.random.default_rng(0)
    result = jl.region(model, QUIET, 0.9, grid=GRID, method=UNIFIED, calculator=jl.Toys(1000), expected=True)
    rates = rate(GRID["mixing"][:, None], GRID["log_dm2"]).reshape(-1, 5)
    quiet = rng.poisson(100, (1000, 5))
    least, right = least_deviance(np.vstack([QUIET, quiet]), 150), []
    for row in rates:
        toys, t = rng.poisson(row, (1000, 5)), deviance(np.vstack([QUIET, quiet]), row) - least
        own = deviance(toys, row) - (least_deviance(toys, 150) if t[0] < 50 else 0)
        right.append([np.mean(own >= t[0]), np.mean(own >= np.median(t[1:]))])
    right = np.transpose(right).reshape(2, 4, 4)
    errors = np.sqrt(2 * right * (1 - right) / 1000) + 1e-3
    assert np.all(np.abs(result.p_value - right[0]) < 3.5 * errors[0])
    assert np.all(np.abs(result.expected.median - right[1]) < 5 * errors[1])


@slow
def test_a_map_with_a_nuisance_parameter_follows_chi_squared_for_normal_data():
    parameters = {name: jl.Parameter(0.0) for name in "abc"}
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(jnp.stack([p["a"] + p["c"], p["b"] + p["c"], p["c"]]), 1.0), parameters
    )
    result = small_map(model=model, data=np.array([1.0, 2.0, 0.0]))
    assert np.all(np.abs(result.p_value - np.exp(-result.t / 2)) < 3.5 * result.p_value_error)
    point = jl.hypotest(
        model, [1.0, 2.0, 0.0], {"a": 2.0, "b": 4.0}, statistic="t", calculator=jl.Toys(1000, 3)
    )
    assert_allclose(point.clsb, result.p_value[1, 1])


def test_a_map_that_was_killed_is_finished(tmp_path):
    path = tmp_path / "map.jsonl"
    whole = small_map(output=path)
    *kept, _, last = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(kept) + last[:100])
    assert_array_equal(small_map(output=path).p_value, whole.p_value)
    assert path.read_bytes().startswith(b"".join(kept)) and len(path.read_bytes().splitlines()) == 6


def test_a_stored_map_is_reused_only_for_its_own_data(tmp_path):
    path = tmp_path / "map.jsonl"
    small_map(output=path)
    lines = [json.loads(line) | {"p_value": [0.5]} for line in path.read_text().splitlines()]
    path.write_text(content := "".join(json.dumps(line) + "\n" for line in lines))
    assert_array_equal(small_map(output=path).p_value, 0.5)
    with pytest.warns(jl.ReliabilityWarning, match="6 of its 6 blocks were computed from other inputs"):
        found = small_map(output=path, data=COUNTS + 1)
    assert_array_equal(found.p_value, small_map(data=COUNTS + 1).p_value)
    assert path.read_text().startswith(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calculator": jl.Toys(1000, 4)}, "other settings: calculator key"),
        ({"grid": SMALL | {"b": [1.0, 3.0]}}, "another grid"),
        ({"expected": True}, "other settings: expected"),
    ],
)
def test_another_map_is_not_resumed(tmp_path, options, message):
    path = shutil.copy(ROOT / "tests" / "data" / "formats" / "region-1.jsonl", tmp_path)
    with pytest.raises(jl.InputError, match=message):
        small_map(output=path, **options)


@slow
def test_another_process_gives_the_same_map():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(small_map(executor=pool).p_value, small_map().p_value)
