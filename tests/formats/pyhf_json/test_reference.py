"""Values from a separate Newton fitter with several starts, on small cases and published likelihoods."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.calculus import compilations
from tests.support.files import DATA, load_point, located, published

ROWS = json.loads((DATA / "workspaces.json").read_text())


def case(row):
    """Each published likelihood has its own compilation, so only one is among the quick tests."""
    is_quick = any(part in row["workspace"] for part in ("cases/", "sbottom-A"))
    name = row.get("name") or row.get("patch") or row["workspace"]
    return pytest.param(row, id=name, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("row", list(map(case, ROWS)))
def test_a_workspace_gives_its_reference_values(row):
    model, data = jl.histfactory.load(
        located(row["workspace"]),
        patches=[located(row["patch"])] if "patch" in row else [],
        patchset=located(row["patchset"]) if "patchset" in row else None,
        name=row.get("name"),
    )
    fit, test, limit = (
        jl.fit(model, data),
        jl.hypotest(model, data, calculator=jl.Asymptotic()),
        jl.upper_limit(model, data, calculator=jl.Asymptotic()),
    )
    expected = [row["twice_nll"], row["mu_hat"]]
    assert [fit.twice_nll, fit.params[model.poi]] == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert_allclose([test.cls, *test.expected], [row["cls"], *row["cls_expected"]], rtol=1e-5)
    limits = [np.inf if value is None else value for value in (row["limit"], *row["limit_expected"])]
    assert_allclose([limit.observed, *limit.expected], limits, rtol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize(("analysis", "size"), [("1Lbb", 125), ("eRJR", 64)])
def test_signal_points_all_over_a_grid_have_limits_from_one_compilation(analysis, size):
    folder = published(f"atlas-{analysis}")
    family = jl.histfactory.family(folder / "BkgOnly.json.gz", patchset=folder / "patchset.json.gz")
    assert len(family.points) == size
    jl.upper_limit(*load_point(analysis, min(family.points)), calculator=jl.Asymptotic())
    with compilations() as seen:
        for name, point in list(family.points.items())[::5]:
            model, data = family.make(*point.arguments)
            limit = jl.upper_limit(model, data, calculator=jl.Asymptotic())
            assert 0 < limit.observed < np.inf, name
            assert_allclose(
                jl.hypotest(model, data, limit.observed, calculator=jl.Asymptotic()).cls,
                0.05,
                rtol=1e-5,
                err_msg=name,
            )
    assert len(seen) < 5


@pytest.mark.slow
def test_a_limit_and_a_test_both_find_the_valley_in_which_the_signal_replaces_a_background():
    """One draw in seven leads there."""
    model, data = load_point("1Lbb", "C1N2_Wh_hbb_400_150")
    limit, best = jl.upper_limit(model, data).observed, jl.fit(model, data).twice_nll
    for mu in limit * np.linspace(0.9, 1.1, 9):
        found = jl.fit(model, data, fixed={model.poi: mu})
        assert found.params["mu_W"] == 0
        assert_allclose(jl.hypotest(model, data, mu).q, found.twice_nll - best, atol=1e-6)
    assert_allclose(jl.hypotest(model, data, limit).cls, 0.05, rtol=1e-5)


@pytest.mark.slow
def test_a_conditional_fit_with_two_minima_finds_the_lower():
    model, data = load_point("1Lbb", "C1N2_Wh_hbb_800_100")
    mu = jl.upper_limit(model, data, calculator=jl.Asymptotic()).observed
    found = jl.fit(model, data, fixed={model.poi: mu})
    rng = np.random.default_rng(0)
    signed = [name for name, p in model.parameters.items() if p.init.shape == () and p.lower == -5]
    starts = [{name: rng.normal(0, 0.8) for name in signed} for _ in range(15)]
    others = [jl.fit(model, data, fixed={model.poi: mu}, init=start).twice_nll for start in starts]
    assert found.twice_nll <= min(others) + 1e-6
