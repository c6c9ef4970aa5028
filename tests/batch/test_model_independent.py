import numpy as np
import pyhf
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from jaxlimits.binned.edits.summing import with_channel_summed
from tests.support.files import published

pytestmark = pytest.mark.filterwarnings("ignore::jaxlimits.ReliabilityWarning")


def test_a_known_background_gives_the_closed_forms():
    counts, b = {"excess": 118, "a_b & 5%": 90}, 100.0
    workspace = jl.Workspace(
        {k: {"top": [b]} for k in counts}, {k: [n] for k, n in counts.items()}, signal=None
    )
    result = jl.model_independent(workspace, "*", luminosity=139)
    table = result.table()

    def root_q(s, n):
        return np.sqrt(2 * (s + b - n + n * np.log(n / (s + b))))

    def clb(s):
        return stats.norm.cdf(root_q(s, b) - root_q(s, 118))

    limit = optimize.brentq(lambda s: stats.norm.sf(root_q(s, 118)) / clb(s) - 0.05, 19, 99)
    median = optimize.brentq(lambda s: root_q(s, b) - stats.norm.isf(0.025), 1, 99)
    found = [table[key][0] for key in ("s95", "s95_median", "visible_cross_section", "clb", "z", "p0")]
    z = root_q(0, 118)
    assert_allclose(found, [limit, median, limit / 139, clb(limit), z, stats.norm.sf(z)], rtol=1e-6)
    assert (table["p0"][1], table["z"][1]) == (0.5, 0.0)
    assert table["clb"][1] < 0.5
    assert r"a\_b \& 5\% & $" in result.to_latex()
    assert f"${limit:.1f}$" in result.to_latex()


def search(signal, top, fakes, up, variances, observed):
    return jl.Workspace(
        {
            "SR": {"signal": signal, "top": top, "fakes": fakes},
            "CR": {"top": [200.0], "signal": [30.0]},
            "VR": {"top": [50.0]},
        },
        {"SR": observed, "CR": [220], "VR": [5]},
        factors={"k": "top"},
        systematics={"shape": {"SR": {"fakes": (up, None)}}, "transfer": {"SR": {"top": 0.1}}},
        variances={"SR": {"top": variances}, "CR": {"top": [9.0]}},
    )


@pytest.mark.slow
def test_a_region_of_several_bins_gives_what_pyhf_does_for_their_sum():
    split = search([5.0, 9.0], [20.0, 8.0], [6.0, 3.0], [8.0, 3.5], [3.0, 1.5], [31, 15])
    (row,) = jl.model_independent(split, "SR", control="CR").regions
    merged = search([row["s95"]], [28.0], [9.0], [11.5], [4.5], [46]).drop(channels="VR").to_pyhf()
    for channel in (channel for channel in merged["channels"] if channel["name"] == "CR"):
        channel["samples"] = [sample for sample in channel["samples"] if sample["name"] != "signal"]
    model = (workspace := pyhf.Workspace(merged)).model()
    cls, (_, clb) = pyhf.infer.hypotest(1.0, workspace.data(model), model, return_tail_probs=True)
    p0 = pyhf.infer.hypotest(0.0, workspace.data(model), model, test_stat="q0")
    assert_allclose([cls, clb, p0], [0.05, row["clb"], row["p0"]], rtol=1e-3)


@pytest.mark.slow
def test_the_summed_region_of_a_published_search_has_the_sum_of_its_rates():
    workspace = jl.Workspace.read(published("atlas-1Lbb/BkgOnly.json.gz")).select(channels=["SRLM*", "WR*"])
    (whole, _), (summed, data) = workspace.model(), with_channel_summed(workspace, "SRLMEM_mct2").model()
    rng = np.random.default_rng(0)
    params = {name: value + 0.1 * rng.normal(size=value.shape) for name, value in whole.init.items()}
    split = {
        f"{name}, element {i}": x for name, value in params.items() for i, x in enumerate(np.ravel(value))
    }
    own = {name: (params | split)[name] for name in summed.init}
    rates, sums = whole.expected(params)["counts"], summed.expected(own)["counts"]
    assert_allclose(sums, [rates[:3].sum(), rates[3]], rtol=1e-12)
    assert data["counts"].tolist() == [34, 144]

    def constraints(model, params, data):
        rates = model.expected(params)["counts"]
        return model.logpdf(params, data) - stats.poisson.logpmf(data["counts"], rates).sum()

    assert_allclose(constraints(summed, own, data), constraints(whole, params, workspace.model()[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"control": "*"}, "both"), ({"luminosity": 0}, "positive"), ({"control": "CRR"}, 'Did you mean "CR"')],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.model_independent(search([1.0], [9.0], [1.0], [2.0], [1.0], [9]), "SR", **options)


@pytest.mark.slow
def test_the_summed_region_of_a_datacard_has_the_error_of_its_sum():
    workspace = jl.Workspace.read(published("cms-datacards/ci/templ_datacard_largeYields.txt"))
    channel = workspace.channels[0]
    workspace = workspace.select(channels=channel.name)
    (whole,) = jl.yields(*workspace.model(), fit="prefit").channels
    (summed,) = jl.yields(*with_channel_summed(workspace, channel.name).model(), fit="prefit").channels
    assert channel.bins > 1
    assert_allclose(
        [summed.total, summed.total_error], [whole.summed.total, whole.summed.total_error], rtol=1e-6
    )
