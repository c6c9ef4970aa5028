"""A refusal comes before compilation."""

import jax
import pytest

import jaxlimits as jl
from jaxlimits.tracing.backend import compiled
from tests.support.calculus import compilations

GAUSSIAN, COUNT, ON_OFF = jl.models.gaussian(1.0), jl.models.counting(3.0), jl.models.on_off(1.0)
BARE, PAIR = jl.Model(GAUSSIAN.logpdf, GAUSSIAN.parameters, "mu"), {"n": 8, "m": 5}
WITH_PRIOR = jl.models.counting(3.0, background_error=1.0)
EXACT, TOYS, FC = {"calculator": jl.Exact()}, {"calculator": jl.Toys(1000)}, jl.FeldmanCousins()
BLIND = {"calculator": jl.Asymptotic(nuisance="prefit")}

REFUSALS = {
    "Poisson counts": lambda: jl.upper_limit(GAUSSIAN, 0.0, **EXACT),
    "but these are not": lambda: jl.coverage(GAUSSIAN, 0.0, 1.0, ensemble=jl.Exact()),
    "count of up to": lambda: jl.significance(COUNT, 1e10, **EXACT),
    "sample=": lambda: jl.coverage(BARE, 0.0, 1.0),
    "toys need": lambda: jl.densities(BARE, 0.0, **TOYS),
    "prefit": lambda: jl.power(BARE, 0.0, 1.0, **BLIND),
    "Asimov data": lambda: jl.densities(BARE, 0.0, **BLIND),
    "monotone": lambda: jl.interval(WITH_PRIOR, 2, method=jl.FeldmanCousins(monotone=True)),
    "points": lambda: jl.region(ON_OFF, PAIR, method=FC, parameters=("s", "b"), points=1, **EXACT),
    "several parameters": lambda: jl.region(COUNT, 2, method=FC, **EXACT),
    "ensemble": lambda: jl.coverage(COUNT, 2, 1.0, method=FC, ensemble=3, **EXACT),
    "true signal": lambda: jl.coverage(COUNT, 2, 1.0, params={COUNT.poi: 1.0}, **EXACT),
    "mu must": lambda: jl.belt(WITH_PRIOR, 2, -1.0, **EXACT),
    "no asymptotic formulae": lambda: jl.coverage(
        ON_OFF, PAIR, 1.0, statistic="lep", calculator=jl.Asymptotic(), ensemble=jl.Toys(100)
    ),
    "reference prior": lambda: jl.posterior(GAUSSIAN, 0.0, prior="reference"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_compiles_nothing(message):
    jax.clear_caches()
    jl.Toys()
    with compilations() as seen, pytest.raises(jl.InputError, match=message):
        REFUSALS[message]()
    assert not seen


@pytest.mark.parametrize("call", [jl.hypotest, jl.upper_limit, jl.densities])
def test_too_many_outcomes_are_refused_before_any_fit(call):
    """All that is compiled is the question which data are counts."""
    jax.clear_caches()
    compiled(abs)(1.0)  # the first program of a process also tries the options of the compiler
    with compilations() as seen, pytest.raises(jl.InputError, match="max_outcomes"):
        call(ON_OFF, {"n": 1e6, "m": 1e6}, **EXACT)
    assert len(seen) <= 1
