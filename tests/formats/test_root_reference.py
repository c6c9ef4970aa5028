"""ROOT's examples and pyhf's validation files, as XML and as HS3, against ROOT."""

import warnings

import pytest

import jaxlimits as jl
from tests.support.files import published
from tests.support.root_models import PUBLISHED, change_at

FILES = [(name, file) for name, row in PUBLISHED.items() for file in row["files"]]
QUICK = ("hs3/shapesys-2d.json", "histfactory-xml/example/config/example.xml")


def loaded(name, file):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", '.*ParamSetting for "alpha_syst1" has no effect')
        return jl.load(published(file), poi="mu" if name == "mass-peak" else None)


@pytest.mark.parametrize(
    ("name", "file"),
    [pair if pair[1] in QUICK else pytest.param(*pair, marks=pytest.mark.slow) for pair in FILES],
)
def test_the_likelihood_is_that_of_root(name, file):
    row, (model, data) = PUBLISHED[name], loaded(name, file)
    assert model.poi == row["poi"]
    assert change_at(row, model, data) == pytest.approx(row["twice_nll_change"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_results_are_those_of_root(name):
    row = PUBLISHED[name]
    model, data = loaded(name, row["files"][0])
    limit = jl.upper_limit(model, data)
    assert jl.fit(model, data).params[model.poi] == pytest.approx(row["best_fit"], abs=0.005)
    assert limit.observed == pytest.approx(row["limit"], rel=0.003)
    if "limit_median" in row:
        assert limit.expected.median == pytest.approx(row["limit_median"], rel=0.003)
