"""An edit of a workspace is the same edit of its JSON in pyhf."""

import copy
import gzip
import json

import jax
import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.binned import laws
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import Correlation, Declaration, LogNormalConstraint, NormalConstraint
from jaxlimits.binned.description import Description
from jaxlimits.binned.modifiers import Factor, Formula
from tests.support.files import published
from tests.support.workspaces import modifier, random_workspace, sample, signal, workspace


def samples_of(document):
    return [item for channel in document["channels"] for item in channel["samples"]]


def scaled(document, factor, share):
    """By hand. `share` multiplies every relative error."""
    document = copy.deepcopy(dict(document))
    for item in samples_of(document):
        nominal = np.array(item["data"])
        for entry in item["modifiers"]:
            if entry["type"] == "normsys":
                entry["data"] = {side: value**share for side, value in entry["data"].items()}
            elif entry["type"] == "histosys":
                for side, value in entry["data"].items():
                    entry["data"][side] = (factor * (nominal + share * (value - nominal))).tolist()
            elif entry["type"] in ("staterror", "shapesys"):
                entry["data"] = [factor * share * error for error in entry["data"]]
        item["data"] = (factor * nominal).tolist()
    for entry in document["observations"]:
        entry["data"] = [factor * count for count in entry["data"]]
    document["measurements"][0]["config"]["parameters"][0]["sigmas"][0] *= share
    return document


def with_counts(document, name, counts):
    document = copy.deepcopy(dict(document))
    next(entry for entry in document["observations"] if entry["name"] == name)["data"] = counts
    return document


EDITS = {
    "none": (lambda w: w, lambda w: w),
    "drop a channel": (lambda w: w.drop(channels="ch1"), lambda w: w.prune(channels=["ch1"])),
    "select channels": (lambda w: w.select(channels=["ch2", "*0"]), lambda w: w.prune(channels=["ch1"])),
    "drop a sample": (lambda w: w.drop(samples="fakes"), lambda w: w.prune(samples=["fakes"])),
    "select samples": (lambda w: w.select(samples=["s*", "fakes"]), lambda w: w.prune(samples=["top"])),
    "drop systematics": (
        lambda w: w.drop(systematics=["scale", "stat_*"]),
        lambda w: w.prune(modifiers=["scale"], modifier_types=["staterror"]),
    ),
    "select systematics": (
        lambda w: w.select(systematics="statistical"),
        lambda w: w.prune(modifier_types=["normsys", "histosys", "lumi"]),
    ),
    "rename": (
        lambda w: w.rename(channels={"ch0": "z"}, samples={"top": "t"}, parameters={"scale": "a", "mu": "r"}),
        lambda w: w.rename(channels={"ch0": "z"}, samples={"top": "t"}, modifiers={"scale": "a", "mu": "r"}),
    ),
    "correlate": (
        lambda w: w.rename(parameters={"theory_*": "theory"}),
        lambda w: w.rename(modifiers={n: "theory" for n, _ in w.modifiers if n.startswith("theory")}),
    ),
    "more data": (lambda w: w.scale_luminosity(4), lambda w: scaled(w, 4, 1)),
    "smaller errors": (lambda w: w.scale_luminosity(4, errors="sqrt"), lambda w: scaled(w, 4, 0.5)),
    "other counts": (lambda w: w.with_data({"ch1": [7, 9, 8]}), lambda w: with_counts(w, "ch1", [7, 9, 8])),
}


def pyhf_likelihood(document, seed):
    """A random point by name, pyhf's log-likelihood there, and all that it says of the parameters."""
    theirs = pyhf.Workspace(dict(document))
    model, rng = theirs.model(), np.random.default_rng(seed)
    config, x = model.config, np.array(model.config.suggested_init())
    for name in sorted(config.parameters):
        at = config.par_slice(name)
        x[at] += rng.normal(size=len(x[at])) * np.where(x[at] == 0, 1.0, 0.03)
    columns = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
    roles = {
        name: [np.array(c[config.par_slice(name)]).tolist() for c in columns] for name in config.parameters
    }
    point = {name: x[config.par_slice(name)] for name in config.parameters}
    return point, model.logpdf(x, theirs.data(model))[0], roles | {"": config.poi_name}


def both(edit, seed):
    document, (ours, theirs) = random_workspace(seed, bins=[2, 3, 2], chance=0.7), EDITS[edit]
    return ours(jl.Workspace.read(document)), theirs(pyhf.Workspace(document))


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("seed", range(3))
def test_an_edit_is_written_as_pyhf_makes_it(edit, seed):
    ours, theirs = both(edit, seed)
    written, expected = (pyhf_likelihood(document, seed)[1:] for document in (ours.to_pyhf(), theirs))
    assert_allclose(written[0], expected[0], rtol=1e-12)
    assert written[1] == expected[1]


@pytest.mark.slow
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_model_has_the_likelihood_of_pyhf(edit):
    ours, theirs = both(edit, 3)
    (model, data), (point, expected, _) = ours.model(), pyhf_likelihood(theirs, 3)
    params = {name: point[name].reshape(start.shape) for name, start in model.init.items()}
    assert_allclose(jax.jit(model.logpdf)(params, data), expected, rtol=1e-11)


def spanning():
    """One staterror over two channels, with a start for each of its elements."""
    top = [sample("top", y, modifier("stat", "staterror", [1.0] * len(y))) for y in ([9.0, 8.0], [7.0])]
    settings = {"name": "stat", "inits": [1.1, 1.2, 1.3]}
    return jl.Workspace.read(workspace([settings], A=([9, 9], top[0]), B=([5], top[1], signal([2.0]))))


def test_what_is_stated_for_a_bin_stays_with_it():
    def starts(edited):
        return edited.to_pyhf()["measurements"][0]["config"]["parameters"][0]["inits"]

    assert starts(spanning().drop(channels="A")) == [1.3]
    assert starts(spanning().rename(channels={"A": "C"})) == [1.3, 1.1, 1.2]


def test_dropping_a_luminosity_keeps_the_yields():
    settings = {"name": "lumi", "auxdata": [139.0], "sigmas": [2.4]}
    document = workspace(
        [settings], SR=([9], signal([0.01]), sample("top", [0.05], modifier("lumi", "lumi")))
    )
    lumi = jl.Workspace.read(document).drop(systematics="lumi").resolved["lumi"]
    assert (lumi.init, lumi.fixed, lumi.auxiliary) == (139, True, None)


def test_each_group_of_errors_scales_in_its_own_way():
    systematics = {"theory": {"top": (1.21, 0.81)}, "jets": {"top": ([12.0], [9.0])}}
    made = jl.Workspace({"signal": [3.0], "top": [10.0]}, systematics=systematics, variances={"top": [4.0]})
    made = made.scale_luminosity(4, errors={"statistical": "sqrt", "the*": 0.5})
    theory, jets, statistics = (m["data"] for m in made.to_pyhf()["channels"][0]["samples"][1]["modifiers"])
    assert_allclose([theory["hi"], theory["lo"], *jets["hi_data"], *statistics], [1.1, 0.9, 48, 4])


def test_the_data_of_a_model_go_in_with_their_auxiliary_data():
    made = jl.Workspace.read(random_workspace(0))
    data = jax.tree.map(lambda values: np.asarray(values) + 0.25, made.model()[1])
    is_free = ~np.concatenate([p.fixed for p in made.resolved.values() if p.auxiliary is not None])
    found = made.with_data(data).model()[1]
    assert_allclose(found["counts"], data["counts"])
    assert_allclose(found["auxiliary"], data["auxiliary"] - 0.25 * ~is_free)


def test_a_fixed_value_and_a_new_parameter_of_interest_are_written():
    made = jl.Workspace({"signal": [3.0], "top": [9.0]}, factors={"k": "top"}).with_poi("k").fix(mu=20)
    assert made.to_pyhf()["measurements"][0]["config"] == {
        "poi": "k",
        "parameters": [{"name": "mu", "inits": [20.0], "bounds": [[0.0, 20.0]], "fixed": True}],
    }


def test_a_file_is_written_once(tmp_path):
    made = jl.Workspace({"signal": [3.0], "top": [9.0]})
    document = made.to_pyhf(path := tmp_path / "search.json.gz")
    assert json.loads(gzip.decompress(path.read_bytes())) == document == jl.Workspace.read(path).to_pyhf()
    with pytest.raises(jl.InputError, match="overwrite=True"):
        made.to_pyhf(path)


@pytest.mark.slow
def test_a_published_likelihood_is_written_as_it_was_read():
    document = json.loads(gzip.decompress(published("atlas-sbottom-A/BkgOnly.json.gz").read_bytes()))
    document["measurements"][0]["config"]["poi"] = ""
    written, expected = (pyhf_likelihood(d, 0)[1:] for d in (jl.Workspace.read(document).to_pyhf(), document))
    assert written == expected


def test_all_that_pyhf_cannot_express_is_named():
    modifiers = (
        Factor("kappa", laws.SMOOTH_EXPONENTIAL, 1.2, 0.9),
        Formula("square", ("c",), lambda c: c**2),
        Factor("efficiency"),
        *(Factor(name, laws.POLYNOMIAL_EXPONENTIAL, 1.1, 0.9) for name in "ab"),
    )
    parameters = (
        *(Declaration(name, "systematic", NormalConstraint()) for name in ("kappa", "a", "b")),
        Declaration("c", "coefficient"),
        Declaration("efficiency", "normalisation", LogNormalConstraint(kappa=1.1)),
    )
    channel = Channel("SR", (Sample("top", np.ones(1), modifiers),), np.ones(1))
    made = jl.Workspace.of(Description((channel,), parameters, "c", (Correlation(("a", "b"), np.eye(2)),)))
    with pytest.raises(
        jl.InputError, match=r'"kappa" is interp.*"c" .*formula.*"efficiency".*"a" is correlated'
    ):
        made.to_pyhf()


def controlled(count):
    samples = {"CR": {"top": [100.0]}, "SR": {"signal": [4.0], "top": [10.0]}}
    return jl.Workspace(samples, {"CR": [150], "SR": [count]}, factors={"k": "top"})


@pytest.mark.parametrize(
    ("options", "counts"),
    [({}, [100, 10]), ({"inject": 2}, [100, 18]), ({"unblind": "CR", "inject": 1}, [150, 19])],
)
def test_blinded_counts_are_those_that_the_open_channels_predict(options, counts):
    first, second = (controlled(count).blind(**options).to_pyhf() for count in (3, 40))
    assert first == second
    assert_allclose([entry["data"][0] for entry in first["observations"]], counts, rtol=1e-9)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda w: w.select(channels="VR"), 'no channel "VR". Did you mean'),
        (lambda w: w.drop(channels="*"), "no channel would be left"),
        (lambda w: w.drop(samples="top"), '"CR" would have no sample left'),
        (lambda w: w.drop(systematics="k"), "it is free. To hold it, use fix"),
        (lambda w: w.rename(channels={"CR": "SR"}), 'both be named "SR"'),
        (lambda w: w.rename(samples={"top": "signal"}), 'both be named "signal"'),
        (lambda w: w.fix(k=2).rename(parameters={"k": "mu"}), "differ in their role, constraint, start"),
        (lambda w: w.scale_luminosity(0), "finite and positive"),
        (lambda w: w.scale_luminosity(2, errors="linear"), '"constant", "sqrt" or a number'),
        (lambda w: w.with_data([1, 2]), "dict by channel"),
        (lambda w: w.with_data({"SR": [1, 2]}), "has 2 bins, but its channel has 1"),
        (lambda w: w.blind(unblind="*"), "nothing to blind"),
        (lambda w: w.drop(samples="signal").blind(inject=1), "signal is missing"),
    ],
)
def test_a_bad_edit_is_explained(edit, message):
    with pytest.raises(jl.InputError, match=message):
        edit(controlled(9))
