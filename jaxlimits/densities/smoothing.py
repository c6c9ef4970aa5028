"""A smooth, falling curve through a noisy table of confidence levels.

The curve is exp(a − ∫ exp g), which falls whatever g is. g is a cubic spline with a penalty on its
curvature. Generalised cross-validation sets the penalty, and chooses how the noise grows with the
level: not at all as in rounding, as with toys (its root, or binomial), or in proportion.
"""

from typing import NamedTuple

import numpy as np

_MOST_KNOTS, _CELLS = 30, 240
_PENALTIES = 10.0 ** np.arange(4, -11, -1.0)
# Plain cross-validation tends to follow the noise (Kim and Gu, J. R. Stat. Soc. B 66 (2004) 337).
_COST_OF_FREEDOM = 1.4


class Smoothed(NamedTuple):
    s: np.ndarray
    log_level: np.ndarray
    log_density: np.ndarray
    changes: np.ndarray  # of the table's values


def _basis(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Cubic B-splines, by the recursion of Cox and de Boor."""
    x = np.minimum(x, np.nextafter(knots[-1], -np.inf))[..., None]
    values = ((knots[:-1] <= x) & (x < knots[1:])).astype(float)
    for degree in (1, 2, 3):
        widths = knots[degree:] - knots[:-degree]
        rising = (x - knots[:-degree]) / np.where(widths > 0, widths, 1.0)
        values = rising[..., :-1] * values[..., :-1] + (1 - rising[..., 1:]) * values[..., 1:]
    return values


class _Model:
    """On x from 0 to 1. The parameters are a, then the spline's coefficients."""

    def __init__(self, x: np.ndarray) -> None:
        def at_ranks(count: int) -> np.ndarray:
            return np.interp(np.linspace(0, len(x) - 1, count), np.arange(len(x)), x)

        self.knots = np.pad(at_ranks(min(max(len(x) // 2, 2), _MOST_KNOTS)), 3, mode="edge")
        self.nodes = at_ranks(_CELLS + 1)
        self._edges = np.union1d(self.nodes, x)
        points, weights = np.polynomial.legendre.leggauss(3)
        widths = np.diff(self._edges)[:, None]
        self._basis = _basis(self.knots, self._edges[:-1, None] + widths * (points + 1) / 2)
        self._weights = widths * weights / 2
        centres = np.convolve(self.knots[1:-1], np.ones(3) / 3, "valid")
        slopes = np.diff(np.eye(len(centres)), axis=0) / np.diff(centres)[:, None]
        spacing = np.convolve(np.diff(centres), np.ones(2) / 2, "valid")
        self.bends = (
            np.pad(np.diff(slopes, axis=0) * spacing[:, None], ((0, 0), (1, 0))) * len(centres) ** 1.5
        )

    def log_level(self, parameters: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With its Jacobian, at the table's points or at the nodes."""
        hazard = self._weights * np.exp(self._basis @ parameters[1:])
        cells = np.einsum("cq,cqk->ck", hazard, self._basis)
        integrals = np.pad(np.cumsum(cells, axis=0), ((1, 0), (0, 0)))[np.searchsorted(self._edges, x)]
        return parameters[0] - integrals.sum(axis=1), np.hstack([np.ones((len(x), 1)), -integrals])


def _fit(
    model: _Model, x: np.ndarray, level: np.ndarray, noise: np.ndarray, penalty: float, parameters: np.ndarray
) -> tuple[np.ndarray, float]:
    """Gauss-Newton from `parameters`. Also the score of cross-validation, comparable between noises."""
    bends = np.sqrt(penalty) * model.bends

    def system(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, jacobian = model.log_level(parameters, x)
        residuals = np.append((np.exp(logs) - level) / noise, bends @ parameters)
        return residuals, np.vstack([jacobian * (np.exp(logs) / noise)[:, None], bends])

    residuals, jacobian = system(parameters)
    for _ in range(60):
        step = np.linalg.lstsq(jacobian, -residuals)[0]
        step /= max(1.0, np.abs(step).max() / 2)
        for share in 0.5 ** np.arange(8):
            trial = system(parameters + share * step)
            if (gain := residuals @ residuals - trial[0] @ trial[0]) > 0:
                parameters, (residuals, jacobian) = parameters + share * step, trial
                break
        if not gain > 1e-6 * (residuals @ residuals):
            break
    size = len(x)
    left = size - _COST_OF_FREEDOM * np.sum(np.linalg.qr(jacobian)[0][:size] ** 2)
    misfit = np.sum(residuals[:size] ** 2) + 1e-28
    return parameters, np.log(misfit / max(left, 1e-3) ** 2) + 2 * np.mean(np.log(noise))


def smooth(s: np.ndarray, level: np.ndarray) -> Smoothed:
    """`s` ascends, and the levels are positive and mostly falling."""
    span = s[-1] - s[0]
    x = (s - s[0]) / span
    model, envelope = _Model(x), np.maximum.accumulate(level[::-1])[::-1]
    fits, binomial = [], np.sqrt(envelope * np.maximum(1 - envelope, 0.01))
    with np.errstate(all="ignore"):
        for noise in (np.ones(len(x)), np.sqrt(envelope), envelope, binomial):
            hazard = np.log(max(np.log(envelope[0] / envelope[-1]), 0.01))
            parameters = np.append(np.log(envelope[0]), np.full(model.bends.shape[1] - 1, hazard))
            for penalty in _PENALTIES:
                parameters, score = _fit(model, x, level, noise, penalty, parameters)
                fits.append((score, parameters))
    parameters = min(fits, key=lambda fit: fit[0])[1]
    log_level = model.log_level(parameters, model.nodes)[0]
    log_density = log_level + _basis(model.knots, model.nodes) @ parameters[1:] - np.log(span)
    return Smoothed(
        s[0] + span * model.nodes, log_level, log_density, np.exp(model.log_level(parameters, x)[0]) - level
    )
