import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlimits.numerics import implicit

X = np.array([8.0, 27.0])


def cube_root(x):
    return implicit.root(lambda z, x: z**3 - x, jax.lax.stop_gradient(jnp.cbrt(x)), x)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "mapped", [jax.vmap(cube_root), jax.vmap(jax.jit(cube_root)), lambda x: jax.lax.map(cube_root, x)]
)
def test_second_derivatives_survive_batches_and_loops(mapped, inner, outer):
    assert_allclose(outer(inner(lambda x: mapped(x).sum()))(X), np.diag(-2 / 9 * X ** (-5 / 3)))
