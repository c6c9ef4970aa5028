"""Limits from toys to a precision, on executors and from files."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from statistics import NormalDist

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.calculators.toys import precision
from jaxlimits.calculators.toys.stock import Fitter
from tests.support.files import DATA

NORMAL, X = NormalDist(), 0.7
GAUSSIAN = jl.models.gaussian(1.0), X
ROUGH = jl.Toys(precision=0.03, key=2)
# The CLs limits for x and for the bands of a unit Gaussian.
CLS = np.array([x - NORMAL.inv_cdf(0.05 * NORMAL.cdf(x)) for x in (X, -2, -1, 0, 1, 2)])


def values(limit):
    return np.array([limit.observed, *limit.expected])


def errors(limit):
    return np.array([limit.observed_error, *limit.expected_error])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "toys.jsonl"


@pytest.fixture
def fitted(monkeypatch):
    """Gets the size of each batch that is fitted."""
    sizes, fit = [], Fitter.__call__
    monkeypatch.setattr(Fitter, "__call__", lambda self, b: sizes.append(len(b.numbers)) or fit(self, b))
    return sizes


def test_a_limit_and_its_bands_reach_the_precision_with_few_toys(fitted):
    limit = jl.upper_limit(*GAUSSIAN, calculator=jl.Toys(precision=0.01))
    assert np.all(errors(limit) <= 0.01 * values(limit))
    assert np.all(np.abs(values(limit) - CLS) < 3.5 * errors(limit))
    assert (limit.calculator, limit.warnings) == ("toys to 1%", ())
    # A sweep to this precision tests a dozen signals with 10,000 toys each.
    assert sum(fitted) < 70_000


@pytest.mark.slow
def test_the_errors_at_a_precision_match_the_scatter():
    limits = [jl.upper_limit(*GAUSSIAN, calculator=jl.Toys(precision=0.015, key=key)) for key in range(25)]
    pulls = np.array([(values(limit) - CLS) / errors(limit) for limit in limits])
    assert 0.75 < np.sqrt(np.mean(pulls**2)) < 1.25
    assert np.all(np.abs(pulls.mean(axis=0)) < 0.7)


def test_the_power_threshold_reaches_the_precision():
    method = jl.PowerConstrained(0.5)
    limit = jl.upper_limit(GAUSSIAN[0], -1.0, method=method, calculator=jl.Toys(precision=0.02))
    assert limit.constrained
    assert limit.observed_error <= 0.02 * limit.observed
    assert_allclose(values(limit), 1.6449 + np.array([0, 0, 0, 0, 1, 2]), rtol=0.06)
    assert_allclose(limit.unconstrained, 0.6449, atol=0.05)


def test_feldman_cousins_limits_take_a_precision():
    limit = jl.upper_limit(*GAUSSIAN, 0.9, method=jl.FeldmanCousins(), calculator=jl.Toys(precision=0.02))
    assert limit.observed_error <= 0.02 * limit.observed
    # Table X of Feldman and Cousins, at 0.7, 0 and 1.
    assert_allclose(values(limit)[[0, 3, 4]], [2.34, 1.64, 2.64], rtol=0.06)


@pytest.mark.slow
def test_the_bands_of_one_count_are_those_of_the_sum():
    model = jl.models.counting(3.0)
    limit, exact = (jl.upper_limit(model, 2, calculator=c) for c in (jl.Toys(precision=0.01), jl.Exact()))
    assert np.all(errors(limit) <= 0.01 * values(limit))
    assert_allclose(values(limit), values(exact), rtol=0.03)


@pytest.mark.slow
def test_toys_that_cannot_be_reweighted_reach_the_precision():
    model = jl.Model(
        lambda p, x: -0.5 * (x - p["mu"]) ** 2,
        {"mu": jl.Parameter(1.0)},
        poi="mu",
        sample=lambda key, p: p["mu"] + jax.random.normal(key),
    )
    limit = jl.upper_limit(model, X, calculator=ROUGH)
    assert np.all(errors(limit) <= 0.03 * values(limit))
    assert np.all(np.abs(values(limit) - CLS) < 3.5 * errors(limit))


def test_a_precision_that_is_missed_gives_a_warning(monkeypatch):
    monkeypatch.setattr(precision, "_LARGEST", 3200)
    with pytest.warns(jl.ReliabilityWarning, match="wanted precision"):
        limit = jl.upper_limit(*GAUSSIAN, calculator=jl.Toys(precision=0.002))
    assert np.all(np.abs(values(limit) - CLS) < 3.5 * errors(limit))


@pytest.mark.parametrize("given", [1, 0, -0.01, 1e-5, np.nan, "1%", [0.01]])
def test_a_bad_precision_is_refused(given):
    with pytest.raises(jl.InputError, match=r"such as 0\.01"):
        jl.Toys(precision=given)


def test_a_precision_stands_for_a_number_of_toys():
    assert jl.hypotest(*GAUSSIAN, calculator=jl.Toys(precision=0.02)).calculator == "2500 toys"
    with pytest.raises(jl.InputError, match="not both"):
        jl.Toys(1000, precision=0.01)


@pytest.mark.parametrize("toys", [ROUGH, jl.Toys(1001, 2, first=7)], ids=["precision", "number"])
def test_neither_a_file_nor_an_executor_changes_a_limit(toys, path):
    with ThreadPoolExecutor(2) as pool:
        shared = jl.upper_limit(*GAUSSIAN, calculator=toys, output=path, executor=pool)
    plain = jl.upper_limit(*GAUSSIAN, calculator=toys)
    assert_allclose([values(shared), errors(shared)], [values(plain), errors(plain)], rtol=1e-9)
    assert_allclose(shared.expected_mean, plain.expected_mean, rtol=1e-9)


@pytest.mark.slow
def test_a_limit_runs_in_another_process():
    model, data = jl.Workspace({"signal": [3.0, 1.0], "top": [5.0, 9.0]}, [6, 8]).model()
    toys = jl.Toys(400)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        shared = jl.upper_limit(model, data, calculator=toys, executor=pool)
    assert_allclose(values(shared), values(jl.upper_limit(model, data, calculator=toys)), rtol=1e-6)


def test_a_limit_resumes_after_a_kill_and_fits_no_toy_twice(path, fitted):
    first = jl.upper_limit(*GAUSSIAN, calculator=ROUGH, output=path)
    whole, total = path.read_bytes(), sum(fitted)
    path.write_bytes(cut := whole[: len(whole) // 2])
    kept = sum(json.loads(line)["count"] for line in cut.split(b"\n")[:-1])
    fitted.clear()
    assert jl.upper_limit(*GAUSSIAN, calculator=ROUGH, output=path).to_dict() == first.to_dict()
    assert (sum(fitted), path.read_bytes()) == (total - kept, whole)


def test_a_finer_precision_adds_to_a_file(path, fitted):
    finer = jl.Toys(precision=0.02, key=2)
    anew, total = jl.upper_limit(*GAUSSIAN, calculator=finer), sum(fitted)
    jl.upper_limit(*GAUSSIAN, calculator=ROUGH, output=path)
    fitted.clear()
    assert_allclose(values(jl.upper_limit(*GAUSSIAN, calculator=finer, output=path)), values(anew), rtol=1e-9)
    assert sum(fitted) < 0.7 * total


def test_the_toys_of_other_data_are_not_reused(path):
    jl.upper_limit(GAUSSIAN[0], 1.9, calculator=jl.Toys(104), output=path)
    before = path.read_bytes()
    with pytest.warns(jl.ReliabilityWarning, match="from other inputs"):
        found = jl.upper_limit(*GAUSSIAN, calculator=jl.Toys(104), output=path)
    assert_allclose(values(found), values(jl.upper_limit(*GAUSSIAN, calculator=jl.Toys(104))), rtol=1e-9)
    assert path.read_bytes().startswith(before)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (X, {"calculator": jl.Toys(104, 1)}, "key was"),
        (X, {"calculator": jl.Toys(200)}, "toys was 104"),
        (X, {"statistic": "q"}, "statistic was"),
        (X, {"calculator": jl.Asymptotic()}, "for a limit from"),
        (X, {"method": jl.Bayesian()}, "not Bayesian"),
    ],
)
def test_the_file_of_another_limit_is_refused_and_kept(data, options, cause, path):
    path.write_bytes(content := (DATA / "formats" / "toy-limit-1.jsonl").read_bytes())
    with pytest.raises(jl.InputError, match=cause):
        jl.upper_limit(GAUSSIAN[0], data, **{"calculator": jl.Toys(104)} | options, output=path)
    assert path.read_bytes() == content


def test_a_limit_with_a_file_cannot_be_traced(path):
    with pytest.raises(jl.InputError, match="cannot be traced"):
        jax.jit(lambda x: jl.upper_limit(GAUSSIAN[0], x, calculator=ROUGH, output=path))(X)


@pytest.mark.slow
def test_under_jit_a_precision_is_a_number_of_toys_and_is_checked():
    limit = jax.jit(lambda x: jl.upper_limit(GAUSSIAN[0], x, calculator=ROUGH))(X)
    assert limit.calculator == "1111 toys"
    assert any("wanted precision" in w for w in limit.warnings) == np.any(
        errors(limit) > 0.03 * values(limit)
    )
