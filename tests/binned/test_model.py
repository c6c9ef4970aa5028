"""What a model makes of a workspace: its constraints, its formulas, its size, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from jaxlimits.binned import laws, limits
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import (
    Correlation,
    Declaration,
    LogNormalConstraint,
    NormalConstraint,
    PoissonConstraint,
)
from jaxlimits.binned.modifiers import BinFactor, Factor, Formula, PooledShift, Shift
from jaxlimits.model.binding import bind
from tests.support.binned import abcd, workspace_of
from tests.support.calculus import differences
from tests.support.files import published

MU, ONE = Declaration("mu", "normalisation"), np.ones(1)


def count(name, observed, *samples):
    """A channel of one bin. Each sample is its yield, and then its modifiers."""
    made = (Sample(f"s{i}", value * ONE, tuple(modifiers)) for i, (value, *modifiers) in enumerate(samples))
    return Channel(name, tuple(made), observed * ONE)


def systematic(name, *constraint):
    return Declaration(name, "systematic", NormalConstraint(*constraint))


def constrained():
    declared = [
        MU,
        Declaration("log", "normalisation", LogNormalConstraint(2.0, 1.5), groups=("theory",)),
        systematic("split", 0.0, 1.0, 3.0),
        systematic("a", 0.0, 2.0),
        systematic("b"),
        Declaration("events", "normalisation", PoissonConstraint(30.0, 10.0)),
    ]
    factors = [Factor(name, laws.SMOOTH_EXPONENTIAL, 1.1, 0.9) for name in ("split", "a", "b")]
    channel = count("SR", 9.0, (3.0, Factor("mu")), (1.0, Factor("log"), Factor("events"), *factors))
    matrix = np.array([[1, 0.1, -0.6], [0.1, 1, 0], [-0.6, 0, 1]])
    return workspace_of([channel], declared, correlations=[Correlation(("a", "unused", "b"), matrix)])


@pytest.mark.slow
def test_each_constraint_scatters_as_it_says():
    model, data = constrained().model()
    keys, (row,) = jax.random.split(jax.random.key(0), 40_000), model.auxiliary_constraints()
    draws = jax.jit(jax.vmap(lambda key: (model.sample(key, model.init)["auxiliary"], row.draw(key, data))))
    # A parameter above its datum is a datum below its parameter.
    for (log, split, a, b, _), sign in zip((np.asarray(d).T for d in draws(keys)), (-1, 1), strict=True):
        assert_allclose([np.median(log), np.log(log).std()], [2, np.log(1.5)], rtol=0.02)
        assert_allclose(
            [np.mean(sign * split > 0), sign * split.mean()], [0.75, np.sqrt(8 / np.pi)], rtol=0.03
        )
        assert_allclose(np.cov(a, b), [[4, -1.2], [-1.2, 1]], rtol=0.04)
    assert_allclose(row.peaks(data), [[2, 0, 0, 0, 3], [2 * np.log(1.5), 2, 2, 1, np.sqrt(0.3)]])


def test_a_model_has_its_roles_and_groups_as_groups():
    groups = constrained().model()[0].parameter_groups
    assert groups == {
        "normalisation": ("mu", "log", "events"),
        "theory": ("log",),
        "systematic": ("split", "a", "b"),
    }


def test_a_constraint_that_is_left_out_leaves_no_term():
    model, data = constrained().model()
    params = model.init | {"a": 1.0, "b": 0.5, "log": 3.0}
    gone = stats.multivariate_normal.logpdf([1, 0.5], cov=[[4, -1.2], [-1.2, 1]])
    gone += stats.norm.logpdf(np.log(1.5), 0, np.log(1.5))
    logpdf = jax.jit(lambda model: model.logpdf(params, data))
    assert_allclose(logpdf(model) - logpdf(model.without_constraints(frozenset({"a", "b", "log"}))), gone)
    with pytest.raises(jl.InputError, match='correlates it with "b"'):
        model.without_constraints(frozenset("a"))


@pytest.mark.slow
def test_the_abcd_method_gives_its_closed_form():
    regions = {"b": 40.0, "c": 30.0, "d": 120.0}
    channels = [count(name, n, (1.0, Factor(name))) for name, n in regions.items()]
    channels.append(count("a", 25.0, (1.0, Factor("mu")), (1.0, Formula("qcd", tuple(regions), abcd))))
    declared = [MU, *(Declaration(name, "normalisation", init=50.0) for name in regions)]
    best = jl.fit(*workspace_of(channels, declared).model())
    error = np.sqrt(25 + 100 * sum(1 / n for n in regions.values()))
    assert_allclose([best.params["mu"], best.errors["mu"]], [15, error], rtol=1e-7)


@pytest.mark.slow
def test_a_coupling_that_starts_where_its_rate_is_flat_is_fitted():
    channel = count("SR", 21.0, (4.0, Formula("rate", ("g",), jnp.square)), (5.0,))
    best = jl.fit(*workspace_of([channel], [Declaration("g", "coefficient")], "g").model())
    assert_allclose(abs(best.params["g"]), 2, rtol=1e-6)


@pytest.mark.slow
def test_a_limit_is_differentiated_by_any_number_of_a_workspace():
    def limit(v):
        signal = Sample("signal", v[:2], (Formula("f", ("mu",), lambda mu: v[2:3] * mu),))
        top = (
            Shift("shape", v[3:5], np.array([47.0, 53.0])),
            Factor("norm", laws.SMOOTH_EXPONENTIAL, v[5], 0.95),
            BinFactor("stat", v[6] * np.ones(2)),
        )
        channel = Channel("SR", (signal, Sample("top", jnp.array([v[7], 52.0]), top)), np.array([51.0, 48.0]))
        declared = [MU, systematic("shape"), systematic("norm", v[8])]
        declared.append(Declaration("stat", "statistical", NormalConstraint()))
        return jl.upper_limit(*workspace_of([channel], declared).model()).observed

    values = np.array([12.0, 5.0, 0.9, 54.0, 50.0, 1.08, 2.0, 50.0, 0.2])
    assert_allclose(jax.grad(limit)(values), differences(limit, values), rtol=1e-5)


def combination(analyses):
    """Each has four channels of ten bins, and sixty systematics of its own."""
    channels, ones = [], np.ones(10)
    for c in range(4 * analyses):
        shifts = [Shift(f"{c % analyses}_{i}", 1.1 * ones, 0.9 * ones) for i in range(60)]
        samples = [Sample(f"s{s}", ones, (*shifts[s::4], BinFactor("stat", 0.1 * ones))) for s in range(4)]
        channels.append(Channel(f"c{c}", (Sample("signal", ones, (Factor("mu"),)), *samples), 4 * ones))
    declared = [systematic(f"{a}_{i}") for a in range(analyses) for i in range(60)]
    return workspace_of(channels, [MU, *declared, Declaration("stat", "statistical", NormalConstraint())])


def test_the_tables_grow_as_the_modifiers_do():
    def size(analyses):
        return sum(leaf.size for leaf in jax.tree.leaves(bind(*combination(analyses).model())[0].likelihood))

    assert size(50) < 11 * size(5)


def test_a_table_above_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_SIZE", 1000)
    with pytest.raises(jl.InputError, match=r"too large.*limit of 1,000"):
        combination(2).model()


@pytest.mark.parametrize("analysis", [pytest.param("1Lbb", marks=pytest.mark.slow), "eRJR"])
def test_the_points_of_a_grid_have_tables_of_one_shape(analysis):
    folder = published(f"atlas-{analysis}")
    family = jl.histfactory.family(folder / "BkgOnly.json.gz", patchset=folder / "patchset.json.gz")
    shapes = set()
    for point in family.points.values():
        leaves, structure = jax.tree.flatten(bind(*family.make(*point.arguments))[0].likelihood)
        shapes.add((structure, *(leaf.shape for leaf in leaves)))
    assert len(shapes) == 1


@pytest.mark.parametrize(
    ("modifiers", "message"),
    [
        ([Factor("c")], 'sample "s0": the parameter "c" is not declared'),
        ([Shift("a", np.ones(2), ONE)], r'"a" has values of shape \(2,\), but needs \(1,\)'),
        ([Factor("a", laws.SMOOTH_EXPONENTIAL, 1.1, 0.0)], 'parameter "a": its variations must be finite'),
        ([Shift("a", np.nan * ONE, ONE)], 'parameter "a": its variations must be finite'),
        ([Factor("a"), BinFactor("a")], "on whole samples and on single bins"),
        ([BinFactor("a"), BinFactor("a")], "acts twice"),
        ([BinFactor("a", bin=1)], "acts on bin 1, but there are 1"),
        ([PooledShift("a", ONE), PooledShift("b", ONE)], "two parameters that pool"),
        ([Formula("f", ("a",), lambda a: a * np.ones(2))], '"f" must give one number'),
        ([Formula("f", ("a",), lambda a: a if a > 0 else 0.0)], "Use jnp.where"),
    ],
)
def test_modifiers_that_do_not_fit_are_refused(modifiers, message):
    with pytest.raises(jl.InputError, match=message):
        workspace_of([count("SR", 1.0, (1.0, *modifiers))], [systematic("a"), systematic("b")]).model()


@pytest.mark.parametrize(
    ("matrix", "message"),
    [([[1, 1], [1, 1]], "positive definite"), ([[2, 0], [0, 1]], "ones on its diagonal")],
)
def test_a_matrix_that_is_no_correlation_is_refused(matrix, message):
    channels, declared = (
        [count("SR", 1.0, (1.0, Factor("a"), Factor("b")))],
        [systematic("a"), systematic("b")],
    )
    with pytest.raises(jl.InputError, match=message):
        workspace_of(channels, declared, correlations=[Correlation(("a", "b"), matrix)]).model()
