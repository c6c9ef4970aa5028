"""The commands `yields` and `check`."""

import pytest
from numpy.testing import assert_allclose

from tests.support.files import ROOT
from tests.support.searches import written


@pytest.mark.parametrize(
    ("options", "signal", "top", "error"),
    [
        ("", 15, 15, 1.5**0.5),
        ("--prefit", 4, 10, 0),
        ("--fit background", 0, 180 / 11, 180**0.5 / 11),
        ("--fit-channels CR", 0, 15, 1.5**0.5),
        ("--fit-channels CR --fix mu=1", 4, 15, 1.5**0.5),
        # Fitted too, the expected counts would narrow the error.
        ("--blind --unblind CR", 0, 15, 1.5**0.5),
    ],
)
def test_yields_come_from_the_chosen_fit(options, signal, top, error, fields, tmp_path):
    region = fields("yields", written(tmp_path), *options.split())["channels"][1]
    assert_allclose([*region["value"], region["error"][1]], [[signal], [top], [error]], atol=1e-6)
    assert region["observed"] == [None if "--blind" in options else 30]


@pytest.mark.slow
def test_the_yields_of_a_datacard_before_the_fit_are_its_rates(fields):
    region = fields("yields", ROOT / "examples" / "datacards" / "counting.txt", "--prefit")["channels"][0]
    by_name = {name: row for name, *row in zip(*map(region.get, ("samples", "value", "error")), strict=True)}
    assert_allclose(by_name["fakes"], [[6], [0.25 * 24**0.5]])
    assert_allclose(by_name["signal"], [[12], [12 * (0.015873**2 + 0.048790**2) ** 0.5]], rtol=1e-4)


def test_the_ranking_is_by_refits(fields, tmp_path):
    """mu = (30 − 10 k)/4."""
    result = fields("check", written(tmp_path), "impacts")
    assert_allclose([result["up"], result["down"]], [[-(1.5**0.5) / 4], [1.5**0.5 / 4]], rtol=1e-6)
    assert "up" not in fields("check", written(tmp_path), "impacts", "--method", "linear")


def test_groups_take_a_label(fields, tmp_path):
    result = fields("check", written(tmp_path), "breakdown", "--groups", "top=k*,k", "normalisation")
    assert result["names"] == ["top", "normalisation"]
    assert_allclose(result["error"], 1.5**0.5 / 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check pulls --toys 5", "applies only to goodness"),
        ("check goodness --seed 5", "needs --toys"),
        ("check compatibility", "nothing to split"),
        ("yields --prefit --fit-channels CR", "does not go with"),
        ("yields --fit-channels VR", 'no channel "VR"'),
        ("yields --csv search.json --overwrite", "is an input"),
        ("yields --csv out.csv --latex point.json", "exists already"),
        ("yields --latex absent/out.tex", "does not exist"),
    ],
)
def test_a_bad_option_is_one_error_and_nothing_is_written(command, message, run, tmp_path, monkeypatch):
    monkeypatch.chdir(written(tmp_path).parent)
    name, *options = command.split()
    status, out, error = run(name, "search.json", *options)
    assert (status, out, message in error, len(list(tmp_path.iterdir()))) == (2, "", True, 2)
