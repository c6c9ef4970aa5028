"""Errors where a parameter is pressed on a bound, or a rate on zero. All expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl

# n ~ Poisson(s + b), and m ~ Poisson(2b).
ON_OFF = jl.models.on_off(tau=2.0)
EMPTY_SIDEBAND = {"n": 9, "m": 0}

SIDEBAND_CARD = """
imax 1
jmax 2
kmax 1
bin sr
observation 16
bin      sr   sr   sr
process  sig  bkg  fake
process  0    1    2
rate     5    3.5  0
side gmN 0 -  -    0.8
"""

# Nothing but the rate in B keeps nb from going below zero.
ABCD_CARD = """
imax 4
jmax 1
kmax 0
bin          A B C D
observation  9 0 40 25
bin      A    A    B    C    D
process  sig  bkg  bkg  bkg  bkg
process  0    1    1    1    1
rate     2.0  1    1    1    1
na rateParam A bkg (@0*@1/@2) nb,nc,nd
nb rateParam B bkg 1
nc rateParam C bkg 40
nd rateParam D bkg 25
"""


def card(folder, text):
    (folder / "card.txt").write_text(text)
    return jl.load(folder / "card.txt")


def test_a_background_pressed_on_zero_is_held_and_has_a_one_sided_error():
    result = jl.fit(ON_OFF, EMPTY_SIDEBAND)
    # −2 ln L rises as 4b, so by 1 at b = 1/4.
    assert_allclose([result.errors["s"], result.errors["b"]], [3, 0.25])
    assert_allclose(result.covariance, [[0, 0], [0, 9]])
    assert not result.warnings


def test_impacts_and_the_breakdown_of_an_empty_sideband():
    result = jl.impacts(ON_OFF, EMPTY_SIDEBAND, method="refit")
    assert_allclose([result.impact[0], result.up[0], result.down[0]], [-0.25, -0.25, 0], atol=1e-8)
    errors = jl.breakdown(ON_OFF, EMPTY_SIDEBAND)
    assert_allclose([errors.total.error, errors.error[0]], [3, 0], atol=1e-6)


def test_the_fisher_sigma_of_an_empty_sideband_is_that_of_the_signal_alone():
    assert_allclose(jl.fisher(ON_OFF, EMPTY_SIDEBAND, mu=16.0).sigma, 4)


def test_the_asymptotic_sigma_from_the_fisher_matrix_holds_an_empty_sideband(tmp_path):
    model, data = card(tmp_path, SIDEBAND_CARD.replace("observation 16", "observation 3"))
    limit = jl.upper_limit(model, data, calculator=jl.Asymptotic(sigma="fisher"))
    assert_allclose(limit.expected[2], 1.959964 * np.sqrt(3.5) / 5, rtol=1e-6)


def test_a_signal_on_its_bound_keeps_the_error_of_the_hessian():
    # The fit has b = 7, and the two counts measure s + b and 2b with the variances 7²/5 and 14²/16.
    result = jl.fit(ON_OFF, {"n": 5, "m": 16})
    assert_allclose(result.errors["s"] ** 2, 49 / 5 + 49 / 16)


@pytest.mark.parametrize(("m", "error_of_b"), [(6, 2 / np.sqrt(6)), (0, 1 / 6)])
def test_a_signal_with_no_events_has_the_error_of_its_slope(m, error_of_b):
    result = jl.fit(ON_OFF, {"n": 0, "m": m})
    assert_allclose([result.errors["s"], result.errors["b"]], [0.5, error_of_b])


def test_a_flat_direction_stays_undetermined_beside_a_pressed_parameter_and_on_a_bound():
    def counts(p):
        return jl.Poisson(jnp.array([p["s"] + p["b"], p["b"], p["left"] + p["right"]]))

    parameters = {name: jl.Parameter(1.0, 0.0) for name in ("s", "b", "left", "right")}
    parameters["unused"] = jl.Parameter(0.0, 0.0)
    result = jl.fit(jl.Model.from_distributions(counts, parameters, "s"), [4, 0, 7])
    assert_allclose([result.errors[name] for name in parameters], [2, 0.5, np.inf, np.inf, np.inf])
    assert "not curved" in result.warnings[0]


def test_a_datacard_with_an_empty_sideband(tmp_path):
    model, data = card(tmp_path, SIDEBAND_CARD)
    fit = jl.fit(model, data)
    assert_allclose([fit.params["r"], fit.errors["r"]], [2.5, 0.8])
    for given in (None, fit):
        assert_allclose(jl.yields(model, data, fit=given).channels[0].total_error, 4)
        pulls = jl.pulls(model, data, fit=given)
        assert_allclose([pulls.pull[0], pulls.constraint[0]], [0, 0.5], atol=1e-8)
    impacts = jl.impacts(model, data)
    assert_allclose([impacts.impact[0], impacts.prefit_impact[0]], [-0.08, -0.16])


@pytest.mark.slow
def test_a_rate_of_zero_holds_a_parameter_as_a_bound_does(tmp_path):
    model, data = card(tmp_path, ABCD_CARD)
    errors = jl.fit(model, data).errors
    assert_allclose([errors[name] for name in ("r", "nb", "nc", "nd")], [1.5, 0.5, 40**0.5, 5], rtol=1e-5)
    impacts = jl.impacts(model, data, method="refit")
    at = impacts.names.index("nb")
    assert_allclose([impacts.impact[at], impacts.up[at], impacts.down[at]], [-0.4, -0.4, 0], atol=1e-5)
    assert_allclose(jl.fisher(model, data, mu=8.0).sigma, 2, rtol=1e-5)


@pytest.mark.slow
def test_many_empty_bins_of_a_control_region_in_a_pyhf_workspace():
    """Only the bins whose background is held at zero measure the signal, and the others measure theirs."""
    bins = 70
    control = np.where(np.arange(bins) < 30, 0.0, 5.0)
    signal = np.where(control == 0, 2.0, 0.0)
    free = [{"name": "shape", "type": "shapefactor", "data": None}]
    background = {"name": "background", "data": [1.0] * bins, "modifiers": free}
    strength = [{"name": "mu", "type": "normfactor", "data": None}]
    samples = [{"name": "signal", "data": signal.tolist(), "modifiers": strength}, background]
    model, data = jl.histfactory.load(
        {
            "channels": [{"name": "SR", "samples": samples}, {"name": "CR", "samples": [background]}],
            "observations": [{"name": "SR", "data": [3.0] * bins}, {"name": "CR", "data": control.tolist()}],
            "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
            "version": "1.0.0",
        }
    )
    errors = jl.fit(model, data).errors
    assert_allclose(errors["mu"], np.sqrt(90) / 60, rtol=1e-6)
    assert_allclose(errors["shape"][30:], np.sqrt(8) / 2, rtol=1e-6)
    assert np.all((errors["shape"][:30] > 0) & (errors["shape"][:30] < 0.5))


@pytest.mark.slow
def test_errors_on_a_bound_and_along_a_curved_rate_of_zero_can_be_transformed():
    def errors(z):
        def distributions(p):
            rates = jnp.array([p["b"] - p["a"] ** 2, -z * p["c"]])
            return {"x": jl.Normal(jnp.array([p["a"], p["b"]]), 1.0), "n": jl.Poisson(rates)}

        parameters = {"a": jl.Parameter(0.3), "b": jl.Parameter(1.0), "c": jl.Parameter(1.0, 0.0)}
        model = jl.Model.from_distributions(distributions, parameters, "a")
        found = jl.fit(model, {"x": jnp.array([0.0, z]), "n": np.zeros(2)}).errors
        return (jnp.array([found["a"], found["c"]]),) * 2

    # Along b = a², −ln L is a²/2 + (a² − z)²/2, whose curvature at zero is 1 − 2z. Along c its slope is −z.
    slopes, values = jax.jit(jax.jacrev(errors, has_aux=True))(-1.5)
    assert_allclose(values, [1 / 2, 1 / 3], rtol=1e-5)
    assert_allclose(slopes, [1 / 8, 2 / 9], rtol=1e-5)
