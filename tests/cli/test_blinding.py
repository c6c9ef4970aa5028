"""No output of any command depends on the blinded counts, and each says that it is blinded."""

import json

import jax
import matplotlib
import numpy as np
import pyhf
import pytest
import uproot
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from matplotlib.figure import Figure

import jaxlimits as jl
from jaxlimits.cli.arguments import build_parser
from jaxlimits.cli.check_arguments import CHECKS
from tests.support.files import ROOT
from tests.support.grids import write_search
from tests.support.searches import written

QUICK = ("inspect", "inspect --json", "convert --to pyhf", "convert --to hs3 -o out.json")
SLOW = (
    "limit --plot out.svg",
    "cls --json",
    "significance --plot out.svg",
    "interval",
    "fit",
    "densities --points 0.5 1 2",
    "yields --csv out.csv --latex out.tex --hepdata out --plot out.svg",
    "yields --fit best --json",
    "check pulls",
    "check goodness",
    "check impacts --plot out.svg",
    "check limit-impacts",
    "check breakdown --latex out.tex",
    "check compatibility",
    "model-independent --regions SR --control CR --csv out.csv",
    "scan -p point.json -o out.jsonl",
    "toys --toys 200 -o out.jsonl",
)


def files(folder):
    paths = (*folder.glob("out.*"), *folder.glob("out/*"))
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def test_every_command_that_reads_counts_is_tried():
    (commands,) = (action.choices for action in build_parser()._actions if action.dest == "command")
    blindable = {name for name, own in commands.items() if "--blind" in own.format_usage()}
    tried = [command.split() for command in (*QUICK, *SLOW)]
    assert {words[0] for words in tried} == blindable
    assert {words[1] for words in tried if words[0] == "check"} == set(CHECKS)


@pytest.mark.parametrize("command", [*QUICK, *(pytest.param(own, marks=pytest.mark.slow) for own in SLOW)])
def test_no_output_depends_on_the_blinded_counts(command, run, tmp_path, monkeypatch):
    # The same figure then has the same bytes.
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    monkeypatch.setitem(matplotlib.rcParams, "svg.hashsalt", "0")

    def outputs(count, *blinding):
        folder = tmp_path / f"{count}{len(blinding)}"
        monkeypatch.chdir(written(folder, count, has_more=True).parent)
        name, *options = command.split()
        return run(name, "search.json", *options, *blinding), files(folder)

    first, second = (outputs(count, "--blind", "--unblind", "CR") for count in (0.0, 40.0))
    assert first == second
    assert first[0][0] == 0, first[0][2]
    assert "blinded" in "".join(first[0][1:]) or "null" in first[0][1]
    assert len(first[1]) >= command.count(" out")
    assert [name for name, content in first[1].items() if b"blinded" not in content] == []
    if command in QUICK:
        assert outputs(0.0) != outputs(40.0)


@pytest.mark.parametrize("command", ["inspect", pytest.param("yields --json", marks=pytest.mark.slow)])
def test_nor_does_it_for_a_datacard(command, run, tmp_path):
    card, printed = (ROOT / "examples" / "datacards" / "counting.txt").read_text(), []
    assert "observation  31 " in card
    for count in (31, 77):
        (tmp_path / "card.txt").write_text(card.replace("observation  31 ", f"observation  {count} "))
        printed.append(run(*command.split(), tmp_path / "card.txt", "--inject", 1, "--unblind", "control"))
    assert printed[0] == printed[1]
    assert printed[0][0] == 0


def test_no_export_of_a_blinded_scan_calls_anything_observed(run, fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    search = write_search(tmp_path)
    export = "--csv out.csv --contours out.json --hepdata out --plot out.svg --theory-error 0.1 --overwrite"
    for name, blinding in (("open.jsonl", []), ("blind.jsonl", ["--blind"])):
        run("scan", *search, "-o", name, *blinding)
        status, out, _ = run("export", name, *export.split())
        written = {str(path): content.decode() for path, content in files(tmp_path).items()} | {"": out}
        assert (status, len(written) > 10) == (0, True)
        assert {"blinded" in text for text in written.values()} == {bool(blinding)}
        assert any("observed" in path + text for path, text in written.items()) != bool(blinding)
    assert "pseudo-data" in json.loads(written["out.json"])["contours"]
    assert FullSubmissionValidator().validate(directory="out")
    assert fields("export", "open.jsonl", "blind.jsonl")["blinded"]
    assert run("scan", *search, "-o", "blind.jsonl")[0] == 2


def test_merged_toys_keep_the_mark(run, fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields("toys", *write_search(tmp_path), "--name", "p_300_0", "--toys", 200, "--inject", 1, "-o", "a")
    assert "(blinded)" in run("merge", "a", "-o", "b", "--plot", "toys.svg")[1]
    assert fields("merge", "b")["blinded"]
    figure = (tmp_path / "toys.svg").read_text("utf-8")
    assert ("blinded" in figure, "pseudo-data" in figure, "observed" in figure) == (True, True, False)


@pytest.mark.parametrize("to", ["pyhf", "hs3"])
def test_a_converted_workspace_stays_blinded(run, fields, tmp_path, to):
    path = tmp_path / "out.json"
    run("convert", written(tmp_path, has_more=True), "--to", to, "-o", path, "--blind", "--unblind", "CR")
    channels = fields("inspect", path)["channels"]
    assert {channel["name"]: channel["observed"] for channel in channels} == {
        "CR": [150],
        "SR": None,
        "SR2": None,
    }
    assert fields("fit", path)["blinded"]
    if to == "pyhf":
        assert pyhf.Workspace(json.loads(path.read_text())).model().config.poi_name == "mu"


def test_results_and_figures_from_python_have_the_mark():
    workspace = jl.Workspace({"signal": [30.0], "top": [100.0]}, [137])
    for own, is_blinded in ((workspace, False), (workspace.blind(), True)):
        limit, tests = jl.upper_limit(*own.model()), [jl.hypotest(*own.model(), mu) for mu in (0.5, 1.0)]
        assert (limit.blinded, "blinded" in limit.to_dict()) == (is_blinded, is_blinded)
        assert all(("observed" in text) != is_blinded for text in (repr(limit), limit._repr_html_()))
        ax = jl.plot.cls(tests, Figure().subplots())
        assert ("blinded" in [text.get_text() for text in ax.texts]) == is_blinded
        assert ("observed" in ax.get_legend_handles_labels()[1]) != is_blinded


def test_a_comparison_of_pulls_has_the_mark_if_any_fit_is_blinded():
    workspace = jl.Workspace({"signal": [30.0], "top": [100.0]}, [137], systematics={"rate": {"top": 0.1}})
    plain, blinded = (jl.pulls(*own.model()) for own in (workspace, workspace.blind()))
    for other, is_marked in ((plain, False), (blinded, True)):
        ax = jl.plot.pulls({"first": plain, "second": other}, Figure().subplots())
        assert ("blinded" in [text.get_text() for text in ax.texts]) == is_marked


@pytest.mark.parametrize(
    "edit", [lambda model: model, lambda model: model.rename(mu="r")], ids=["plain", "view"]
)
def test_a_model_keeps_the_mark_as_an_argument_of_jit(edit):
    workspace = jl.Workspace({"signal": [30.0], "top": [100.0]}, [137])
    for own, is_blinded in ((workspace, False), (workspace.blind(), True)):
        model, data = own.model()
        assert jax.eval_shape(jl.fit, edit(model), data).blinded == is_blinded


def test_a_blinded_scan_stores_no_warning_about_the_counts(run, tmp_path):
    """A bin with events and no background gives one."""
    card = "imax 1\njmax 1\nkmax 0\nshapes * * in.root $PROCESS\nbin c\nobservation -1\nbin c c\n"
    (tmp_path / "card.txt").write_text(card + "process s b\nprocess 0 1\nrate -1 -1\n")
    with uproot.recreate(tmp_path / "in.root") as file:
        for name, values in {"data_obs": [9.0, 4.0], "s": [2.0, 2.0], "b": [10.0, 0.0]}.items():
            file[name] = np.array(values), np.arange(3.0)
    for blinding in ([], ["--blind"]):
        status, out, err = run(
            "scan", tmp_path / "card.txt", "--calculator", "asymptotic", "--json", *blinding
        )
        assert (status, "has events" in out + err) == (0, not blinding)


def test_a_model_that_takes_its_total_from_the_data_cannot_be_blinded(run, tmp_path):
    axis = {"name": "x", "min": 0.0, "max": 10.0}
    document = {
        "metadata": {"hs3_version": "0.2"},
        "distributions": [{"name": "g", "type": "gaussian_dist", "x": "x", "mean": "m", "sigma": 2.0}],
        "data": [{"name": "obsData", "type": "unbinned", "axes": [axis], "entries": [[4.0], [5.5], [7.0]]}],
        "parameter_points": [{"name": "default_values", "parameters": [{"name": "m", "value": 5.0}]}],
    }
    (path := tmp_path / "shape.json").write_text(json.dumps(document))
    status, out, err = run("fit", path, "--poi", "m", "--inject", 5)
    assert (status, out) == (2, "")
    assert "not extended" in err
    assert run("inspect", path, "--blind")[0] == 0


@pytest.mark.slow
def test_blinded_toys_of_events_do_not_depend_on_their_observed_number(run, tmp_path):
    names = "xy"
    shapes = [
        {"name": f"g{name}", "type": "gaussian_dist", "x": name, "mean": 5, "sigma": 2} for name in names
    ]
    product = {"name": "shape", "type": "product_dist", "factors": [own["name"] for own in shapes]}
    axes, printed = [{"name": name, "min": 0.0, "max": 10.0} for name in names], []
    for count in (3, 700):
        document = {
            "metadata": {"hs3_version": "0.2"},
            "distributions": [
                *shapes,
                product,
                {"name": "m", "type": "extend_pdf", "pdf": "shape", "norm": "n"},
            ],
            "functions": [{"name": "n", "type": "sum", "summands": ["s", "b"]}],
            "data": [
                {"name": "obsData", "type": "unbinned", "axes": axes, "entries": [[4.0] * len(names)] * count}
            ],
            "parameter_points": [
                {
                    "name": "default_values",
                    "parameters": [{"name": "s", "value": 5.0}, {"name": "b", "value": 9.0}],
                }
            ],
            "domains": [
                {
                    "name": "default_domain",
                    "type": "product_domain",
                    "axes": [{"name": name, "min": 0, "max": 900} for name in "sb"],
                }
            ],
        }
        (path := tmp_path / "events.json").write_text(json.dumps(document))
        printed.append(run("cls", path, "--poi", "s", "--fix", "b=150", "--blind", "--toys", 100, "--json"))
    assert printed[0] == printed[1]
    assert printed[0][0] == 0, printed[0][2]
    fit = json.loads(run("fit", path, "--poi", "s", "--fix", "b=150", "--inject", 20, "--json")[1])
    assert [fit["params"][name] for name in "sb"] == pytest.approx([20, 150], rel=1e-4)
