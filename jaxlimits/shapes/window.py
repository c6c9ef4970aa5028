"""The range of a shape: its bins, the panels that resolve it, and random points in it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError, quoted
from jaxlimits.model.inputs import floats, whole_number
from jaxlimits.numerics import panels
from jaxlimits.tracing.trees import Array, Value, known

Window = tuple[float, float]
# Two ends, or several such ranges.
Ranges = Sequence[float] | Sequence[Sequence[float]]
Numbers = ArrayLike | Sequence[ArrayLike]

# Besides those at the features of the shapes.
_EVEN_PANELS = 16
# Random points follow a straight line in each of so many parts of a panel.
_PARTS = 16


def ranges_from(window: Any) -> tuple[Window, ...]:
    """From two ends, or from several such pairs in any order. Ranges that touch are joined."""
    ends = known(floats(window, "the window"))
    is_paired = ends is not None and ends.size > 0 and ends.ndim in (1, 2) and ends.shape[-1] == 2
    if ends is None or not is_paired or not np.all(np.isfinite(ends).all() & (np.diff(ends) > 0)):
        raise InputError(
            "the window must be two plain numbers, the lower one first, or a list of such ranges, "
            f"not {quoted(window)}."
        )
    ranges: list[Window] = []
    for lower, upper in sorted(ends.reshape(-1, 2).tolist()):
        if ranges and lower < ranges[-1][1]:
            raise InputError(f"the ranges of a window must not overlap, as those of {quoted(window)} do.")
        touches = ranges and lower == ranges[-1][1]
        ranges.append((ranges.pop()[0] if touches else lower, upper))
    return tuple(ranges)


def gaps_between(ranges: Sequence[Window]) -> tuple[Window, ...]:
    return tuple((before[1], after[0]) for before, after in itertools.pairwise(ranges))


def plain_edges(edges: Any) -> np.ndarray:
    seen = known(floats(edges, "the edges"))
    if (
        seen is None
        or seen.ndim != 1
        or len(seen) < 2
        or not np.all(np.diff(seen) > 0)
        or np.isinf(seen).any()
    ):
        raise InputError("the edges of bins must be a row of plain, finite numbers that rise.")
    return seen


def edges_in(window: Window, bins: Any) -> np.ndarray:
    """From a number of equal bins, or from edges, which may pass the window by rounding."""
    if isinstance(bins, int | float) or getattr(bins, "shape", None) == ():
        return np.linspace(*window, whole_number(bins, "the number of bins", 1, 10**7) + 1)
    edges, (lower, upper) = plain_edges(bins), window
    if max(lower - edges[0], edges[-1] - upper) > 1e-6 * (upper - lower):
        raise InputError(
            f"the bins reach from {edges[0]:g} to {edges[-1]:g}, beyond the window of {lower:g} to {upper:g}."
        )
    return np.clip(edges, lower, upper)


def panel_edges(window: Window, features: list[Array]) -> jax.Array:
    """Panels beyond the window are empty. A peak's core is differentiated, since a wall may act there."""
    fixed = [np.clip(points, *window) for points in features if isinstance(points, np.ndarray)]
    edges = np.unique(np.concatenate([np.linspace(*window, _EVEN_PANELS + 1), *fixed]))
    moving = [points for points in features if not isinstance(points, np.ndarray)]
    if not moving:
        return jnp.asarray(edges)
    return jnp.sort(jnp.concatenate([edges, jnp.clip(jnp.concatenate(moving), *window)]))


def widening(scale: Value, window: Window, count: int) -> jax.Array:
    """Distances that grow evenly in their logarithm, from about `scale` to where the even panels serve."""
    scale = jax.lax.stop_gradient(scale)
    return scale * jnp.expm1(jnp.log1p((window[1] - window[0]) / 8 / scale) * np.arange(1, count + 1) / count)


def random_points(
    density: Callable[[Array], Array], edges: Array, key: jax.Array, shape: tuple[int, ...]
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Points that follow `density` where it is positive, and the integrals where it is not, and is."""
    bins = panels.subdivided(edges, _PARTS)
    starts, widths = bins[:-1], jnp.diff(bins)
    both = density((starts + widths * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))).ravel()).reshape(2, -1)
    left, right = jnp.maximum(both, 0.0)
    below = jnp.cumsum(widths * (left + right))
    choice, share = jax.random.uniform(key, (2, *shape))
    i = jnp.minimum(jnp.searchsorted(below, choice * below[-1], side="right"), len(below) - 1)
    # The density in a bin is 1 + tilt · (2u − 1), for u from 0 to 1.
    tilt = jnp.clip(np.sqrt(3) * (right - left)[i] / (right + left + 1e-300)[i], -1.0, 1.0)
    u = 2 * share / (1 - tilt + jnp.sqrt((1 - tilt) ** 2 + 4 * tilt * share) + 1e-300)
    points = jnp.clip(starts[i] + widths[i] * u, edges[0], edges[-1])
    return points + 0 * below[-1], jnp.sum(widths * jnp.minimum(both, 0.0)) / 2, below[-1] / 2
