"""A combination of workspaces is the one workspace that holds all their channels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from tests.support.workspaces import modifier, sample, signal, workspace

SYSTEMATICS = [modifier(f"sys{i}", "normsys", {"hi": 1.01, "lo": 0.99}) for i in range(8)]
FACTOR = modifier("k", "normfactor")


def load(*settings, **channels):
    return jl.histfactory.load(workspace(settings, **channels))


def combined(*pairs, **options):
    models, data = zip(*pairs, strict=True)
    return jl.combine(models, **options), data


def channel(counts, *modifiers):
    return counts, signal([10.0, 10.0]), sample("top", [100.0, 100.0], *modifiers)


def test_shared_constraints_add_no_degrees_of_freedom():
    both = channel([130.0, 92.0], *SYSTEMATICS)
    result = jl.goodness_of_fit(*combined(load(A=both), load(B=both)))
    # The signal alone can fit the mean of the bins, so no systematic is pulled.
    deviance = 4 * (130 * np.log(130 / 111) + 92 * np.log(92 / 111))
    assert result.dof == 3
    assert_allclose([result.deviance, result.p_value], [deviance, stats.chi2.sf(deviance, 3)], rtol=1e-6)


def nested():
    """Three workspaces, with constraints that all, two or one of them have, and their merger."""
    shape = modifier("shape", "histosys", {"hi_data": [112.0, 95.0], "lo_data": [90.0, 104.0]})
    a, b, c = (
        channel([130.0, 92.0], shape),
        channel([118.0, 99.0], shape, *SYSTEMATICS[:2]),
        channel([125.0, 108.0], shape, SYSTEMATICS[1]),
    )
    return combined(load(C=c), combined(load(A=a), load(B=b))), load(A=a, B=b, C=c)


@pytest.mark.slow
def test_the_checks_of_nested_combinations_are_those_of_the_merged_workspace():
    ours, merged = ((jl.goodness_of_fit(*pair), jl.pulls(*pair)) for pair in nested())
    assert ours[0].dof == merged[0].dof == 5
    assert_allclose(ours[0].deviance, merged[0].deviance, rtol=1e-8)
    assert_allclose([ours[1].pull, ours[1].constraint], [merged[1].pull, merged[1].constraint], atol=1e-6)


def test_a_toy_has_one_draw_of_a_shared_constraint():
    model = nested()[0][0]
    c, (a, b) = (toy := jax.jit(model.sample)(jax.random.key(1), model.init))
    shape, sys1 = c["auxiliary"].tolist()
    assert a["auxiliary"].tolist() == [shape]
    assert b["auxiliary"][::2].tolist() == [shape, sys1]
    assert len({shape, sys1, float(b["auxiliary"][1])}) == 3
    assert jax.tree.structure(toy) == jax.tree.structure(nested()[0][1])


@pytest.mark.slow
def test_a_shared_poisson_constraint_is_one_count():
    def counting(count):
        return load(SR=([count], signal([4.0]), sample("top", [3.0], modifier("g", "shapesys", [1.5]))))

    def deviance(x):
        counts, means = np.array([9.0, 3.0, 4.0]), np.array([4 * x[0] + 3 * x[1]] * 2 + [4 * x[1]])
        return 2 * np.sum(means - counts + counts * np.log(counts / means))

    result = jl.goodness_of_fit(*combined(counting(9.0), counting(3.0)))
    assert result.dof == 1
    assert_allclose(result.deviance, optimize.minimize(deviance, [1.0, 1.0]).fun, rtol=1e-6)


def bounded(lower, count):
    settings = {"name": "mu", "bounds": [[lower, 10.0]]}
    return load(settings, SR=([count], signal([10.0]), sample("top", [50.0])))


def poisson_z(count, background):
    return np.sqrt(2 * (count * np.log(count / background) - count + background))


@pytest.mark.parametrize("lower", [0.5, 2.0, 0.0, -3.0])
def test_no_signal_is_zero_whatever_a_workspace_bounds_it_by(lower):
    result = jl.significance(*combined(bounded(lower, 66.0), bounded(lower, 60.0)))
    assert_allclose(result.z, poisson_z(126, 100), rtol=1e-6)


@pytest.mark.parametrize(("lower", "null"), [(-np.inf, 0.0), (0.0, 0.0), (0.2, 0.2)])
def test_a_model_by_hand_keeps_its_own_null_beside_a_workspace(lower, null):
    parameters = {"mu": jl.Parameter(1.0, lower)}
    by_hand = jl.Model.from_distributions(lambda p: jl.Poisson(50 + 10 * p["mu"]), parameters, "mu")
    result = jl.significance(*combined((by_hand, 60.0), bounded(0.5, 66.0)))
    assert_allclose(result.z, poisson_z(126, 100 + 20 * null), rtol=1e-6)


def test_a_negative_signal_is_fitted_as_in_one_workspace():
    assert_allclose(jl.fit(*combined(bounded(-3.0, 40.0), bounded(-3.0, 36.0))).params["mu"], -1.2)


def controlled(count, *settings):
    return load(*settings, CR=([count], sample("top", [20.0], FACTOR)), SR=([9.0], signal([3.0])))


@pytest.mark.parametrize("named_by", ["combine", "the call"])
def test_a_default_bound_does_not_cut_the_parameter_of_interest(named_by):
    inner = combined(controlled(300.0), controlled(340.0))
    if named_by == "combine":
        result = jl.interval(*combined(inner, poi="k"))
    else:
        result = jl.interval(*combined(inner), parameter="k")
    ends = 40 * np.array([result.lower, result.upper])
    assert_allclose(result.best_fit, 16)
    assert_allclose(poisson_z(640, ends), 1, rtol=1e-4)


def test_a_default_bound_gives_way_to_another_model():
    def ranges(*pairs):
        k = combined(*pairs)[0].parameters["k"]
        return k.init, k.lower, k.upper

    plain, stated = controlled(1.0), controlled(1.0, {"name": "k", "inits": [50.0], "bounds": [[20, 90]]})
    by_hand = jl.Model(lambda p, x: 0.0, {"k": jl.Parameter(30.0)}), 0.0
    assert ranges(plain, plain) == (1, 0, 10)
    assert ranges(stated, plain) == (50, 20, 90)
    assert ranges(plain, combined(plain, stated)) == (20, 20, 90)
    assert ranges(by_hand, plain) == (30, 0, np.inf)
