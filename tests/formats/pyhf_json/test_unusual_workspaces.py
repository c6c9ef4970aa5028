"""Workspaces that look wrong and are not, and the reverse."""

import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.files import load_case
from tests.support.workspaces import modifier, sample, signal, two_bins, workspace


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("shapesys-on-negative-bin", [1.98581, 2.07318]),
        ("shapefactor-unequal-bins", [0.74275, 0.79636]),
        ("lumi-without-error", [1.40028, 1.41748]),
    ],
)
def test_the_limit_of_an_unusual_workspace(name, limits):
    result = jl.upper_limit(*load_case(f"faults/{name}"))
    assert_allclose([result.observed, result.expected.median], limits, rtol=2e-5)


def test_negative_errors_and_unequal_shapefactors_have_the_likelihood_of_pyhf():
    shape, errors = modifier("shape", "shapefactor"), modifier("error", "shapesys", [-0.5, 0.3, -1.0, 2.0])
    fakes = sample("fakes", [-2.0, -1.0, 0.0, 6.0], errors)
    spec = workspace(
        A=([31.0, 25.0, 12.0, 9.0], sample("top", [30.0, 20.0, 10.0, 5.0], shape), fakes),
        B=([8.0], signal([2.0]), sample("top", [7.0], shape)),
    )
    (model, data), theirs = jl.histfactory.load(spec), pyhf.Workspace(spec)
    peer = theirs.model()
    params = {"mu": 0.7, "shape": np.array([1.1, 0.8, 1.3, 0.9]), "error": np.array([1, 1, 1, 1.2])}
    flat = np.concatenate([np.ravel(params[name]) for name in peer.config.par_order])
    assert_allclose(model.logpdf(params, data), peer.logpdf(flat, theirs.data(peer))[0], rtol=1e-12)
    assert model.parameters["error"].fixed.tolist() == peer.config.param_set("error").suggested_fixed


def test_a_shapefactor_has_the_bins_of_its_longest_channel():
    shape = modifier("shape", "shapefactor")
    spec = workspace(A=([1.0], signal([2.0], shape)), B=([1.0, 1.0], sample("top", [3.0, 4.0], shape)))
    expected = jl.histfactory.load(spec)[0].expected({"mu": 1.0, "shape": np.array([5.0, 7.0])})
    assert expected["counts"].tolist() == [10, 15, 28]


def test_a_negative_error_on_a_positive_yield_is_refused():
    spec = workspace(SR=([1.0], signal([2.0], modifier("error", "shapesys", [-0.1]))))
    with pytest.raises(jl.InputError, match="bin 0: the error of a positive yield"):
        jl.histfactory.load(spec)


def with_lumi(**settings):
    spec = workspace([{"name": "lumi"} | settings], SR=([9.0], signal([2.0], modifier("lumi", "lumi"))))
    return jl.histfactory.load(spec)


@pytest.mark.parametrize(
    "settings",
    [
        {"auxdata": [36.0], "sigmas": [0.0]},
        {"auxdata": [36.0], "sigmas": [0.0], "inits": [30.0], "bounds": [[0, 50]], "fixed": False},
        {"auxdata": [36.0], "fixed": True},
        {"inits": [36.0], "fixed": True},
        {"bounds": [[36.0, 36.0]]},
    ],
)
def test_a_luminosity_without_an_error_is_fixed(settings):
    model, data = with_lumi(**settings)
    assert model.parameters["lumi"].fixed
    assert model.parameters["lumi"].init == data["auxiliary"][0] == 36


@pytest.mark.parametrize(
    ("settings", "message"), [({}, 'needs "sigmas"'), ({"sigmas": [-0.1]}, "must not be negative")]
)
def test_a_free_luminosity_needs_an_error(settings, message):
    with pytest.raises(jl.InputError, match=message):
        with_lumi(auxdata=[1.0], **settings)


def test_a_stated_error_of_zero_fixes_its_bin_alone():
    samples = [signal([2.0, 3.0], modifier("stat", "staterror", [0.2, 0.3]))]
    spec = workspace([{"name": "stat", "sigmas": [0.0, 0.1]}], SR=([1.0, 2.0], *samples))
    assert jl.histfactory.load(spec)[0].parameters["stat"].fixed.tolist() == [True, False]


@pytest.mark.parametrize("keeps_the_right_one", [False, True])
@pytest.mark.parametrize(
    ("key", "typed"), [("version", "verison"), ("observations", "observation"), ("channels", "Channels")]
)
def test_a_misspelt_top_level_key_gets_a_suggestion(key, typed, keeps_the_right_one):
    spec = two_bins()
    spec[typed] = spec[key] if keeps_the_right_one else spec.pop(key)
    with pytest.raises(jl.InputError, match=f'unknown key "{typed}". Did you mean "{key}"'):
        jl.histfactory.load(spec)
