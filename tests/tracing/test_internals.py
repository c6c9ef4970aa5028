"""What jaxlimits assumes of JAX's internals. After an upgrade of JAX, look here first.

tests/tracing/test_staging.py and test_rules.py cover the derivative rules and the evaluation of jaxprs.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlimits.numerics import poisson
from jaxlimits.tracing import internals, programs
from tests.support.files import ROOT

TRANSFORMATIONS = {
    "jit": lambda f: jax.jit(f)(2.0),
    "vmap": lambda f: jax.vmap(f)(np.array([2.0])),
    "grad": lambda f: jax.grad(f)(2.0),
    "jacfwd": lambda f: jax.jacfwd(f)(2.0),
    "hessian": lambda f: jax.hessian(f)(2.0),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_only_jit_and_vmap_hide_values(name):
    outside, seen = internals.trace_state(), []

    def function(x):
        with internals.untransformed():
            assert internals.is_eager() and not internals.is_tracer(jnp.ones(()) + 1)
        assert internals.is_tracer(x) and not internals.is_eager() and internals.trace_state() != outside
        seen.append(internals.concrete(x))
        return x * x

    TRANSFORMATIONS[name](function)
    assert seen == [None if name in ("jit", "vmap") else 2.0]
    assert internals.is_eager()


def test_a_tied_value_has_its_rule_under_vmap():
    def tied(x):
        return internals.tied(lambda primals, changes: 3 * primals[1] * changes[1], jnp.ones(()), x)

    assert jax.vmap(jax.grad(tied))(np.array([1.0, 2.0])).tolist() == [3, 6]
    assert jax.grad(lambda x: jax.vmap(tied)(x).sum())(np.array([1.0, 2.0])).tolist() == [3, 6]


def test_the_operands_of_loops_are_told_apart():
    def loops(a, b, c):
        first = lax.while_loop(lambda x: x < a, lambda x: x + b + c, 0.0)
        return first, lax.scan(lambda s, x: ((s[1] + a, s[0] * x), x), (b, c), jnp.ones(3))

    steps = [step for step in jax.make_jaxpr(loops)(1.0, 2.0, 3.0).eqns if internals.bodies_of(step)]
    assert list(map(internals.loop_sizes, steps)) == [(1, 2), (1, 2)]


def test_jax_and_our_formulae_are_described_alike_each_time():
    def described():
        def function(x):
            return jax.nn.relu(x) + jax.scipy.special.log_ndtr(x) + poisson.relaxed_deviance(x, x)

        return internals.describe(jax.make_jaxpr(function)(1.0), None)

    assert described() == described()


def test_an_option_that_the_compiler_lacks_does_not_cost_the_others():
    options = programs._compiler_options()
    assert "tree_reduction_rewriter" in options["xla_disable_hlo_passes"].split(",")
    assert "xla_cpu_use_fusion_emitters" in options or jax.__version_info__ >= (0, 11)


def test_no_other_module_reaches_into_jax():
    pattern = re.compile(r"jax\.(core|extend|interpreters|_src)\b")
    users = [path.name for path in ROOT.glob("jaxlimits/**/*.py") if pattern.search(path.read_text("utf-8"))]
    assert users == ["internals.py"]
