"""The global significance of a floating mass, and of separate signal points."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxlimits as jl
from jaxlimits.limits import significance as module
from jaxlimits.limits.look_elsewhere import excursions
from tests.support import bump_hunt
from tests.support.bump_hunt import FALL, asimov, peak
from tests.support.calculus import compilations
from tests.support.files import ROOT


def with_local_z(z, background=400.0):
    """Counts whose highest local Z is `z`, at a mass of 125."""

    def miss(signal):
        return bump_hunt.signed_root(asimov(signal, background)[None], peak(125.0)[None])[0] - z

    return asimov(optimize.brentq(miss, 0.1, 1e4), background)


def assert_agrees(result, highest, z, sigmas=3):
    p = np.mean(highest >= z)
    error = np.hypot(result.global_p_value_error, np.sqrt(p * (1 - p) / len(highest)))
    assert abs(result.global_p_value - p) < sigmas * error
    assert_allclose(result.global_z, stats.norm.isf(result.global_p_value), rtol=1e-9)


def normal_maxima(shapes, draws=200_000):
    """Of the field whose Z at each place is standard normal data along that place's shape."""
    unit = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    noise = np.random.default_rng(1).normal(size=(draws // 2000, 2000, unit.shape[1]))
    return np.concatenate([(block @ unit.T).max(axis=1) for block in noise])


@pytest.fixture(scope="module")
def highest():
    return bump_hunt.highest_z(200_000)


@pytest.mark.slow
@pytest.mark.parametrize(("local", "about"), [(3.2, 2.0), (3.6, 2.5), (4.0, 3.0)])
def test_upcrossings_agree_with_brute_force_toys(highest, local, about):
    result = jl.significance(bump_hunt.model(), with_local_z(local))
    assert_allclose([result.z, result.p_value], [local, stats.norm.sf(local)], rtol=1e-6)
    assert_agrees(result, highest, local)
    assert abs(result.global_z - about) < 0.06
    assert result.global_z_error < 0.015
    assert not result.warnings


@pytest.mark.parametrize("local", [5.0, 8.0, 45.0])
def test_a_far_tail_is_that_of_rice(local):
    shapes = peak(np.linspace(105, 155, 5001)[:, None]) / np.sqrt(FALL)
    shapes -= np.outer(shapes @ np.sqrt(FALL), np.sqrt(FALL)) / FALL.sum()
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    length = np.linalg.norm(np.diff(shapes, axis=0), axis=1).sum()
    log_p = np.logaddexp(stats.norm.logsf(local), np.log(length / (2 * np.pi)) - local**2 / 2)
    result = jl.significance(bump_hunt.model(), with_local_z(local))
    assert_allclose(stats.norm.logsf(result.global_z), log_p, atol=1e-3)


@pytest.mark.parametrize("background", [20.0, 2.0])
def test_the_error_allows_for_few_events(background):
    result = jl.significance(bump_hunt.model(), with_local_z(3.6, background))
    assert_agrees(result, bump_hunt.highest_z(60_000, background), 3.6, sigmas=2)


@given(st.floats(0.0, 300.0), st.floats(106.0, 154.0))
def test_a_global_p_value_lies_between_the_local_one_and_one(signal, mass):
    result = jl.significance(bump_hunt.model(), asimov(signal, mass=mass))
    assert result.p_value <= result.global_p_value <= 1
    assert 0 <= result.global_z <= result.z
    assert np.isfinite(result.global_z_error)


def test_a_local_z_says_that_it_is_local_and_a_repeat_compiles_nothing():
    jl.significance(bump_hunt.model(), asimov(90.0))
    with compilations() as seen:
        result = jl.significance(bump_hunt.model(), asimov(100.0))
    assert not seen
    for shown in (repr(result), result._repr_html_()):
        assert all(
            words in shown for words in ("local Z", "local p-value", "global Z", "mass", "up-crossings")
        )
    assert json.loads(json.dumps(result.to_dict()))["floating"] == ["mass"]


@pytest.mark.slow
def test_an_ordinary_model_has_no_global_fields_and_compiles_no_more(monkeypatch):
    fixed = bump_hunt.model(mass=jl.Parameter(125.0, fixed=True))
    with monkeypatch.context() as patch:
        patch.setattr(module, "floating_parameters", lambda *_: None)
        jl.significance(fixed, asimov(100.0))
    with compilations() as seen:
        result = jl.significance(fixed, asimov(100.0))
    assert not seen
    assert result.global_z is result.global_p_value is result.floating is None
    assert "local" not in repr(result)
    assert not [key for key in result.to_dict() if "global" in key]


@pytest.mark.parametrize(("lower", "floats"), [(1e-9, True), (1e-3, True), (30.0, False)])
def test_a_mass_floats_unless_the_least_signal_measures_it(lower, floats):
    model = bump_hunt.model(s=jl.Parameter(50.0, lower=lower))
    assert (jl.significance(model, asimov(100.0), mu=50.0).floating is not None) == floats


@pytest.mark.parametrize("z", [0.5, 2.0, 6.0])
@pytest.mark.parametrize("rho", [0.0, 0.6, 1.0])
def test_the_chance_that_any_of_equally_correlated_points_exceeds_a_level(z, rho):
    def any_above(shared):
        own = stats.norm.logcdf((z - np.sqrt(rho) * shared) / np.sqrt(1 - rho))
        return stats.norm.pdf(shared) * -np.expm1(20 * own)

    right = stats.norm.sf(z) if rho == 1 else integrate.quad(any_above, -9, 12, epsabs=0)[0]
    found = EXCEEDANCE(rho + (1 - rho) * np.eye(20), z)
    assert abs(found.log_chance - np.log(right)) < 3.5 * found.chance_error + 1e-6


EXCEEDANCE = jax.jit(lambda matrix, z: excursions.exceedance(matrix, z, 4096, lambda above: above.any(1)))


@pytest.mark.parametrize(
    ("points", "data", "options", "message"),
    [
        ([], 1.0, {}, "1 to 2,000"),
        (["a"], 1.0, {}, "must be a jl.Model"),
        ([jl.models.gaussian(1.0)], None, {}, "common data"),
        ([(jl.models.gaussian(1.0), 1.0), (jl.models.gaussian(2.0), 1.5)], None, {}, "needs common data"),
        ({"a": jl.models.gaussian(1.0)}, [1.0, 2.0], {}, 'the point "a"'),
        ([jl.models.counting(1.0)], 1.0, {"calculator": jl.Exact()}, "jl.Toys"),
        ([jl.models.counting(1.0)], 1.0, {"calculator": jl.Toys(10**9)}, "memory"),
    ],
)
def test_bad_points_are_refused(points, data, options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.significance(points, data, **options)


@pytest.mark.slow
def test_toys_are_global_and_hand_over_to_upcrossings(highest):
    toys, model = jl.Toys(600, key=2), bump_hunt.model()
    result = jl.significance(model, with_local_z(3.0), calculator=toys)
    assert (result.global_p_value, result.global_z) == (result.p_value, result.z)
    assert not result.global_is_asymptotic
    assert "local" not in repr(result)
    assert_agrees(result, highest, 3.0)

    far = jl.significance(model, with_local_z(6.0), calculator=jl.Toys(100))
    assert far.is_bound
    assert far.global_is_asymptotic
    assert_allclose(far.global_z, jl.significance(model, with_local_z(6.0)).global_z)


@pytest.mark.slow
def test_importance_sampling_at_one_mass_is_not_taken_for_global():
    model, counts = bump_hunt.model(), with_local_z(6.0)
    result = jl.significance(model, counts, calculator=jl.Toys(100, importance=True))
    assert_allclose(result.global_z, jl.significance(model, counts).global_z)
    assert any("Importance sampling" in warning for warning in result.warnings)


@pytest.mark.study
def test_a_mass_and_a_width_agree_with_brute_force_toys():
    shapes = np.concatenate([peak(bump_hunt.MASSES[:, None], width) for width in np.geomspace(1, 5, 10)])
    result = jl.significance(bump_hunt.model(width=jl.Parameter(2.0, 1.0, 5.0)), with_local_z(3.7))
    assert result.floating == ("mass", "width")
    assert_agrees(result, bump_hunt.highest_z(100_000, shapes=shapes), 3.7)
    assert result.global_z_error < 0.03


@pytest.mark.slow
def test_a_phase_that_winds_twice_is_a_chi_square_of_two_degrees():
    """Every excursion counts twice, the amplitude is a square, and no scan is declared."""
    angles = 2 * np.pi * np.arange(8) / 8
    parameters = {"g": jl.Parameter(1.0, lower=0.0), "phase": jl.Parameter(1.0, 0.0, 4 * np.pi)}
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(p["g"] ** 2 * jnp.cos(angles - p["phase"]), 1.0), parameters, "g"
    )
    for z in (1.5, 3.0, 6.0):
        result = jl.significance(model, z / 2 * np.cos(angles - 2.0))
        assert abs(result.global_p_value - stats.chi2.sf(z**2, 2)) < 3 * result.global_p_value_error
        assert result.global_p_value_error < 0.02 * result.global_p_value

    with pytest.warns(jl.ReliabilityWarning, match='range of "phase"'):
        open_ended = jl.significance(model.with_bounds({"phase": (0.0, np.inf)}), np.cos(angles - 2.0))
    assert np.isnan(open_ended.global_z)
    assert "local Z" in repr(open_ended)


@pytest.mark.slow
def test_the_oscillations_of_feldman_and_cousins_agree_with_normal_toys():
    energy = 10 + 10 * (np.arange(5)[:, None] + (np.arange(20) + 0.5) / 20)
    phase = (1.27 * (0.6 + 0.04 * (np.arange(10) + 0.5)) / energy[..., None]).reshape(5, -1)
    parameters = {"mixing": jl.Parameter(0.005, 0.0, 1.0), "log_dm2": jl.Parameter(1.5, 0.0, 3.0)}

    def shape(log_dm2, xp=np):
        return xp.mean(xp.sin(10**log_dm2 * phase) ** 2, axis=-1)

    model = jl.Model.from_distributions(
        lambda p: jl.Poisson(100 + 1e4 * p["mixing"] * shape(p["log_dm2"], jnp)), parameters, "mixing"
    )
    maxima = normal_maxima(shape(np.linspace(0, 3, 1000)[:, None, None]))
    for counts in ([100.0, 107, 110, 110, 107], [100.0, 113, 119, 119, 113]):
        result = jl.significance(model, np.array(counts), mu=0.003)
        assert_agrees(result, maxima, float(result.z), sigmas=2)


@pytest.mark.slow
def test_an_unbinned_peak_has_the_length_of_a_normal_kernel():
    def events(p):
        return jl.Unbinned(
            lambda x: 10 + p["s"] * jax.scipy.stats.norm.pdf(x, p["mass"], 1.0), 0.0, 40.0, 512
        )

    parameters = {"s": jl.Parameter(1.0, lower=0.0), "mass": jl.Parameter(10.0, 6.0, 34.0, scan=29)}
    data = np.append(np.linspace(0, 40, 400), 20 + stats.norm.ppf((np.arange(40) + 0.5) / 40))
    result = jl.significance(
        jl.Model.from_distributions(events, parameters, "s"), data, calculator=jl.Asymptotic()
    )
    z = float(result.z)
    assert z > 5
    right = stats.norm.sf(z) + 28 / np.sqrt(2) / (2 * np.pi) * np.exp(-(z**2) / 2)
    assert_allclose(result.global_p_value, right, rtol=1e-3)


@pytest.mark.slow
def test_a_bare_log_likelihood_counts_the_crossings_of_its_data():
    model = jl.Model(lambda p, n: bump_hunt.distribution(p).log_prob(n).sum(), bump_hunt.parameters(), "s")
    counts = np.random.default_rng(0).poisson(asimov(140.0), (20, len(FALL))).astype(float)
    pulls = []
    for row in counts:
        counted, known = (
            jl.significance(model, row, calculator=jl.Asymptotic()),
            jl.significance(bump_hunt.model(), row),
        )
        pulls.append((counted.global_z - known.global_z) / counted.global_z_error)
    assert np.abs(pulls).max() < 3
    assert abs(np.mean(pulls)) < 1


@pytest.mark.slow
def test_it_is_the_same_under_jit_and_vmap():
    model, counts = bump_hunt.model(), np.stack([with_local_z(2.5), with_local_z(5.0)])
    batch = jax.jit(jax.vmap(lambda n: jl.significance(model, n)))(counts)
    assert_allclose(batch.global_z, [jl.significance(model, n).global_z for n in counts], rtol=1e-5)
    ordinary = bump_hunt.model(mass=jl.Parameter(125.0, fixed=True), b=jl.Parameter(400.0, 0.0, 1e3))
    assert jax.eval_shape(lambda n: jl.significance(ordinary, n), counts[0]).global_z is None


@pytest.mark.slow
def test_the_gradient_by_the_resolution_is_that_of_finite_differences():
    def global_z(width):
        model = bump_hunt.model(width=jl.Parameter(width, fixed=True))
        return jl.significance(model, with_local_z(5.0)).global_z

    assert_allclose(jax.grad(global_z)(1.7), (global_z(1.71) - global_z(1.69)) / 0.02, rtol=2e-3)


@pytest.mark.study
def test_signal_points_agree_with_brute_force_toys():
    masses, counts = np.arange(119.0, 132.0, 3.0), with_local_z(2.8)
    base = bump_hunt.model(mass=jl.Parameter(125.0, fixed=True))
    points = {f"m{mass:g}": base.fix({"mass": mass}) for mass in masses}
    maxima = bump_hunt.highest_z(200_000, shapes=peak(masses[:, None]))
    result = jl.significance(points, counts)
    assert result.point == "m125"
    assert_allclose(
        result.local.z, bump_hunt.signed_root(np.tile(counts, (5, 1)), peak(masses[:, None])), atol=1e-5
    )
    assert_agrees(result, maxima, 2.8)
    assert_allclose(jl.plot.local_p0(result.local, x=masses).lines[1].get_ydata(), result.local.p_value)
    assert len(json.loads(json.dumps(result.to_dict()))["local"]["z"]) == 5

    counted = jl.significance(points, counts, calculator=jl.Toys(2000))
    assert not counted.global_is_asymptotic
    assert_agrees(counted, maxima, 2.8)
    far = jl.significance(points, with_local_z(6.0), calculator=jl.Toys(50))
    assert far.point == "m125"
    assert_allclose(far.global_p_value, 5 * stats.norm.sf(6.0), rtol=0.02)

    with pytest.raises(jl.InputError, match="no meaning without signal"):
        jl.significance([bump_hunt.model()], counts)
    with pytest.warns(jl.ReliabilityWarning, match='background of "1"'):
        jl.significance([base, base.fix({"b": 440.0})], counts)


@pytest.mark.slow
def test_workspaces_share_their_data_by_name():
    """Each signal fills one bin, and has a systematic of its own. So the points are independent."""

    def point(index):
        own = {"name": f"{'az'[index % 2]}{index}", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}}
        factor = {"name": "mu", "type": "normfactor", "data": None}
        error = {"name": "error", "type": "shapesys", "data": [30.0] * 3}
        samples = [
            {"name": "s", "data": (50 * np.eye(3)[index]).tolist(), "modifiers": [factor, own]},
            {"name": "b", "data": [1000.0] * 3, "modifiers": [error]},
        ]
        return jl.histfactory.load({
            "version": "1.0.0",
            "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
            "channels": [{"name": "c", "samples": samples}],
            "observations": [{"name": "c", "data": [1000, 1070, 990]}],
        })  # fmt: skip

    points = [point(index) for index in range(3)]
    local = jl.significance(*points[1]).p_value
    for calculator in (None, jl.Toys(1000)):
        result = jl.significance(points, calculator=calculator)
        assert abs(result.global_p_value - (1 - (1 - local) ** 3)) < 3 * result.global_p_value_error
        assert not result.warnings

    grid = ROOT / "examples" / "grid"
    family = jl.histfactory.family(grid / "BkgOnly.json", patchset=grid / "patchset.json")
    with pytest.raises(jl.InputError, match="their own data"):
        jl.significance(family, [1.0])
