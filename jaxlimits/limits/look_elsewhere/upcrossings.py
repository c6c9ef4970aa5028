"""The global p-value of a local Z, from the up-crossings over the ranges of one or two parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.limits.look_elsewhere import excursions
from jaxlimits.limits.look_elsewhere.excursions import Exceedance, Tail
from jaxlimits.limits.look_elsewhere.field import Field, correlation, scores, skewness, stretches
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import tails
from jaxlimits.tracing.backend import compiled, detached, each, plainly, scan, staged, xp
from jaxlimits.tracing.trees import Array, Value

# The points of the grid, for each floating parameter.
_POINTS = 256
_DRAWS = 2048
# Each makes the grid up to a hundred times finer where the signal changes quickly.
_REFINEMENTS = 3
# The step of a difference, in spacings of the grid.
_STEP = 1e-3
# Above this Z the clustering of the excursions no longer changes.
_HIGHEST = 30.0


class _Grid(NamedTuple):
    """Rows and columns, flattened. Their numbers are values, so they can follow the field under `jit`."""

    knots: Array  # for each parameter, values that are about evenly spaced along the field
    shape: Array

    @property
    def indices(self) -> Array:
        flat = np.arange(self.knots.shape[1])
        return xp.stack([flat // self.shape[-1], flat % self.shape[-1]])[-len(self.knots) :]

    @property
    def is_used(self) -> Array:
        return np.arange(self.knots.shape[1]) < xp.prod(self.shape)

    def values(self, shift: int = 0) -> Array:
        """[parameters, points], of the neighbours `shift` rows or columns away."""
        shares, even = (
            (self.indices + shift) / (self.shape[:, None] - 1),
            np.linspace(0, 1, self.knots.shape[1]),
        )
        return xp.stack(
            [xp.interp(share, even, knots) for share, knots in zip(shares, self.knots, strict=True)]
        )

    def widths(self, stride: int) -> Array:
        """The weights of the trapezoid rule on every `stride`-th row and column."""
        return (self.values(stride) - self.values(-stride)) / 2 * (self.indices % stride == 0)


def _steps(values: Array, widths: Array, knots: Array) -> Array:
    """They lead inwards, since a model may end at its bounds."""
    return _STEP * xp.where(values > (knots[:, :1] + knots[:, -1:]) / 2, -widths, widths)


@staged
def _grid_for(field: Field, lower: Array, upper: Array) -> _Grid:
    count = len(lower)
    size, axes = _POINTS * count, np.eye(count, dtype=bool)
    even = np.linspace(0, 1, size)

    def refine(knots: Array, _: Array) -> tuple[Array, Array]:
        def along(axis: Array) -> tuple[Array, Array]:
            """Through the middle of the other parameter."""
            rows = knots, xp.gradient(knots, axis=1)
            values, widths = (xp.where(axis[:, None], row, row[:, size // 2, None]) for row in rows)
            speeds, own = stretches(field, values.T, _steps(values, widths, knots).T)[0] @ axis, axis @ knots
            lengths = xp.append(0.0, xp.cumsum(xp.diff(own) * (speeds[1:] + speeds[:-1]) / 2))
            # Some points stay where there seems to be nothing to see.
            measure = lengths / (lengths[-1] + 1e-3) + 0.25 * (own - own[0]) / (own[-1] - own[0])
            return xp.interp(even * measure[-1], measure, own), lengths[-1]

        return each(along, axes)

    knots, lengths = scan(refine, lower[:, None] + even * (upper - lower)[:, None], np.arange(_REFINEMENTS))
    if count == 1:
        return _Grid(knots, np.array([size - 1]))
    # Odd numbers, so that every second point reaches both ends.
    rows = xp.sqrt(size * (lengths[-1, 0] + 0.1) / (lengths[-1, 1] + 0.1))
    rows = xp.clip(xp.nan_to_num(rows), 5, size // 5).astype(int)
    rows -= 1 - rows % 2
    return _Grid(knots, xp.stack([rows, size // rows - (1 - size // rows % 2)]))


def _extent(field: Field, grid: _Grid) -> tuple[Array, Array]:
    """The length and the area of the field: by Richardson's extrapolation, and by the trapezoid rule."""
    values, indices = grid.values(), grid.indices
    steps = _steps(values, xp.where(grid.is_used, grid.widths(1), grid.widths(1)[:, :1]), grid.knots)
    speeds, areas = stretches(field, values.T, steps.T)
    widths = xp.stack([grid.widths(1), grid.widths(2)]) * grid.is_used
    extrapolation = np.array([[4 / 3, -1 / 3], [1, 0]])
    if len(values) == 1:
        return extrapolation @ widths[:, 0] @ speeds[:, 0], np.zeros(2)
    is_edge = (indices == 0) | (indices == grid.shape[:, None] - 1)
    perimeter, area = xp.sum(widths * speeds.T * is_edge[::-1], axis=(1, 2)), xp.prod(widths, axis=1) @ areas
    return extrapolation @ perimeter / 2, xp.maximum(extrapolation @ area, 0.0)


@compiled
def _on_grid(field: Field, grid: _Grid, z: Array) -> tuple[Exceedance, Array]:
    """How the excursions cluster, and the mean skewness of the field."""

    # A batch of data sets takes turns, since the draws of each hold megabytes.
    @jax.custom_batching.sequential_vmap
    def one(field: Field, grid: _Grid, z: Array) -> tuple[Exceedance, Array]:
        def euler_characteristic(is_above: Array) -> Array:
            columns, has_next = grid.shape[-1], grid.indices < grid.shape[:, None] - 1
            pairs = is_above & jnp.roll(is_above, -1, 1) & has_next[-1]
            count = is_above.astype(int) - pairs
            if len(has_next) == 2:
                count -= has_next[0] & is_above & jnp.roll(is_above, -columns, 1)
                count += has_next[0] & pairs & jnp.roll(pairs, -columns, 1)
            return jnp.sum(count, axis=1)

        matrix = jnp.where(grid.is_used[:, None] & grid.is_used, correlation(field, grid.values().T), 0.0)
        skew = jnp.mean(skewness(field, grid.values().T[::7]), where=grid.is_used[::7])
        return excursions.exceedance(matrix, z, _DRAWS, euler_characteristic), skew

    return one(field, grid, z)


def _from_fisher_metric(field: Field, lower: Array, upper: Array, z: Array) -> tuple[Array, Array]:
    grid, level = plainly(_grid_for, field, lower, upper), xp.minimum(z, _HIGHEST)
    # The grid stretches with the bounds, which gives the derivatives by them.
    first, last = grid.knots[:, :1], grid.knots[:, -1:]
    moving = lower[:, None] + (grid.knots - first) / (last - first) * (upper - lower)[:, None]
    length, area = _extent(field, grid._replace(knots=moving))
    log_mean, rough = excursions.log_mean_excursions(z, length, area)
    at_level = detached(excursions.log_mean_excursions(level, length[0], area[0]))
    clustering, skew = plainly(_on_grid, field, grid, level)
    log_p, error = excursions.log_chance_of_any(at_level, clustering)
    others = xp.hypot(log_mean - rough, excursions.error_from_skewness(z, skew)) * -xp.expm1(log_p)
    return log_mean + log_p - at_level, xp.hypot(error, detached(others))


def _from_observed_crossings(field: Field, lower: Array, upper: Array, z: Array) -> tuple[Array, Array]:
    """Without Asimov data, the zeros of the observed score are counted. Half of them are up-crossings."""
    field, lower, upper = detached((field, lower, upper))
    is_excess = scores(field, lower + np.linspace(0, 1, 8 * _POINTS)[:, None] * (upper - lower)) > 0
    zeros = xp.sum(is_excess[1:] != is_excess[:-1])
    log_means = excursions.log_mean_excursions(z, np.pi * (zeros + np.arange(2) * xp.sqrt(zeros + 1.0)), 0.0)
    log_local = tails.log_cdf(-z)
    log_p = excursions.log_any_of(log_local, xp.exp(log_means - log_local))
    return log_p[0], detached(xp.expm1(log_p[1] - log_p[0]))


def can_estimate(problem: Problem, count: int) -> bool:
    """Whether up-crossings are known for so many floating parameters."""
    return count <= (2 if problem.likelihood.has_expectation else 1)


def global_tail(problem: Problem, coordinates: np.ndarray, x: Array, z: Value) -> Tail:
    """For the highest local `z`. `x` is the fit without signal, with a trace of it added."""
    lower, upper = (bound[coordinates] for bound in problem.box)
    finite = xp.where(z < np.inf, z, 1.0)
    with np.errstate(all="ignore"):
        if problem.likelihood.has_expectation:
            log_p, error = _from_fisher_metric(Field.of(problem, coordinates, x), lower, upper, finite)
        else:
            observed = Field(problem.likelihood, x, problem.poi, coordinates, np.zeros(0))
            log_p, error = _from_observed_crossings(observed, lower, upper, finite)
        log_p = xp.clip(log_p, tails.log_cdf(-finite), 0.0)
    return excursions.tail_from(xp.where(z < np.inf, log_p, -z), error)
