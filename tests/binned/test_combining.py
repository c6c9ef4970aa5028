"""Combinations and edited models keep the derivatives of the workspaces in them."""

import ast
import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.model.binding import bind
from jaxlimits.model.problem import with_data
from jaxlimits.numerics.matrices import Arrow, Dense
from jaxlimits.numerics.objective import Penalty, expand_by_autodiff
from tests.support.calculus import compilations
from tests.support.files import load_point, load_sbottom
from tests.support.workspaces import modifier, sample, signal, workspace


def analysis(name, count, lumi=0.02, error=1.5):
    top = sample(
        "top",
        [20.0, 9.0],
        modifier("k", "normfactor"),
        modifier("lumi", "lumi"),
        modifier("jets", "normsys", {"hi": 1.1, "lo": 0.85}),
        modifier("stat", "staterror", [error, 1.0]),
    )
    settings = {"name": "lumi", "auxdata": [1.0], "sigmas": [lumi], "inits": [1.0], "bounds": [[0.5, 1.5]]}
    return workspace([settings], **{name: ([24.0, count], signal([0.5, 4.0]), top)})


FIRST, SECOND = analysis("A", 12.0), analysis("B", 8.0, error=2.0)


def combined(*documents, **options):
    models, data = zip(*map(jl.load, documents), strict=True)
    return jl.combine(models, **options), data


def by_hand(*apart):
    parts = (
        pyhf.Workspace(document).rename(modifiers={name: f"{name}_{key}" for name in ("stat", *apart)})
        for key, document in enumerate((FIRST, SECOND))
    )
    return dict(pyhf.Workspace.combine(*parts, join="outer"))


@pytest.mark.parametrize(
    ("options", "apart"),
    [({"correlate": "*"}, ()), ({"separate": "k"}, ("k",)), ({"correlate": ["lumi"]}, ("k", "jets"))],
)
def test_merged_workspaces_are_those_that_pyhf_joins(options, apart):
    made = jl.combine(*map(jl.Workspace.read, (FIRST, SECOND)), **options)
    assert made.to_pyhf() == jl.Workspace.read(by_hand(*apart)).to_pyhf() | {
        "measurements": made.to_pyhf()["measurements"]
    }
    assert made.resolved["lumi"].width == 0.02
    shared = dict.fromkeys(sorted({"jets", "k", "lumi", "mu"} - set(apart)), (0, 1))
    assert made.shared == combined(FIRST, SECOND, **options)[0].shared == shared


@pytest.mark.slow
def test_every_call_on_combined_models_is_that_on_the_merged_json():
    def results(model, data):
        model = model.fix(k_1=1.1).rename(jets="a").with_bounds(a=(-4, 4))
        limit, goodness = jl.upper_limit(model, data), jl.goodness_of_fit(model, data)
        checks = *jl.pulls(model, data).pull, goodness.deviance, goodness.dof, jl.fit(model, data).twice_nll
        return limit.observed, *limit.expected, *checks

    assert_allclose(
        results(*combined(FIRST, SECOND, separate="k")), results(*jl.load(by_hand("k"))), atol=1e-7
    )


@pytest.mark.slow
def test_a_toy_has_the_likelihood_of_its_parts_whether_or_not_they_are_merged():
    merged, data = combined(FIRST, SECOND, separate="k")
    # A model that has been through a pytree no longer knows its workspace, and so is not merged.
    first, second = (jl.load(document)[0] for document in (FIRST, SECOND))
    unknown = jax.tree.map(lambda leaf: leaf, first)
    partly = jl.combine(unknown, second, first, separate=["k", "stat"])
    for model, own, count in ((merged, data, 1), (partly, (*data, data[0]), 2)):
        toy, problem = jax.jit(model.sample)(jax.random.key(0), model.init), bind(model, own)[0]
        likelihood = with_data(problem, toy).likelihood
        value = jax.jit(lambda likelihood, x: likelihood.evaluate(x)[0] + likelihood.constant())
        assert len(model.fitted_summands()) == count
        assert_allclose(value(likelihood, problem.start), -jax.jit(model.logpdf)(model.init, toy), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("load", [lambda: jl.load(FIRST), lambda: combined(FIRST, SECOND, separate="k")])
def test_fixing_bounding_and_renaming_compile_nothing(load):
    model, data = load()
    jl.upper_limit(model, data)
    with compilations() as seen:
        jl.upper_limit(model.fix("statistical", jets=0.3).with_bounds(lumi=(0.9, 1.1)).rename(mu="r"), data)
    assert not seen


def test_free_factors_that_merely_have_one_name_are_reported():
    with pytest.warns(jl.ReliabilityWarning, match=r'free factor "k" only by name. Pass separate=\["k"\]'):
        combined(FIRST, SECOND)
    with warnings.catch_warnings(action="error"):
        combined(FIRST, SECOND, correlate="*")
        jl.combine(jl.load(FIRST)[0], jl.Model(lambda p, x: 0.0, {"k": jl.Parameter(1.0)}))


def test_channels_of_one_name_get_the_keys_of_their_workspaces():
    made = jl.combine(
        {"2016": jl.Workspace.read(FIRST), "2018": jl.Workspace.read(FIRST)}, separate=["k", "mu"]
    )
    assert [channel.name for channel in made.channels] == ["2016.A", "2018.A"]
    assert made.poi == ("mu_2016", "mu_2018")
    assert made.drop(systematics="lumi").rename(parameters={"jets": "JES"}).shared == {
        "JES": ("2016", "2018")
    }


def advised(*models):
    with pytest.raises(jl.InputError, match='share the parameter "lumi"') as refusal:
        jl.combine(*models)
    return ast.literal_eval(re.search(r"separate=(\[.*\])", str(refusal.value))[1])


def test_the_advice_on_a_conflict_can_be_followed():
    models = [jl.load(document)[0].fix("k") for document in (FIRST, analysis("B", 8.0, lumi=0.03, error=2.0))]
    assert "lumi_1" in jl.combine(models, separate=advised(models)).init
    assert "other" in jl.combine(models[0], models[1].rename(lumi="other")).init


@pytest.mark.slow
def test_two_published_searches_combine():
    (first, a), (second, b) = load_point("1Lbb", "C1N2_Wh_hbb_700_400"), load_sbottom()
    both = jl.combine(first, second, separate=advised(first, second), correlate=[])
    problem = bind(both, (a, b))[0]
    value = jax.jit(lambda likelihood, x: likelihood.evaluate(x)[0] + likelihood.constant())
    alone = sum(jax.jit(model.logpdf)(model.init, data) for model, data in ((first, a), (second, b)))
    assert both.shared == {"mu_SIG": (0, 1)}
    assert_allclose(value(problem.likelihood, problem.start), -alone, rtol=1e-10)


def test_edits_of_a_combination_last():
    model = (
        combined(FIRST, SECOND, correlate="*")[0].fix(jets=0.5).with_bounds(k=(0.5, 30)).with_starts({"k": 9})
    )
    for made in (
        model.with_poi("k"),
        jl.combine(model, jl.models.gaussian()),
        pickle.loads(pickle.dumps(model)),
    ):
        jets, k = made.parameters["jets"], made.parameters["k"]
        assert (jets.init, jets.fixed, k.lower, k.upper, made.parameter_starts["k"]) == (
            0.5,
            True,
            0.5,
            30,
            9,
        )


def test_a_scan_goes_through_combinations_and_edits():
    peak = jl.Model(lambda p, x: 0.0, {"m": jl.Parameter(1.0, 0.0, 9.0, scan=7), "mu": jl.Parameter(1.0)})
    made = jl.combine(jl.models.gaussian(), peak).rename(m="mass").reparameterise({"mu": lambda p: p["mass"]})
    assert made.parameters["mass"].scan == 7
    with pytest.raises(jl.InputError, match="scanned from bound to bound"):
        made.with_bounds(mass=(0, None))


def many_bins():
    bins = np.linspace(5.0, 40.0, 70)
    systematics = {"jets": {"top": (bins * 1.1, bins - 1)}}
    samples = {"signal": np.ones(70), "top": bins}
    return jl.Workspace(
        samples, factors={"k": "top"}, systematics=systematics, variances={"top": bins}
    ).model()


def measuring(name):
    parameters = {name: many_bins()[0].parameters[name], "a": jl.Parameter(1.0, prior=jl.Normal(1.0, 0.3))}
    return jl.Model.from_distributions(lambda p: jl.Poisson(3 * jnp.mean(p[name]) * p["a"] ** 2), parameters)


def coupling(model):
    return model.reparameterise(
        lambda p: {"mu": p["g"] ** 2 * p["k"], "jets": p["g"] / 3}, {"g": jl.Parameter(1.0)}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda m, d: (jl.combine(measuring("k"), m), (4.0, d)), Arrow),
        (lambda m, d: (jl.combine(m, measuring("stat_channel")), (d, 4.0)), Dense),
        (lambda m, d: (coupling(m), d), Arrow),
        (lambda m, d: (coupling(jl.combine(m, measuring("k"))), (d, 4.0)), None),
    ],
)
def test_a_workspace_keeps_the_structure_of_its_hessian(make, kind):
    model, data = make(*many_bins())
    problem, order = bind(model, data)[0], model.parameter_layout.order
    likelihood, x = (
        problem.likelihood,
        problem.start + 0.1 * np.cos(np.arange(len(problem.start))) * ~model.parameter_roles.fixed,
    )
    penalty = Penalty(np.zeros(likelihood.wall_count), np.zeros(likelihood.wall_count), np.float64(1))
    ours, plain = jax.jit(
        lambda x: (likelihood.expand(x, penalty), expand_by_autodiff(likelihood, x, penalty))
    )(x)
    assert kind is None or isinstance(ours.hessian, kind)
    assert_allclose(ours.gradient[order], plain.gradient[order], atol=1e-9)
    assert_allclose(*(local.hessian.dense()[order][:, order] for local in (ours, plain)), atol=1e-9)
    assert np.linalg.eigvalsh(ours.convex.dense()[order][:, order]).min() > -1e-9


@pytest.mark.slow
def test_every_call_works_on_a_reparameterised_workspace():
    model, data = jl.load(FIRST)
    parameters = {"g": jl.Parameter(1.0, 0.0), "t": jl.Parameter(0.0)}
    other = model.reparameterise(lambda p: {"mu": p["g"] ** 2, "jets": 2 * p["t"]}, parameters, "g")
    assert_allclose(
        jl.upper_limit(other, data).observed ** 2, jl.upper_limit(model, data).observed, rtol=1e-6
    )
    ours, theirs = jl.goodness_of_fit(other.fix(g=2.0), data), jl.goodness_of_fit(model.fix(mu=4.0), data)
    assert_allclose([ours.deviance, ours.dof], [theirs.deviance, theirs.dof], rtol=1e-7)
    assert_allclose(
        jl.pulls(other.fix(g=2.0), data).pull, jl.pulls(model.fix(mu=4.0), data).pull[1:], atol=1e-6
    )
    ours, theirs = (
        jl.hypotest(m, data, mu, calculator=jl.Toys(200)) for m, mu in ((other, 1.5), (model, 2.25))
    )
    assert_allclose(ours.clsb, theirs.clsb, atol=0.006)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separate": "lumo"}, 'separate: there is no parameter "lumo"'),
        ({"correlate": "stat"}, '"stat" is the statistical error of other bins'),
        ({"correlate": "extra"}, 'only one model has "extra"'),
        ({"separate": ["k", "jets"]}, '"jets_0", which is taken'),
    ],
)
def test_a_bad_choice_is_explained(options, message):
    other = jl.Model(lambda p, x: 0.0, {"extra": jl.Parameter(1.0), "jets_0": jl.Parameter(1.0)})
    with pytest.raises(jl.InputError, match=message):
        jl.combine(jl.load(FIRST)[0], jl.load(SECOND)[0], other, **options)


def test_the_data_of_a_part_are_named():
    model, (first, second) = combined(FIRST, SECOND, separate="k")
    with pytest.raises(jl.InputError, match=r"data\[1\]\['counts'\] has shape \(3,\)"):
        jl.fit(model, (first, second | {"counts": [1, 2, 3]}))
    with pytest.raises(jl.InputError, match='channel "B", bin 1: the observed count is -2'):
        jl.fit(model, (first, second | {"counts": [1, -2]}))
