import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.workspaces import modifier, sample, signal, workspace


def test_two_measurements_combine_like_their_weighted_mean():
    both = jl.combine({"a": jl.models.gaussian(3.0), "b": jl.models.gaussian(4.0)})
    result = jl.upper_limit(both, {"a": 4.8, "b": 4.8})
    assert_allclose([result.observed, result.expected.median], [2.4 * 3.65598, 2.4 * 1.95996], atol=2e-5)


def test_a_shared_prior_counts_once():
    parameters = {"a": jl.Parameter(0.0, prior=jl.Normal(0.0, 1.0))}
    part = jl.Model.from_distributions(lambda p: jl.Normal(p["a"], 1.0), parameters)
    assert_allclose(jl.fit(jl.combine(part, part), (3.0, 3.0)).errors["a"], 3**-0.5)


@pytest.mark.slow
def test_combined_workspaces_equal_one_workspace_with_both_channels():
    shared = modifier("scale", "normsys", {"hi": 1.2, "lo": 0.85})
    first = ([52.0], signal([9.0]), sample("top", [50.0], shared))
    second = ([31.0], signal([5.0]), sample("top", [22.0], shared))
    models, data = zip(*map(jl.histfactory.load, [workspace(A=first), workspace(B=second)]), strict=True)
    combined = jl.upper_limit(jl.combine(models), data)
    merged = jl.upper_limit(*jl.histfactory.load(workspace(A=first, B=second)))
    assert_allclose([combined.observed, *combined.expected], [merged.observed, *merged.expected], rtol=1e-8)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (jl.Parameter(np.ones(2)), "shapes"),
        (jl.Parameter(1.0, fixed=True), "only one of them fixes it"),
        (jl.Parameter(-2.0, upper=-1.0), "do not overlap"),
    ],
)
def test_a_conflict_names_the_parameter(other, message):
    with pytest.raises(jl.InputError, match=f'"mu".*{message}'):
        jl.combine(jl.models.gaussian(), jl.Model(lambda p, x: 0.0, {"mu": other}))


def test_different_parameters_of_interest_need_a_choice():
    with pytest.raises(jl.InputError, match="different parameters of interest"):
        jl.combine(jl.models.gaussian(), jl.models.on_off())
