"""Sidebands, singular ends, weights and the choice of a shape, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxlimits as jl
from jaxlimits import shapes

QUANTILES = (np.arange(200) + 0.5) / 200


def test_a_shape_is_normalised_on_its_ranges_alone():
    sides = [(100.0, 120.0), (130.0, 160.0)]
    total = sum(integrate.quad(lambda x: np.exp(-0.03 * x), *side)[0] for side in sides)
    wanted = np.exp(-0.03 * np.array([110.0, 125.0, 140.0])) * [1, 0, 1] / total
    np.testing.assert_allclose(shapes.Exponential(-0.03, sides).pdf([110.0, 125.0, 140.0]), wanted)


def test_a_density_may_diverge_at_an_end():
    shape = shapes.Custom(lambda x: x**-0.6 * (1 - x), (0.0, 1.0))
    assert shape.pdf(0.3) == pytest.approx(stats.beta.pdf(0.3, 0.4, 2.0), rel=1e-6)


@pytest.mark.slow
def test_a_polynomial_stays_positive_up_to_its_ends():
    parameters = {"b": jl.Parameter(100.0, lower=0.0), "c": jl.Parameter(0.0)}
    model = jl.Model.from_distributions(
        lambda p: p["b"] * shapes.Chebyshev([0.0, p["c"]], (0, 1)), parameters, "b"
    )
    assert jl.fit(model, stats.beta.ppf(QUANTILES, 3.5, 3.5)).params["c"] == pytest.approx(-1.0, abs=1e-4)


def test_a_weighted_yield_has_the_error_of_its_weights_and_no_limit():
    events = {"x": QUANTILES, "weight": np.resize([0.5, 4.5], 200)}
    parameters = {"n": jl.Parameter(400.0, lower=0.0)}
    model = jl.Model.from_distributions(lambda p: p["n"] * shapes.Chebyshev([], (0, 1)), parameters, "n")
    assert jl.fit(model, events).errors["n"] == pytest.approx(np.linalg.norm(events["weight"]))
    with pytest.raises(jl.InputError, match="weighted"):
        jl.upper_limit(model, events)


@pytest.mark.slow
@pytest.mark.parametrize(("penalty", "form"), [(0.0, 1), (50.0, 0)])
def test_an_envelope_takes_the_best_form_after_its_penalty(penalty, form):
    def spectrum(p):
        forms = [shapes.Chebyshev([], (0, 1)), shapes.Exponential(p["slope"], (0, 1))]
        return p["n"] * shapes.Envelope(p["form"], forms, penalties=[0.0, penalty])

    parameters = {
        "n": jl.Parameter(100.0, lower=0.0),
        "slope": jl.Parameter(0.0),
        "form": jl.Parameter(0, choices=2),
    }
    events = stats.truncexpon.ppf(QUANTILES, 2.0, scale=0.5)
    result = jl.fit(jl.Model.from_distributions(spectrum, parameters, "n"), events)
    assert result.params["form"] == form
    if form:
        assert result.params["slope"] == pytest.approx(-2.0, abs=1e-3)


def test_the_limit_is_that_of_the_choice_that_allows_the_most():
    def count(p):
        return jl.Normal(p["s"] + 100.0 * (1 - p["lower"]), 1.0)

    parameters = {"s": jl.Parameter(0.0, lower=0.0), "lower": jl.Parameter(0, choices=2)}
    model = jl.Model.from_distributions(count, parameters, "s")
    limit = jl.upper_limit(model, 100.0, calculator=jl.Asymptotic())
    assert limit.observed == pytest.approx(100 + stats.norm.isf(0.025), abs=1e-3)
