import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.files import load_case, load_sbottom
from tests.support.workspaces import two_bins

GAUSSIAN = jl.models.gaussian(1.0)


@pytest.mark.parametrize(
    ("load", "classical", "threshold"),
    [(lambda: load_case("two-bins"), 0.808954, 0.340531), (load_sbottom, 1.131458, 0.717079)],
    ids=["two-bins", "sbottom"],
)
def test_classical_limits_and_thresholds_of_workspaces(load, classical, threshold):
    result = jl.upper_limit(*load(), method=jl.PowerConstrained(), calculator=jl.Asymptotic())
    assert_allclose([result.unconstrained, result.threshold], [classical, threshold], atol=5e-7, rtol=0)
    assert not result.constrained


def test_the_power_constraint_reports_that_it_acted():
    result = jl.upper_limit(GAUSSIAN, -2.0, method=jl.PowerConstrained(0.5))
    z = stats.norm.isf(0.05)
    assert result.constrained
    assert_allclose([result.observed, result.unconstrained, result.expected.minus1], [z, z - 2, z])


@pytest.mark.parametrize("min_power", [0.0, 0.03, 0.05])
def test_a_power_of_alpha_or_less_leaves_the_limit_unconstrained(min_power):
    result = jl.upper_limit(GAUSSIAN, -3.0, method=jl.PowerConstrained(min_power))
    assert_allclose(result.observed, -1.35515, atol=5e-6)
    assert result.empty


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_limit_scales_inversely_with_the_signal(scale):
    plain, scaled = (jl.upper_limit(*jl.histfactory.load(two_bins([12 * k, 11 * k]))) for k in (1.0, scale))
    assert_allclose(scale * np.array([scaled.observed, *scaled.expected]), [plain.observed, *plain.expected])


def test_a_signal_that_its_uncertainty_absorbs_has_no_limit():
    result = jl.upper_limit(jl.models.counting(20.0, efficiency_error=2.0), 20)
    assert result.ok
    assert result.observed == result.expected.median == np.inf


def test_an_upper_bound_below_the_limit_warns():
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(p["s"], 1.0), {"s": jl.Parameter(0.5, 0, 1)}, poi="s"
    )
    with pytest.warns(jl.ReliabilityWarning, match="upper bound"):
        assert jl.upper_limit(model, 0.0).observed == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cl": 95}, "cl must be"),
        ({"method": "cls"}, "method must be"),
        ({"method": jl.PowerConstrained(1.5)}, "min_power"),
        ({"statistic": "q0"}, "no upper limit"),
        ({"statistic": "qtild"}, 'Did you mean "qtilde"'),
        ({"calculator": "toys"}, "calculator must be"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.upper_limit(GAUSSIAN, 0.0, **options)
