"""Some of the workspaces of benchmarks/reliability.py, judged by an independent minimiser."""

from functools import partial

import jax
import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support import verdicts
from tests.support.referee import Referee
from tests.support.wild import wild_workspace
from tests.support.workspaces import modifier, random_workspace, sample, signal, workspace


def bounded(seed):
    """With its free factors up to 10. Without a bound, some of these have their minimum at infinity."""
    spec = wild_workspace(seed)
    settings = spec["measurements"][0]["config"]["parameters"]
    sizes = {}
    for own in (own for channel in spec["channels"] for own in channel["samples"]):
        for m in own["modifiers"]:
            if m["type"] in ("normfactor", "shapefactor"):
                sizes[m["name"]] = len(own["data"]) if m["type"] == "shapefactor" else 1
    stated = {"mu", *(setting["name"] for setting in settings)}
    settings += [{"name": name, "bounds": [[0, 10]] * n} for name, n in sizes.items() if name not in stated]
    return spec


HARD = {
    "a deeper minimum behind a factor at zero": (0, "limit"),
    "the same at another band": (5, "limit"),
    "a product of two factors at zero": (313, "limit"),
    "a free factor on the signal that goes to zero": (907, "no limit"),
    "a saddle beside a bound": (90, "no limit"),
    "events that only the signal explains": (35, "limit"),
    "the same, with several minima of the background": (133, "limit"),
    "a start that leaves a bin without a rate": (967, "limit"),
    "a far minimum of large variations": (191, "limit"),
    "a free fit that the search must deepen": (852, "limit"),
    "a deeper minimum that only the next band finds": (502, "limit"),
    "a deeper minimum that only the Asimov data lead to": (2905, "limit"),
    "one of the Asimov data that only the data lead to": (4179, "limit"),
    "a deeper free fit in the valley of the limit's": (3368, "limit"),
    "a long, curved valley": (3226, "limit"),
}


@pytest.mark.parametrize(
    "name", [name if k < 3 else pytest.param(name, marks=pytest.mark.slow) for k, name in enumerate(HARD)]
)
def test_a_hard_workspace(name):
    seed, kind = HARD[name]
    assert verdicts.judge(bounded(seed))[:2] == (kind, "")


@pytest.mark.study
@pytest.mark.parametrize("seed", [20489, 20632], ids=["factors on bounds among many γs", "a rugged poor fit"])
def test_a_hard_workspace_with_moderate_variations(seed):
    assert verdicts.judge(wild_workspace(seed, 0.5)) == ("limit", "", ())


@pytest.mark.slow
def test_a_best_fit_at_a_far_larger_signal_is_found():
    assert verdicts.judge(wild_workspace(70280, 0.5)) == ("limit", "", ())


@pytest.mark.slow
def test_workspaces_end_in_a_confirmed_limit_or_a_true_diagnosis():
    found = {seed: verdicts.judge(bounded(seed)) for seed in range(300, 310)}
    assert not {seed: verdict for seed, verdict in found.items() if verdict.kind not in verdicts.SOUND}


@pytest.mark.slow
def test_a_limit_among_rival_minima_is_the_same_under_jit():
    model, data = jl.histfactory.load(bounded(502))
    limit = partial(jl.upper_limit, calculator=jl.Asymptotic())
    eager, traced = limit(model, data), jax.jit(limit)(model, data)
    assert_allclose(traced.expected, eager.expected, rtol=1e-5)
    assert traced.warnings == eager.warnings


def test_a_free_factor_at_zero_is_no_reason_to_warn():
    def warnings_at(control):
        modifiers = modifier("k", "normfactor"), modifier("theory", "normsys", {"hi": 1.1, "lo": 0.9})
        channels = {
            "SR": ([50.0], signal([10.0]), sample("top", [5.0], *modifiers), sample("rest", [45.0])),
            "CR": ([control], sample("top", [50.0], *modifiers), sample("rest", [100.0])),
        }
        return jl.upper_limit(*jl.histfactory.load(workspace(**channels))).warnings

    assert not warnings_at(150.0)
    assert not warnings_at(80.0)


@pytest.mark.parametrize(
    "call", [jl.upper_limit, jl.hypotest, jl.significance, partial(jl.interval, method=jl.Wilks())]
)
def test_only_data_that_no_signal_explains_warn_of_a_poor_fit(call):
    def warnings_at(*counts):
        background = sample("top", [500.0, 900.0], modifier("theory", "normsys", {"hi": 1.1, "lo": 0.9}))
        spec = workspace(SR=(list(counts), signal([30.0, 0.0]), background))
        # With no signal, 2000 events drive the systematic to its bound, which has a warning of its own.
        return [message for message in call(*jl.histfactory.load(spec)).warnings if '"theory"' not in message]

    assert not warnings_at(500.0, 900.0)
    assert not warnings_at(2000.0, 900.0)
    assert [message[:38] for message in warnings_at(500.0, 1800.0)] == [
        "Even the best fit is far from the data"
    ]


def test_a_bin_that_nothing_fills_is_a_true_diagnosis():
    impossible = workspace(SR=([3.0, 1.0], signal([2.0, 0.0]), sample("background", [3.0, 0.0])))
    assert verdicts.judge(impossible).kind == "impossible bin"


def test_the_judge_notices_a_limit_that_is_off_by_a_percent(monkeypatch):
    monkeypatch.setattr(verdicts, "_SPANS", 1.01 * verdicts._SPANS)
    assert verdicts.judge(wild_workspace(3)).kind == "unconfirmed"


@pytest.mark.parametrize("seed", range(3))
def test_the_referee_has_the_likelihood_of_pyhf(seed):
    spec = random_workspace(seed, chance=0.8)
    referee, theirs = Referee(spec), pyhf.Workspace(spec)
    model, rng = theirs.model(), np.random.default_rng(seed)
    order = [referee.labels.index(n if n in referee.labels else f"{n}[0]") for n in model.config.par_names]
    steps = rng.normal(size=(4, len(order))) * np.where(referee.init == 0, 0.8, 0.02) * ~referee.fixed
    gaps = [
        referee.twice_nll(x, referee.data) + 2 * model.logpdf(x[order], theirs.data(model))[0]
        for x in referee.init + steps
    ]
    assert_allclose(gaps, gaps[0], rtol=0, atol=1e-7)
