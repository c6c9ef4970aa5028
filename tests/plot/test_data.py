import matplotlib.style
import mplhep
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from jaxlimits.plot.comparison import poisson_bars
from jaxlimits.plot.text import literal

EDGES, ODD = np.array([0.0, 10.0, 30.0]), r"_$\broken{$"
LONG = "ATLAS_JET_EffectiveNP_Modelling_of_the_forward_calorimeter_2018"
SEARCH = jl.Workspace(
    {
        "SR": {
            "signal": (np.array([1.0, 4.0]), EDGES),
            "top": (np.array([20.0, 6.0]), EDGES),
            ODD: (np.array([5.0, 2.0]), EDGES),
        },
        LONG: {"top": [100.0]},
    },
    {"SR": [30, 0], LONG: [110]},
    factors={"k": "top"},
    systematics={LONG: {"SR": {"top": (1.3, 0.9)}}, ODD: {ODD: 0.2}},
)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def points_of(ax):
    """x, y, and the ends of the bars."""
    line, _, (*_, bars) = ax.containers[-1]
    return *line.get_xydata().T, np.array([segment for segment in bars.get_segments() if len(segment)])


def test_bars_are_the_intervals_of_garwood():
    n = np.array([0, 1, 2.5, 30, 9999, 10_001, 1e11])
    lower, upper = (
        np.nan_to_num(stats.gamma.ppf(stats.norm.cdf(-1), n)),
        stats.gamma.ppf(stats.norm.cdf(1), n + 1),
    )
    assert_allclose(poisson_bars(n), [n - lower, upper - n], rtol=1e-4, atol=1e-9)


@pytest.fixture(scope="module")
def found():
    return jl.yields(*SEARCH.model(), fit="prefit")


@pytest.mark.slow
def test_the_stack_the_data_and_their_ratio_lie_on_the_real_edges(found):
    ax = jl.plot.yields(found, Figure().subplots(), channels="SR", signal=3)
    steps = [patch.get_data() for patch in ax.patches]
    assert_allclose([step.values for step in steps], [[5, 2], [25, 8], [26, 12], [26, 12], [3, 12]])
    assert_allclose([step.edges for step in steps], [EDGES] * 5)
    assert_allclose(points_of(ax)[:2], [[5, 20], [30, 0]])
    _, ratio, bars = points_of(ax.figure.axes[-1])
    assert_allclose([*ratio, bars[1, 1, 1]], [30 / 26, 0, 1.841022 / 12], rtol=1e-6)
    (band,) = (each.get_paths()[0].vertices[:, 1] for each in ax.collections if each.get_hatch())
    (channel,) = (channel for channel in found.channels if channel.name == "SR")
    assert_allclose([band.min(), band.max()], [12 - channel.total_error[1], 26 + channel.total_error[0]])
    assert legend_of(ax)[2:] == ["signal", "top", literal(ODD), r"signal $\times$ 3"]


@pytest.mark.slow
def test_a_density_divides_by_the_widths(found):
    ax = jl.plot.yields(found, Figure().subplots(), channels="SR", density=True)
    assert_allclose([ax.patches[-1].get_data().values, points_of(ax)[1]], [[2.6, 0.6], [3, 0]])


@pytest.mark.slow
def test_a_summary_adds_up_bins_and_samples_of_one_label(found):
    labels = {"top": "background", ODD: "background"}
    ax = jl.plot.yields(found, Figure().subplots(), channels=["SR", LONG], summary=True, labels=labels)
    assert_allclose([patch.get_data().values for patch in ax.patches[:2]], [[33, 100], [38, 100]])
    assert_allclose(points_of(ax)[1], [30, 110])


@pytest.mark.slow
def test_a_blinded_channel_shows_no_data():
    blinded = jl.yields(*SEARCH.blind(unblind=LONG).model(), fit="prefit")
    ax = jl.plot.yields(blinded, Figure().subplots(), channels=["SR", LONG])
    for each in ax.figure.axes:
        assert np.isfinite(points_of(each)[1]).tolist() == [False, False, True]


@pytest.mark.slow
def test_a_ranking_draws_each_refit_and_its_pull():
    found = jl.impacts(*SEARCH.with_data({"SR": [30, 20]}).model(), method="refit")
    ax, at = jl.plot.impacts(found, Figure().subplots(), exclude="k"), found.names.index(LONG)
    assert [text.get_text() for text in ax.get_yticklabels()] == [LONG, literal(ODD)]
    widths = sorted(bars[0].get_width() for bars in ax.containers)
    assert_allclose(widths, sorted(a[at] for a in (found.up, found.down, found.prefit_up, found.prefit_down)))
    pull, _, bars = points_of(ax.figure.axes[-1])
    assert_allclose([pull[0], np.ptp(bars[0, :, 0])], [found.pull[at], 2 * found.constraint[at]])


@pytest.mark.slow
def test_correlations_are_written_in_their_cells():
    ax = jl.plot.correlations(jl.fit(jl.models.on_off(1.0), {"n": 25, "m": 16}), Figure().subplots())
    assert [text.get_text() for text in ax.texts] == ["1", *[f"$-${4 / np.sqrt(41):.2f}"] * 2, "1"]


@pytest.mark.slow
@pytest.mark.parametrize("style", ["ATLAS", "CMS"])
def test_long_names_stay_within_the_figure_and_apart(style):
    model, data = SEARCH.with_data({"SR": [30, 20]}).model()
    results = {
        "yields": jl.yields(model, data),
        "pulls": {ODD: jl.pulls(model, data)},
        "impacts": jl.impacts(model, data, method="refit"),
        "correlations": jl.fit(model, data),
        "breakdown": jl.breakdown(model, data, {LONG: LONG, ODD: ODD}),
    }
    for name, result in results.items():
        with matplotlib.style.context(getattr(mplhep.style, style)):
            figure = (ax := getattr(jl.plot, name)(result)).figure
            figure.draw_without_rendering()
            pyplot.close(figure)
            whole, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
            boxes = [text.get_window_extent() for text in ax.get_yticklabels() if name != "yields"]
        assert page.contains(*whole.min) and page.contains(*whole.max), name
        assert ax.bbox.width > 0.3 * figure.bbox.width, name
        assert all(box.count_overlaps(boxes) == 1 for box in boxes), name


def test_names_stay_text_where_latex_sets_the_type():
    with matplotlib.rc_context({"text.usetex": True}):
        assert literal("mu_ttbar #1 5%") == r"mu\_ttbar \#1 5\%"


def test_a_projection_has_the_components_and_pulls_of_its_spectrum():
    window, events = (0.0, 10.0), [0.5, 4.9, 5.1, 5.2, 5.3, 9.0]
    peak, flat = jl.shapes.Gaussian(5.0, 0.01, window), jl.shapes.Chebyshev([], window)
    spectrum = jl.shapes.Spectrum({"peak": 2 * peak, "flat": 5 * flat})
    ax = jl.plot.projection(spectrum, events, Figure().subplots(), bins=5, unit="GeV")
    (x, total), (_, signal), (_, background) = (line.get_xydata().T for line in ax.lines[-3:])
    assert_allclose([signal, background], [4 * stats.norm.pdf(x, 5, 0.01), np.ones(len(x))], atol=1e-9)
    assert_allclose(total.max(), 1 + 4 * stats.norm.pdf(0, 0, 0.01), rtol=1e-2)
    pulls = [0, -1 / 1.841022, 1 / 1.914339, -1 / 1.841022, 0]
    assert_allclose(ax.figure.axes[-1].patches[0].get_data().values, pulls, atol=1e-5)
    assert ax.get_ylabel() == "events / (2 GeV)"


@pytest.mark.slow
def test_a_projection_integrates_out_the_other_observable_of_an_edited_model():
    def categories(p):
        plane = jl.Unbinned(lambda x: 1 + p["s"] * 6 * x[..., 0] * x[..., 1] ** 2, [0, 0], [1, 1], 16)
        return {"plane": plane, "count": jl.Poisson(p["s"])}

    model = jl.Model.from_distributions(categories, {"s": jl.Parameter(1.0, lower=0.0)}, "s").rename(s="n")
    data = {"plane": [[0.9, 0.8], [0.6, 0.9], [0.2, 0.7]], "count": 3}
    best = jl.fit(model, data)
    ax = jl.plot.projection(model, data, Figure().subplots(), bins=2, observable=1)
    (y, total), (_, background) = (line.get_xydata().T for line in ax.lines[-2:])
    assert_allclose(
        [2 * total, 2 * background], [1 + 3 * best.params["n"] * y**2, np.ones(len(y))], rtol=1e-6
    )
    assert_allclose(points_of(ax)[1], [0, 3])
    with pytest.raises(jl.InputError, match=r"use jl\.plot\.yields"):
        jl.plot.projection(*SEARCH.model())
