"""No output of any command depends on the blinded counts."""

import pytest

from jaxlimits.cli.arguments import build_parser
from jaxlimits.cli.check_arguments import CHECKS
from tests.support.files import ROOT
from tests.support.searches import written

QUICK = ("inspect", "inspect --json", "convert --to pyhf", "convert --to hs3 -o out.json")
SLOW = (
    "limit --plot out.png",
    "cls --json",
    "significance --plot out.png",
    "interval",
    "fit",
    "densities --points 0.5 1 2",
    "yields --csv out.csv --latex out.tex --hepdata out --plot out.png",
    "yields --fit best --json",
    "check pulls",
    "check goodness",
    "check impacts --plot out.png",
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
