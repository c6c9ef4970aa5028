"""Edits and shared names, against the plain cards that Combine's own code makes of them."""

import math
import warnings

import pytest

import jaxlimits as jl
from tests.support.combine import card_with, stated, template_card

TABLE = """observation 90
bin     SR  SR SR SR
process sig Z  ZZ W+j
process 0   1  2  3
rate    9   50 30 10
"""


def read(folder, lines, warning=None):
    """`warning` must be given if, and only if, the card gets one."""
    (path := folder / "card.txt").write_text(TABLE + lines.replace("edit ", "nuisance edit "))
    with (
        pytest.warns(jl.ReliabilityWarning, match=warning)
        if warning
        else warnings.catch_warnings(action="error")
    ):
        return jl.Workspace.read(path)


@pytest.mark.parametrize(
    ("edited", "plain", "warning"),
    [
        ("a lnN - 1.2 1.4 -\nedit drop Z|ZZ SR a", "a lnN - - 1.4 -", 'line 7: .* misses "ZZ"'),
        ("a lnN 1.1 1.2 1.4 -\nedit drop ZZ|Z SR a", "a lnN 1.1 - - -", None),
        ("a lnN - 1.2 - -\nab lnN - - 1.4 -\nedit drop * * a|ab", "ab lnN - - 1.4 -", 'misses "ab"'),
        ("a lnN - 1.2 - 1.4\nedit drop W+j * a", "a lnN - 1.2 - 1.4", 'misses "W\\+j"|matches nothing'),
        ("a lnN - 1.2 - 1.4\nedit drop W[+]j * a", "a lnN - 1.2 - -", None),
        ("a lnN - 1.2 - -\nedit drop * S.+ a ifexists", "a lnN - 1.2 - -", 'misses "SR"'),
        ("a lnN - 1.2 - -\nb lnN 1.1 1.3 1.4 -\nedit rename Z.* * a b", "b lnN 1.1 1.2 - -", '"b" loses'),
        ("a lnN - 1.2 - -\nb lnN - - 1.4 -\nedit rename Z * a b", "b lnN - 1.2 1.4 -", None),
        ("a lnN - 1.2 - -\nb lnN - - 1.4 -\nedit rename a b", "b lnN - 1.2 1.4 -", None),
        ("a lnN - 1.2 - -\nedit add ZZ * a lnN 1.4\nedit rename * * a b", "b lnN - 1.2 1.4 -", None),
        ("a lnN - 1.2 - -\nedit add Z * a lnN 1.0 overwrite", "a lnN - 1.2 - -", "overwrites nothing"),
        ("edit add Z * a shape 1", "", "its effect is lost"),
        (
            "a lnN 1.1 1.2 - -\nedit split Z * a a b 1.3 1.4",
            "a lnN 1.1 - - -\nb lnN - 1.4 - -",
            "removed again",
        ),
        ("a1 lnN 1.1 1.2 - -\nedit merge Z * a a.*", "a1 lnN 1.1 - - -", "removed again"),
        ("a trG - 0.2 - -\nb trG - - 0.1 -\nedit merge * * a b", "a trG - 0.2 0.1 -", None),
        ("a lnN - 1.2 0.9 -\nedit changepdf a trG", f"a trG - {math.log(1.2)} {math.log(0.9)} -", None),
        ("a trG - -0.2 - -\nedit changepdf a lnU", f"a lnU - {math.exp(-0.2)} - -", None),
        ("a unif 1 3 - 0.2 - -\nedit changepdf a trG", "a trG - 0.2 - -", None),
        ("k rateParam * Z 1\nk param 1 0.1\nedit rename k c", "k rateParam * Z 1", "loses its|no rateParam"),
    ],
)
def test_an_edit_does_what_it_does_in_combine(edited, plain, warning, tmp_path):
    assert stated(read(tmp_path, edited, warning)) == stated(read(tmp_path, plain))


def test_a_side_of_one_turns_the_sum_in_quadrature_round(tmp_path):
    workspace = read(tmp_path, "a lnN - 0.8/1.0 - -\nedit add Z * a lnN 1.25 addq", "goes the other way")
    (factor,) = workspace.channels[0].samples[1].modifiers
    assert (factor.down, factor.up) == pytest.approx((0.8 ** math.sqrt(2), 0.8))


def test_shapes_that_are_renamed_to_one_name_keep_their_own_histograms(tmp_path):
    lines = "jes shape - 1\nq shape 1 -\nnuisance edit rename sig * q jes"
    path = template_card(tmp_path, lines, sig_qUp=[2.0, 2.5], sig_qDown=[1.0, 1.0])
    signal, top = jl.Workspace.read(path).channels[0].samples
    assert (signal.parameters, top.parameters) == (("r", "jes"), ("jes",))
    assert (signal.modifiers[1].up, top.modifiers[0].up) == pytest.approx((1.5, 1.3))


@pytest.mark.parametrize(
    ("lines", "constraint", "start"),
    [
        ("a param 0.5 3\na lnN - 1.1 - -", (0.5, 3), 0),
        ("a lnN - 1.1 - -\na param 0.5 3", (0, 1), 0.5),
    ],
)
def test_a_param_beside_a_factor_gives_the_range_and_the_first_line_the_constraint(
    lines, constraint, start, tmp_path
):
    declared = read(tmp_path, lines, "the first line counts").used_parameters["a"]
    assert declared.constraint[:2] == constraint
    assert (declared.init, declared.lower, declared.upper) == (start, -11.5, 12.5)


def test_in_combined_cards_a_param_comes_after_a_factor_of_its_name(tmp_path):
    cards = [card_with(tmp_path, "a param 0 2"), card_with(tmp_path, "a lnN - 1.1", name="other.txt")]
    with pytest.warns(jl.ReliabilityWarning, match="only its range"):
        declared = jl.Workspace.read(cards).used_parameters["a"]
    assert (declared.constraint[:2], declared.upper) == ((0, 1), 8)
