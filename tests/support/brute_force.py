"""Limits of Poisson counts with known backgrounds, by trying every signal on every outcome."""

import numpy as np
from scipy import stats

import jaxlimits as jl


def counts(signal, background):
    """The model that these sums are for."""
    parameters = {"mu": jl.Parameter(1.0, lower=0.0)}
    return jl.Model.from_distributions(lambda p: jl.Poisson(p["mu"] * signal + background), parameters, "mu")


def _outcomes(signal, background, most):
    """All counts below `most`, their chances without signal, and their best signals."""
    n = np.stack(np.meshgrid(*[np.arange(most)] * len(signal), indexing="ij"), -1).reshape(-1, len(signal))
    low, high = np.zeros(len(n)), np.full(len(n), 1e3)
    for _ in range(60):
        middle = (low + high) / 2
        rises = (n * signal / (middle[:, None] * signal + background)).sum(1) > signal.sum()
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    return n, stats.poisson.pmf(n, background).prod(1), low


def limits(signal, background, cl=0.95, *, unified=False, most=30, points=1500, reach=16.0):
    """The counts, their chances without signal, and their limits: CLs with q̃, or Feldman and Cousins'."""
    signal, background = np.atleast_1d(signal).astype(float), np.atleast_1d(background).astype(float)
    n, chances, best = _outcomes(signal, background, most)
    at_best = (n * np.log1p(best[:, None] * signal / background)).sum(1) - best * signal.sum()
    found, step = np.zeros(len(n)), reach / signal.sum() / points
    for mu in step * np.arange(1, points + 1):
        log_ratio = n @ np.log1p(mu * signal / background) - mu * signal.sum()
        t = 2 * (at_best - log_ratio) * (1 if unified else np.sign(mu - best))
        order = np.argsort(-t)
        last = np.searchsorted(-t[order], 1e-9 - t, "right") - 1
        clsb, clb = (np.cumsum(p[order])[last] for p in (chances * np.exp(log_ratio), chances))
        found[(clsb if unified else clsb / clb) > 1 - cl] = mu
    return n, chances, found + step / 2


def mean_limit(signal, background, floor_at=None, **options):
    _, chances, found = limits(signal, background, **options)
    return chances @ (found if floor_at is None else np.maximum(found, quantiles(chances, found, floor_at)))


def quantiles(chances, values, levels):
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(chances[order]), levels)]
