import pytest

from tests.support.files import CASES, DATA, ROOT

SEARCH, GRID = ROOT / "examples" / "search.json", ROOT / "examples" / "grid"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "label"),
    [
        (["limit", SEARCH, "--method", "pcl"], "PowerConstrained limit"),
        (["cls", SEARCH], "expected median"),
        (["interval", SEARCH, "--parameter", "top_norm"], "top_norm"),
        (["significance", SEARCH], "Z = "),
        (["significance", SEARCH, "--toys", 200], "probability density"),
        (["densities", "--curve", CASES / "hepdata-two-curves.csv"], "density"),
        (["fit", SEARCH], "correlation"),
        (["densities", SEARCH], "density"),
        (["toys", SEARCH, "--toys", 200], "probability density"),
        (["check", SEARCH, "pulls"], "jet_scale"),
        (["check", SEARCH, "goodness"], "search[2]"),
        (["check", SEARCH, "impacts"], "change of the best fit"),
        (["check", SEARCH, "breakdown"], "all systematics"),
        (["check", SEARCH, "goodness", "--toys", 200], "saturated"),
        (["yields", SEARCH], "data / model"),
        (["limit", SEARCH, "--blind"], "pseudo-data"),
        (["scan", GRID / "BkgOnly.json", "--patchset", GRID / "patchset.json"], "m2"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_each_command_draws_its_figure(run, tmp_path, command, label):
    assert run(*command, "--plot", tmp_path / "figure.svg")[0] == 0
    assert label in (tmp_path / "figure.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "message"), [("figure.doc", "cannot write the type"), ("a/b.png", "does not exist")]
)
def test_a_bad_file_is_refused_before_the_work(run, tmp_path, name, message):
    status, out, err = run("limit", SEARCH, "--plot", tmp_path / name)
    assert (status, out) == (2, "")
    assert message in err


def test_a_figure_replaces_a_file_only_if_told_to(run, tmp_path):
    (path := tmp_path / "figure.svg").write_text("mine")
    command = ["export", DATA / "release-0.2" / "scan-workspace.jsonl", "--plot", path]
    status, out, err = run(*command)
    assert (status, out, path.read_text()) == (2, "", "mine")
    assert "--overwrite" in err
    assert run(*command, "--overwrite")[0] == 0
    assert "<svg" in path.read_text("utf-8")
