"""Cards that say the same in other ways, and the options of the reader."""

import gzip
import re
import warnings

import numpy as np
import pytest

import jaxlimits as jl
from tests.support.combine import card_with, stated, template_card, write_histograms
from tests.support.files import ROOT, published

EXAMPLES = ROOT / "examples" / "datacards"
TEXT = (EXAMPLES / "counting.txt").read_text()
NAMES, NUMBERS = (line for line in TEXT.splitlines(keepends=True) if line.startswith("process"))


def read(source, **options):
    with warnings.catch_warnings(action="error"):
        return jl.Workspace.read(source, **options)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace(" ", "\t").encode(),
        TEXT.replace("  ", "\u00a0").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "  # a remark in µb\n\n   \n  ").rstrip().encode("cp1252"),
        gzip.compress(TEXT.encode()),
        (
            "Combination of a=b.txt\n" + TEXT.replace("imax 2", "imax * bins").replace("observ", "Observ")
        ).encode(),
        TEXT.replace(NAMES + NUMBERS, NUMBERS + NAMES)
        .replace(" - ", " 0 ")
        .replace("[0,5]", "[0, 5]")
        .encode(),
        TEXT.replace("# 24", "24").replace("lumi ", "lumi[nofloat] ").replace(" - ", " --- ").encode(),
        TEXT.replace("pdf        transfer", "pdf\ntheory group += transfer\nk_top flatParam").encode(),
        re.sub(r"(?m)^([ijk]max|bin|observation|process|rate)\b", lambda m: m[0].upper(), TEXT).encode(),
        ("Rate of fakes\nProcess list\nShapes are flat\nBin by bin\n" + TEXT).encode(),
        ("# A long preamble.\n" * 5000 + TEXT).encode(),
    ],
    ids=lambda content: str(len(content)),
)
def test_a_card_as_people_save_it_equals_a_clean_one(content, tmp_path):
    (path := tmp_path / "card.json").write_bytes(content)
    assert stated(read(path)) == stated(read(EXAMPLES / "counting.txt"))


@pytest.mark.parametrize(
    ("edited", "plain"),
    [
        ("edit drop top * a", "a lnN 1.1 -"),
        ("edit drop s.g SR [a-c]", "a lnN - 1.2"),
        ("edit drop * CR a ifexists", "a lnN 1.1 1.2"),
        ("edit rename top * a b", "a lnN 1.1 -\nb lnN - 1.2"),
        ("edit rename a b", "b lnN 1.1 1.2"),
        ("edit add sig|top * b lnN 0.9/1.3", "a lnN 1.1 1.2\nb lnN 0.9/1.3 0.9/1.3"),
        ("edit add top SR a lnN 1.5 overwrite", "a lnN 1.1 1.5"),
        ("edit changepdf a lnU", "a lnU 1.1 1.2"),
        ("edit split top * a b c 1.25 1.5", "a lnN 1.1 -\nb lnN - 1.25\nc lnN - 1.5"),
        ("edit flip top * a p2n", f"a lnN 1.1 {1 / 1.2!r}"),
        ("edit flip top * a n2p", "a lnN 1.1 1.2"),
    ],
)
def test_an_edit_equals_the_card_that_it_describes(edited, plain, tmp_path):
    path = card_with(tmp_path, f"a lnN 1.1 1.2\nnuisance {edited}", head="kmax 7\nobservation 12")
    assert stated(read(path)) == stated(read(card_with(tmp_path, plain, name="plain.txt")))


@pytest.mark.parametrize(
    "lines", ["b lnN - 1.3\nnuisance edit merge * * a b", "nuisance edit add top * a lnN 1.3 addq"]
)
def test_merged_errors_add_in_quadrature(lines, tmp_path):
    (factor,) = read(card_with(tmp_path, f"a lnN - 1.2\n{lines}")).channels[0].samples[1].modifiers
    assert (factor.parameter, np.log(factor.up)) == ("a", pytest.approx(np.hypot(np.log(1.2), np.log(1.3))))


def test_a_renamed_shape_keeps_its_histograms_and_can_be_frozen(tmp_path):
    workspace = read(
        template_card(tmp_path, "jes shape - 1\nnuisance edit rename top * jes j\nnuisance edit freeze j.*")
    )
    assert workspace.channels[0].samples[1].parameters == ("j",)
    assert workspace.channels[0].samples[1].modifiers[0].up == pytest.approx(1.3)
    assert workspace.resolved["j"].fixed


def test_groups_can_be_fixed_by_name():
    workspace = read(EXAMPLES / "resonance.txt", mass=400).fix("theory", "autoMCStats")
    free = {name for name, found in workspace.resolved.items() if not found.fixed}
    assert free == {"r", "lumi", "dijet_tag", "scale", "k_top"}


def test_several_cards_equal_what_combine_merges_from_them():
    folder = published("cms-datacards/shapes")
    cards = {
        "signal": "signal_region",
        "dimuon": "dimuon_control_region",
        "singlemuon": "singlemuon_control_region",
    }
    together = read({label: folder / f"{name}.txt" for label, name in cards.items()})
    assert stated(together) == stated(read(folder / "three_regions.txt"))


def test_cards_in_a_list_share_their_parameters_and_their_global_edits(tmp_path):
    other = card_with(tmp_path, "lumi lnN 1.1 -\nnuisance edit rename lumi L\nk rateParam SR top @0^2 k_top")
    workspace = read([EXAMPLES / "counting.txt", other])
    assert [channel.name for channel in workspace.channels] == ["ch1_search", "ch1_control", "ch2"]
    assert set(workspace.used_parameters) == {"r", "L", "pdf", "transfer", "sideband", "k_top"}


TWO_CHANNELS = "bin SR SR CR\nprocess sig top top\nprocess 0 1 1\nrate 3 10 200\n"


@pytest.mark.parametrize("head", ["Bin CR SR\nObservation 190 11", "Bin by bin study\nobservation 11 190"])
def test_each_channel_gets_its_own_observation(head, tmp_path):
    (path := tmp_path / "card.txt").write_text(f"{head}\n{TWO_CHANNELS}")
    assert stated(read(path))[1] == {"SR": [11], "CR": [190]}


@pytest.mark.parametrize("word", ["bins", "bin:", "channel"])
def test_a_misspelt_bin_line_cannot_swap_the_observations(word, tmp_path):
    (path := tmp_path / "card.txt").write_text(f"{word} CR SR\nobservation 190 11\n{TWO_CHANNELS}")
    with pytest.raises(jl.InputError, match="line 1: lists the channels in another order"):
        read(path)


def test_a_shapes_file_is_sought_in_the_order_of_combine(tmp_path, monkeypatch):
    (folder := tmp_path / "cards").mkdir()
    path = template_card(folder, sig=[1.0, 2.0])
    monkeypatch.chdir(tmp_path)
    assert stated(read(path))[0]["SR", "sig"][0] == [1, 2]
    template_card(tmp_path, sig=[3.0, 4.0])
    with pytest.warns(jl.ReliabilityWarning, match="line 1: different files .* working directory is read"):
        assert stated(jl.Workspace.read(path))[0]["SR", "sig"][0] == [3, 4]
    with pytest.warns(jl.ReliabilityWarning, match="beside the card is read"):
        assert stated(jl.Workspace.read({"a": path}))[0]["a", "sig"][0] == [1, 2]
    assert stated(read(tmp_path / "card.txt"))[0]["SR", "sig"][0] == [3, 4]


def test_keywords_and_the_mass_choose_the_file_and_its_histograms(tmp_path):
    write_histograms(tmp_path / "2018.root", {"SR/sig125.5": [3.0], "SR/top": [10.0], "SR/data_obs": [12.0]})
    head = "shapes * * $YEAR.root $CHANNEL/$PROCESS\nshapes sig SR $YEAR.root $CHANNEL/$PROCESS$MASS"
    workspace = read(card_with(tmp_path, rates="-1 -1", head=head), mass="125.50", keywords={"YEAR": 2018})
    assert stated(workspace) == stated(read(card_with(tmp_path)))


def test_a_masked_channel_is_not_read(tmp_path):
    parametric = card_with(
        tmp_path, head="shapes * * absent.root w:$PROCESS\nobservation 1", name="other.txt"
    )
    workspace = read({"SR": card_with(tmp_path), "fit": parametric}, mask="f*")
    assert stated(workspace) == stated(read(card_with(tmp_path)))


@pytest.mark.parametrize(
    "signal_map",
    [
        {".*/..X": "r_gg[1,-2,10]", ".*/qqX": "r_qq", "dijet/ggX": 0, "inclusive/qqX": 1},
        ["map=ggX:r_gg[1,-2,10]", "*qX:r_qq", "dijet/gg:0", "inc.*/qqX,inc.*/top:1"],
    ],
)
def test_a_map_gives_each_process_its_signal_strength(signal_map):
    workspace = read(EXAMPLES / "resonance.txt", mass=400, signal_map=signal_map)
    found = {
        (channel.name, sample.name): [name for name in sample.parameters if name.startswith("r")]
        for channel in workspace.channels
        for sample in channel.samples
        if sample.name.endswith("X")
    }
    assert found == {("inclusive", "ggX"): ["r_gg"], ("inclusive", "qqX"): [], ("dijet", "qqX"): ["r_qq"]}
    assert workspace.poi == ("r_gg", "r_qq")
    assert workspace.resolved["r_gg"].lower == -2


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a lnN 1.1 - 1.2", "line 6: .* 3 entries for 2 columns"),
        ("a lnN 1.1 - 1.2 from the luminosity", "line 6: .* 3 entries for 2 columns"),
        ("a lnN - - - 0.9/1.2 top mass, 1 GeV", "line 6: .* 4 entries for 2 columns"),
        ("k rateParam * top 1\nK param 1 0.1", 'line 7: no rateParam or shape uses "K"'),
        (
            "k rateParam * top 1 [0,2]\nk rateParam * sig 1 [0,5]",
            "line 7: .* another start or range at .*line 6",
        ),
        ("k rateParam * * 1\nk rateParam SR top 1", '"k" scales "top" in "SR" more than once'),
        ("nuisance edit drop * * b", "line 6: this edit matches nothing"),
    ],
)
def test_a_likely_slip_that_combine_accepts_gets_a_warning(lines, message, tmp_path):
    with pytest.warns(jl.ReliabilityWarning, match=message):
        jl.Workspace.read(card_with(tmp_path, lines))
