"""Cards whose shapes lie in RooWorkspaces, against Combine and against likelihoods written by hand."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlimits as jl
from tests.support.files import DATA, published

REFERENCE = json.loads((DATA / "parametric-datacards.json").read_text())
OURS = DATA / "rooworkspaces" / "models.root"
CARD = f"""
shapes peak    mass {OURS} gaussian:peak
shapes falling mass {OURS} gaussian:falling
shapes data_obs mass {OURS} gaussian:data
shapes * control FAKE
bin         mass control
observation -1   52
bin     mass mass    control
process peak falling falling
process 0    1       1
rate    30   1       0.5
lumi  lnN 1.1 - 1.05
sigma param 0.5 0.05
b rateParam * falling {OURS}:gaussian
"""


def load(name):
    return jl.load(published(f"cms-datacards/{name}"), mass=REFERENCE[name]["mass"])


def load_text(folder, text, **options):
    (path := folder / "card.txt").write_text(text)
    return jl.load(path, **options)


@pytest.mark.parametrize("name", [name for name, row in REFERENCE.items() if "point" in row])
def test_the_likelihood_is_that_of_combine(name):
    (model, data), row = load(name), REFERENCE[name]
    start, other = ({key: values[side] for key, values in row["point"].items()} for side in (0, 1))
    assert start.keys() == model.parameters.keys()
    logpdf = jax.jit(model.logpdf)
    assert 2 * (logpdf(start, data) - logpdf(other, data)) == pytest.approx(row["twice_nll_change"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "envelope/one-category.txt",
        pytest.param("abcd/combined_mPhi_1500_2018.txt", marks=pytest.mark.study),
        pytest.param("parametric/datacard-3-parametric-analysis.txt", marks=pytest.mark.study),
    ],
)
def test_the_results_are_those_of_combine(name):
    (model, data), row = load(name), REFERENCE[name]
    limit = jl.upper_limit(model, data, calculator=jl.Asymptotic(bands="combine"))
    np.testing.assert_allclose(
        [limit.observed, *limit.expected], [row["limit"], *row["limit_quantiles"]], 1e-3
    )


@pytest.mark.slow
@pytest.mark.study
def test_the_hessian_of_a_large_card_is_the_slope_of_its_gradient():
    model, data = load("hmm/hmm.txt")
    names = list(model.parameters)
    point = {name: np.float64(value) for name, value in model.init.items()}
    hessian = np.asarray(jax.jit(model.logpdf_hessian)(point, data))
    scales = np.sqrt(np.abs(np.diag(hessian)))
    direction = np.where(scales > 0, np.random.default_rng(0).normal(size=len(names)), 0) / (scales + 1)
    gradient = jax.grad(lambda params: model.logpdf(params, data))
    bend = jax.jit(lambda: jax.jvp(gradient, (point,), (dict(zip(names, direction, strict=True)),))[1])()
    np.testing.assert_allclose(
        hessian @ direction / (scales + 1), [bend[n] for n in names] / (scales + 1), atol=1e-6
    )


def test_events_beside_a_count_share_their_parameters(tmp_path):
    model, data = load_text(tmp_path, CARD)
    events = data["other"]["mass"]

    def by_hand(r, lumi, sigma, b, m, c):
        signal = 30 * r * 1.1**lumi
        peak = stats.truncnorm.pdf(events, (1 - m) / sigma, (10 - m) / sigma, m, sigma)
        falling = stats.truncexpon.pdf(events, -9 * c, 1, -1 / c)
        control = stats.poisson.logpmf(52, 0.5 * b * 1.05**lumi)
        constraints = stats.norm.logpdf(lumi) + stats.norm.logpdf(sigma, 0.5, 0.05)
        return np.log(signal * peak + b * falling).sum() - signal - b + control + constraints

    start = {"r": 1.0, "lumi": 0.0, "sigma": 0.5, "b": 100.0, "m": 5.0, "c": -0.2}
    other = {"r": 1.4, "lumi": 0.7, "sigma": 0.55, "b": 93.0, "m": 4.9, "c": -0.25}
    assert model.init == start
    logpdf = jax.jit(model.logpdf)
    assert logpdf(other, data) - logpdf(start, data) == pytest.approx(by_hand(**other) - by_hand(**start))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gaussian:peak", "gaussian:peek", 'has no object "peek"'),
        ("gaussian:peak", "unknown_class:peak", '"peak" is a "RooBukinPdf"'),
        ("gaussian:peak", "gaussian:sigma", "and no pdf"),
        ("lumi  lnN 1.1 - 1.05", "lumi shape 1 - -", "pdfs are not morphed"),
        ("lumi  lnN 1.1 - 1.05", "index discrete", 'has the index "index"'),
        ("observation -1 ", "observation 20 ", "not the sum of its data_obs"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises(jl.InputError, match=message):
        load_text(tmp_path, CARD.replace(old, new))


def test_a_shape_at_a_mass_needs_that_mass():
    with pytest.raises(jl.InputError, match="MH needs a value"):
        jl.load(published("cms-datacards/envelope/one-category.txt"))
