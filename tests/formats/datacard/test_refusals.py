import pytest

import jaxlimits as jl
from jaxlimits.formats import recognition
from jaxlimits.formats.datacard import card as limits
from tests.support.combine import card_with, template_card
from tests.support.files import ROOT

CHAIN = "\n".join(f"f{i} rateParam SR top @0 f{i + 1}" for i in range(70))
REVERSED_CHAIN = "\n".join(f"f{i + 1} rateParam SR top @0 f{i}" for i in range(70)) + "\nf0 extArg 1"
DOUBLING = "\n".join(f"f{i} rateParam SR top @0*@0 f{i + 1}" for i in range(40)) + "\nf40 extArg 1"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a lnN 1.1", 'line 6: "a" has 1 entries, but there are 2 columns'),
        ("a", 'line 6: "a" has no type'),
        ("a lnn 1.1 -", 'line 6: .* Did you mean "ln'),
        ("a lnN 1,1 -", 'line 6: an entry must be a number .* not "1,1"'),
        ("a lnN nan -", "line 6: an entry must be a number"),
        ("a lnN -1.1 -", "line 6: .* cannot be negative"),
        ("a lnN 0/1.1 -", "line 6: .* must be positive"),
        ("a gmM 0.1 0.2", "line 6: the entries of gmM must all be equal"),
        ("a gmN 4 - 0.5", "line 6: .* 2 events, but its rate is 10"),
        ("a gmN 20 - 0.5\nb gmN 10 - 1", "line 7: .* has a gmN already"),
        ("a lnN 1.1 -\na lnU - 1.1", 'line 7: "a" has another constraint at .*line 6'),
        ("r lnN 1.1 -", "line 6: .* name of a signal strength"),
        ("a shape 1 -", 'line 6: "a" is a shape, but "sig" in "SR" is a count'),
        ("index discrete", "line 6: no RooMultiPdf of the card has the index"),
        ("c constr r-1 0.1", "line 6: .* constr is not supported"),
        ("xs rateParam SR sig xs.root:w", "line 6: .*xs.root: there is no such file"),
        ("k rateParam SR tpo 1", 'line 6: no process matches "tpo". Did you mean "top"'),
        ("k rateParam SR top 1 free", "line 6: a range is written"),
        ("k rateParam SR top 3 [0,2]", "line 6: .* outside its range"),
        ("k rateParam SR top @0*2 x", 'line 6: the argument "x" is not defined'),
        ("k rateParam SR top @0*2 MH", "line 6: .* Pass mass="),
        ("k rateParam SR top __import__('os') r", "line 6: the formula"),
        ("a rateParam SR top @0 b\nb rateParam SR sig @0 a", "depends on itself"),
        (CHAIN, "deeper than the limit of 64"),
        (REVERSED_CHAIN, "line 70: .* deeper than the limit of 64"),
        ("A LNN 1.1 -", 'line 6: .* Did you mean "lnN"\\? Capitals matter'),
        ("a lnN 0.9/1.1 -\nnuisance edit changepdf a trG", "line 7: changepdf cannot"),
        ("a param 0 2\na lnN 1.1 -\na param 0 1", 'line 8: "a" has another constraint at .*line 6'),
        ("k rateParam SR top TMath::Sign(1,@0)/2 r", "line 6: .* divides two integers"),
        (DOUBLING, "longer than the limit"),
        ("p param 1 0.1/0.2", "line 6: two errors are written -DOWN/\\+UP"),
        ("a lnN 1.1 -\ng group = a b", 'line 7: there is no "b"'),
        ("CR autoMCStats 0", 'line 6: no channel matches "CR"'),
        ("shapes * * FAKE", "line 6: a shapes line must come before"),
        ("nuisance edit freeze b", "line 6: this edit matches nothing"),
        ("nuisance edit frieze b", 'line 6: .* Did you mean "freeze"'),
        ("a lnN 1.1 -\nnuisance edit add sig * a lnN 1.2", "line 7: .* already"),
        ("a lnN 1.1 -\nnuisance edit add sig * a lnN 0.9 addq", "line 7: .* opposite ways"),
        ("nuisance edit freeze (a+)+b", "line 6: the pattern .* repeats"),
        ("nuisance edit freeze .*a.*a.*a.*a.*b", "line 6: the pattern .* past the limit"),
        ("x" * 251 + " lnN 1.1 -", "line 6: .* longer than the limit of 250"),
    ],
    ids=lambda text: text[:30],
)
@pytest.mark.filterwarnings("ignore::jaxlimits.ReliabilityWarning")
def test_a_bad_line_is_refused_with_its_place(lines, message, tmp_path):
    with pytest.raises(jl.InputError, match=f"card.txt.*{message}"):
        jl.load(card_with(tmp_path, lines))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"head": "imax 2\nobservation 1"}, 'line 1: imax is "2", but the card has 1 channels'),
        ({"head": "jmax 2\nobservation 1"}, "line 1: jmax"),
        ({"head": "kmax 1\nobservation 1"}, "line 1: kmax"),
        ({"head": "observation 1 2"}, "line 1: has 2 entries, but there are 1 channels"),
        ({"head": "bin CR\nobservation 1"}, 'line 3: "SR" has no observation'),
        ({"head": "observation -1"}, "line 1: .* needs an observation"),
        ({"head": "shape * * h.root $PROCESS\nobservation 1"}, 'line 1: .* Did you mean "shapes"'),
        ({"head": "observation 1\nlumi lnN 1.1 1.1"}, 'line 2: "lumi" must come after the rate line'),
        ({"head": "shapes * CR FAKE\nobservation 1"}, 'no shapes line covers "data_obs" in "SR"'),
        ({"head": "shapes * * h.csv a,b"}, "line 1: shapes in a table"),
        ({"head": "shapes * * absent.root $PROCESS"}, "line 1: .*absent.root: there is no such file"),
        ({"head": "shapes * * h$MASS.root $PROCESS"}, "line 1: \\$MASS needs a value"),
        ({"head": "shapes * * h$ERA.root $PROCESS"}, 'line 1: the keyword "\\$ERA" needs a value'),
        ({"rates": "3"}, "line 5: has 1 entries"),
        ({"rates": "3 -1"}, "line 5: .* no histogram to take it from"),
        ({"rates": "0 0"}, "all its rates are zero"),
    ],
)
def test_a_bad_table_is_refused(options, message, tmp_path):
    with pytest.raises(jl.InputError, match=f"card.txt.*{message}"):
        jl.load(card_with(tmp_path, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": "3 10.2"}, 'line 6: "top" in "SR" has the rate 10.2, but its histogram has the sum 10'),
        ({"observed": 13}, "line 2: .* not the sum of its data_obs"),
        ({"lines": "jer shape - 1"}, 'line 7: .* no histogram "top_jerUp". Did you mean "top_jesUp"'),
        ({"lines": "j shape? - 1", "top_jUp": [6.0, 5.0]}, 'line 7: .* no histogram "top_jDown"'),
        ({"lines": "jes shape? - 0.9/1.1"}, "line 7: .* its entry must be one number"),
        ({"lines": "jes shape - 1\njes shapeN - 1"}, "line 8: .* both shape and shapeN"),
        ({"lines": "jes shape - 1", "top_jesDown": [0.0, 0.0]}, "line 7: .* the sums 13 and 0"),
        ({"lines": "jes shape - 1", "top_jesDown": [9.0]}, "line 7: .* have 2 and 1 bins"),
        ({"lines": "jes shape - 1", "top": ([1.0, -2.0], [1.0, 1.0])}, "line 7: .* cannot be morphed"),
        ({"top": [1.0, 2.0, 3.0]}, '"top" has 3 bins, but data_obs has 2 bins'),
        ({"data_obs": ([1.0, -2.0], [1.0, 1.0])}, "line 1: .* negative in bin 1"),
    ],
)
def test_bad_histograms_are_refused(options, message, tmp_path):
    with pytest.raises(jl.InputError, match=f"card.txt.*{message}"):
        jl.load(template_card(tmp_path, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": "heavy"}, "the mass: it must be a number"),
        ({"keywords": {"MASS": 1}}, "Give the mass"),
        ({"mask": "RS"}, 'no channel "RS"'),
        ({"mask": "SR"}, "every channel is masked"),
        ({"signal_map": {".*/ggH": "r"}}, "matches no CHANNEL/PROCESS"),
        ({"signal_map": ["sig:k=expr::k(1)"]}, "use a rateParam with a formula"),
        ({"patches": ["patch.json"]}, "patches does not apply to a datacard"),
    ],
)
def test_a_bad_option_is_refused(options, message, tmp_path):
    with pytest.raises(jl.InputError, match=message):
        jl.load(card_with(tmp_path), **options)


def test_only_cards_are_read_several_at_once(tmp_path):
    with pytest.raises(jl.InputError, match=r"search.json: is no datacard.*jl.combine"):
        jl.load([card_with(tmp_path), ROOT / "examples" / "search.json"])


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [
        (limits, "MAX_BYTES", 150),
        (limits, "MAX_LINES", 6),
        (limits, "MAX_EFFECTS", 3),
        (recognition, "MAX_CARDS", 1),
    ],
)
def test_cards_past_a_limit_are_refused(module, limit, value, tmp_path, monkeypatch):
    cards = [card_with(tmp_path, "a lnN 1.1 1.2\nb lnN 1.1 1.2")] * 2
    jl.Workspace.read(cards)
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(jl.InputError, match="limit"):
        jl.Workspace.read(cards)
