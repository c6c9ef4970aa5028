import io
import json
import math
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.files import CASES, load_case, published
from tests.support.workspaces import modifier, sample, signal, workspace

TWO_BINS = CASES / "two-bins.json"


def test_the_published_limit_is_printed():
    folder = published("atlas-1Lbb")
    sources = [folder / "BkgOnly.json.gz", "--patchset", folder / "patchset.json.gz"]
    command = [sys.executable, "-m", "jaxlimits", "limit", *sources, "--name", "C1N2_Wh_hbb_700_400"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert ["observed", "3.05015"] in [line.split() for line in out.splitlines()]
    assert out.count("expected") == 5


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_needs_no_jax(flag):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxlimits", flag], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "jaxlimits" in done.stdout
    assert not {"jax", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_json_holds_the_fields_of_each_result(fields):
    limit = fields("limit", TWO_BINS, "--method", "pcl")
    assert_allclose([limit["observed"], limit["threshold"]], [0.808954, 0.340531], atol=5e-7)
    test = fields("cls", TWO_BINS, "--test-poi", 1.01157188)
    assert_allclose([test["cls"], test["CLs_obs"]], 0.05, rtol=1e-6)
    assert len(test["CLs_exp"]) == 5
    assert fields("fit", TWO_BINS)["params"]["mu"] == 0
    assert fields("significance", TWO_BINS)["p_value"] == 0.5


def test_standard_input_is_read_and_no_limit_is_null(fields, monkeypatch):
    absorbed = signal(
        [3.0], modifier("theory", "normsys", {"hi": 1.5, "lo": 0.5}), modifier("k", "normfactor")
    )
    text = json.dumps(workspace(SR=([20.0], absorbed, sample("top", [20.0]))))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert fields("limit", "-")["observed"] is None


def test_a_warning_goes_to_standard_error(run):
    status, out, err = run("limit", CASES / "no-background.json", "--calculator", "asymptotic", "--json")
    assert (status, len(json.loads(out)["warnings"])) == (0, 1)
    assert err.startswith("jaxlimits: warning: Too few events")


def test_inspect_lists_channels_parameters_and_patches(fields, run):
    folder = published("atlas-eRJR")
    summary = fields("inspect", folder / "BkgOnly.json.gz", "--patchset", folder / "patchset.json.gz")
    assert (len(summary["channels"]), len(summary["patches"])) == (4, 64)
    assert "shapesys" in run("inspect", TWO_BINS)[1]


def test_a_name_cannot_steer_the_terminal(run, tmp_path):
    (tmp_path / "w.json").write_text(json.dumps(workspace(**{"SR\x1b[2J": ([3.0], signal([1.0]))})))
    assert r"SR\x1b[2J" in run("inspect", tmp_path / "w.json")[1]


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("impossible-bin", ['channel "', "bin "]),
        ("zero-normsys", ['channel "', 'sample "', 'modifier "']),
        ("modifier-twice", ['channel "', 'sample "', 'modifier "']),
        ("wrong-length", ['channel "', 'sample "', 'modifier "']),
        ("fixed-poi", ['"mu"']),
        ("no-signal", ['"mu"', "patch"]),
        ("negative-count", ['channel "', "bin "]),
    ],
)
def test_a_refused_workspace_gets_one_message(run, name, named):
    status, out, err = run("limit", CASES / "refused" / f"{name}.json")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert all(part in err for part in named)


@pytest.mark.parametrize(
    "options",
    [
        ["--cl", "95"],
        ["--cl", "high"],
        ["--min-power", "0.5"],
        ["--name", "x"],
        ["--seed", "1", "--calculator", "asymptotic"],
        ["--toys", "0"],
    ],
)
def test_a_bad_option_gets_one_message(run, options):
    status, out, err = run("limit", TWO_BINS, *options)
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_a_failed_computation_exits_with_one(run, tmp_path):
    (tmp_path / "w.json").write_text(json.dumps(workspace(SR=([3.0], signal([0.0]), sample("top", [-1.0])))))
    status, _, err = run("fit", tmp_path / "w.json")
    assert status == 1
    assert 'channel "SR", bin 0' in err


@pytest.mark.slow
def test_exact_sums_and_toys(fields):
    empty = CASES / "no-background.json"
    assert_allclose(fields("limit", empty, "--calculator", "exact")["observed"], 2.99573, atol=5e-6)
    toys = fields("limit", empty, "--toys", "2e3")
    assert abs(toys["observed"] + math.log(0.05)) < 3 * toys["observed_error"]
    # With no background the reweighted toys are exact, so the seed shows only on another workspace.
    first, again, other = (fields("limit", TWO_BINS, "--toys", "2e3", "--seed", seed) for seed in (1, 1, 2))
    assert first == again
    assert 1e-6 < abs(first["observed"] - other["observed"]) < 5 * first["observed_error"]
    assert fields("cls", empty, "--calculator", "toys", "--test-stat", "lep")["failed_toys"] == 0
    assert fields("significance", empty, "--toys", 100, "--importance")["z"] == 0


def test_advice_names_options(run):
    status, _, err = run("limit", TWO_BINS, "--calculator", "exact")
    assert status == 2
    assert err.endswith("Use --calculator toys.\n")


@pytest.mark.slow
def test_densities_of_a_workspace_and_of_a_curve(fields, run, tmp_path):
    result = fields("densities", TWO_BINS)
    assert_allclose(result["limit"], 1.01157188, rtol=1e-5)
    rows = [f"{s},{cls}" for s, cls in zip(result["s"], result["cls"], strict=True) if s >= 0]
    (tmp_path / "curve.csv").write_text("\n".join(rows))
    assert_allclose(fields("densities", "--curve", tmp_path / "curve.csv")["limit"], 1.01157188, rtol=1e-4)
    assert "chi2_phi" in run("densities", TWO_BINS, "--points", 0, 1)[1]
    for arguments in ([], [TWO_BINS, "--curve", "x"], ["--curve", "x", "--toys", 9]):
        assert run("densities", *arguments)[0] == 2


def test_intervals_are_those_of_the_library(fields, run):
    found, model = fields("interval", TWO_BINS, "--method", "fc", "--cl", 0.9), load_case("two-bins")
    assert_allclose(found["upper"], jl.interval(*model, 0.9, method=jl.FeldmanCousins()).upper)
    assert run("interval", TWO_BINS, "--shortest")[::2] == (
        2,
        "jaxlimits: --shortest needs --method bayes.\n",
    )


@pytest.mark.slow
def test_a_bayesian_limit_is_that_of_the_library(fields):
    limit = jl.upper_limit(*load_case("two-bins"), method=jl.Bayesian())
    assert_allclose(fields("limit", TWO_BINS, "--method", "bayes")["observed"], limit.observed)


@pytest.mark.slow
def test_one_count_by_every_method(fields, run):
    limits = fields("count", 1, "--background", 0.5)["limits"]
    expected = {"cls": 4.35809, "classical": 4.24386, "bayes_flat": 4.35809, "bayes_jeffreys": 3.65385}
    assert_allclose([limits[name]["upper"] for name in expected], list(expected.values()), atol=1e-5)
    assert "Feldman-Cousins" in run("count", 1, "--background", 0.5)[1]
    assert run("count", 1.5, "--background", 0.5)[0] == 2
