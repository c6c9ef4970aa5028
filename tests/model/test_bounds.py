"""A bound that changes a result is named in a warning, and no other is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlimits as jl


def scaled_background(k_bounds=(0.5, 2.0), s_bounds=(0.0, np.inf), name="k"):
    """x ~ N(s + k, 1) and y ~ N(k, 1)."""
    parameters = {"s": jl.Parameter(1.0, *s_bounds), name: jl.Parameter(1.0, *k_bounds)}
    return jl.Model.from_distributions(
        lambda p: jl.Normal(jnp.stack([p["s"] + p[name], p[name]]), 1.0), parameters, "s"
    )


def about_bounds(result):
    return [message for message in result.warnings if "is changed by" in message]


CALLS = {
    "fit": jl.fit,
    "hypotest": jl.hypotest,
    "upper_limit": jl.upper_limit,
    "significance": jl.significance,
    "interval": jl.interval,
    "profile": lambda model, data: jl.profile(model, data, [0.0, 1.0]),
    "toys": lambda model, data: jl.hypotest(model, data, calculator=jl.Toys(100)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_nuisance_parameter_on_its_bound_is_named(call):
    with pytest.warns(jl.ReliabilityWarning, match='the upper bound 2 of "k"'):
        call(scaled_background(), [7.0, 6.0])
    assert not about_bounds(call(scaled_background((-50.0, 50.0)), [7.0, 6.0]))


def test_a_bound_that_only_the_fit_at_the_limit_reaches_is_named():
    model, data = scaled_background((0.5, 20.0)), [1.0, 1.0]
    assert not about_bounds(jl.fit(model, data))
    assert 'the lower bound 0.5 of "k"' in about_bounds(jl.upper_limit(model, data))[0]


def test_a_bound_that_ends_an_interval_or_a_limit_is_named():
    model = scaled_background((-50.0, 50.0), (0.0, 2.5))
    assert jl.interval(model, [3.0, 1.0]).upper == 2.5
    for call in (jl.interval, jl.upper_limit):
        assert 'the upper bound 2.5 of "s"' in about_bounds(call(model, [3.0, 1.0]))[0]
    assert not about_bounds(jl.hypotest(model, [1.0, 1.0], mu=2.5))


def test_zero_and_no_signal_are_physical():
    assert not about_bounds(jl.interval(scaled_background((0.0, 50.0)), [-2.0, -2.0]))
    assert not about_bounds(jl.upper_limit(scaled_background((-50.0, 50.0), (0.5, np.inf)), [0.0, 1.0]))


def test_a_region_marks_the_points_on_a_bound():
    result = jl.region(scaled_background((-50.0, 1.5)), [11.0, 1.0], parameters=("k", "s"), points=16)
    np.testing.assert_array_equal(result.at_bound[:, 0], result.contour[:, 0] == 1.5)
    assert result.at_bound[:, 0].any() and not result.at_bound[:, 1].any()
    assert 'the upper bound 1.5 of "k"' in about_bounds(result)[0]


def test_results_of_different_models_stack_and_keep_their_names():
    results = [jl.hypotest(scaled_background(name=name), [7.0, 6.0]) for name in ("k", "t\x1bé")]
    (message,) = about_bounds(jax.tree.map(lambda *leaves: jnp.stack(leaves), *results))
    assert '"k"' in message and '"t\\x1bé"' in message


@pytest.mark.slow
def test_the_name_survives_jit():
    result = jax.jit(lambda end: jl.fit(scaled_background((0.5, end)), [7.0, 6.0]))(3.0)
    assert 'the upper bound 3 of "k"' in about_bounds(result)[0]


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_bound():
    result = jax.vmap(lambda data: jl.fit(scaled_background(), data))(np.array([[7.0, 6.0], [2.0, 1.0]]))
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i], result) for i in range(2))
    assert 'the upper bound 2 of "k"' in about_bounds(first)[0] and not about_bounds(second)


def test_few_events_are_no_concern_without_a_signal():
    assert not jl.hypotest(jl.models.counting(1.0), 1, mu=0.0).warnings
    assert (
        "jl.Exact()"
        in jl.hypotest(jl.models.counting(1.0), 1, mu=1.0, calculator=jl.Asymptotic()).warnings[0]
    )


def test_an_exact_sum_is_advised_only_where_it_can_run():
    model, data = jl.models.counting(np.full(12, 0.2)), np.zeros(12)
    (message,) = jl.hypotest(model, data, 0.2, calculator=jl.Asymptotic()).warnings
    assert "jl.Toys" in message and "Exact" not in message
    with pytest.raises(jl.InputError, match="outcomes"):
        jl.hypotest(model, data, 0.2, calculator=jl.Exact())
