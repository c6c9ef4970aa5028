import csv
import re

import jax
import numpy as np
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.workspaces import modifier, sample, signal, workspace

SAMPLES = {"CR": {"top": [80.0]}, "SR": {"signal": [5.0, 2.0], "top": [8.0, 4.0], "fakes": [3.0, 1.0]}}
# The variations are symmetric shifts, so yields are linear in them.
SHIFTS = {"a": {"SR": {"fakes": ([3.6, 1.1], None)}}, "b": {"SR": {"fakes": ([3.3, 0.8], None)}}}


def search(**options):
    observed = {"CR": [100], "SR": [20, 9]}
    return jl.Workspace(SAMPLES, observed, factors={"k": "top"}, systematics=SHIFTS, **options)


def control_fit(made):
    return jl.fit(*made.select(channels="CR").model())


@pytest.fixture(scope="module")
def predicted():
    return jl.yields(*search().fix("mu").model(), fit=control_fit(search()))


def test_a_free_signal_that_the_fit_lacks_is_switched_off():
    region = jl.yields(*search().model(), fit=control_fit(search())).channels[1]
    assert_allclose([region.total, region.nominal[0]], [[13, 6], [5, 2]], rtol=1e-7)


def test_a_control_region_predicts_the_other_with_its_error(predicted):
    """k = 1.25 ± 0.125. The fit lacks the fixed signal and the shifts, which stay as before it."""
    control, region = predicted.channels
    assert (control.in_fit, region.in_fit, region.is_signal.tolist()) == (True, False, [True, False, False])
    assert_allclose(region.value, [[5, 2], [10, 5], [3, 1]], rtol=1e-7)
    assert_allclose(region.error, [[0, 0], [1, 0.5], np.sqrt([0.45, 0.05])], rtol=1e-7)
    assert_allclose([region.background, region.total], [[13, 6], [18, 8]], rtol=1e-7)
    assert_allclose(region.total_error, np.sqrt([1.45, 0.3]), rtol=1e-7)
    assert_allclose(region.summed.background_error, np.sqrt(1.5**2 + 0.7**2 + 0.1**2), rtol=1e-7)


def test_after_the_fit_errors_come_from_the_full_covariance():
    model, data = search().model()
    best, region = jl.fit(model, data), jl.yields(model, data).channels[1]
    assert best.names == ("a", "b", "k", "mu")
    slopes = np.array([[0.6, 0.3, 8, 5], [0.1, -0.2, 4, 2]])
    covariance = slopes @ best.covariance @ slopes.T
    assert_allclose(region.total, model.expected(best.params)["counts"][1:])
    assert_allclose(region.total_error**2, np.diagonal(covariance))
    assert_allclose(region.summed.total_error**2, covariance.sum())
    assert_allclose(jl.yields(model, data, fit=best).channels[1].error, region.error)


def test_before_the_fit_constraints_give_the_errors_with_their_correlation():
    model, data = search(correlations={("a", "b"): 0.5}).model()
    region = jl.yields(model, data | {"auxiliary": np.array([1.0, 0.0])}, fit="prefit").channels[1]
    assert_allclose(region.value, [[5, 2], [8, 4], [3.6, 1.1]])
    assert_allclose(region.total_error**2, [0.45 + 0.18, 0.05 - 0.02])


@pytest.mark.slow
def test_a_parameter_that_the_fit_lacks_follows_one_that_it_is_correlated_with():
    """The control region gives a = 1 ± √½, so b = 0.6 with the variance 0.64 + 0.36/2."""
    shifts = {"a": {"CR": {"top": ([1e8 + 1e4], None)}}, "b": {"SR": {"top": ([11.0], None)}}}
    samples, observed = {"CR": {"top": [1e8]}, "SR": {"top": [10.0]}}, {"CR": [1e8 + 2e4], "SR": [3]}
    made = jl.Workspace(samples, observed, signal=None, systematics=shifts, correlations={("a", "b"): 0.6})
    region = jl.yields(*made.model(), fit=control_fit(made)).channels[1]
    assert_allclose([region.total[0], region.total_error[0] ** 2], [10.6, 0.82], rtol=1e-4)


@pytest.mark.slow
def test_elements_that_channels_share_a_name_for_go_with_their_bins():
    def background(events):
        return sample("b", [events], modifier("stat", "staterror", [0.1 * events]))

    made = jl.Workspace.read(
        workspace(A=([5.0], signal([1.0]), background(10.0)), CR=([130.0], background(100.0)))
    )
    fit = control_fit(made)
    region, control = jl.yields(*made.model(), fit=fit).channels
    assert_allclose([region.background[0], region.background_error[0]], [10, 1])
    assert_allclose(control.total, 100 * fit.params["stat"])
    assert jl.pulls(*made.model(), fit=fit).names == ("stat[1]",)


def test_another_model_gives_its_expected_data():
    result = jl.yields(jl.models.on_off(tau=1.0), {"n": 25, "m": 16})
    table = result.table()
    assert (list(table["channel"]), set(table["sample"])) == (["m", "n"], {"total"})
    assert_allclose([table["value"], table["error"]], [[16, 25], [4, 5]], rtol=1e-7)


@pytest.mark.slow
def test_an_unbinned_model_gives_its_events():
    model = jl.Model.from_distributions(
        lambda p: jl.Unbinned(lambda x: p["n"] * 2 * x, 0.0, 1.0, 16), {"n": jl.Parameter(1.0, 0.0)}
    )
    (channel,) = jl.yields(model, np.linspace(0.1, 0.9, 9)).channels
    assert_allclose([channel.observed, channel.total, channel.total_error], [[9], [9], [3]], rtol=1e-6)


@pytest.mark.slow
def test_edited_and_combined_models_keep_their_samples():
    model, data = search().model()
    plain = jl.yields(model, data).channels[1]
    coupled = model.rename(mu="r").reparameterise(lambda p: {"r": p["g"] ** 2}, {"g": jl.Parameter(1.0, 0.0)})
    extra = jl.Model.from_distributions(lambda p: jl.Normal(p["m"], 2.0), {"m": jl.Parameter(0.0)})
    gauge, _, region = jl.yields(jl.combine(extra, coupled), (3.0, data)).channels
    assert (gauge.name, gauge.samples, gauge.is_count.tolist()) == ("0", (), [False])
    assert_allclose([gauge.total, gauge.total_error], [[3], [2]])
    assert (region.samples, region.is_signal.tolist()) == (plain.samples, [True, False, False])
    assert_allclose([region.value, region.error], [plain.value, plain.error], rtol=1e-5)


@pytest.mark.slow
def test_yields_can_be_transformed():
    """The prediction is 0.1 n ± 0.1 √n."""
    made = search()
    (model, data), (control, seen) = made.model(), made.select(channels="CR").model()

    def top(count):
        fit = jl.fit(control, seen | {"counts": count[None]})
        region = jl.yields(model, data, fit=fit).channels[1]
        return region.value[1, 0] + region.error[1, 0]

    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(top)))(np.array([100.0])), [[11], [0.105]], rtol=1e-6)
    with pytest.raises(jl.InputError, match="close over"):
        jax.jit(jl.yields)(model, data)


def test_what_an_undetermined_parameter_acts_on_has_no_error():
    model, data = search().model()
    fit = jl.fit(model, data)
    covariance = np.array(fit.covariance)
    covariance[3], covariance[:, 3], covariance[3, 3] = np.nan, np.nan, np.inf
    result = jl.yields(model, data, fit=type(fit)(**vars(fit) | {"covariance": covariance}))
    assert np.isinf(result.channels[1].error).tolist() == [[True, True], [False, False], [False, False]]
    assert "infinite" in result.warnings[0]
    assert r"\pm \infty" in result.to_latex()


def test_a_fit_that_does_not_belong_is_refused():
    model, data = search().model()
    other = jl.fit(jl.models.on_off(tau=1.0).rename(b="c"), {"n": 25, "m": 16})
    for fit, message in (("postfit", "must be a result of jl.fit"), (other, "none of the parameters")):
        with pytest.raises(jl.InputError, match=message):
            jl.yields(model, data, fit=fit)


def test_the_table_has_a_row_for_each_sample_and_bin(predicted):
    table = predicted.table()
    assert list(table) == ["channel", "sample", "bin", "value", "error"]
    rows = {row[:3]: row[3:] for row in zip(*table.values(), strict=True)}
    assert len(rows) == 3 + 2 * 5
    assert_allclose([rows["SR", "top", 1], rows["SR", "total", 0]], [[5, 0.5], [18, 1.45**0.5]], rtol=1e-7)
    assert_allclose(predicted.table(summed=True, observed=True)["value"][-3:], [19, 26, 29], rtol=1e-7)
    assert "10.0 +- 1.0" in str(predicted)


def test_latex_has_the_rows_of_a_paper(predicted):
    lines = predicted.to_latex(summed=True).splitlines()
    assert [line for line in lines if "&" in line] == [
        r" & CR & SR \\",
        r"observed & $100$ & $29$ \\",
        r"top & $100 \pm 10$ & $15.0 \pm 1.5$ \\",
        r"fakes & -- & $4.00 \pm 0.71$ \\",
        r"all backgrounds & $100 \pm 10$ & $19.0 \pm 1.7$ \\",
        r"signal & -- & $7.000$ \\",
        r"total & $100 \pm 10$ & $26.0 \pm 1.7$ \\",
    ]
    assert predicted.to_latex(columns=2).count(r"\begin{tabular}") == 2


def test_names_stay_text_and_blinded_counts_stay_out(tmp_path):
    names = {"top": r"=\input{x}_$&%#^~", "fakes": "total", "signal": "[1]"}
    made = search().rename(samples=names).blind(unblind="CR")
    result = jl.yields(*made.model(), fit="prefit")
    source = result.to_latex()
    assert set(re.findall(r"\\([a-zA-Z]+)", source)) == {
        *("begin", "end", "hline", "pm", "textbackslash", "textasciicircum", "textasciitilde")
    }
    assert r"\_\$\&\%\#" in source
    assert "observed & $100$ & blinded & blinded" in source
    result.to_csv(tmp_path / "yields.csv")
    rows = list(csv.reader((tmp_path / "yields.csv").read_text().splitlines()))
    assert {row[1] for row in rows[1:]} > {"'" + names["top"], "total", "(total)"}
    assert rows[-1] == ["SR", "observed", "1", "", "", "True"]
    with pytest.raises(jl.InputError, match="exists already"):
        result.to_csv(tmp_path / "yields.csv")


def test_the_submission_is_valid_and_has_the_bin_edges(tmp_path):
    samples = {name: (np.array(own), np.array([0.0, 50.0, 200.0])) for name, own in SAMPLES["SR"].items()}
    made = jl.Workspace(SAMPLES | {"SR": samples}, factors={"k": "top"}, systematics=SHIFTS)
    jl.yields(*made.model(), fit="prefit").to_hepdata(tmp_path)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(tmp_path)), validator.get_messages()
    table = yaml.safe_load((tmp_path / "yields_2.yaml").read_text())
    assert table["independent_variables"][0]["values"] == [{"low": 0, "high": 50}, {"low": 50, "high": 200}]
    first = table["dependent_variables"][2]["values"][0]
    assert_allclose([first["value"], first["errors"][0]["symerror"]], [3, 0.45**0.5])


def test_pulls_take_any_fit():
    model, data = search().model()
    fit = jl.fit(model, data, fixed={"mu": 0.0})
    result = jl.pulls(model, data, fit=fit)
    assert_allclose(
        [result.pull, result.constraint], [[own[n] for n in "ab"] for own in (fit.params, fit.errors)]
    )
    with pytest.raises(jl.InputError, match="there is no pull"):
        jl.pulls(model, data, fit=control_fit(search()))
