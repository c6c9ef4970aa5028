"""Fits that are made side by side, against closed forms and against Newton's method one by one."""

from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxlimits as jl
from jaxlimits.binned import laws
from jaxlimits.binned.kernel.constraints import Observation
from jaxlimits.binned.kernel.rates import rates
from jaxlimits.binned.modifiers import Factor, Shift
from jaxlimits.model.binding import bind
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.matrices import solve_in_lanes
from jaxlimits.numerics.solver.poisson_newton import poisson_newton
from tests.support.binned import every_law, workspace_of
from tests.support.files import load_point, load_sbottom, published
from tests.support.many_fits import fits_of_toys
from tests.support.workspaces import modifier, random_workspace, sample, signal, workspace


def both_ways(model, data, mu, count, statistic="qtilde"):
    def values():
        toys = jl.toy_statistics(model, data, mu, statistic=statistic, calculator=jl.Toys(count))
        return np.append(toys.signal, toys.background)

    with mock.patch.object(Batching, "in_lanes", lambda self, *_: self):
        singly = values()
    return values(), singly


def assert_has_the_rates_and_their_jacobian(model, data, tolerance):
    problem, rng = bind(model, data)[0], np.random.default_rng(0)
    likelihood = problem.likelihood
    steps = rng.normal(size=(4, len(problem.start))) * np.where(problem.start == 0, 1.2, 0.05)
    points = problem.box.clip(problem.start + steps)
    points[:2, problem.poi] = 0.0, -0.01

    def of_form(x):
        form = likelihood.poisson_form(x)
        local = form.linearised(
            x, likelihood.observation, jnp.zeros(likelihood.wall_count)
        ).with_all_columns()
        return local.rates, local.jacobian

    def by_autodiff(x):
        return likelihood.counts(x)[1], jax.jacfwd(lambda x: likelihood.counts(x)[1])(x)

    (found, slopes), (right, jacobian) = (jax.jit(jax.vmap(f))(points) for f in (of_form, by_autodiff))
    assert_allclose(found, right, rtol=tolerance)
    assert_allclose(slopes / right[..., None], jacobian / right[..., None], rtol=1e-8, atol=10 * tolerance)


OTHER_FACTORS = laws.LINEAR_FACTOR.name, laws.PARABOLIC_FACTOR.name


def with_laws_that_have_a_series(original):
    def has_series(modifier):
        name = modifier.law.name if isinstance(modifier, Factor | Shift) else ""
        return name != "stretched smooth" and (isinstance(modifier, Shift) or name not in OTHER_FACTORS)

    def pruned(own):
        return replace(own, modifiers=tuple(filter(has_series, own.modifiers)))

    channels = (replace(c, samples=tuple(map(pruned, c.samples))) for c in original.channels)
    return workspace_of(channels, original.parameters, correlations=original.correlations)


def long_and_short_channels():
    """The long channel takes several strips of bins, and each sample has few of the many systematics."""
    rng, channels = np.random.default_rng(0), {}
    for name, bins in {"long": 24, **{f"short{k}": 2 for k in range(10)}}.items():
        backgrounds = [
            sample(
                f"b{s}",
                rng.uniform(2, 6, bins).tolist(),
                modifier(f"{name}_{s}", "normsys", {"hi": 1.2, "lo": 0.8}),
            )
            for s in range(9)
        ]
        channels[name] = ([36.0] * bins, signal([1.0] * bins), *backgrounds)
    return jl.load(workspace(**channels))


def with_a_coupling(model, data):
    return model.reparameterise(lambda p: {"mu": p["g"] ** 2 + p["g"]}, {"g": jl.Parameter(1.0, 0.0)}), data


def beside_a_function(model, data):
    parameters = {"mu": jl.Parameter(1.0, 0.0), "b": jl.Parameter(0.0, prior=jl.Normal(0.0, 1.0))}
    counts = jl.Model.from_distributions(
        lambda p: jl.Poisson(2 * p["mu"] + 6 * 1.2 ** p["b"]), parameters, "mu"
    )
    return jl.combine({"binned": model, "function": counts}), {"binned": data, "function": 7.0}


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: jl.load(random_workspace(0, chance=0.8)), 1e-10),
        (long_and_short_channels, 1e-5),
        (lambda: with_a_coupling(*beside_a_function(*jl.load(random_workspace(0, chance=0.8)))), 1e-10),
        pytest.param(
            lambda: with_laws_that_have_a_series(every_law(0)).model(), 1e-10, marks=pytest.mark.slow
        ),
    ],
    ids=["pyhf's modifiers", "long channel", "view of a combination", "all laws"],
)
def test_the_form_of_a_workspace_has_its_rates_and_their_jacobian(make, tolerance):
    """Only a polynomial beyond the first 64 is approximated."""
    assert_has_the_rates_and_their_jacobian(*make(), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("card", ["vhbb/four_regions.txt", "htt-13TeV/200/combined.txt"])
def test_so_has_that_of_a_published_card(card):
    assert_has_the_rates_and_their_jacobian(*jl.load(published(f"cms-datacards/{card}"), mass=200), 1e-10)


@pytest.mark.parametrize("bins", [1, 6], ids=["in the space of the bins", "in that of the parameters"])
def test_a_fit_ends_at_a_rate_of_zero_or_at_a_bound_where_the_minimum_lies_there(bins):
    """Each bin has ν = μ + 2 + 4α, with a standard normal α and 0 ≤ μ ≤ 3."""
    shift = modifier("a", "histosys", {"hi_data": [6.0] * bins, "lo_data": [-2.0] * bins})
    model, data = jl.load(
        workspace(SR=([2.0] * bins, signal([1.0] * bins), sample("b", [2.0] * bins, shift)))
    )
    problem = bind(model.with_bounds(mu=(0, 3)), data)[0]
    counts = np.array([0.0, 0.0, 1.0, 3.0, 9.0])
    held = problem.box.fix(problem.poi, 1.0)
    boxes = jax.tree.map(
        lambda *ends: np.stack(ends), problem.box, held, problem.box, problem.box, problem.box
    )
    toys = Observation(np.repeat(counts[:, None], bins, 1), np.zeros((5, 2)))
    starts = np.tile(problem.start, (5, 1))
    ends = jax.jit(
        lambda: poisson_newton(
            problem.likelihood.poisson_form(problem.start),
            None,
            bins,
            (toys, boxes, None),
            starts,
            counts >= 0,
            2,
        )
    )()

    def pull(count, mu):
        return optimize.brentq(
            lambda a: a + 4 * bins * (1 - count / (mu + 2 + 4 * a)), -(mu + 2) / 4 + 1e-9, 9
        )

    assert ends.has_converged.all()
    right = [[-0.5, 0], [-0.75, 1], [pull(1, 0), 0], [0, 1], [pull(9, 3), 3]]
    assert_allclose(ends.x, right, atol=1e-4)


def test_a_one_sided_variation_is_sent_to_its_deeper_valley():
    def moved(down):
        top = sample("top", [40.0], modifier("generator", "normsys", {"hi": 1.3, "lo": down}))
        problem = bind(*jl.load(workspace(SR=([60.0], signal([1.0]), top))))[0]
        index, likelihood = np.argmax(problem.likelihood.constraints.precision), problem.likelihood
        grid = np.zeros((301, len(problem.start)))
        grid[:, index] = np.linspace(0, 3, 301)
        upward = grid[np.argmin(jax.jit(jax.vmap(likelihood.evaluate))(grid)[0])]

        def elsewhere(x):
            weight = 1 - 60 / rates(likelihood.yields, x)
            return likelihood.poisson_form(x).elsewhere(x, likelihood.observation, weight)

        return jax.jit(elsewhere)(upward)[index] / upward[index]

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


@pytest.mark.parametrize("size", [6, 40])
def test_lanes_solve_their_systems_without_handing_lapack_a_batch(size):
    """Two threads that do so at once can wait for each other for ever."""
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(3, size, 2 * size)), rng.normal(size=(3, size))
    matrices, solve = roots @ roots.mT, jax.jit(jax.vmap(solve_in_lanes))
    assert_allclose(
        solve(matrices, vectors), np.linalg.solve(matrices, vectors[..., None])[..., 0], rtol=1e-9
    )
    calls = [line for line in solve.lower(matrices, vectors).as_text().splitlines() if "lapack" in line]
    assert bool(calls) == (size == 40)
    assert not any(f"3x{size}x{size}" in line for line in calls)


@pytest.mark.slow
def test_the_toys_of_a_view_of_a_combination_equal_those_of_newtons_method():
    quick, exact = fits_of_toys(*with_a_coupling(*beside_a_function(*long_and_short_channels())), 64)
    assert_allclose(quick.value, exact.value, rtol=0, atol=1e-6)
    # Newton's method would have given these.
    assert np.mean(quick.units[:, 0] == 1) > 0.9


@pytest.mark.slow
def test_a_fit_ends_on_the_corner_of_a_floor_without_newtons_method():
    """A histogram of Combine is cut off at zero, and many toys of this card have their minimum there."""
    model, data = jl.load(published("cms-datacards/htt-13TeV/200/combined.txt"), mass=200)
    quick, exact = fits_of_toys(model, data, 24, mu=0.6)
    assert np.mean(np.all(quick.units == 1, axis=1)) > 0.9
    assert np.quantile(quick.value - exact.value, 0.9) < 1e-3


def load_staus():
    folder = published("atlas-staus")
    return jl.load(folder / "BkgOnly.json.gz", patches=[folder / "patch.invented.json"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [
        load_sbottom,
        lambda: load_point("1Lbb", "C1N2_Wh_hbb_700_400"),
        pytest.param(load_staus, marks=pytest.mark.study),
    ],
    ids=["sbottom A", "1Lbb", "staus"],
)
def test_the_toys_of_a_published_search_seldom_end_above_newtons_method(load):
    quick, exact = fits_of_toys(*load(), 2000)
    assert quick.ok.all()
    assert np.mean(quick.value > exact.value + 1e-3) < 0.005
    # Ties with the observed data rest on this.
    assert np.median(np.abs(quick.value - exact.value)) < 1e-7
