"""Files without observations give expected results when they are blinded, and no others."""

import json
import math

import pytest

import jaxlimits as jl
from jaxlimits.cli import main
from tests.support.combine import card_with, write_histograms
from tests.support.workspaces import two_bins

WAY_OUT = r"gives no observation.*--blind"


@pytest.mark.parametrize(
    ("head", "right"),
    [
        ("imax 1", [10]),
        ("shapes * SR FAKE", [10]),
        ("shapes * * h.root $PROCESS", [6, 4]),
        ("shapes sig * h.root sig\nshapes top * h.root top", [6, 4]),
        ("shapes * * h.root $PROCESS\nshapes data_obs * absent.root data", [6, 4]),
    ],
)
def test_a_card_without_observations_must_be_blinded(head, right, tmp_path):
    write_histograms(tmp_path / "h.root", {"sig": [1.0, 2.0], "top": [6.0, 4.0]})
    path = card_with(tmp_path, head=head)
    with pytest.raises(jl.InputError, match=WAY_OUT):
        jl.load(path)
    (channel,) = jl.Workspace.read(path).blind().channels
    assert channel.is_blinded
    assert channel.observed == pytest.approx(right)


def test_a_card_without_observations_keeps_its_statistical_errors(tmp_path):
    write_histograms(tmp_path / "h.root", {"sig": [1.0, 2.0], "top": [6.0, 4.0]})
    workspace = jl.Workspace.read(card_with(tmp_path, "* autoMCStats 0", head="shapes * * h.root $PROCESS"))
    assert set(workspace.used_parameters) == {"r", "prop_binSR_bin0", "prop_binSR_bin1"}


@pytest.mark.parametrize("observations", [{}, {"observations": []}])
def test_a_pyhf_workspace_without_observations_must_be_blinded(observations):
    document = two_bins()
    del document["observations"]
    with pytest.raises(jl.InputError, match=WAY_OUT):
        jl.histfactory.load(document | observations)
    background = document["channels"][0]["samples"][1]["data"]
    assert jl.Workspace.read(document | observations).blind().channels[0].observed == pytest.approx(
        background
    )


def test_missing_data_survive_edits_until_counts_are_given(tmp_path):
    search = jl.Workspace.read(card_with(tmp_path, head="imax 1"))
    control = jl.Workspace.read({"CR": card_with(tmp_path)})
    both = jl.combine(search, control).scale_luminosity(2)
    assert "not given" in str(both)
    for use in (both.model, both.to_pyhf, both.to_hs3, lambda: both.blind(unblind="SR")):
        with pytest.raises(jl.InputError, match=f'"SR": .*{WAY_OUT}'):
            use()
    assert both.with_data({"SR": [7]}).model()[1]["counts"].tolist() == [7, 24]


@pytest.mark.slow
def test_a_scan_blinds_cards_without_observations(tmp_path, capsys):
    """With no nuisance parameter, the median solves 2(s − b ln(1 + s/b)) = 1.96²."""
    path = str(card_with(tmp_path, rates="20 400", head="imax 1"))
    output = tmp_path / "scan.jsonl"
    assert main(["scan", path, "--mass", "100", "--output", str(output)]) != 0
    assert "--blind" in capsys.readouterr().err
    assert main(["scan", path, "--mass", "100", "--blind", "--output", str(output)]) == 0
    signal = 20 * json.loads(output.read_text())["limit"]["expected"][2]
    assert 2 * (signal - 400 * math.log1p(signal / 400)) == pytest.approx(1.959964**2, rel=1e-5)
