import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxlimits.numerics import tails


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_tails_agree_with_scipy(transform):
    z, p = np.array([-300, -31, -29, -14, -3, 0, 2, 5.0]), np.array([0, 1e-200, 0.05, 0.5, 0.999, 1])
    assert_allclose(transform(tails.log_cdf)(z), special.log_ndtr(z), rtol=1e-9)
    assert_allclose(transform(tails.quantile)(p), special.ndtri(p), rtol=1e-12)
