"""All that release 0.2 offered keeps working. Later releases may add to it.

Release 0.2 wrote the files in `data/release-0.2`, with the calls in `STORING` and the command `EXPORT`. They
are never written again. `manual.json` holds the examples of its manual.
"""

import base64
import doctest
import functools
import importlib
import json
import re
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlimits as jl
from jaxlimits.batch import storage
from jaxlimits.cli import main
from jaxlimits.cli.arguments import build_parser
from tests.support.files import DATA, ROOT
from tests.support.grids import BACKGROUND, patchset
from tests.support.releases import assert_keeps, assert_takes, by_name, exported, lines_of, public, results_of

FILES = DATA / "release-0.2"


@functools.cache
def recorded(name):
    return json.loads((FILES / f"{name}.json").read_text("utf-8"))


def test_every_call_and_method_takes_its_arguments(subtests):
    for name, old in recorded("interface")["arguments"].items():
        with subtests.test(name):
            assert_takes(public(name), old)


def results():
    """The class of what each public function returns, by that function's name."""
    kinds = {name: getattr(public(name), "__annotations__", {}).get("return") for name in jl.__all__}
    return {name: kind for name, kind in kinds.items() if hasattr(kind, "to_dict")}


def test_every_result_has_its_fields_and_methods(subtests):
    for name, old in recorded("interface")["results"].items():
        with subtests.test(name):
            kind = results()[name]
            assert set(old["fields"]) <= {*kind.__dataclass_fields__, *dir(kind)}
            for method, taken in old["methods"].items():
                assert_takes(getattr(kind, method), taken)


def options():
    """The choices of each option of each command."""
    (commands,) = (action.choices for action in build_parser()._actions if action.dest == "command")
    return {
        name: {
            spelling: list(action.choices or ())
            for action in command._actions
            for spelling in action.option_strings or [action.dest]
        }
        for name, command in commands.items()
    }


def test_every_command_has_its_options_and_their_choices():
    now = options()
    for command, old in recorded("interface")["options"].items():
        for option, choices in old.items():
            assert set(choices) <= set(now[command][option]), (command, option)


# The manual


def examples_of(text):
    return [
        [found.source, found.want] for found in doctest.DocTestParser().get_examples(text.replace("```", ""))
    ]


def is_still_shown(page):
    """Whether today's page has all those examples, so that `test_project.py` runs them."""
    path = ROOT / page
    now = iter(examples_of(path.read_text("utf-8")) if path.exists() else ())
    return all(example in now for example in recorded("manual")[page])


# The changelog's upgrade step, for the calls that meant the formulae with few events.
OF_THE_FORMULAE = {"docs/toy-study.md": ("jl.hypotest(model, data, 1.05)", "jl.upper_limit(model, data)")}


def upgraded(page, source):
    for call in OF_THE_FORMULAE.get(page, ()):
        source = source.replace(call, f"{call[:-1]}, calculator=jl.Asymptotic())")
    return source


class SameNumbers(doctest.OutputChecker):
    """Words and layout may improve."""

    def check_output(self, want, got, optionflags):
        wanted, found = (re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", text) for text in (want, got))
        unmarked = got.replace(" (blinded)", "")
        return wanted == found or super().check_output(want, unmarked, optionflags)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in recorded("manual") if not is_still_shown(page)])
def test_examples_that_the_manual_has_since_changed_give_their_numbers(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    examples = [doctest.Example(upgraded(page, source), want) for source, want in recorded("manual")[page]]
    runner = doctest.DocTestRunner(SameNumbers(), optionflags=doctest.ELLIPSIS)
    assert not runner.run(doctest.DocTest(examples, {}, page, None, None, None)).failed


# Stored files

GAUSSIAN = jl.models.gaussian(1.0), 0.7


def two_counts():
    parameters = {name: jl.Parameter(1.0, lower=0.0) for name in "ab"}
    return jl.Model.from_distributions(lambda p: jl.Poisson(1.0 + jnp.stack([p["a"], p["b"]])), parameters)


def fragile(sigma):
    return jl.models.gaussian(sigma + 0 / (sigma - 2)), 0.0


STORING = {
    "scan-workspace": lambda **to: jl.scan(jl.histfactory.family(BACKGROUND, patchset=patchset()), **to),
    "scan-failed": lambda **to: jl.scan(fragile, [1, 2, 3], calculator=jl.Asymptotic(bands="combine"), **to),
    "toys": lambda **to: jl.toy_study(*GAUSSIAN, 2.0, calculator=jl.Toys(20, 5), batch_size=10, **to),
    "toy-limit": lambda **to: jl.upper_limit(*GAUSSIAN, calculator=jl.Toys(104), **to),
    "region": lambda **to: jl.region(
        two_counts(),
        np.array([3.0, 2.0]),
        0.9,
        grid={"a": [0.5, 2.0, 5.0], "b": [1.0, 4.0]},
        method=jl.FeldmanCousins(),
        calculator=jl.Toys(1000, 3),
        expected=True,
        **to,
    ),
}
MODULES = {
    "jaxlimits-scan": "batch.records",
    "jaxlimits-toys": "batch.toy_studies",
    "jaxlimits-toy-limit": "batch.toy_limits",
    "jaxlimits-region": "regions.stored",
}
EXPORT = "export {0} --csv {1}.csv --contours {1}.json --hepdata {1} --theory-error 0.1"


@pytest.mark.parametrize("name", STORING)
def test_a_stored_file_opens_whole(name):
    lines = lines_of(FILES / f"{name}.jsonl")
    kind = importlib.import_module(f"jaxlimits.{MODULES[lines[0]['format']]}").FORMAT
    assert_keeps(storage.read(FILES / f"{name}.jsonl", kind), lines, rtol=0)
    if name.startswith("scan"):
        assert_keeps(by_name(jl.read_scan(FILES / f"{name}.jsonl").points), by_name(lines), rtol=0)


def test_stored_toys_merge_and_keep_every_bit(tmp_path):
    content = b"".join(base64.b64decode(line["signal"]) for line in lines_of(FILES / "toys.jsonl"))
    for found in (
        jl.merge_toys(FILES / "toys.jsonl", output=tmp_path / "all"),
        jl.merge_toys(tmp_path / "all"),
    ):
        assert np.asarray(found.signal, "<f8").tobytes() == content


@pytest.mark.parametrize("name", STORING)
def test_a_run_that_goes_on_from_a_stored_file_keeps_its_lines_and_finds_the_same(name, tmp_path):
    stored = FILES / f"{name}.jsonl"
    path = Path(shutil.copy(stored, tmp_path))
    with pytest.warns(jl.ReliabilityWarning, match="another release"):
        found = STORING[name](output=path).to_dict()
    content = path.read_bytes()
    assert content.startswith(stored.read_bytes())
    assert len(lines_of(path)) > len(lines_of(stored))
    old = recorded("results")[name]
    if name.startswith("scan"):
        found, old = results_of(found["points"]), results_of(old["points"])
    assert_keeps(found, old)
    if name != "scan-failed":
        STORING[name](output=path)
        assert path.read_bytes() == content


def test_exports_keep_their_form(tmp_path):
    assert main(EXPORT.format(FILES / "scan-workspace.jsonl", tmp_path / "new").split()) == 0
    assert_keeps(exported(tmp_path / "new"), exported(FILES / "exported"), rtol=1e-9)
