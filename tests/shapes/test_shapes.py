"""Each shape against SciPy: its density, its integrals and its random draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, special, stats

import jaxlimits as jl

S, WINDOW = jl.shapes, (5200.0, 5300.0)
EDGES, CONTENTS = np.array([5200.0, 5210.0, 5247.0, 5260.0, 5300.0]), np.array([3.0, 0.0, 9.0, 4.0])


def ball(x, alpha, n, sigma=3.0):
    return stats.crystalball.pdf((x - 5260) / sigma, alpha, n) / stats.crystalball.pdf(0, alpha, n)


def argus(x, slope, power=0.5):
    u = np.maximum(1 - (x / 5290) ** 2, 0.0)
    return x * u**power * np.exp(slope * u)


# Ours, and SciPy's up to a factor.
SHAPES = {
    "gaussian": (lambda: S.Gaussian(5260, 3, WINDOW), stats.norm(5260, 3).pdf),
    "narrow gaussian": (lambda: S.Gaussian(5260, 0.02, WINDOW), stats.norm(5260, 0.02).pdf),
    "gaussian tail": (lambda: S.Gaussian(5170, 3, WINDOW), stats.norm(5170, 3).pdf),
    "ball": (lambda: S.CrystalBall(5260, 3, 1.2, 2.5, WINDOW), lambda x: ball(x, 1.2, 2.5)),
    "mirrored ball": (lambda: S.CrystalBall(5260, 3, -0.7, 20, WINDOW), lambda x: ball(10520 - x, 0.7, 20)),
    "ball with n = 1": (
        lambda: S.CrystalBall(5260, 3, 1, 1, WINDOW),
        lambda x: np.exp(-0.5 * np.maximum((x - 5260) / 3, -1) ** 2) / np.maximum((5260 - x) / 3, 1),
    ),
    "double ball": (
        lambda: S.DoubleCrystalBall(5260, 3, 1.2, 2.5, 2, 6, WINDOW, sigma_high=1),
        lambda x: np.where(x < 5260, ball(x, 1.2, 2.5), ball(10520 - x, 2, 6, 1.0)),
    ),
    "breit-wigner": (lambda: S.BreitWigner(5260, 0.1, WINDOW), stats.cauchy(5260, 0.05).pdf),
    "relativistic": (
        lambda: S.BreitWigner(5260, 4, WINDOW, relativistic=True),
        stats.rel_breitwigner(5260 / 4, scale=4).pdf,
    ),
    "voigt": (lambda: S.Voigt(5260, 2, 3, WINDOW), lambda x: special.voigt_profile(x - 5260, 3, 1)),
    "narrow voigt": (
        lambda: S.Voigt(5260, 0.1, 0.01, WINDOW),
        lambda x: special.voigt_profile(x - 5260, 0.01, 0.05),
    ),
    "exponential": (lambda: S.Exponential(-0.02, WINDOW), stats.expon(5200, 50).pdf),
    "steep exponential": (lambda: S.Exponential(9, WINDOW), lambda x: np.exp(9 * (x - 5300))),
    "flat": (lambda: S.Exponential(0, WINDOW), np.ones_like),
    "chebyshev": (
        lambda: S.Chebyshev([-0.4, 0.2, 0.1], WINDOW),
        np.polynomial.Chebyshev([1, -0.4, 0.2, 0.1], WINDOW),
    ),
    "bernstein": (lambda: S.Bernstein([1, 4, 0, 2], WINDOW), interpolate.BPoly([[1], [4], [0], [2]], WINDOW)),
    "argus": (lambda: S.Argus(5290, -72, WINDOW), stats.argus(12, scale=5290).pdf),
    "rising argus": (lambda: S.Argus(5290, 90, WINDOW), lambda x: argus(x, 90)),
    "argus with a power": (lambda: S.Argus(5290, -20, WINDOW, power=0.3), lambda x: argus(x, -20, 0.3)),
    "template": (
        lambda: S.Template(CONTENTS, EDGES),
        stats.rv_histogram((CONTENTS, EDGES), density=False).pdf,
    ),
    "custom": (lambda: S.Custom(lambda x: jnp.sqrt(x - 5200), WINDOW), lambda x: np.sqrt(x - 5200)),
    "custom integral": (
        lambda: S.Custom(lambda x: (x - 5190) ** -2, WINDOW, integral=lambda x: 1 / (5190 - x)),
        lambda x: (x - 5190) ** -2,
    ),
}
QUICK = {"gaussian", "double ball", "exponential", "bernstein", "template"}
# They hold every kink, and are close about the narrow peaks.
BINS = np.unique([*np.linspace(*WINDOW, 101), 5256.4, 5262.1, *(5260 + np.linspace(-0.2, 0.2, 11))])


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in SHAPES]
)
def test_a_shape_agrees_with_scipy_and_its_draws_follow_it(name):
    (make, reference), x = SHAPES[name], (BINS[1:] + BINS[:-1]) / 2

    @jax.jit
    def ours(key):
        shape = make()
        return shape.pdf(x), shape.integrate(BINS), shape.cdf(BINS), shape.sample(key, (200_000,)), shape.mean

    density, by_bin, below, draws, mean = map(np.asarray, ours(jax.random.key(3)))
    areas = integrate.tanhsinh(lambda x: reference(x), BINS[:-1], BINS[1:], rtol=1e-13, atol=1e-300).integral
    total = areas.sum()
    np.testing.assert_allclose(density, reference(x) / total, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(by_bin, areas / total, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(below, np.append(0, np.cumsum(areas)) / total, atol=1e-9)
    counts, expected = np.histogram(draws, BINS)[0], len(draws) * areas / total
    full = expected > 10
    assert counts[~full].sum() <= stats.poisson.ppf(0.9999, expected[~full].sum())
    assert stats.chi2.sf(np.sum((counts - expected)[full] ** 2 / expected[full]), full.sum()) > 1e-3
    assert abs(draws.mean() - mean) < 4 * draws.std() / np.sqrt(len(draws))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "start"),
    [
        (lambda p: S.DoubleCrystalBall(p[0], *p[1:], WINDOW), [5250.0, 5.0, 1.0, 1.0, 2.0, 3.0]),
        (lambda p: S.Exponential(p[0], WINDOW), [0.0]),
        (lambda p: S.Argus(5290, p[0], WINDOW), [0.0]),
        (lambda p: S.Voigt(*p, WINDOW), [5250.0, 1.0, 3.0]),
    ],
)
def test_derivatives_hold_where_a_formula_changes_its_branch(make, start):
    weights, start = np.random.default_rng(0).normal(size=20), np.array(start)
    value = jax.jit(jax.value_and_grad(lambda p: weights @ make(p).integrate(20)))
    differences = [
        (value(start + step)[0] - value(start - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(start))
    ]
    np.testing.assert_allclose(value(start)[1], differences, rtol=1e-5, atol=1e-9)


def test_a_template_morphs_as_pyhf_interpolates():
    pyhf = pytest.importorskip("pyhf")
    down, nominal, up = np.array([[0.2, 0.3, 0.5], [0.3, 0.3, 0.4], [0.5, 0.25, 0.25]])
    thetas = np.array([-1.5, -1.0, -0.3, 0.0, 0.6, 2.0])
    shifts = pyhf.interpolators.code4p([[[down, nominal, up]]], subscribe=False)(thetas[None])[0, 0]
    ours = jax.jit(
        jax.vmap(lambda t: S.Template(7 * nominal, range(4), [(t, 2 * down, 9 * up)]).integrate(3))
    )
    np.testing.assert_allclose(ours(thetas), nominal + shifts, rtol=1e-12)


def test_a_traced_parameter_that_is_not_allowed_gives_no_number():
    density = jax.jit(lambda sigma: S.Gaussian(0.0, sigma, (-1, 1)).pdf([0.0, 2.0]))
    assert np.isnan(density(-1.0)).all()
    assert density(1.0)[1] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: S.Gaussian(0, -1, WINDOW), "Gaussian: sigma must be finite and positive"),
        (lambda: S.Gaussian(5.26, 0.003, WINDOW), "units"),
        (lambda: S.Gaussian(0, 1, (1, 0)), "lower one first"),
        (lambda: S.CrystalBall(0, 1, 0, 1, WINDOW), "alpha"),
        (lambda: S.Bernstein([], WINDOW), "1 to 30"),
        (lambda: S.Template([1, -1, 2], range(4)), "negative"),
        (lambda: S.Template([1, 2], range(4)), "3 bins"),
        (lambda: S.Exponential(0, WINDOW).integrate([5100, 5300]), "beyond the window"),
        (lambda: S.Exponential(0, WINDOW) + S.Exponential(0, WINDOW), "yield"),
        (lambda: 1 * S.Exponential(0, WINDOW) + 1 * S.Exponential(0, (0, 1)), "one window"),
        (lambda: S.Custom(lambda x: 1.0 * (x > 0.3), (0, 1)), "points="),
        (lambda: S.Custom(lambda x: x, (0, 1), integral=lambda x: x**2), "no antiderivative"),
    ],
)
def test_bad_shapes_are_refused(make, message):
    with pytest.raises(jl.InputError, match=message):
        make()
