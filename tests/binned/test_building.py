"""A workspace from histograms is the one that would be written out by hand."""

import boost_histogram as bh
import hist
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.workspaces import modifier, sample, signal, workspace

EDGES = [0.0, 1.0, 3.0]


def filled(kind=hist.Hist, edges=EDGES):
    """Its bins hold 5 and 4, with the variances 13 and 16."""
    axis = (hist if kind is hist.Hist else bh).axis.Variable(edges)
    return kind(axis, storage=bh.storage.Weight()).fill([0.5, 0.6, 2.0, 9.0], weight=[2.0, 3.0, 4.0, 7.0])


def from_root(folder):
    with uproot.recreate(folder / "histograms.root") as file:
        file["top"] = filled()
    with uproot.open(folder / "histograms.root") as file:
        return file["top"]


@pytest.mark.parametrize("make", [lambda _: filled(), lambda _: filled(bh.Histogram), from_root])
def test_a_histogram_brings_its_variances_and_edges(make, tmp_path):
    top = make(tmp_path)
    made = jl.Workspace({"SR": {"signal": [1, 2], "top": top}}, {"SR": np.histogram([0.1, 2, 2], EDGES)})
    by_hand = sample("top", [5.0, 4.0], modifier("stat_SR", "staterror", [13**0.5, 4.0]))
    assert made.to_pyhf() == workspace(SR=([1.0, 2.0], signal([1.0, 2.0]), by_hand))
    assert_allclose(made.channels[0].edges, [EDGES])


def test_the_bins_of_two_axes_are_flattened():
    plane = hist.Hist.new.Reg(2, 0, 2).StrCat(["e", "mu", "tau"]).Double().fill([0.5, 1.5], ["tau", "e"])
    (channel,) = jl.Workspace({"signal": plane, "top": np.ones((2, 3))}).channels
    assert channel.samples[0].nominal.tolist() == [0, 0, 1, 1, 0, 0]
    assert [len(edges) for edges in channel.edges] == [3, 4]


def test_every_way_to_give_a_systematic():
    made = jl.Workspace(
        {"CR": {"top": [90.0]}, "SR": {"higgs": [3.0], "top": [9.0]}},
        signal={"r": "higgs"},
        factors={"k": {"CR": "top"}},
        systematics={"all": 0.25, "xsec": {"t*": (1.25, None)}, "jets": {"SR": {"top": ([11.0], None)}}},
        variances={"SR": {"higgs": [0.25]}},
        groups={"theory": "xsec"},
    )
    common, xsec = (
        modifier(n, "normsys", {"hi": 1.25, "lo": lo}) for n, lo in (("all", 0.75), ("xsec", 0.8))
    )
    jets = modifier("jets", "histosys", {"hi_data": [11.0], "lo_data": [7.0]})
    higgs = modifier("r", "normfactor"), common, modifier("stat_SR_higgs", "staterror", [0.5])
    expected = workspace(
        CR=([90.0], sample("top", [90.0], modifier("k", "normfactor"), common, xsec)),
        SR=([9.0], sample("higgs", [3.0], *higgs), sample("top", [9.0], common, xsec, jets)),
    )
    expected["measurements"][0]["config"]["poi"] = "r"
    assert made.to_pyhf() == expected
    assert made.model()[0].parameter_groups["theory"] == ("xsec",)


@pytest.mark.slow
def test_formulas_give_the_abcd_estimate():
    made = jl.Workspace(
        {"A": {"signal": [2.0], "qcd": [1.0]}, **{name: {"qcd": [1.0]} for name in "BCD"}},
        {"A": [31], "B": [50], "C": [200], "D": [400]},
        factors={name.lower(): {name: "qcd"} for name in "BCD"},
        formulas={"A": {"qcd": lambda b, c, d: b * c / d}},
        parameters=dict.fromkeys("bcd", jl.Parameter(100.0, 1e-3)),
    )
    result = jl.fit(*made.model())
    variance = 31 + 25**2 * (1 / 50 + 1 / 200 + 1 / 400)
    assert_allclose([result.params["mu"], result.errors["mu"]], [3, variance**0.5 / 2], rtol=1e-6)


def test_priors_and_correlations_become_constraints():
    priors = {"a": jl.LogNormal(1.2), "b": jl.Poisson(25.0), "c": jl.SplitNormal(1.0, 0.1, 0.2)}
    made = jl.Workspace(
        {"higgs": [2.0], "top": [9.0]},
        signal=None,
        poi="g",
        factors={"a": "top"},
        systematics={"x": 0.1, "y": 0.2},
        formulas={"higgs": lambda g, b, c, power=2: b * c * g**power},
        parameters={"g": jl.Parameter(0.5)}
        | {name: jl.Parameter(1.0, prior=p) for name, p in priors.items()},
        correlations={("x", "y"): 0.5},
    )
    a, b, c, g = (made.resolved[name] for name in "abcg")
    assert_allclose(
        [a.width, b.tau, b.auxiliary, c.width, c.width_above], [[np.log(1.2)], [25], [25], [0.1], [0.2]]
    )
    assert (a.lower > 0, g.lower, made.poi, made.channels[0].observed) == (True, -np.inf, "g", 9)
    assert made.correlations[0].matrix.tolist() == [[1, 0.5], [0.5, 1]]


def test_a_histogram_that_has_lost_its_variances_is_named():
    weighted = hist.Hist.new.Variable(EDGES).Double().fill([0.5, 2.0], weight=[2.0, 3.0])
    with pytest.warns(jl.ReliabilityWarning, match='sample "top".*Weight storage'):
        jl.Workspace({"signal": [1, 1], "top": weighted})


def test_other_calls_take_a_histogram_for_its_bins():
    document = workspace(SR=(filled(), signal([1.0, 2.0]), sample("top", filled())))
    assert jl.load(document)[1]["counts"].tolist() == [5, 4]
    assert jl.Poisson(filled()).mean.tolist() == [5, 4]


@pytest.mark.slow
def test_the_gradient_of_a_limit_goes_through_traced_histograms():
    def limit(x):
        top, variances = x[0] * jnp.array([20.0, 6.0, 0.5]), {"top": x[1] * jnp.array([4.0, 1.0, 0.0])}
        systematics = {"jets": {"top": (top * jnp.array([1.1, x[2], 1.0]), None)}, "lumi": x[3]}
        made = jl.Workspace(
            {"signal": [2.0, 5.0, 0.1], "top": top}, systematics=systematics, variances=variances
        )
        return jl.upper_limit(*made.scale_luminosity(x[4], errors="sqrt").model()).expected.median

    x, step = np.array([1.0, 1.0, 1.3, 0.1, 1.5]), 1e-4
    differences = [(limit(x + move) - limit(x - move)) / (2 * step) for move in step * np.eye(5)]
    assert_allclose(jax.grad(limit)(x), differences, rtol=1e-4)


PLAIN = {"signal": [1.0, 2.0], "top": [5.0, 4.0]}


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ([1.0], {}, "must be a dict by name"),
        ({}, {}, "has no samples"),
        ({"top": [1.0]}, {}, "signal=None"),
        (PLAIN | {"top": [1.0]}, {}, 'sample "top": has 1 bins, but its channel has 2'),
        (PLAIN | {"top": [1.0, np.nan]}, {}, 'sample "top", bin 1: is nan'),
        ({"signal": filled(), "top": filled(edges=[0, 2, 3])}, {}, "other bin edges"),
        (PLAIN | {"top": hist.Hist.new.Variable(EDGES).Mean()}, {}, "is a profile"),
        (PLAIN, {"observed": {"SR": [1, 2]}}, 'no channel "SR"'),
        (PLAIN, {"variances": {"top": [1.0, -1.0]}}, "variances, bin 1: is -1"),
        (PLAIN, {"factors": {"mu": "top"}}, 'two parameters are named "mu"'),
        (PLAIN, {"systematics": {"a": {"tpo": 0.1}}}, 'systematic "a": there is no sample "tpo"'),
        (PLAIN, {"formulas": {"top": lambda nu: nu}}, 'no parameter "nu". Declare it'),
        (PLAIN, {"parameters": {"nu": jl.Parameter(1.0)}}, 'nothing uses the parameter "nu"'),
        (PLAIN, {"signal": None, "poi": "nu"}, 'no parameter "nu"'),
        (PLAIN, {"systematics": {"a": 1.1}}, "10% is 0.1"),
        (PLAIN, {"systematics": {"a": (0.1, -0.1)}}, "finite and positive"),
        (PLAIN, {"systematics": {"a": (1.1, [1.0, 2.0])}}, "both be factors"),
        (PLAIN, {"systematics": {"a": np.ones(2)}}, "a pair"),
    ],
)
def test_bad_histograms_are_explained(samples, options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.Workspace(samples, **options)
