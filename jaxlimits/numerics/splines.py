"""Natural cubic and linear splines through fixed points."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.trees import Value, namespace


def _curvatures(widths: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The second derivative at each knot, which is zero at the ends. The system is tridiagonal."""
    diagonal, right = 2 * (widths[:-1] + widths[1:]), 6 * np.diff(slopes)
    for row in range(1, len(diagonal)):
        share = widths[row] / diagonal[row - 1]
        diagonal[row] -= share * widths[row]
        right[row] -= share * right[row - 1]
    found = np.zeros(len(widths) + 1)
    for row in reversed(range(len(diagonal))):
        found[row + 1] = (right[row] - widths[row + 1] * found[row + 2]) / diagonal[row]
    return found


@dataclass(frozen=True)
class Spline:
    """A function of an array. Beyond its knots it is NaN."""

    knots: tuple[float, ...]
    # For each piece, the coefficients of the powers 0 to 3 of the distance from its first knot.
    pieces: tuple[tuple[float, ...], ...]

    @classmethod
    def through(cls, knots: np.ndarray, values: np.ndarray, degree: int = 3) -> "Spline":
        widths = np.diff(knots)
        slopes = np.diff(values) / widths
        bends = _curvatures(widths, slopes) if degree == 3 else np.zeros(len(knots))
        first = slopes - widths * (2 * bends[:-1] + bends[1:]) / 6
        pieces = np.column_stack([values[:-1], first, bends[:-1] / 2, np.diff(bends) / (6 * widths)])
        return cls(tuple(knots.tolist()), tuple(map(tuple, pieces.tolist())))

    def __call__(self, x: Value) -> Value:
        xp, knots = namespace(x), np.array(self.knots)
        options = {"method": "scan_unrolled"} if xp is jnp else {}
        piece = xp.clip(xp.searchsorted(knots, x, side="right", **options) - 1, 0, len(knots) - 2)
        step, (a, b, c, d) = x - xp.asarray(knots)[piece], xp.asarray(np.array(self.pieces).T)[:, piece]
        return xp.where((knots[0] <= x) & (x <= knots[-1]), a + step * (b + step * (c + step * d)), np.nan)
