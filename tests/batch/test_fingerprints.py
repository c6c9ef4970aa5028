import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.batch.fingerprints import fingerprint


def test_a_peak_that_needs_a_finer_rule_keeps_the_fingerprint_of_release_0_1():
    def spectrum(p):
        return jl.Unbinned(lambda x: 20 + p["s"] * jax.scipy.stats.norm.pdf(x, 0.43, 0.025), 0.0, 1.0, 96)

    model = jl.Model.from_distributions(spectrum, {"s": jl.Parameter(1.0, lower=0.0)}, "s")
    found = fingerprint(model, np.linspace(0.05, 0.95, 19))
    assert_allclose(
        found[4:8], [-36.72455327986458, 946.167233925566, 999914.791399209, 999998781.8855363], 1e-12
    )
    assert_allclose(found[16:18], [42.897650952900364, -26.4608668617403], 1e-12)
