"""The layout, the public names, and the examples in docstrings and docs."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import cloudpickle
import pytest
from matplotlib import pyplot

import jaxlimits as jl
from tests.support.files import ROOT

PACKAGES = {"models", "histfactory", "planning", "plot", "shapes", "soft"}
MODULES = [
    info.name for info in pkgutil.walk_packages(jl.__path__, "jaxlimits.") if "__main__" not in info.name
]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if ">>>" in page.read_text("utf-8")
]


def test_folders_import_only_from_those_below():
    program = "import sys, importlinter.cli as cli; sys.exit(cli.lint_imports(no_cache=True))"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_reference_lists_exactly_the_public_names():
    listed = set(re.findall(r"jl\.([\w.]+)", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    public = {f"{package}.{name}" for package in PACKAGES for name in getattr(jl, package).__all__}
    assert public | set(jl.__all__) - PACKAGES == listed
    assert all(hasattr(jl, name) for name in jl.__all__)


def test_names_are_imported_on_first_use_and_no_folder_hides_one():
    program = (
        "import sys, jaxlimits as jl; assert 'jax' not in sys.modules; "
        "import jaxlimits.densities.table; assert callable(jl.densities)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_a_function_that_refers_to_the_package_can_be_sent_to_a_worker():
    assert cloudpickle.loads(cloudpickle.dumps(lambda: jl))() is jl


@pytest.mark.slow
def test_docstring_examples():
    outcomes = []
    for name in MODULES:
        outcomes.append(doctest.testmod(importlib.import_module(name), extraglobs={"jl": jl}))
        pyplot.close("all")
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_examples_in_the_docs(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    text = page.read_text("utf-8").replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples).failed
