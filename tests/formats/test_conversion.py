"""ROOT itself reads the converted files in benchmarks/hs3_in_root.py."""

import json

import jax
import numpy as np
import pyhf
import pytest

import jaxlimits as jl
from jaxlimits.binned import laws
from jaxlimits.binned.modifiers import Factor
from jaxlimits.formats.law_formulas import law_formula
from tests.support import root_models
from tests.support.files import DATA
from tests.support.root_models import FOLDER, GAUSSIAN, INVENTED, change_at


def by_bin(params):
    """Under the names that HS3 gives them."""
    pairs = ((name, i, x) for name, value in params.items() for i, x in enumerate(np.ravel(value)))
    return {f"gamma_{name}_bin_{i}" if np.ndim(params[name]) else name: x for name, i, x in pairs}


def assert_same_when_read_back(workspace):
    (model, data), (other, other_data) = (
        workspace.model(),
        jl.load(json.loads(json.dumps(workspace.to_hs3()))),
    )
    rng = np.random.default_rng(0)
    point = {
        name: value + 0.05 * rng.normal(size=value.shape)
        for name, value in jax.device_get(model.init).items()
    }
    assert jax.jit(other.logpdf)(by_bin(point), other_data) == pytest.approx(
        float(jax.jit(model.logpdf)(point, data)), rel=1e-12
    )
    assert other.poi == model.poi


def test_every_modifier_of_pyhf_has_the_same_likelihood_in_hs3():
    assert_same_when_read_back(jl.Workspace.read(DATA / "release-0.1" / "every_modifier.json"))


@pytest.mark.slow
def test_a_counting_card_has_the_same_likelihood_in_hs3(tmp_path):
    lines = ["bin a", "observation 9", "bin a a a", "process s b c", "process 0 1 2", "rate 3 4 2"]
    lines += ["even lnN 1.1 1.2 -", "odd lnN 0.7/1.1 - -", "side gmN 4 - - 0.5", "flat lnU - 1.5 -"]
    lines += ["k extArg 1.2", "k param 1.2 0.1", "f rateParam a b @0*@0 k"]
    (card := tmp_path / "card.txt").write_text("\n".join(lines))
    assert_same_when_read_back(jl.Workspace.read(card))


@pytest.mark.slow
def test_other_constraints_have_the_same_likelihood_in_hs3():
    priors = {"k": jl.LogNormal(1.2), "n": jl.Poisson(9), "a": jl.Normal(0.5, 2.0)}
    workspace = jl.Workspace(
        {"signal": [3.0], "top": [9.0]},
        [10],
        factors={"k": "top", "n": "signal"},
        systematics={"a": {"top": 0.1}, "b": 0.05},
        parameters={name: jl.Parameter(1.0, prior=prior) for name, prior in priors.items()},
        correlations={("a", "b"): 0.5},
    )
    assert_same_when_read_back(workspace)


@pytest.mark.slow
def test_a_file_of_root_keeps_its_likelihood_when_written_again():
    row, document = INVENTED["two-channels"], jl.Workspace.read(FOLDER / "two-channels.json").to_hs3()
    assert change_at(row, *jl.load(document)) == pytest.approx(row["twice_nll_change"], abs=1e-6)


def test_names_that_root_would_refuse_stay_apart():
    workspace = jl.Workspace(
        {"signal": [3.0], "t t": [9.0]}, systematics={"b-tag": 0.1, "b_tag": 0.2, "4l": 0.3}
    )
    back = jl.Workspace.read(workspace.to_hs3())
    ups = {m.parameter: m.up for m in back.channels[0].samples[1].modifiers}
    assert ups == {"b_tag_": 1.1, "b_tag": 1.2, "p4l": 1.3}


def test_xml_has_the_likelihood_of_pyhf_on_the_converted_file(tmp_path):
    root_models.write_histograms(tmp_path)
    mild = ('HistoNameLow="down" HistoNameHigh="up"', 'HistoNameLow="b" HistoNameHigh="b"')
    workspace = jl.Workspace.read(root_models.write_xml(tmp_path, GAUSSIAN, mild))
    theirs = pyhf.Workspace(workspace.to_pyhf())
    model, values = (
        theirs.model(),
        {"Lumi": 2.2, "alpha_x": 0.4, "gamma_stat_SR_bin_2": 1.3, "gamma_r_bin_0": 0.8},
    )
    start, moved = (np.array(model.config.suggested_init()) for _ in range(2))
    for (name, index), value in zip(
        [("lumi", 0), ("alpha_x", 0), ("gamma_stat_SR", 2), ("gamma_r", 0)], values.values(), strict=True
    ):
        moved[model.config.par_slice(name).start + index] = value
    expected = -2 * (model.logpdf(moved, theirs.data(model)) - model.logpdf(start, theirs.data(model)))[0]
    assert root_models.twice_nll_change(*workspace.model(), values) == pytest.approx(expected, rel=1e-10)
    fixed = np.array(model.config.suggested_fixed())
    assert fixed[model.config.par_slice("gamma_stat_SR")].tolist() == [True, False, False]


@pytest.mark.parametrize(
    "law",
    [
        laws.POLYNOMIAL_EXPONENTIAL,
        laws.SMOOTH_EXPONENTIAL,
        laws.PIECEWISE_EXPONENTIAL,
        laws.LINEAR_FACTOR,
        laws.PARABOLIC_FACTOR,
    ],
    ids=lambda law: law.name,
)
def test_the_formula_of_a_law_has_its_values(law):
    alpha, table = np.linspace(-2, 2, 17), law.constants(np.array([1.3]), np.array([0.9]))
    formula = law_formula(Factor("a", law, 1.3, 0.9))
    found, expected = jax.jit(lambda a: (formula.function(a), law.kernel(table, a)[0]))(alpha)
    assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-13)


def test_a_floor_at_zero_that_acts_only_beyond_one_sigma_is_left_out_with_a_warning(tmp_path):
    root_models.write_histograms(tmp_path)
    workspace = jl.Workspace.read(root_models.write_xml(tmp_path, GAUSSIAN))
    with pytest.warns(jl.ReliabilityWarning, match='sample "b": beyond 1σ'):
        workspace.to_pyhf()
    near = jl.Workspace.read(root_models.write_xml(tmp_path, GAUSSIAN, ('Low="down"', 'Low="below"')))
    with pytest.raises(jl.InputError, match='sample "b" has a floor'):
        near.to_pyhf()


def test_what_does_not_fit_is_named():
    workspace = jl.Workspace(
        {"signal": [3.0], "top": [9.0]},
        [10],
        formulas={"top": lambda k: k**2},
        factors={"w": "top"},
        parameters={"k": jl.Parameter(1.0), "w": jl.Parameter(1.0, prior=jl.SplitNormal(1.0, 0.1, 0.2))},
    )
    with pytest.raises(jl.InputError, match="HS3 cannot express") as error:
        workspace.to_hs3()
    assert '"k" acts through the Python function' in str(error.value)
    assert '"w" has a constraint with two widths' in str(error.value)
    with pytest.raises(jl.InputError, match='"gamma_stat_SR" has a Poisson constraint, and acts on several'):
        jl.Workspace.read(FOLDER / "two-channels.json").to_pyhf()


def test_a_histogram_that_root_would_raise_to_zero_gets_a_warning():
    workspace = jl.Workspace({"signal": [3.0], "top": [1.0]}, systematics={"a": {"top": ([3.0], [-1.0])}})
    with pytest.warns(jl.ReliabilityWarning, match='sample "top": .* ROOT raises such a bin to zero'):
        assert jl.Workspace.read(workspace.to_hs3()).channels[0].samples[1].morphing is None
