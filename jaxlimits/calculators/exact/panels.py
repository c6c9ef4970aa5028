"""The average over wide priors for one count, with nodes that are placed anew for each count and signal.

A Poisson tail is a step in the mean, √n wide, which fixed nodes miss if a prior is much wider. So the
parameter that moves the mean most is integrated first, on panels that end at the middle and the sides of
the step. What is left is smooth in the other parameters, but for kinks where the step meets the peak or
the bounds of a prior that is integrated already. Their panels end there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.model.model import Model
from jaxlimits.model.priors import centres, drawn_coordinates, log_densities
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.quadrature import contours
from jaxlimits.tracing.staging import Program, called, stage

# In σ, or for any prior in √(2 × the fall of its logarithm): how far it is known, and the least range.
_DEEPEST, _MARGIN = 38, 8
# The sides of the step, at ±6σ, in the square root of the mean.
_STEP = np.array([-3.0, 0.0, 3.0])
# Where panels end if the step is out of range, as shares of the range on that side.
_SPARE = np.array([-0.55, 0.3, 0.65])
_HALVINGS = 40

# The means at [..., P] values of the parameters with a prior.
Means = Callable[[jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panels:
    log_densities: Program  # [P] -> [P]
    peak: jax.Array
    offsets: jax.Array  # [2, depths, P]: from the peak down and up to each whole σ, or to the bound
    size: int = field(metadata={"static": True})  # nodes in each of the five panels
    is_coarse: jax.Array | np.bool_ = np.False_  # with fewer nodes, and 1σ less range

    @classmethod
    def of(cls, model: Model, box: Box, size: int) -> "Panels":
        def outline(model: Model, box: Box) -> tuple[jax.Array, jax.Array]:
            log_density = jnp.vectorize(lambda values: log_densities(model, values), signature="(p)->(p)")
            lower, upper = (bound[drawn_coordinates(model)] for bound in box)
            return contours(log_density, centres(model), lower, upper, np.arange(_DEEPEST + 1.0))

        peak, offsets = called(stage(outline, model, box)[0], box)
        return cls(stage(log_densities, model, peak)[0], peak, offsets, size)

    @property
    def precision(self) -> float:
        """The relative error of a tail of normal priors, which each node divides by about three."""
        return 3 * 10 ** (-self.size / 2)

    def _rule(self) -> jax.Array:
        """Gauss-Legendre nodes from 0 to 1, and weights. The coarse one is padded, to share the program."""
        spare = max(self.size // 5, 1)
        fine, coarse = (np.array(np.polynomial.legendre.leggauss(self.size - k)) for k in (0, spare))
        return (
            jnp.where(self.is_coarse, np.pad(coarse, ((0, 0), (0, spare))), fine) + np.array([[1], [0]])
        ) / 2

    def _range(self, means: Means, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The depth at each end [2, P], and how far 1σ of each parameter moves the mean."""
        columns = np.arange(len(self.peak))
        down, up = means(self.peak + self.offsets[:, 1, None] * np.eye(len(columns)))
        effects = (up - down) / 2
        # The likeliest way to a mean of n tells how deep in the priors a small tail has its weight.
        towards = effects * jnp.sign(n + 1 - jnp.mean(up + down) / 2)
        is_up, shares = towards > 0, jnp.abs(effects) / (jnp.linalg.norm(effects) + 1e-300)
        depths = (np.arange(_DEEPEST + 1)[:, None] * shares + 0.5).astype(int)
        path = means(self.peak + jnp.where(is_up, self.offsets[1], self.offsets[0])[depths, columns])
        gaps, is_short = path / (n + 1), (path > n + 1) == (path[0] > n + 1)
        cost = jnp.sum(depths**2, axis=1) + jnp.where(is_short, 2 * (n + 1) * (gaps - 1 - jnp.log(gaps)), 0.0)
        far = jnp.minimum(jnp.sqrt(jnp.min(cost) + _MARGIN**2) + 0.5, _DEEPEST).astype(int)
        return jnp.where(np.array([[False], [True]]) == is_up, far, _MARGIN) - self.is_coarse, effects

    def nodes(self, means: Means, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Points [Q, P] for the chances of the count n, and the logarithms of their weights.

        `means` only places them, and must not be differentiated.
        """
        fixed, columns = lax.stop_gradient(self), np.arange(len(self.peak))
        depths, effects = fixed._range(means, n)
        ends = jnp.sum(self.offsets, axis=1, where=np.arange(_DEEPEST + 1)[:, None] == depths[:, None])
        scales = jnp.max(jnp.abs(fixed.offsets[:, 1]), axis=0)
        is_free, scales = scales > 0, jnp.where(scales > 0, scales, 1.0)
        held = lax.stop_gradient(ends)
        corners = jnp.where(effects < 0, held[::-1], held)
        corners = jnp.stack([corners[1], jnp.zeros(len(columns)), corners[0]])
        targets = jnp.maximum(jnp.sqrt(n + 1) + _STEP, 1e-50) ** 2
        sizes = jnp.abs(effects)
        ranks = jnp.sum(
            (sizes[:, None] > sizes) | ((sizes[:, None] == sizes) & (columns[:, None] > columns)), 1
        )
        # Each coordinate is u, with an offset from the peak of scale · sinh u.
        spans, (places, weights) = jnp.arcsinh(ends / scales), self._rule()

        points, log_weights = self.peak[None], jnp.zeros(1)
        for level in columns:
            k = jnp.sum(columns * (ranks == level))
            along, span = (ranks == level) * scales, spans[:, k]
            origins = lax.stop_gradient(points)[:, None] + jnp.where(ranks > level, corners, 0.0)
            aims = targets if level == columns[-1] else n + 1
            cuts = _crossings(means, origins, along, aims, effects[k] >= 0, lax.stop_gradient(span))
            edges = _sorted_with_zero(cuts, span)
            widths = jnp.diff(edges)[..., None]
            growth = jnp.exp(edges[:, :-1, None] + widths * places).reshape(len(cuts), -1)
            volumes = (jnp.where(is_free[k], widths, 1.0) * weights).reshape(growth.shape)
            points = (points[:, None] + (growth - 1 / growth)[..., None] / 2 * along).reshape(
                -1, len(columns)
            )
            logs = jax.vmap(self.log_densities)(points)[:, k].reshape(growth.shape)
            logs = jnp.where(is_free[k], logs, 0.0) + jnp.log(
                jnp.where(volumes > 0, volumes, 1.0) * (growth + 1 / growth)
            )
            logs = jax.nn.log_softmax(jnp.where(volumes > 0, logs, -jnp.inf), axis=1)
            log_weights = (log_weights[:, None] + logs).ravel()
        return points, log_weights


def _sorted_with_zero(cuts: jax.Array, span: jax.Array) -> jax.Array:
    """The edges [Q, 6] of the panels. This compiles sooner than a sort."""
    a, b, c = cuts.T
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    a, b, c = jnp.minimum(low, c), jnp.clip(c, low, high), jnp.maximum(high, c)
    inner = jnp.minimum(a, 0.0), jnp.clip(0.0, a, b), jnp.clip(0.0, b, c), jnp.maximum(c, 0.0)
    return jnp.stack(jnp.broadcast_arrays(span[0], *inner, span[1]), axis=1)


def _crossings(
    means: Means, origins: jax.Array, along: jax.Array, aims: jax.Array, rises: jax.Array, span: jax.Array
) -> jax.Array:
    """The u [Q, 3] within `span` at which the mean reaches `aims`, from `origins` [Q, 3, P]."""

    def halve(turn: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = state
        u = jnp.where(turn == 0, 0.0, (low + high) / 2)
        is_before = (means(origins + (jnp.exp(u) - jnp.exp(-u))[..., None] / 2 * along) < aims) == rises
        return jnp.where(is_before, u, low), jnp.where(is_before, high, u)

    start = jnp.full(origins.shape[:2], span[0]), jnp.full(origins.shape[:2], span[1])
    low, high = lax.fori_loop(0, _HALVINGS, halve, start)
    spare = _SPARE * jnp.where(_SPARE < 0, -span[0], span[1])
    return jnp.where((low > span[0]) & (high < span[1]), low, spare)
