import json
import shutil
from statistics import NormalDist

import numpy as np
import pytest

import jaxlimits as jl
from jaxlimits.formats.families import family_of_files
from tests.support.combine import card_with
from tests.support.files import ROOT

EXAMPLES = ROOT / "examples" / "datacards"
QUANTILES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
FALLING = "xs rateParam SR sig 100./@0 MH"


def test_combines_bands_lie_at_its_quantiles():
    quantile, calculator = np.vectorize(NormalDist().inv_cdf), jl.Asymptotic(bands="combine")
    limit = jl.upper_limit(jl.models.gaussian(1.0), 0.0, calculator=calculator)
    right = quantile(1 - 0.05 * QUANTILES) + quantile(QUANTILES)
    np.testing.assert_allclose(limit.expected, right, rtol=1e-6)
    test = jl.hypotest(jl.models.gaussian(1.0), 0.0, right[4], calculator=calculator)
    assert test.expected.plus2 == pytest.approx(0.05)
    assert "expected 97.5%" in str(limit)
    assert (limit.bands, test.to_dict()["bands"]) == ("combine", "combine")
    with pytest.raises(jl.InputError, match="Combine's bands go with CLs"):
        jl.upper_limit(jl.models.gaussian(1.0), 0.0, method=jl.FeldmanCousins(), calculator=calculator)


def test_the_options_of_a_datacard_reach_its_reader(fields):
    cards = f"X={EXAMPLES / 'resonance.txt'}", EXAMPLES / "counting.txt"
    maps = "--signal-map", ".*/ggX:r_gg", "--signal-map", ".*/(qqX|signal):r_qq[1,0,20]"
    found = fields("inspect", *cards, "-m", 800, *maps, "--keyword", "ERA=1", "--mask", "*dijet,ch2_control")
    assert [channel["name"] for channel in found["channels"]] == ["X_inclusive", "ch2_search"]
    assert found["poi"] == "r_gg, r_qq"
    assert np.argmax(found["channels"][0]["samples"][0]["yields"]) == 4


def test_advice_and_warnings_of_the_reader_are_printed(run, tmp_path):
    status, _, error = run("limit", EXAMPLES / "resonance.txt")
    assert (status, "line 8: $MASS needs a value. Pass --mass M" in error) == (2, True)
    status, _, error = run("inspect", card_with(tmp_path, "k param 1 0.1"))
    assert (status, error.count("jaxlimits: warning:")) == (0, 1)


@pytest.mark.parametrize(
    ("paths", "masses", "labels", "points"),
    [
        (["c.txt"], ["90", "125.5"], ["mass"], {"90": [90], "125.5": [125.5]}),
        (["a/200/c.txt", "a/300/c.txt.gz"], [], ["mass"], {"200/c": [200], "300/c": [300]}),
        (
            ["mGl900_ctau0p5.txt", "mGl950_ctau2.txt"],
            [],
            ["mGl", "ctau"],
            {"mGl900_ctau0p5": [900, 0.5], "mGl950_ctau2": [950, 2]},
        ),
        (["a/c.txt", "b/c.txt"], [], [], {"a/c.txt": [], "b/c.txt": []}),
        (["ee.txt", "mm1.txt"], ["90"], ["mass"], {"ee_90": [90], "mm1_90": [90]}),
    ],
)
def test_the_points_of_a_scan_take_their_names_and_values_from_the_paths(paths, masses, labels, points):
    family = family_of_files(paths, masses, None, {})
    assert (family.labels, {name: point.values for name, point in family.points.items()}) == (labels, points)


@pytest.mark.slow
def test_the_printed_limit_says_which_bands_it_has(run, tmp_path):
    card = card_with(tmp_path, FALLING)
    assert "--bands combine gives Combine's" in run("limit", card, "-m", 100)[1]
    assert "expected 2.5%" in run("limit", card, "-m", 100, "--bands", "combine")[1]


@pytest.mark.slow
def test_a_scan_knows_its_masses_and_cards_again(run, fields, tmp_path):
    (folder := tmp_path / "cards").mkdir()
    card, output = card_with(folder, FALLING), tmp_path / "scan.jsonl"
    fields("scan", card, "-o", output, "-m", 100, 200)
    before = output.read_text()
    moved = shutil.move(folder, tmp_path / "moved") / "card.txt"
    moved.write_text(moved.read_text() + "# A remark.\n")
    fields("scan", moved, "-o", output, "-m", "100,200,400")
    assert output.read_text().startswith(before)
    limits = {
        (r := json.loads(line))["name"]: r["limit"]["observed"] for line in output.read_text().splitlines()
    }
    assert [limits["200"], limits["400"]] == pytest.approx([2 * limits["100"], 4 * limits["100"]])

    card_with(moved.parent, FALLING, rates="3 10.01")
    before = output.read_text()
    status, _, error = run("scan", moved, "-o", output, "-m", 100, 200, 400)
    assert (status, "other inputs" in error) == (0, True)
    assert output.read_text().startswith(before)
    again = {point["name"]: point["limit"]["observed"] for point in jl.read_scan(output).points}
    assert 0 < abs(again["100"] / limits["100"] - 1) < 0.01

    for mass in ("100", "400"):
        (tmp_path / mass).mkdir()
        card_with(tmp_path / mass, FALLING)
    cards = [tmp_path / mass / "card.txt" for mass in ("50", "100", "400")]
    assert run("scan", *cards, "-o", tmp_path / "cards.jsonl")[0] == 1
    result = jl.read_scan(tmp_path / "cards.jsonl")
    assert list(result.failed) == ["50/card"]
    assert np.nanmax(result.table()["limit"]) == pytest.approx(limits["400"])
