"""Yields and rankings of two ATLAS likelihoods, against other programs.

cabinetry.json is from `model_utils.prediction` of cabinetry 0.6.0, before the fit and at the parameters and
the covariance of `jl.fit`. "secant" is what it gives. For "linear", it was given errors 10⁴ times smaller and
its result was scaled back, which makes its secants derivatives. The samples' values are summed over bins.

The impacts are from pyhf 0.7.6: its likelihood was minimised by SciPy's L-BFGS-B with one parameter held, and
the errors are from finite differences of its gradient.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.files import DATA, load_point, published

# up, down, and the same before the fit.
IMPACTS = {
    "ttbar": {
        "ttbar_Shower_Model_Acc": [-0.020448, 0.021327, -0.020449, 0.021327],
        "ttbar_Shower_Model_Migration": [0.015323, -0.014465, 0.032527, -0.030022],
    },
    "1Lbb": {
        "mu_ST": [-0.240606, 0.53716, np.nan, np.nan],
        "singletopHardScattering": [-0.122448, 0.320176, -0.130751, 0.486206],
    },
}
pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", IMPACTS)]


def loaded(name):
    if name == "ttbar":
        return jl.load(published("atlas-ttbar/workspace.json.gz"))
    return load_point("1Lbb", "C1N2_Wh_hbb_700_400")


def test_yields_are_those_of_cabinetry(name):
    (model, data), reference = loaded(name), json.loads((DATA / "cabinetry.json").read_text())[name]
    for stage, fit in (("prefit", "prefit"), ("postfit", jl.fit(model, data))):
        for method in ("linear", "secant"):
            by_name = {c.name: c for c in jl.yields(model, data, fit=fit, method=method).channels}
            found = [
                {"value": c.summed.value, "total": c.total, "error": c.summed.error}
                | {"total_error": c.total_error, "summed_total_error": c.summed.total_error}
                for c in map(by_name.get, reference["channels"])
            ]
            for key, expected in (reference[stage] | reference[stage][method]).items():
                if key in found[0]:
                    ours = np.concatenate([own[key] for own in found], axis=None)
                    assert_allclose(ours, expected, rtol=1e-5, err_msg=f"{stage} {method} {key}")


def test_refitted_impacts_are_those_of_pyhf(name):
    result = jl.impacts(*loaded(name), method="refit")
    table = np.array([result.up, result.down, result.prefit_up, result.prefit_down])
    for parameter, expected in IMPACTS[name].items():
        assert_allclose(table[:, result.names.index(parameter)], expected, atol=1e-5)
    assert result.names[result._ranking()[0]] == next(iter(IMPACTS[name]))
    assert not result.warnings
    if name == "ttbar":
        top = result._ranking()[:10]
        assert_allclose([table[0, top], -table[1, top]], [result.impact[top]] * 2, rtol=0.035)
