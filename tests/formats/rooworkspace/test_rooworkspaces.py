"""Workspaces with a ModelConfig, against ROOT. tests/data/rooworkspaces/make.py writes ours."""

import json

import jax
import numpy as np
import pytest

import jaxlimits as jl
from tests.support.files import DATA, ROOT, published
from tests.support.root_models import PUBLISHED, change_at

FILE = DATA / "rooworkspaces" / "models.root"
REFERENCE = json.loads(FILE.with_suffix(".json").read_text())
QUICK = ("gaussian", "power_sum", "constrained", "binned", "simultaneous", "histogram")
LONG = ("joint", "conditional", "decay_with_errors")
# ROOT samples a convolution on a grid that is half a step off. The Voigt profile below is the closer test.
TOLERANCES = {"convolution": 0.03}


def load(name):
    return jl.load(FILE, measurement=f"{name}/data")


def change(name, point):
    model, data = load(name)
    logpdf = jax.jit(lambda params: model.logpdf(params, data))
    return 2 * (logpdf(model.init) - logpdf(model.init | point))


def marks(name):
    return [] if name in QUICK else [pytest.mark.slow, *[pytest.mark.study] * (name in LONG)]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=marks(name)) for name in REFERENCE if name != "unknown_class"]
)
def test_the_likelihood_is_that_of_root(name):
    row = REFERENCE[name]
    assert change(name, row["point"]) == pytest.approx(row["change"], abs=TOLERANCES.get(name, 1e-5))


@pytest.mark.slow
def test_a_convolution_of_breit_and_wigner_with_gauss_is_voigts_profile():
    model, _ = load("convolution")
    voigt, events = load("voigt")
    point = {"m": 5.1, "width": 0.1, "sigma": 0.35, "s": 40.0, "b": 100.0, "c": -0.2}
    # The convolution cuts the tails off beyond its widened range.
    wanted = float(jax.jit(voigt.logpdf)(point, events))
    assert jax.jit(model.logpdf)(point, events) == pytest.approx(wanted, abs=0.01)


def test_a_tree_holds_the_same_events_as_a_vector():
    np.testing.assert_array_equal(load("tree")[1]["data"], load("gaussian")[1]["data"])


@pytest.mark.slow
def test_weighted_events_have_roots_asymptotic_errors():
    model, data = load("weighted")
    # A wide peak fits better still, which ROOT does not find.
    result = jl.fit(model.with_bounds({"sigma": (0.1, 0.3), "m": (4.9, 5.2)}), data)
    for name, (value, error) in REFERENCE["weighted"]["fit"].items():
        assert result.params[name] == pytest.approx(value, abs=0.02 * error)
        assert result.errors[name] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("name", ["example", "histosys", "multichannel", "shapesys"])
def test_histfactory_is_a_workspace_with_roots_likelihood(name):
    model, data = jl.Workspace.read(published(f"rooworkspaces/{name}.root")).model()
    row = PUBLISHED[name]
    assert model.poi == row["poi"]
    assert change_at(row, model, data) == pytest.approx(row["twice_nll_change"], abs=1e-4)


@pytest.mark.parametrize(
    ("measurement", "message"),
    [
        ("unknown_class", '"peak" is a "RooBukinPdf", and that class is not supported'),
        (None, "not clear which analysis is meant"),
        ("gausian", 'has no analysis "gausian"'),
    ],
)
def test_what_cannot_be_read_is_named(measurement, message):
    with pytest.raises(jl.InputError, match=message):
        jl.load(FILE, measurement=measurement)


def test_a_file_of_histograms_points_to_its_card():
    with pytest.raises(jl.InputError, match="without a RooWorkspace"):
        jl.load(ROOT / "examples" / "datacards" / "resonance.root")
