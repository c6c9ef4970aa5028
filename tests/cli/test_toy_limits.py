import json

import pytest

import jaxlimits as jl
from tests.support.files import ROOT

pytestmark = pytest.mark.slow
SEARCH = ROOT / "examples" / "search.json"


@pytest.fixture
def sparse(tmp_path):
    jl.Workspace({"SR": {"signal": [1.0], "top": [3.0]}}, {"SR": [2]}).to_pyhf(path := tmp_path / "few.json")
    return path


def test_a_limit_takes_a_precision_and_resumes(fields, sparse, tmp_path):
    arguments = "limit", sparse, "--precision", "5%", "--seed", 1, "-o", (path := tmp_path / "toys.jsonl")
    limit, content = fields(*arguments), path.read_bytes()
    assert limit["calculator"] == "toys to 5%"
    assert limit["observed"] == pytest.approx(4.443, rel=0.1)
    assert json.loads(content.splitlines()[0])["format"] == "jaxlimits-toy-limit"
    assert (fields(*arguments), path.read_bytes()) == (limit, content)


def test_auto_says_what_it_chose_and_draws_that(run, sparse, tmp_path):
    status, out, err = run("limit", sparse, "--calculator", "auto", "--plot", tmp_path / "cls.png")
    assert status == 0 and "note: The asymptotic formulae are not used" in err and "warning" not in err
    assert "exact, chosen automatically" in out
    assert "4.443" in out


def test_auto_chooses_for_a_model_independent_table(fields, sparse):
    table = fields("model-independent", sparse, "--regions", "SR", "--calculator", "auto", "--seed", 2)
    assert table["calculator"] == "exact, chosen automatically"
    assert table["regions"][0]["s95"] == pytest.approx(4.443, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--precision", "0.01", "--toys", "100"], "not both"),
        (["--precision", "0.01", "--calculator", "exact"], "does not apply"),
        (["--precision", "1"], "such as 0.01"),
        (
            ["--output", "toys.jsonl"],
            "--output and --scheduler are for toys, but here the asymptotic formulae hold",
        ),
        (["--calculator", "exact", "--output", "toys.jsonl"], "are for a limit from --calculator toys"),
    ],
)
def test_options_that_do_not_go_together_are_refused(run, options, cause):
    status, _, err = run("limit", SEARCH, *options)
    assert status == 2
    assert cause in err
