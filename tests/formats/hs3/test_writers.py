"""A file means what its writer means by it.

The files in `root-releases.json` were written by those releases of ROOT, with ROOT's change of −2 ln L for
the model before it was written. Those in `release-0.2.json` were written by jaxlimits 0.2, with its change
for the workspace that it converted. What pyhs3 means is from the source of its release 0.4.2.
"""

import copy
import json

import numpy as np
import pytest
from scipy import integrate, stats

import jaxlimits as jl
from tests.support.files import DATA
from tests.support.root_models import change_at, twice_nll_change

RELEASES = json.loads((DATA / "hs3" / "root-releases.json").read_text())
OURS = json.loads((DATA / "hs3" / "release-0.2.json").read_text())
AXES = [{"name": "x", "min": 0, "max": 2, "nbins": 2}]
EVENTS = np.array([1.2, 2.0, 2.4, 3.0, 4.5, 5.5])
ROOT = {"name": "ROOT", "version": "6.34.10"}
OLD_ROOT = {"name": "ROOT", "version": "6.28/06"}
PYHS3 = {"name": "pyhs3", "version": "0.4.2"}
OTHER = {"name": "other", "version": "1.0"}


def metadata(writers, version):
    return {"hs3_version": version, "packages": list(writers)}


def binned(writers, *modifiers, second=(), version="0.2", **more):
    signal = [{"type": "normfactor", "parameter": "mu"}, *second]
    samples = [
        {"name": "s", "data": {"contents": [3, 2]}, "modifiers": signal},
        {"name": "b", "data": {"contents": [40, 0.5], "errors": [10, 0.25]}, "modifiers": list(modifiers)},
    ]
    source = {
        "metadata": metadata(writers, version),
        "distributions": [
            {"name": "c", "type": "histfactory_dist", "axes": AXES, "samples": samples, **more}
        ],
        "data": [{"name": "obs", "type": "binned", "axes": AXES, "contents": [45, 2]}],
        "likelihoods": [{"name": "l", "distributions": ["c"], "data": ["obs"]}],
        "analyses": [{"name": "a", "likelihood": "l", "parameters_of_interest": ["mu"]}],
    }
    return json.loads(json.dumps(source))


def unbinned(writers, *distributions, version="0.2", domains=()):
    axes = [{"name": "x", "min": 1, "max": 6}]
    ranges = {
        "name": "default_domain",
        "type": "product_domain",
        "axes": [{"name": "k", "min": -9, "max": 9}],
    }
    return {
        "metadata": metadata(writers, version),
        "distributions": list(distributions),
        "data": [{"name": "obs", "type": "unbinned", "axes": axes, "entries": EVENTS[:, None].tolist()}],
        "domains": [ranges, *domains],
        "parameter_points": [{"name": "default_values", "parameters": [{"name": "k", "value": 0.5}]}],
    }


def shapesys(values, **more):
    return {"name": "u", "type": "shapesys", "parameters": ["g0", "g1"], "data": {"vals": values}, **more}


def vector(values, **more):
    return {"type": "shapesys", "parameter": "u", "constraint": "Poisson", "data": {"vals": values}, **more}


def staterror(**more):
    return {"name": "stat", "type": "staterror", "parameters": ["g0", "g1"], **more}


def normsys(**more):
    return {"type": "normsys", "parameter": "a", "data": {"hi": 1.2, "lo": 0.9}, **more}


def histosys(high, low):
    sides = {"hi": {"contents": high}, "lo": {"contents": low}}
    return {"type": "histosys", "parameter": "a", "constraint": "Gauss", "data": sides}


def constraints(source):
    """The kind and the relative width of each constraint."""
    found = [own for own in jl.Workspace.read(source).resolved.values() if own.auxiliary is not None]
    return [
        ("Gauss", pytest.approx(own.width[0]))
        if own.tau is None
        else ("Poisson", pytest.approx(own.tau[0] ** -0.5))
        for own in found
    ]


@pytest.mark.parametrize("name", RELEASES)
def test_each_release_of_root_has_its_own_likelihood(name):
    row = RELEASES[name]
    assert change_at(row, *jl.load(row["file"], poi="mu")) == pytest.approx(row["twice_nll_change"], abs=1e-8)


@pytest.mark.parametrize("name", OURS)
def test_what_release_0_2_wrote_keeps_its_likelihood(name):
    row = OURS[name]
    assert twice_nll_change(*jl.load(row["file"]), row["point"]) == pytest.approx(
        row["twice_nll_change"], abs=1e-10
    )


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        (binned([ROOT], shapesys([0.25, 0.5], constraint="Poisson")), "Poisson"),
        (binned([OLD_ROOT], shapesys([16, 4], constraint="Poisson")), "Poisson"),
        (binned([{"name": "ROOT"}], shapesys([16, 4], constraint="Poisson"), version="0.1.90"), "Poisson"),
        (binned([PYHS3], shapesys([10, 0.25], constraint="Poisson")), "Poisson"),
        (binned([OLD_ROOT], shapesys([0.25, 0.5], constraint="Gauss")), "Gauss"),
        (binned([OTHER], shapesys([0.25, 0.5], constraint="Gauss")), "Gauss"),
        (binned([OTHER], vector([0.25, 0.5])), "Poisson"),
        (binned([PYHS3], vector([0.25, 0.5], name="v"), second=[vector([0.25, 0.5], name="w")]), "Poisson"),
        (binned([PYHS3], shapesys([10, 0.25])), "Poisson"),
        (binned([ROOT], shapesys([0.25, 0.5])), "Gauss"),
        (binned([PYHS3], staterror()), "Gauss"),
        (binned([ROOT], staterror()), "Poisson"),
        (binned([OTHER], staterror(), staterror={"constraint": "Gauss"}), "Gauss"),
        (binned([ROOT, PYHS3], staterror(constraint="Poisson")), "Poisson"),
    ],
)
def test_errors_of_a_quarter_and_a_half_are_found_in_every_spelling(source, kind):
    assert constraints(source) == [(kind, 0.25), (kind, 0.5)]


def test_only_root_gives_a_sample_without_errors_those_of_a_count():
    modifiers = staterror(constraint="Gauss")
    of_root, of_pyhs3 = (binned([writer], modifiers, second=[modifiers]) for writer in (ROOT, PYHS3))
    assert constraints(of_root)[0] == ("Gauss", np.sqrt(100 + 3) / 43)
    assert constraints(of_pyhs3)[0] == ("Gauss", 10 / 43)


@pytest.mark.parametrize(
    ("writer", "modifier", "name"),
    [(PYHS3, {"name": "s", "type": "staterror"}, "staterror_c_bin1"), (OTHER, vector([0.1, 0.2]), "u")],
)
def test_a_factor_is_held_under_the_name_that_its_writer_gives_it(writer, modifier, name):
    source = binned([writer], modifier)
    source["parameter_points"] = [{"name": "p", "parameters": [{"name": name, "value": 1.5, "const": True}]}]
    last = [own for key, own in jl.Workspace.read(source).resolved.items() if key.endswith("1")]
    assert [(own.init[0], own.fixed[0]) for own in last] == [(1.5, True)]


def test_a_systematic_without_a_constraint_gets_the_default_of_its_writer():
    assert constraints(binned([PYHS3], normsys())) == [("Gauss", 1.0)]
    assert constraints(binned([OTHER], normsys(constraints=[None]))) == []


def test_only_root_finds_a_constraint_by_its_name():
    wide = {"name": "aConstraint", "type": "gaussian_dist", "x": 0, "mean": "a", "sigma": 3}
    of_root, of_pyhs3 = (binned([writer], normsys(constraint="Gauss")) for writer in (ROOT, PYHS3))
    of_root["distributions"].append(wide)
    of_pyhs3["distributions"].append(wide)
    assert constraints(of_root) == [("Gauss", 3.0)]
    assert constraints(of_pyhs3) == [("Gauss", 1.0)]


EXPONENTIAL = {"name": "m", "type": "exponential_dist", "x": "x", "c": "k"}
BALL = {"name": "m", "type": "crystalball_dist", "m": "x", "m0": 3, "sigma": "k", "alpha": 1, "n": 3}
BERNSTEIN = {"name": "m", "type": "bernstein_poly_dist", "x": "x", "coefficients": ["k", 2]}


@pytest.mark.parametrize(
    ("writer", "distribution", "curve"),
    [
        (OLD_ROOT, EXPONENTIAL, lambda x, k: np.exp(k * x)),
        (PYHS3, BALL, lambda x, k: stats.crystalball.pdf(x, 1, 3, 3, k)),
        (PYHS3, BERNSTEIN, lambda x, k: k * (1 - x) + 2 * x),
    ],
)
def test_a_shape_is_that_of_its_writer(writer, distribution, curve):
    def twice_nll(k):
        area, _ = integrate.quad(curve, 1, 6, args=(k,), points=[3 - k])
        return -2 * np.log(curve(EVENTS, k) / area).sum()

    found = twice_nll_change(*jl.load(unbinned([writer], distribution)), {"k": 0.8})
    assert found == pytest.approx(twice_nll(0.8) - twice_nll(0.5), abs=1e-7)


def with_range(*axes):
    extended = {"name": "e", "type": "extend_pdf", "pdf": "both", "norm": 4, "range": "peak"}
    mixture = {"name": "both", "type": "mixture_dist", "summands": ["m", "flat"], "coefficients": [0.7]}
    flat = {"name": "flat", "type": "uniform_dist", "x": ["x"]}
    domains = [{"name": "peak", "type": "product_domain", "axes": list(axes)}] if axes else []
    return unbinned([ROOT], extended, mixture, flat, EXPONENTIAL, domains=domains)


def test_a_yield_within_a_range_is_scaled_to_the_whole():
    def twice_nll(k):
        slope = stats.truncexpon(5 * k, 1, 1 / k)
        total = 4 / (0.7 * (slope.cdf(3.5) - slope.cdf(2)) + 0.3 * 1.5 / 5)
        return 2 * total - 2 * np.log(total * (0.7 * slope.pdf(EVENTS) + 0.3 / 5)).sum()

    found = twice_nll_change(*jl.load(with_range({"name": "x", "min": 2, "max": 3.5})), {"k": 1.5})
    assert found == pytest.approx(twice_nll(1.5) - twice_nll(0.5), abs=1e-10)


OWN_ERRORS = staterror(data={"uncertainties": [1, 0.1]})
IN_DATA = {"hi": 1.2, "lo": 0.9, "interpolation": "code1"}
WITH_VALUE = {"parameter_points": [{"name": "p", "parameters": [{"name": "mu", "value": 1}]}]}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (binned([OTHER], shapesys([0.1, 0.2], constraint="Poisson")), 'counts for ROOT 6.28.*"packages"'),
        (binned([ROOT, PYHS3], shapesys([0.1, 0.2], constraint="Poisson")), "errors in events for pyhs3"),
        (binned([OTHER], vector([5, 7])), "over 200% in every bin"),
        (binned([ROOT], shapesys([0.1, -0.2])), "must not be negative"),
        (binned([OTHER], staterror()), 'Add "constraint": "Poisson" or "Gauss"'),
        (binned([OTHER], normsys()), 'Add "constraint": "Gauss"'),
        (binned([ROOT], staterror(), version="0.3"), "states no constraint"),
        (binned([ROOT], normsys(), version="0.3"), 'needs an "interpolation"'),
        (binned([ROOT], version="0.3") | WITH_VALUE, "has a value but no domain"),
        (binned([OTHER], histosys([2, 0.1], [-3, -0.1])), "look like differences"),
        (binned([PYHS3], OWN_ERRORS, second=[OWN_ERRORS]), "once for each sample"),
        (binned([PYHS3], staterror(), second=[staterror(parameters=["h0", "h1"])]), "HS3 pools their errors"),
        (binned([PYHS3], normsys(interpolation=4, data=IN_DATA)), 'differs from that of its "data"'),
        (
            binned([ROOT], staterror(constraint="Gauss", constraint_type="Poisson")),
            '"constraint_type" is not',
        ),
        (binned([ROOT], shapesys([0.1, 0.2], type="shapefactor")), '"vals" is not supported here'),
        (binned([ROOT], axes=[{"name": "x", "edges": [0, 1, 2], "max": 3}]), '"max" contradicts its "edges"'),
        (unbinned([OTHER], EXPONENTIAL, version="0.1.90"), r"exp\(cx\) for ROOT 6.28"),
        (unbinned([ROOT], BALL | {"alpha_R": 2}), '"alpha_R" is not supported here'),
        (with_range(), '"range" "peak", which the file does not define'),
        (with_range({"name": "x", "min": 0, "max": 3}), "must lie within the data's 1 to 6"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_is_refused_with_a_way_out(source, message):
    with pytest.raises(jl.InputError, match=message):
        jl.load(source)


def objects_in(value):
    if isinstance(value, dict):
        yield value
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from objects_in(item)


def whole_channel():
    row = {"name": "row", "type": "array_dist", "component_type": "gaussian_dist"}
    row |= {"default_parameters": {"sigma": 2}, "components": [{"x": 0, "mean": "a"}]}
    law = {"type": "mult", "in": "exp", "out": None}
    shift = histosys([44, 0.6], [37, 0.4]) | {"parameter": "t"}
    modifiers = [normsys(constraints=["row"], interpolation=law), shift, staterror(), vector([0.1, 0.2])]
    source = binned([ROOT], *modifiers, {"type": "custom", "name": "f"}, staterror={"relThreshold": 0.01})
    source["distributions"].append(row)
    return source | {"functions": [{"name": "f", "type": "sum", "summands": [1, "mu"]}]}


@pytest.mark.parametrize("source", [whole_channel(), with_range({"name": "x", "min": 2, "max": 3})])
def test_an_unknown_key_is_refused_in_every_object_and_a_description_in_none(source):
    source = copy.deepcopy(source)
    parts = [part for key, part in source.items() if key != "metadata"]
    for place in [source, *objects_in(parts)]:
        place["description"] = "for people"
        place["offset"] = 2
        with pytest.raises(jl.InputError, match='the key "offset" is not supported'):
            jl.load(source)
        del place["offset"]
    jl.load(source)


def test_an_object_that_the_likelihood_does_not_use_may_have_any_key():
    source = binned([ROOT], normsys())
    source["distributions"].append({"name": "spare", "type": "new_dist", "offset": 2})
    assert constraints(source) == [("Gauss", 1.0)]
