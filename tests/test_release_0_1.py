"""All that release 0.1 offered keeps working. Later releases may add to it.

Release 0.1 wrote the files in `data/release-0.1`, from the tables of this module. They are never written
again. This module uses public names only.
"""

import base64
import functools
import json
import runpy
import shutil
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxlimits as jl
from tests.support.files import CASES
from tests.support.releases import (
    assert_keeps,
    assert_takes,
    by_name,
    exported,
    lines_of,
    plain,
    public,
    results_of,
)

FILES = Path(__file__).parent / "data" / "release-0.1"


@functools.cache
def recorded(name):
    return json.loads((FILES / f"{name}.json").read_text("utf-8"))


def slow_unless(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


# Names and arguments


def test_every_name_is_exported():
    for package, names in recorded("interface")["names"].items():
        module = public(package) if package else jl
        assert set(names) <= set(module.__all__)
        assert all(hasattr(module, name) for name in names)


def test_every_call_takes_its_arguments(subtests):
    for name, old in recorded("interface")["arguments"].items():
        with subtests.test(name):
            assert_takes(public(name), old)


def test_status_codes_and_errors_keep_their_meaning():
    assert recorded("interface")["status"].items() <= {s.name: s.value for s in jl.Status}.items()
    assert issubclass(jl.InputError, ValueError)
    assert issubclass(jl.ComputationError, RuntimeError)
    assert issubclass(jl.ReliabilityWarning, UserWarning)


# Models


def mixed_distributions(p):
    return {
        "counts": jl.Poisson(p["mu"] * p["efficiency"] * np.array([4.0, 30.0]) + p["b"] * np.array([1, 40])),
        "sideband": jl.Normal(p["b"], 0.5),
        "simulation": jl.SplitNormal(p["b"], 0.4, 0.9),
    }


def mixed():
    parameters = {
        "mu": jl.Parameter(1.0, lower=0.0),
        "b": jl.Parameter(3.0, 0.0, 20.0),
        "efficiency": jl.Parameter(1.0, lower=0.1, prior=jl.SplitNormal(1.0, 0.1, 0.2)),
    }
    data = {"counts": np.array([5.0, 131.0]), "sideband": 3.2, "simulation": 2.9}
    return jl.Model.from_distributions(mixed_distributions, parameters, poi="mu"), data


def by_hand(background=3.0):
    def expected(p):
        return p["s"] + background

    model = jl.Model(
        lambda p, n: jl.Poisson(expected(p)).log_prob(n),
        {"s": jl.Parameter(1.0, lower=0.0)},
        poi="s",
        expected=expected,
        sample=lambda key, p: jl.Poisson(expected(p)).sample(key),
    )
    return model, 4.0


def two_signals():
    parameters = {"a": jl.Parameter(0.0), "b": jl.Parameter(0.0)}
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(jnp.stack([p["a"], p["a"] + p["b"]]), 1.0), parameters, poi=("a", "b")
    )
    return model, np.array([1.0, 3.0])


def workspace(name="background", point="p_200_50"):
    if name == "background":
        return jl.histfactory.load(FILES / "background.json", patchset=FILES / "patchset.json", name=point)
    return jl.histfactory.load(FILES / f"{name}.json")


def combination():
    (first, ours), second = workspace(), jl.models.counting(6.0, 3.0, efficiency_error=0.1)
    return jl.combine({"search": first, "count": second}), {"search": ours, "count": 7.0}


def events():
    intensity = lambda p: jl.Unbinned(lambda x: p["s"] * 2 * x + 4.0, 0.0, 1.0, 64, nodes=32)  # noqa: E731
    model = jl.Model.from_distributions(intensity, {"s": jl.Parameter(3.0, lower=0.0)}, poi="s")
    return model, np.array([0.1, 0.35, 0.6, 0.8, 0.95])


MASSES = np.linspace(5312.0, 5427.0, 31)
MODELS = {
    "gaussian": lambda: (jl.models.gaussian(2.0), 1.0),
    "counting": lambda: (jl.models.counting(3.0, 2.0, efficiency_error=0.1, background_error=0.5), 4.0),
    "on_off": lambda: (jl.models.on_off(2.0), {"n": 14.0, "m": 20.0}),
    "binned": lambda: (jl.models.binned([3.0, 1.0], [9.0, 5.0], 2.0), {"n": [10.0, 4.0], "m": [17.0, 11.0]}),
    "mass_peak": lambda: (jl.models.mass_peak(), MASSES),
    "mass_peak_systematics": lambda: (jl.models.mass_peak(systematics=True), MASSES),
    "mass_peak_binned": lambda: (jl.models.mass_peak(bins=4), np.array([7.0, 9.0, 8.0, 6.0])),
    "events": events,
    "mixed": mixed,
    "by_hand": by_hand,
    "workspace": workspace,
    "combination": combination,
    **{
        name: functools.partial(workspace, name)
        for name in ("every_modifier", "several_minima", "zero_factor", "poor_fit")
    },
}


def drawn(name):
    """What a model says of itself, and one data set. Events lose their padding."""
    model, data = MODELS[name]()

    def seen(key):
        return model.sample(key, model.init), model.logpdf(model.init, data), model.expected(model.init)

    toy, logpdf, expected = jax.jit(seen)(jax.random.key(7))
    if hasattr(toy, "weight"):
        toy, expected = np.asarray(toy.x)[np.asarray(toy.weight) > 0], expected.weight.sum()
    return plain({"toy": toy, "logpdf": logpdf, "expected": expected, "init": model.init, "poi": model.poi})


@pytest.mark.parametrize("name", slow_unless(recorded("draws"), "gaussian", "mixed", "every_modifier"))
def test_a_model_keeps_its_likelihood_and_its_draws(name):
    assert_keeps(drawn(name), recorded("draws")[name], rtol=1e-8)


# Results

GAUSSIAN, COUNT = (jl.models.gaussian(2.0), 1.0), by_hand()
POINTS, KEY = np.array([0.5, 2.0, 4.0]), jax.random.key(3)
CURVE = np.linspace(0, 12, 25), np.exp(-np.linspace(0, 12, 25))


def distribution(made, value):
    return [made.log_prob(value), made.mean, made.sample(KEY), made.sample(KEY, sample_shape=(3,))]


def asymptotic_distribution():
    made = jl.AsymptoticDistribution("qtilde", mu=2.0, true_mu=0.0, sigma=1.5)
    return [made.pdf(1.0), made.cdf(1.0), made.sf(3.0), made.quantile(0.7)]


def density_methods():
    found = result("densities")
    prior, model = found.distribution(density="phi"), found.model(name="x", density="delta")
    return [
        found.chi2(1.5, density="delta"),
        found.credible_limit(cl=0.9, density="delta"),
        found.credible_interval(cl=0.9, density="phi"),
        prior.log_prob(1.0),
        model.logpdf({"x": 1.5}, None),
    ]


def planning():
    p = jl.planning
    return [
        p.asimov_significance(10.0, 20.0, background_error=2.0),
        p.simple_significance(10.0, 20.0, background_error=2.0),
        p.li_ma_significance(20.0, 30.0, tau=3.0),
        [p.p_to_z(0.01), p.z_to_p(2.0), p.chi2_level(3.0, dof=2), p.chi2_quantile(0.9, dof=2)],
    ]


CALLS = {
    "poisson": lambda: distribution(jl.Poisson(rate=np.array([0.5, 7.0, 4000.0])), 3.0),
    "normal": lambda: distribution(jl.Normal(mean=1.0, sigma=2.0), 3.0),
    "split_normal": lambda: distribution(jl.SplitNormal(mode=1.0, below=0.5, above=2.0), 3.0),
    "parameter": lambda: [
        getattr(jl.Parameter(1.0, 0.0, 2.0, True), name)
        for name in ("init", "lower", "upper", "fixed", "prior")
    ],
    "asymptotic_distribution": asymptotic_distribution,
    "planning": planning,
    "fit": lambda: jl.fit(*workspace()),
    "fit_fixed": lambda: jl.fit(*workspace(), fixed={"mu": 1.0}, init={"error": [1.1, 0.9]}),
    "profile": lambda: jl.profile(*GAUSSIAN, values=POINTS),
    "fisher": lambda: jl.fisher(*GAUSSIAN, mu=1.0, nuisance="prefit"),
    "asimov": lambda: jl.asimov(*workspace(), mu=1.0, nuisance="fitted"),
    "hypotest": lambda: jl.hypotest(
        *GAUSSIAN, mu=3.0, statistic="q", calculator=jl.Asymptotic(sigma="fisher")
    ),
    "upper_limit": lambda: jl.upper_limit(*GAUSSIAN, cl=0.9, method=jl.CLs()),
    "classical": lambda: jl.upper_limit(*GAUSSIAN, method=jl.CLsb()),
    "power_constrained": lambda: jl.upper_limit(*GAUSSIAN, method=jl.PowerConstrained(min_power=0.5)),
    "significance": lambda: jl.significance(*GAUSSIAN, mu=4.0),
    "power": lambda: jl.power(*GAUSSIAN, POINTS, cl=0.9),
    "interval": lambda: jl.interval(*GAUSSIAN, cl=0.9, method=jl.Wilks(), parameter="mu"),
    "central": lambda: jl.interval(GAUSSIAN[0], 5.0, method=jl.Central()),
    "feldman_cousins": lambda: jl.interval(*GAUSSIAN, method=jl.FeldmanCousins()),
    "constrained_interval": lambda: jl.interval(
        *GAUSSIAN, 0.9, method=jl.PowerConstrained(method=jl.OneSided(side="upper"))
    ),
    "region": lambda: jl.region(*two_signals(), parameters=("a", "b"), points=16),
    "belt": lambda: jl.belt(*GAUSSIAN, POINTS, method=jl.Central()),
    "inverted_belt": lambda: result("belt").invert(np.array([4.0, 5.0])),
    "posterior": lambda: jl.posterior(*GAUSSIAN, s=POINTS, prior="flat"),
    "credible": lambda: jl.interval(*GAUSSIAN, method=jl.Bayesian(prior="flat", interval="shortest")),
    "pulls": lambda: jl.pulls(*workspace()),
    "impacts": lambda: jl.impacts(*workspace(point="p_300_100"), on="best_fit"),
    "goodness_of_fit": lambda: jl.goodness_of_fit(*workspace()),
    "densities": lambda: jl.densities(*GAUSSIAN, s=POINTS, cl=0.9),
    "density_methods": density_methods,
    "curve_densities": lambda: jl.curve_densities(CURVE, s=POINTS, kind="cls"),
    "combine_densities": lambda: jl.combine_densities(result("densities"), result("densities"), s=POINTS),
    "exact_test": lambda: jl.hypotest(*COUNT, 4.0, calculator=jl.Exact(tolerance=1e-10, max_outcomes=500)),
    "exact_limit": lambda: jl.upper_limit(*COUNT, calculator=jl.Exact()),
    "exact_significance": lambda: jl.significance(*COUNT, mu=5.0, calculator=jl.Exact()),
    "exact_interval": lambda: jl.interval(*COUNT, 0.9, method=jl.FeldmanCousins(), calculator=jl.Exact()),
    "coverage": lambda: jl.coverage(*COUNT, POINTS, calculator=jl.Exact()),
    "toy_test": lambda: jl.hypotest(*COUNT, 4.0, calculator=jl.Toys(n=200, key=KEY, first=50)),
    "toy_significance": lambda: jl.significance(*COUNT, mu=5.0, calculator=jl.Toys(200, importance=True)),
    "toy_limit": lambda: jl.upper_limit(*COUNT, calculator=jl.Toys(500, 2)),
    "toy_densities": lambda: jl.densities(*COUNT, POINTS, calculator=jl.Toys(500)),
    "toy_statistics": lambda: jl.toy_statistics(*COUNT, 4.0, statistic="q0", calculator=jl.Toys(20, 5)),
    "read_scan": lambda: jl.read_scan(FILES / "scan-workspace.jsonl"),
}
# Where a search among toys ends, and how they are smoothed, is no part of their draws.
TOLERANCES = {"toy_limit": 0.02, "toy_densities": 0.05}


@functools.cache
def result(name):
    return CALLS[name]()


@pytest.mark.parametrize(
    "name",
    slow_unless(CALLS, "normal", "split_normal", "parameter", "planning", "fit", "upper_limit", "read_scan"),
)
def test_a_result_keeps_its_fields_and_values(name):
    found, old = result(name), recorded("results")[name]
    assert_keeps(plain(found), old["value"], name, TOLERANCES.get(name, 1e-4))
    assert [field for field in old["fields"] if not hasattr(found, field)] == []
    for method, taken in old["methods"].items():
        assert_takes(getattr(found, method), taken)
    if "expected" in old["fields"]:
        assert found.expected._fields == ("minus2", "minus1", "median", "plus1", "plus2")


@pytest.mark.slow
def test_every_plot_draws_on_the_axes_that_it_is_given():
    def twice(name):
        return [result(name)] * 2

    plots = {
        "cls": ([jl.hypotest(*GAUSSIAN, mu) for mu in POINTS], {"cl": 0.9}),
        "limits": (result("read_scan"), {"x": "m1", "where": {"m2": 0}}),
        "contours": (result("read_scan"), {"axes": ("m2", "m1"), "where": None}),
        "local_p0": (twice("significance"), {"x": [1.0, 2.0]}),
        "toys": (result("toy_statistics"), {"bins": 5, "sigma": 2.0}),
        "correlations": (result("fit"), {"most": 2}),
        "data": (result("goodness_of_fit"), {}),
        "epsilon": (result("densities"), {}),
    }
    plots |= {name: (result(name), {"most": 2}) for name in ("pulls", "impacts")}
    for name in recorded("interface")["names"]["plot"]:
        (found, options), ax = plots.get(name) or (result(name), {}), Figure().subplots()
        assert getattr(jl.plot, name)(found, ax=ax, **options) is ax
        assert ax.has_data()


# Stored scans


def gaussians(width, x):
    return jl.models.gaussian(width), x


def counts(background):
    return by_hand(background)


def family(**sources):
    return jl.histfactory.family(FILES / "background.json", **sources)


SCANS = {
    "workspace": lambda **to: jl.scan(family(patchset=FILES / "patchset.json"), **to),
    "patches": lambda **to: jl.scan(
        family(patches=[FILES / "signal.json"], measurement="other"), cl=0.9, mu=2.0, method=jl.CLsb(), **to
    ),
    "function": lambda **to: jl.scan(gaussians, [(1, 0.5), (2, 0.5), (3.5, -1)], **to),
    "constrained": lambda **to: jl.scan(
        gaussians,
        {"low": (1, -3)},
        labels=["sigma", "x"],
        method=jl.PowerConstrained(0.3),
        statistic="q",
        calculator=jl.Asymptotic(sigma="fisher", nuisance="prefit"),
        **to,
    ),
    "bayesian": lambda **to: jl.scan(gaussians, [(2, 1)], method=jl.Bayesian(jl.Normal(0.0, 5.0)), **to),
    "exact": lambda **to: jl.scan(counts, [3.0], calculator=jl.Exact(tolerance=1e-10), **to),
    "toys": lambda **to: jl.scan(counts, [3.0], calculator=jl.Toys(500, 2), **to),
    "loaded": lambda **to: jl.scan(lambda point: workspace(point=point), ["p_100_0"], **to),
}


@pytest.mark.parametrize("name", SCANS)
def test_a_stored_scan_opens_whole(name):
    stored = FILES / f"scan-{name}.jsonl"
    assert_keeps(by_name(jl.read_scan(stored).points), by_name(lines_of(stored)), rtol=0)


@pytest.mark.parametrize(
    "name", slow_unless([name for name in SCANS if name != "toys"], "workspace", "function")
)
def test_a_scan_that_goes_on_from_such_a_file_keeps_its_lines_and_finds_the_same(name, tmp_path):
    stored = FILES / f"scan-{name}.jsonl"
    path = Path(shutil.copy(stored, tmp_path))
    with pytest.warns(jl.ReliabilityWarning, match="another release"):
        found = SCANS[name](output=path)
    assert path.read_bytes().startswith(stored.read_bytes())
    assert_keeps(results_of(found.points), results_of(lines_of(stored)))


def test_a_wrong_limit_is_not_resumed(tmp_path):
    """Release 0.1 held a luminosity of 139 at 10."""
    path = Path(shutil.copy(FILES / "scan-luminosity.jsonl", tmp_path))
    assert jl.read_scan(path).table()["limit"] == pytest.approx([74.7], abs=0.05)
    family = jl.histfactory.family(CASES / "faults" / "lumi-in-inverse-fb.json", patches=[[]])
    for found in (jl.scan(family, output=path), jl.read_scan(path)):
        assert found.table()["limit"] == pytest.approx([1.118], abs=5e-4)


# Stored toys

STUDIES = {name: (name, "fitted") for name in MODELS} | {
    f"{name}-prior": (name, "prior") for name in ("workspace", "mixed")
}
WARNED = {"several_minima": "several m", "zero_factor": "fitted to zero", "poor_fit": "far from the data"}


def study(name, path):
    """Two batches of ten toys."""
    model, nuisance = STUDIES[name]
    calculator = jl.Toys(20, key=11, nuisance=nuisance)
    return jl.toy_study(*MODELS[model](), mu=2.0, calculator=calculator, output=path, batch_size=10)


def statistics(toys):
    return toys.observed, toys.signal, toys.background


@pytest.mark.parametrize("name", STUDIES)
def test_stored_toys_open_whole(name):
    stored = FILES / f"toys-{name}.jsonl"
    found = jl.merge_toys(stored)
    for key in ("signal", "background"):
        content = b"".join(base64.b64decode(line[key]) for line in lines_of(stored))
        assert np.asarray(getattr(found, key), "<f8").tobytes() == content


@pytest.mark.parametrize(
    "name", ["workspace", "workspace-prior", "by_hand", "mixed", "mixed-prior", "combination", "mass_peak"]
)
@pytest.mark.slow
def test_a_toy_study_that_was_killed_is_done_again_with_the_same_draws(name, tmp_path):
    stored, path = FILES / f"toys-{name}.jsonl", tmp_path / "toys.jsonl"
    first, second = stored.read_bytes().splitlines(keepends=True)
    path.write_bytes(first + second[:300])
    assert jl.merge_toys(path).signal.shape == (10,)
    found, old = study(name, path), jl.merge_toys(stored)
    chex.assert_trees_all_close(statistics(found), statistics(old), rtol=1e-5, atol=1e-6)
    chex.assert_trees_all_equal(statistics(jl.merge_toys(path)), statistics(found))
    assert path.read_bytes().startswith(first)
    assert lines_of(path)[-1].keys() >= json.loads(second).keys()


@pytest.mark.parametrize("name", WARNED)
def test_stored_toys_keep_their_warning(name):
    path = FILES / f"toys-{name}.jsonl"
    assert name in lines_of(path)[0]["doubts"]
    with pytest.warns(jl.ReliabilityWarning) as caught:
        found = jl.merge_toys(path)
    assert any(WARNED[name] in message for message in found.warnings)
    assert len(caught) == len(found.warnings)


def test_every_stored_name_of_a_warning_is_a_warning_of_its_own(tmp_path):
    line, names = lines_of(FILES / "toys-by_hand.jsonl")[0], recorded("interface")["warnings"]
    messages = set()
    for name in names:
        (tmp_path / name).write_text(json.dumps(line | {"doubts": [name]}))
        (message,) = jl.merge_toys(tmp_path / name).warnings
        messages.add(message)
    assert len(messages) == len(names)


# The command line

POINT = "background.json --patchset patchset.json --name p_200_50"
COMMANDS = {
    "inspect": "inspect background.json --patchset patchset.json",
    "limit": f"limit {POINT}",
    "limit-pcl": "limit background.json -p signal.json --measurement other "
    "--method pcl --min-power 0.5 --cl 0.9",
    "limit-prefit": f"limit {POINT} --method clsb --test-stat q --calculator asymptotic --nuisance prefit",
    "limit-bayes": f"limit {POINT} --method bayes --prior flat",
    "cls": f"cls {POINT}",
    "cls-fisher": "cls background.json --patch signal.json --test-poi 2 --sigma fisher",
    "cls-toys": f"cls {POINT} --toys 50 --seed 4 --nuisance prior",
    "significance": f"significance {POINT} --mu 2",
    "interval": f"interval {POINT}",
    "interval-parameter": f"interval {POINT} --parameter error[0] --cl 0.9",
    "fit": f"fit {POINT}",
    "pulls": f"check {POINT} pulls",
    "goodness": f"check {POINT} goodness",
    "impacts": "check background.json -p signal.json impacts",
    "densities": f"densities {POINT} --points 0.5 1 --cl 0.9",
    "curve": "densities --curve curve.csv --kind cls --column 3 --points 1 2",
    "count": "count 4 --background 3 --cl 0.9",
    "scan": "scan background.json --patchset patchset.json --name p_100_0 --output scan-workspace.jsonl",
    "export": "export scan-function.jsonl",
    "toys": f"toys {POINT} --toys 10 --first 10 --seed 11 --test-poi 2 --batch-size 10 "
    "-o toys-workspace.jsonl",
    "merge": "merge toys-workspace.jsonl --output merged.jsonl",
}
EXPORT = (
    "export scan-workspace.jsonl --csv {0}.csv --contours {0}.json --hepdata {0} --axes m2 m1 --overwrite"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `python -m jaxlimits` in a copy of the files."""
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "files"))

    def call(line):
        monkeypatch.setattr(sys, "argv", ["jaxlimits", *line.split()])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("jaxlimits", run_name="__main__")
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    "name", slow_unless(COMMANDS, "inspect", "limit", "cls", "fit", "scan", "export", "toys", "merge")
)
def test_a_command_keeps_its_json(run, name):
    status, out, _ = run(f"{COMMANDS[name]} --json")
    assert status == 0
    new, old = json.loads(out), recorded("commands")[name]
    if name == "scan":
        new, old = (fields | {"points": results_of(fields["points"])} for fields in (new, old))
    assert_keeps(new, old, name)


def test_every_command_takes_its_options(run):
    """Each line is bad input, which stops it before any work. But it must get past the parser."""

    def is_parsed(line):
        status, _, err = run(line)
        assert status == 2, line
        return "--help" not in err

    for start, options in recorded("interface")["options"].items():
        assert [option for option in options if not is_parsed(f"{start} {option}")] == [], start
        assert not is_parsed(f"{start} --no-such-option")
    assert run("--version")[:2] == (0, f"jaxlimits {jl.__version__}\n")


@pytest.mark.parametrize("stem", ["new", "exported"], ids=["beside those of 0.1", "over those of 0.1"])
def test_exports_keep_their_form(run, stem):
    assert run(EXPORT.format(stem))[0] == 0
    assert_keeps(exported(stem), exported(FILES / "exported"), rtol=1e-9)
