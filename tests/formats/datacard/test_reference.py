"""The tutorials and tests of Combine, against what Combine itself gives for them."""

import functools
import json

import jax
import numpy as np
import pytest

import jaxlimits as jl
from jaxlimits.formats.root_files import RootFiles
from tests.support.combine import PlainCard
from tests.support.files import DATA, published

REFERENCE = json.loads((DATA / "datacards.json").read_text())
HTT = "htt-13TeV/200/combined.txt"
QUICK = ("counting/realistic-counting-experiment.txt", "shapes/simple-shapes-TH1.txt")
# Each fit of another shape compiles for seconds. `python benchmarks/datacards.py` checks the limits of all.
FITTED = (
    "counting/counting-B5p5-Obs6-Syst30B-gmM.txt",
    "counting/counting-S1-Sideband1-alpha0p3-Obs2.txt",
    "vhbb/four_regions.txt",
)


def load(name):
    return jl.load(published(f"cms-datacards/{name}"), mass=REFERENCE[name]["mass"])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in REFERENCE]
)
def test_the_likelihood_is_that_of_combine(name):
    (model, data), row = load(name), REFERENCE[name]
    start, other = ({key: values[side] for key, values in row["point"].items()} for side in (0, 1))
    assert {key: float(value) for key, value in model.init.items()} == pytest.approx(start)
    logpdf, right = jax.jit(model.logpdf), row["twice_nll_change"]
    change = -2 * (logpdf(other, data) - logpdf(start, data))
    assert change == pytest.approx(right, abs=1e-3 + 2e-4 * abs(right))


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTED)
def test_the_results_are_those_of_combine(name):
    (model, data), row = load(name), REFERENCE[name]
    limit = jl.upper_limit(model, data, calculator=jl.Asymptotic(bands="combine"))
    np.testing.assert_allclose(
        [limit.observed, *limit.expected], [row["limit"], *row["limit_quantiles"]], 3e-3
    )
    assert jl.significance(model, data, calculator=jl.Asymptotic()).z == pytest.approx(row["z"], abs=0.005)


@pytest.mark.study
def test_the_free_fit_of_the_largest_yields_is_deeper_than_that_of_combine():
    """Our null fit is a minimum of an independent likelihood, and our free fit lies further below it."""
    (model, data), path = load(HTT), published("cms-datacards/htt-13TeV/common/htt_input.root")
    with RootFiles() as files:

        def histogram(channel, process, suffix):
            return files.histogram(path, f"{channel}/{process}{'200' * process.endswith('H')}{suffix}")[:2]

        plain = PlainCard(published(f"cms-datacards/{HTT}").read_text(), functools.cache(histogram))
        free, null = (jl.fit(model, data, fixed=fixed).params for fixed in ({}, {"r": 0.0}))

        def height(params):
            return plain.twice_nll({k: float(v) for k, v in params.items()}, np.asarray(data["counts"]))

        z = np.sqrt(height(null) - height(free))
        starts = np.random.default_rng(0).normal(
            size=(3, len(normal := model.parameter_groups["systematic"]))
        )
        for start in np.clip(starts, -1, 1):
            other = jl.fit(model.with_starts(dict(zip(normal, start, strict=True))), data, fixed={"r": 0.0})
            assert height(other.params) == pytest.approx(height(null), abs=1e-5)
    assert z > REFERENCE[HTT]["z"] + 0.03
