"""What a new user is likely to get wrong, and the advice that each mistake gets."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlimits as jl

PARAMETERS = {"signal": jl.Parameter(1.0, lower=0.0)}


def limit(logpdf, data=3.0, **options):
    return jl.upper_limit(jl.Model(logpdf, PARAMETERS, poi="signal"), data, **options)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: limit(lambda p, n: jl.Poisson(p["singal"] + 1).log_prob(n)), 'Did you mean "signal"'),
        (lambda: jl.fit(jl.models.gaussian(), 1.0, fixed=["mv"]), "Did you mean|Choose from"),
        (lambda: jl.upper_limit(jl.models.counting([1.0, 2.0]), [1, 2, 3]), r"describes shape \(2,\)"),
        (lambda: limit(lambda p, x: -((x - p["signal"]) ** 2), calculator=jl.Toys(10)), "sample="),
        (lambda: limit(lambda p, n: n * np.log(p["signal"]) - p["signal"]), "jax.numpy"),
        (lambda: limit(lambda p, n: -p["signal"] if p["signal"] > 1 else 0.0), "jnp.where"),
        (lambda: limit(lambda p, n: n * jnp.log(p["signal"] - 5)), "Check the start values"),
    ],
    ids=["misspelt key", "misspelt name", "shape", "no sampler", "numpy", "if", "nan"],
)
def test_a_likely_mistake_gets_advice(call, advice):
    with pytest.raises((jl.InputError, jl.ComputationError), match=advice):
        call()
