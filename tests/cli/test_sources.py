"""The options that edit WORKSPACE."""

import json

import pytest
from numpy.testing import assert_allclose

from tests.support.workspaces import modifier, sample, signal, workspace

FACTOR = modifier("k", "normfactor")


def written(folder, count=30.0):
    folder.mkdir(exist_ok=True)
    channels = {
        "CR": ([150.0], sample("top", [100.0], FACTOR)),
        "SR": ([count], signal([4.0]), sample("top", [10.0], FACTOR)),
    }
    (folder / "search.json").write_text(json.dumps(workspace(**channels)))
    (folder / "point.json").write_text(
        json.dumps([{"op": "replace", "path": "/channels/1/samples/0/data/0", "value": 5}])
    )
    return folder / "search.json"


@pytest.mark.parametrize(
    ("options", "k", "mu"),
    [
        ("--fix k=2", 2, 2.5),
        ("--fix k --channels S*", 1, 5),
        ("--poi k --fix mu=0 --channels SR,CR", 18 / 11, 0),
        ("--blind --format pyhf", 1, 0),
        ("--inject 3 --unblind CR", 1.5, 3),
    ],
)
def test_the_options_change_the_fit(options, k, mu, fields, tmp_path):
    params = fields("fit", written(tmp_path), *options.split())["params"]
    assert_allclose([params["k"], params["mu"]], [k, mu], atol=1e-6)


@pytest.mark.parametrize(
    "command",
    [
        "inspect",
        "inspect --json",
        *(
            pytest.param(command, marks=pytest.mark.slow)
            for command in (
                "limit --plot out.png",
                "cls",
                "significance",
                "interval",
                "check goodness",
                "check impacts",
                "scan -p point.json -o out.jsonl",
                "toys --toys 200 -o out.jsonl",
            )
        ),
    ],
)
def test_no_output_depends_on_the_blinded_counts(command, run, tmp_path, monkeypatch):
    def outputs(count):
        monkeypatch.chdir(written(tmp_path / str(count), count).parent)
        name, *options = command.split()
        printed = run(name, "search.json", *options, "--blind", "--unblind", "CR")
        return printed, [path.read_bytes() for path in (tmp_path / str(count)).glob("out.*")]

    first = outputs(3.0)
    assert first == outputs(40.0)
    assert first[0][0] == 0
    assert "blinded" in "".join(first[0][1:]) or "null" in first[0][1]
    assert len(first[1]) == ("out." in command)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit --fix k=x", "is no number"),
        ("fit --fix kk", 'no parameter "kk"'),
        ("fit --unblind CR", "needs --blind"),
        ("fit --inject nan", "must be finite"),
        ("inspect --mass 125", "mass does not apply"),
        ("limit --format xml", "broken XML"),
        ("scan -p point.json --channels VR", 'no channel "VR"'),
        ("scan -p point.json --blind --unblind VR", 'no channel "VR"'),
    ],
)
def test_a_bad_option_is_one_error(command, message, run, tmp_path, monkeypatch):
    monkeypatch.chdir(written(tmp_path).parent)
    name, *options = command.split()
    status, out, error = run(name, "search.json", *options)
    assert (status, out, message in error) == (2, "", True)
