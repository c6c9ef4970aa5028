import json

import pytest

import jaxlimits as jl
from tests.support.files import ROOT
from tests.support.root_models import FOLDER, hs3

SEARCH, COUNT = ROOT / "examples" / "search.json", FOLDER / "one-count.json"


def test_convert_writes_a_file_once_and_reads_it_again(run, tmp_path):
    command = (
        "convert",
        SEARCH,
        "--to",
        "hs3",
        "-o",
        tmp_path / "model.json.gz",
        "--channels",
        "control",
        "search",
    )
    assert run(*command)[:2] == (0, "")
    status, _, error = run(*command)
    assert (status, "Pass --overwrite" in error) == (2, True)
    back = json.loads(run("convert", tmp_path / "model.json.gz", "--to", "pyhf")[1])
    assert back["observations"] == jl.Workspace.read(SEARCH).to_pyhf()["observations"]


def test_convert_names_what_does_not_fit_and_writes_nothing(run, tmp_path):
    status, _, error = run(
        "convert", FOLDER / "two-channels.json", "--to", "pyhf", "-o", tmp_path / "out.json"
    )
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert '"gamma_stat_SR" has a Poisson constraint' in error


def test_inspect_lists_the_analyses_and_the_parameters_of_any_model(fields):
    assert fields("inspect", FOLDER / "two-channels.json")["measurements"] == [
        "simPdf_asimovData",
        "simPdf_obsData",
    ]
    found = {p["name"]: p for p in fields("inspect", FOLDER / "categories.json", "--fix", "w")["parameters"]}
    assert (found["nb"]["constraint"], found["w"]["fixed"], found["k"]["fixed"]) == (
        "poisson",
        [True],
        [False],
    )


@pytest.mark.parametrize("words", ["limit --channels a", "convert --to hs3", "check compatibility"])
def test_what_needs_channels_refuses_a_model_without_them(words, run):
    command, *options = words.split()
    status, _, error = run(command, FOLDER / "categories.json", *options)
    assert (status, "workspace" in error or "HistFactory channels" in error) == (2, True)


@pytest.mark.slow
def test_a_model_without_channels_takes_the_edits(fields):
    count = hs3("one-count")["data"][0]["entries"][0][0]
    assert fields("fit", COUNT, "--poi", "mu", "--fix", "b=1")["params"]["mu"] == pytest.approx(
        (count - 1) / 3
    )
    assert fields("fit", COUNT, "--poi", "mu", "--inject", "2")["params"]["mu"] == pytest.approx(2)
