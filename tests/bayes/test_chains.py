import pytest

import jaxlimits as jl
from tests.support.files import load_point

FLAT = jl.Bayesian(interval="upper")
pytestmark = pytest.mark.slow


def test_chains_agree_with_quadrature():
    model, data = jl.models.on_off(1.0), {"n": 12, "m": 8}
    chains = jl.interval(model, data, 0.95, method=FLAT, calculator=jl.Toys(10_000))
    assert (
        abs(chains.upper - jl.interval(model, data, 0.95, method=FLAT).upper) < 3 * chains.upper_error < 0.1
    )
    assert chains.r_hat < 1.01


def test_1lbb_has_an_error_below_one_percent():
    result = jl.interval(*load_point("1Lbb", "C1N2_Wh_hbb_700_400"), 0.95, method=FLAT)
    assert result.upper_error < 0.01 * result.upper
    assert result.r_hat < 1.01
