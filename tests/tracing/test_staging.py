"""A compiled program is shared by models that differ in their numbers, and by no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.tracing.staging import called, stage

SIGNAL = {"s": jl.Parameter(1.0, lower=0.0)}


def forward_rule(slope):
    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvp(lambda x, t: (function(x[0]), slope * t[0]))
    return function


def reverse_rule(slope):
    function = jax.custom_vjp(lambda x: 2 * x)
    function.defvjp(lambda x: (function(x), None), lambda _, t: (slope * t,))
    return function


def inline_rule(slope):
    return jax.custom_gradient(lambda x: (2 * x, lambda t: slope * t))


def program_of(function):
    return stage(lambda _, x: function(x), None, np.float64(0))[0]


@pytest.mark.parametrize("rule", [forward_rule, reverse_rule, inline_rule])
@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["bare", "jitted"])
def test_a_derivative_rule_is_part_of_a_program(rule, wrapped):
    slope = jax.jit(jax.grad(lambda program, x: program(x), 1))
    assert [slope(program_of(wrapped(rule(value))), 1.0) for value in (3.0, 5.0)] == [3, 5]
    assert program_of(wrapped(rule(3.0))).code == program_of(wrapped(rule(3.0))).code


def test_a_rule_within_a_rule_is_part_of_a_program():
    def nested(curvature):
        function = jax.custom_jvp(lambda x: x**2)
        function.defjvp(lambda x, t: (function(x[0]), forward_rule(curvature)(x[0]) * t[0]))
        return program_of(function)

    second = jax.jit(jax.hessian(lambda program, x: program(x), 1))
    assert [second(nested(value), 1.0) for value in (3.0, 5.0)] == [3, 5]


@pytest.mark.slow
def test_the_gradient_of_a_limit_follows_a_changed_rule():
    events = np.linspace(-2, 2, 40)

    def passing(width):
        cut = jax.custom_jvp(lambda x: jnp.where(x > 0, 1.0, 0.0))
        cut.defjvp(lambda x, t: (cut(x[0]), t[0] * jax.scipy.stats.norm.pdf(x[0], 0, width)))
        return lambda c: jnp.sum(cut(events - c))

    def limit(c, count):
        model = jl.Model.from_distributions(lambda p: jl.Normal(p["s"] * count(c), 1.0), SIGNAL, "s")
        return jl.upper_limit(model, 0.0).expected.median

    for count in map(passing, (0.2, 3.0)):
        right = jax.grad(lambda c, count=count: 1.959963985 / count(c))(0.5)
        assert_allclose(jax.grad(limit)(0.5, count), right, rtol=1e-6)


CLOSURES = {
    "float": lambda a: lambda x: a * x,
    "numpy": lambda a: lambda x: np.float64(a) * x,
    "jit": lambda a: jax.jit(lambda x: jnp.sum(np.array([a, 0.0]) * x) + 0 * a),
    "scan": lambda a: lambda x: lax.scan(lambda c, w: (c + a * w * x, c), 0.0, np.array([0.25, 0.75]))[0],
    "cond": lambda a: lambda x: lax.cond(x > 0, lambda: a * x, lambda: -a * x),
    "while": lambda a: lambda x: lax.while_loop(lambda c: c < 0 * a + 1e-9, lambda c: c + a * x, 0.0),
}


@pytest.mark.parametrize("closure", CLOSURES.values(), ids=CLOSURES)
def test_a_number_that_changes_becomes_an_input(closure):
    values = [0.3, 1.0, 2.0, 0.5, 7.25, 0.3]
    programs = [program_of(closure(value)) for value in values]
    assert_allclose([called(program, np.float64(2)) for program in programs], 2 * np.array(values))
    assert len({program.code for program in programs}) <= 2


@pytest.mark.parametrize("root", [jnp.sqrt, jnp.cbrt, lambda x: x**0.5, jax.jit(lambda x: x**0.25)])
def test_a_root_at_zero_spoils_no_other_derivative(root):
    program = stage(lambda _, x: (1 + root(x[0])) * x[1] ** 2, None, np.zeros(2))[0]
    assert program(np.array([0.0, 3.0])) == 9
    assert jax.hessian(program)(np.array([0.0, 3.0]))[1, 1] == 2
