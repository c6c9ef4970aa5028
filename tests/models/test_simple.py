import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from tests.support import on_off


def test_counting_adds_the_priors_of_its_uncertainties():
    model = jl.models.counting(6.0, signal=2.0, efficiency_error=0.2, background_error=1.5)

    def twice_nll(x):
        prior = stats.norm.logpdf(x, [1, 6], [0.2, 1.5]).sum()
        return -2 * (stats.poisson.logpmf(4, 3 * 2 * x[0] + x[1]) + prior)

    peer = optimize.minimize(twice_nll, [1, 6], tol=1e-10)
    assert_allclose(jl.fit(model, 4, fixed={"mu": 3.0}).twice_nll, peer.fun, rtol=1e-10)


def test_binned_is_a_product_of_on_off_bins():
    signal, tau, n, m = np.array([[3, 1], [1, 4], [12, 7], [9, 30.0]])
    result = jl.fit(jl.models.binned(signal, [9.0, 7.0], tau), {"n": n, "m": m}, fixed={"mu": 2.0})
    assert_allclose(result.params["b"], on_off.fitted_background(n, m, 2 * signal, tau))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jl.models.gaussian(0.0), "sigma must be finite and positive"),
        (lambda: jl.models.counting(-1.0), "background must be finite and not negative"),
        (lambda: jl.models.on_off([1.0, 2.0]), "binned"),
        (lambda: jl.models.binned([1.0, 2.0], [1.0, 2.0, 3.0]), "one shape"),
    ],
)
def test_bad_numbers_are_refused(build, message):
    with pytest.raises(jl.InputError, match=message):
        build()
