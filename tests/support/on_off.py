"""The on/off problem in closed form: n ~ Poisson(s + b), m ~ Poisson(τ b)."""

import numpy as np
from scipy import stats
from scipy.special import xlogy


def fitted_background(n, m, s, tau):
    excess = n + m - (1 + tau) * s
    return (excess + np.sqrt(excess**2 + 4 * (1 + tau) * s * m)) / (2 * (1 + tau))


def profile(n, m, s, tau):
    """−2 ln L at the best b, up to a constant."""
    b = fitted_background(n, m, s, tau)
    return 2 * (s + b + tau * b - xlogy(n, s + b) - xlogy(m, tau * b))


def t(n, m, s, tau):
    """With the best fit held at or above zero."""
    return np.maximum(profile(n, m, s, tau) - profile(n, m, np.maximum(n - m / tau, 0), tau), 0)


def qtilde(n, m, s, tau):
    return np.where(n - m / tau > s, 0, t(n, m, s, tau))


def q0(n, m, tau):
    return t(n, m, 0.0, tau)


def exact_tails(n, m, s, tau, statistic=qtilde, size=90):
    """For each outcome its CL_s+b, its CL_b and its chance without signal; and the index of (n, m)."""
    grid = np.indices((size, size)).reshape(2, -1).astype(float)
    values = statistic(*grid, s, tau)
    order = np.argsort(-values)
    reached = np.searchsorted(-values[order], 1e-9 - values, side="right") - 1
    chances = []
    for mu in (s, 0.0):
        b = fitted_background(n, m, mu, tau)
        chances.append(stats.poisson.pmf(grid[0], mu + b) * stats.poisson.pmf(grid[1], tau * b))
    clsb, clb = (np.cumsum(chance[order])[reached] for chance in chances)
    return clsb, clb, chances[1], n * size + m
