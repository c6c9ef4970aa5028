"""Where the test data are."""

import os
from pathlib import Path

import pytest

import jaxlimits as jl

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
CASES = DATA / "cases"


def published(name):
    """A file of the published likelihoods, which are not part of the project."""
    path = Path(os.environ.get("JAXLIMITS_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        reason = f"{name} is absent; set JAXLIMITS_DATA to the folder of published likelihoods"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return path


def located(name):
    return published(name.removeprefix("data/")) if name.startswith("data/") else DATA / name


def load_case(name):
    return jl.histfactory.load(CASES / f"{name}.json")


def load_point(analysis, name):
    folder = published(f"atlas-{analysis}")
    return jl.histfactory.load(folder / "BkgOnly.json.gz", patchset=folder / "patchset.json.gz", name=name)


def load_sbottom():
    folder = published("atlas-sbottom-A")
    return jl.histfactory.load(
        folder / "BkgOnly.json.gz", patches=[folder / "patch.sbottom_1300_205_60.json"]
    )
