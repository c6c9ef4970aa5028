"""Seeded models of the kinds that have several minima, or several crossings. A kind shares its programs."""

import jax.numpy as jnp
import numpy as np

import jaxlimits as jl
from tests.support.workspaces import modifier, sample, signal, workspace

NORMAL = jl.Normal(0.0, 1.0)


def _observed(rng, model, **truth):
    return rng.poisson(np.asarray(model.expected(model.init | truth))).astype(float)


def interference(seed):
    """Interference cancels the signal again at 0.1 to 1,000 times its start."""
    rng = np.random.default_rng(seed)
    background = np.array([120.0, 60.0, 30.0]) * 10 ** rng.uniform(0, 1.5)
    cancelled = np.array(10 ** rng.uniform(-1, 3))
    yields = background * rng.uniform(0.6, 1.2) * np.array([1.0, 1.3, 1.3]) / cancelled
    cross = yields * np.sqrt(cancelled) * rng.uniform(0.93, 1.07, 3)

    def counts(p):
        return jl.Poisson(p["mu"] * yields - jnp.sqrt(p["mu"]) * cross + background * 1.05 ** p["a"])

    parameters = {"mu": jl.Parameter(1.0, lower=0.0), "a": jl.Parameter(0.0, prior=NORMAL)}
    model = jl.Model.from_distributions(counts, parameters, "mu")
    return model, _observed(rng, model, mu=cancelled * rng.choice([0.0, 1.0, 1.1]))


def _effective_theory(rng, bins, parameters, poi):
    amplitudes = 0.5 * rng.normal(size=(bins, 2, len(parameters)))
    base = 100 * np.exp(-np.arange(bins) / 3)

    def counts(p):
        coefficients = jnp.stack([p[name] for name in parameters])
        return jl.Poisson(base * ((np.array([1.0, 0.0]) + amplitudes @ coefficients) ** 2).sum(1) + 1)

    model = jl.Model.from_distributions(counts, parameters, poi)
    return model, _observed(
        rng, model, **dict(zip(parameters, 0.7 * rng.normal(size=len(parameters)), strict=True))
    )


def open_coefficients(seed):
    """Four coefficients of an effective theory, without bounds."""
    return _effective_theory(np.random.default_rng(seed), 7, dict.fromkeys("abcd", jl.Parameter(0.0)), "a")


def two_coefficients(seed):
    """Two bins leave up to four islands, or a ring."""
    return _effective_theory(
        np.random.default_rng(seed), 2, dict.fromkeys("ab", jl.Parameter(0.0)), ("a", "b")
    )


def squared_couplings(seed):
    """Symmetric in kF."""
    rng = np.random.default_rng(seed)
    gluons, vectors = rng.uniform(2, 25, (2, 3))

    def counts(p):
        return jl.Poisson(gluons * p["kF"] ** 2 + vectors * p["kV"] ** 2 + 40 * 1.1 ** p["a"])

    couplings = {"kV": jl.Parameter(1.0, 0.0, 4.0), "kF": jl.Parameter(1.0, -3.0, 3.0)}
    model = jl.Model.from_distributions(
        counts, couplings | {"a": jl.Parameter(0.0, prior=NORMAL)}, ("kV", "kF")
    )
    return model, _observed(rng, model)


def one_sided_systematics(seed):
    """Both variations of each systematic go the same way, and the signal's error may make it vanish."""
    rng = np.random.default_rng(seed)
    background = rng.uniform(15, 60, 3)

    def shape(name):
        side = rng.choice([-1, 1], 3)
        high, low = ((background * (1 + side * rng.uniform(0.05, 0.3, 3))).tolist() for _ in range(2))
        return modifier(name, "histosys", {"hi_data": high, "lo_data": low})

    yields = rng.uniform(2, 12, 3)
    error = modifier("mc", "staterror", (yields * rng.uniform(0.1, 0.6)).tolist())
    samples = signal(yields.tolist(), error), sample("b", background.tolist(), *map(shape, "uvw"))
    return jl.load(
        workspace(SR=(rng.poisson(background * rng.uniform(0.8, 1.3, 3)).astype(float).tolist(), *samples))
    )


def choice_of_background(seed):
    """Three predictions of the background, and a fit takes the best."""
    rng = np.random.default_rng(seed)
    backgrounds = np.array([300.0, 200.0, 100.0]) + np.outer([0.0, -60.0, 25.0], [0.2, 1.0, 0.3])
    backgrounds += rng.normal(0, 6, (3, 3))

    def counts(p):
        return jl.Poisson(p["mu"] * np.array([2.0, 10.0, 3.0]) + jnp.asarray(backgrounds)[p["form"]])

    model = jl.Model.from_distributions(
        counts, {"mu": jl.Parameter(1.0, lower=0.0), "form": jl.Parameter(0, choices=3)}, "mu"
    )
    return model, _observed(rng, model, mu=0.0)
