"""Toys that are fitted side by side, against Newton's method one by one."""

import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.model.binding import bind
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.solver.lanes import Metric, descend_in_lanes
from tests.support.files import published
from tests.support.workspaces import modifier, random_workspace, sample, signal, workspace


def both_ways(model, data, mu, count, statistic="qtilde"):
    def values():
        toys = jl.toy_statistics(model, data, mu, statistic=statistic, calculator=jl.Toys(count))
        return np.append(toys.signal, toys.background)

    with mock.patch.object(Batching, "in_lanes", lambda self, *_: self):
        singly = values()
    return values(), singly


def test_lanes_find_bounded_minima_whatever_their_number():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3, 3))
    hessian, centres = root @ root.T + np.eye(3), rng.normal(size=(40, 3))

    def slopes(x, centre):
        return jnp.sum((x - centre.T) * (hessian @ (x - centre.T)), axis=0) / 2, hessian @ (x - centre.T)

    def lowest(centre):
        """Of the minima on each face of the box."""
        values = []
        for is_free in map(np.array, itertools.product([False, True], repeat=3)):
            x = np.zeros(3)
            x[is_free] = np.linalg.solve(hessian[is_free][:, is_free], (hessian @ centre)[is_free])
            values += [(x - centre) @ hessian @ (x - centre) / 2] if np.all(x >= 0) else []
        return min(values)

    metric, box = Metric.of(jnp.eye(3), np.ones(3, bool), 0, 1.0), Box(np.zeros(3), np.full(3, np.inf))
    wanted = np.arange(40) != 7
    ends = descend_in_lanes(slopes, metric, box, jnp.ones((40, 3)), jnp.array(centres), wanted, 6, False)
    assert_allclose(ends.value, np.where(wanted, list(map(lowest, centres)), np.nan), atol=1e-7)


def assert_same_in_lanes(model, data):
    problem, rng = bind(model, data)[0], np.random.default_rng(0)
    likelihood = problem.likelihood
    steps = rng.normal(size=(4, len(problem.start))) * np.where(problem.start == 0, 1.2, 0.05)
    x = problem.box.clip(problem.start + steps)
    x[:2, problem.poi] = 0.0, -0.01

    @jax.jit
    def wide(x):
        rows = jax.tree.map(lambda leaf: jnp.stack([leaf] * 4), likelihood.observation)
        values, pull_back = jax.vjp(lambda x: likelihood.in_lanes().evaluate(x.T, rows)[0], x)
        return values, pull_back(jnp.ones(4))[0]

    expected = jax.jit(jax.vmap(jax.value_and_grad(lambda x: likelihood.evaluate(x)[0])))(x)
    for found, right in zip(wide(x), expected, strict=True):
        assert_allclose(found, right, rtol=1e-9, atol=1e-8)


def test_a_workspace_has_the_same_value_and_slopes_in_lanes():
    assert_same_in_lanes(*jl.load(random_workspace(0, chance=0.8)))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["atlas-ttbar", "cms-datacards/vhbb/four_regions.txt"])
def test_so_has_a_published_one(source):
    path = published(source)
    assert_same_in_lanes(*jl.load(next(path.glob("*.json*")) if path.is_dir() else path))


def test_a_one_sided_variation_is_sent_to_its_deeper_valley():
    def moved(down):
        top = sample("top", [40.0], modifier("generator", "normsys", {"hi": 1.3, "lo": down}))
        problem = bind(*jl.load(workspace(SR=([60.0], signal([1.0]), top))))[0]
        index, likelihood = np.argmax(problem.likelihood.constraints.precision), problem.likelihood
        grid = np.zeros((301, len(problem.start)))
        grid[:, index] = np.linspace(0, 3, 301)
        upward = grid[np.argmin(jax.jit(jax.vmap(likelihood.evaluate))(grid)[0])]
        rows = jax.tree.map(lambda leaf: leaf[None], likelihood.observation)
        return (
            jax.jit(lambda x: likelihood.in_lanes().elsewhere(x, rows))(upward[:, None])[index, 0]
            / upward[index]
        )

    assert moved(down=1.4) < 0
    assert moved(down=0.7) == 1


@pytest.mark.slow
@pytest.mark.parametrize("powers", [(1.0, 0.0), (0.0, 1.0)])
def test_the_toys_of_a_function_equal_those_of_newtons_method(powers):
    """With empty bins, and also with a coupling that has no slope where the fits start."""
    effects = 0.1 * np.random.default_rng(0).normal(size=(3, 5))

    def counts(p):
        strength = np.array(powers) @ jnp.stack([p["g"], p["g"] ** 2])
        return jl.Poisson(
            (strength * np.array([1.0, 2, 3]) + np.array([20, 3, 0.4])) * jnp.exp(effects @ p["a"])
        )

    parameters = {"g": jl.Parameter(1.0, 0.0), "a": jl.Parameter(np.zeros(5), prior=jl.Normal(0.0, 1.0))}
    model = jl.Model.from_distributions(counts, parameters, poi="g")
    assert_allclose(*both_ways(model, np.array([22.0, 2, 1]), 1.2, 300), atol=1e-6)


@pytest.mark.slow
def test_the_toys_of_a_published_search_seldom_differ_from_those_of_newtons_method():
    folder = published("atlas-sbottom-A")
    model, data = jl.load(folder / "BkgOnly.json.gz", patches=[folder / "patch.sbottom_1300_205_60.json"])
    together, singly = both_ways(model, data, 1.0, 300)
    assert not np.isnan(together).any()
    # One toy in twenty has a deeper valley than Newton's method finds.
    assert np.mean(np.abs(together - singly) > 1e-6) < 0.08
