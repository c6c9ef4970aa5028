"""The oscillation experiment of Feldman and Cousins, Phys. Rev. D 57, 3873, section V B; and brute force."""

import jax.numpy as jnp
import numpy as np
from scipy.special import xlogy

import jaxlimits as jl

_ENERGY = 10 + 10 * (np.arange(5)[:, None] + (np.arange(4) + 0.5) / 4)
_PHASE = (1.27 * np.array([0.7, 0.9]) / _ENERGY[..., None]).reshape(5, -1)
NAMES = "mixing", "log_dm2"
QUIET = np.array([104.0, 93.0, 108.0, 97.0, 101.0])


def rate(mixing, log_dm2, xp=np):
    mixing, log_dm2 = xp.asarray(mixing)[..., None], xp.asarray(log_dm2)[..., None, None]
    return 100 + mixing * 1e4 * xp.mean(xp.sin(10**log_dm2 * _PHASE) ** 2, axis=-1)


def model(poi=NAMES, scan=None):
    parameters = {
        "mixing": jl.Parameter(0.005, 0.0, 1.0),
        "log_dm2": jl.Parameter(1.5, 0.0, 2.5, **({"scan": scan} if scan else {})),
    }
    return jl.Model.from_distributions(lambda p: jl.Poisson(rate(**p, xp=jnp)), parameters, poi)


def deviance(n, rates):
    return 2 * np.sum(rates - n + xlogy(n, n / rates), axis=-1)


def least_deviance(n, size=250):
    """Of each row of `n`, on a grid."""
    table = rate(np.append(0, np.geomspace(1e-4, 1, size))[:, None], np.linspace(0, 2.5, size)).reshape(-1, 5)
    table, n = table[table.max(axis=1) < 400], np.atleast_2d(n)
    logs, totals = np.log(table).T, table.sum(axis=1)
    best = np.concatenate(
        [(part @ logs - totals).argmax(axis=1) for part in np.array_split(n, len(n) // 50 + 1)]
    )
    return deviance(n, table[best])
