"""A peak of unknown mass on a falling background of unknown size, and its highest Z by brute force."""

import jax.numpy as jnp
import numpy as np

import jaxlimits as jl

CENTRES = np.arange(100.5, 160)
FALL = np.exp(-0.025 * (CENTRES - 100))
MASSES = np.linspace(105, 155, 251)


def peak(mass, width=1.7, xp=np):
    return xp.exp(-0.5 * ((CENTRES - mass) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def distribution(p):
    return jl.Poisson(p["b"] * FALL + p["s"] * peak(p["mass"], p.get("width", 1.7), jnp))


def parameters(**changes):
    free = {"s": jl.Parameter(1.0, lower=0.0), "b": jl.Parameter(400.0, lower=0.0)}
    return free | {"mass": jl.Parameter(110.0, 105.0, 155.0, scan=51)} | changes


def model(**changes):
    return jl.Model.from_distributions(distribution, parameters(**changes), "s")


def asimov(signal, background=400.0, mass=125.0):
    return background * FALL + signal * peak(mass)


def signed_root(counts, shapes):
    """±√q0 of each row of counts for its own shape. The sum is fitted exactly, which leaves a fraction."""
    excess = shapes / shapes.sum(-1, keepdims=True) / (FALL / FALL.sum()) - 1
    share = np.zeros((len(counts), 1))
    for _ in range(12):
        ratio = excess / (1 + share * excess)
        step = np.sum(counts * ratio, -1, keepdims=True) / np.sum(counts * ratio**2, -1, keepdims=True)
        share = np.clip(share + step, 0.0, 0.99)
    return np.sqrt(np.maximum(2 * np.sum(counts * np.log1p(share * excess), -1), 0.0))


def highest_z(toys, background=400.0, shapes=None, least=2.5):
    """Of Poisson toys without signal. Only shapes whose score could lead to a Z above `least` are fitted."""
    shapes = peak(MASSES[:, None]) if shapes is None else shapes
    excess = shapes / shapes.sum(-1, keepdims=True) / (FALL / FALL.sum()) - 1
    weights = excess / np.sqrt(excess**2 @ FALL / FALL.sum())[:, None]
    rng, found = np.random.default_rng(0), np.zeros((toys // 2000, 2000))
    for block in found:
        counts = rng.poisson(background * FALL, (len(block), len(FALL)))
        scores = counts @ weights.T / np.sqrt(counts.sum(-1, keepdims=True))
        rows, columns = np.nonzero(scores > np.maximum(least, 0.9 * scores.max(-1, keepdims=True)))
        np.maximum.at(block, rows, signed_root(counts[rows], shapes[columns]))
    return found.ravel()
