"""With too few toys, the toys are named as the cause and not the data."""

import pytest

import jaxlimits as jl

pytestmark = pytest.mark.slow

GAUSSIAN = jl.models.gaussian(1.0)


@pytest.mark.parametrize(("n", "x"), [(1, -1.0), (3, -2.0)])
def test_a_limit_that_too_few_toys_cannot_find_names_their_number(n, x):
    parameters = {"mu": jl.Parameter(1.0, 0.0)}
    written = jl.Model(
        lambda p, x: jl.Normal(p["mu"], 1.0).log_prob(x),
        parameters,
        poi="mu",
        sample=lambda key, p: jl.Normal(p["mu"], 1.0).sample(key),
    )
    with pytest.raises(jl.InputError, match=f"number of toys, {n}, is too small"):
        jl.upper_limit(written, x, calculator=jl.Toys(n))


@pytest.mark.filterwarnings("ignore::jaxlimits.ReliabilityWarning")
@pytest.mark.parametrize("n", [1, 7])
def test_results_of_too_few_toys_ask_for_more(n):
    toys = jl.Toys(n)
    for result in (
        jl.hypotest(GAUSSIAN, 5.0, calculator=toys),
        jl.significance(GAUSSIAN, -1.0, calculator=toys),
        jl.power(GAUSSIAN, 0.0, 1.0, calculator=toys),
    ):
        assert any("error is large. Use more toys" in message for message in result.warnings)
