"""Cuts and histograms with gradients, for training an analysis on its own result.

Each edge is a logistic step of a chosen `width`. A bin is the difference of two steps, so it holds what the
hard bin would hold if every value were smeared by that logistic distribution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats, require, require_double_precision, scalar
from jaxlimits.numerics import jackknife
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

__all__ = ["Histogram", "cut", "edges", "gradient_and_error", "histogram"]


class Histogram(NamedTuple):
    """The result of `jl.soft.histogram`. `jl.Workspace` takes it as a sample.

    Args:
        sum_of_weights: The content of each bin.
        sum_of_squares: The sum of the squared weights in each.

    Example:
        >>> found = jl.soft.histogram([0.2, 0.7, 0.8], [0, 0.5, 1], weights=2.0, width=0.1, hard=True)
        >>> print(found.values(), found.variances())
        [2. 4.] [4. 8.]
    """

    sum_of_weights: jax.Array
    sum_of_squares: jax.Array

    def values(self) -> jax.Array:
        """The content of each bin."""
        return self.sum_of_weights

    def variances(self) -> jax.Array:
        """The variance of each content, from the finite number of simulated events."""
        return self.sum_of_squares

    def errors(self) -> jax.Array:
        """The roots of the variances. Unlike `jnp.sqrt`, they have a finite gradient in an empty bin."""
        return jnp.asarray(safe_sqrt(self.sum_of_squares))


def _in_widths(high: Array, low: Array, width: Array) -> Array:
    """(high − low)/width. Where an end is infinite so is this, with no gradient."""
    finite = jnp.isfinite(high) & jnp.isfinite(low)
    ratio = (jnp.where(finite, high, 0.0) - jnp.where(finite, low, 0.0)) / width
    return jnp.where(finite, ratio, jnp.where(high > low, jnp.inf, -jnp.inf))


def _shares(x: Array, lower: Array, upper: Array, width: Array, inside: Array | None) -> Array:
    """How much of an event at x lies in a window. With `inside`, that is the value."""
    # An open end holds the events at infinity too.
    above = jnp.where(lower == -jnp.inf, 1.0, jax.nn.sigmoid(_in_widths(x, lower, width)))
    below = jnp.where(upper == jnp.inf, 1.0, jax.nn.sigmoid(_in_widths(upper, x, width)))
    # This product is the difference of the two steps, which would cancel far from the window.
    soft = above * below * -jnp.expm1(-jnp.maximum(_in_widths(upper, lower, width), 0.0))
    return soft if inside is None else inside + (soft - jax.lax.stop_gradient(soft))


def _no_nan(value: Any, name: str) -> tuple[Array, Value]:
    array = floats(value, name)
    return array, require(array == array, f"{name} holds NaN. Remove or replace those entries.")


def _width_from(width: Any) -> tuple[Array, Value]:
    require_double_precision()
    width = scalar(width, "width")
    message = "width must be positive and finite. For sharp edges with a gradient, use hard=True."
    return width, require((width > 0) & (width < np.inf), message)


def _require_broadcast(**arrays: Array) -> None:
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has {array.shape}" for name, array in arrays.items())
        raise InputError(f"the shapes do not match: {shapes}. Give one entry for each event.") from None


@compiled
def _cut(x: Array, lower: Array, upper: Array, width: Array, hard: tuple[()] | None, valid: Array) -> Array:
    inside = None if hard is None else (lower <= x) & ((x < upper) | (upper == jnp.inf))
    return _shares(x, lower, upper, width, inside) * jnp.where(valid, 1.0, jnp.nan)


def cut(
    x: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    width: ArrayLike,
    hard: bool = False,
) -> jax.Array:
    """The selection lower ≤ x < upper, as a number from 0 to 1 that has a gradient.

    Multiply cuts to require all of them, and take 1 − cut for a veto.

    Args:
        x: The value for each event.
        lower: The least value that passes, if there is one.
        upper: The value from which on events fail, if there is one. Below `lower`, nothing passes.
        width: The scale of the logistic step, in the units of `x`. It rises from 27% to 73% within ±`width`.
        hard: Give exactly 0 or 1, with the gradient of the smooth step.

    Returns:
        How much of each event passes. Input that is refused in a plain call gives NaN under `jit`.

    Example:
        >>> print(jl.soft.cut([0.0, 1.0, 1.1], lower=1.0, width=0.1).round(2))
        [0.   0.5  0.73]
    """
    if lower is None and upper is None:
        raise InputError("a cut needs lower=..., upper=..., or both.")
    width, valid = _width_from(width)
    given = {
        "x": x,
        "lower": -np.inf if lower is None else lower,
        "upper": np.inf if upper is None else upper,
    }
    arrays = {}
    for name, value in given.items():
        arrays[name], is_number = _no_nan(value, name)
        valid &= is_number
    _require_broadcast(**arrays)
    return jnp.asarray(
        _cut(arrays["x"], arrays["lower"], arrays["upper"], width, () if hard else None, valid)
    )


@compiled
def _fill(
    events: tuple[Array, Array, Array],
    edges: Array,
    width: Array,
    hard: tuple[()] | None,
    extra_events: Array,
    valid: Array,
) -> Histogram:
    x, weights, selection = (a[..., None] for a in jnp.broadcast_arrays(*events))
    lower, upper, inside = edges[:-1], edges[1:], None
    if hard is not None:
        is_last = np.arange(len(upper)) == len(upper) - 1
        inside = (lower <= x) & ((x < upper) | (is_last & (x == upper)))
    shares = selection * _shares(x, lower, upper, width, inside)
    # The weight of a typical event, which no cut or edge can change.
    total = jnp.sum(jnp.abs(weights), axis=-2)
    typical = jnp.sum(weights**2, axis=-2) / jnp.where(total > 0, total, 1.0)
    sums = (jnp.sum(weights**k * shares, axis=-2) + extra_events * typical**k for k in (1, 2))
    return Histogram(*(column * jnp.where(valid, 1.0, jnp.nan) for column in sums))


def histogram(
    x: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    width: ArrayLike,
    selection: ArrayLike = 1.0,
    hard: bool = False,
    extra_events: ArrayLike = 0.0,
) -> Histogram:
    """A histogram with gradients by the values, the edges, the weights and the selection.

    An event with the weight w, of which the share p lies in a bin, adds p·w to the content and p·w² to the
    variance. So a bin that holds a fraction of one event has a large relative error.

    Args:
        x: The value for each event, along the last axis. Other axes, as for variations, are kept.
        edges: The edges of the bins, ascending. Start at −inf or end at inf to keep what lies outside.
        weights: The weight of each event, or one for all. They may be negative.
        width: The scale of the logistic step at each edge, in the units of `x`.
        selection: How much of each event passes the cuts, from 0 to 1. Give the results of `cut` here and not
            in `weights`, where the variance would square them.
        hard: Give the contents of `numpy.histogram`, with the gradients of the smooth bins.
        extra_events: Add so many events of the typical weight, Σw²/Σ|w|, to every bin. Use 1 for a
            background: a bin that no simulated event reaches is then not taken to be free of it.

    Returns:
        A `Histogram`, with `values()`, `variances()` and `errors()`. Input that is refused in a plain call
        gives NaN under `jit`.

    Example:
        >>> print(jl.soft.histogram([0.2, 0.5, 0.8], [0.0, 0.5, 1.0], width=0.01).values().round(2))
        [1.5 1.5]
    """
    (width, valid), (x, is_number) = _width_from(width), _no_nan(x, "x")
    edges, weights, selection = (
        floats(edges, "edges"),
        floats(weights, "weights"),
        floats(selection, "selection"),
    )
    extra_events = scalar(extra_events, "extra_events")
    if not x.ndim:
        raise InputError("x must be an array with a value for each event.")
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError(
            f"edges must list two or more edges, as [0, 0.5, 1], but has the shape {edges.shape}."
        )
    if x.shape[-1] == 1 < x.size:
        raise InputError(f"x has the shape {x.shape}, but the events lie along its last axis. Use x[..., 0].")
    if any(
        array.shape[-1:] == (1,) and array.shape[-2:-1] == x.shape[-1:] != (1,)
        for array in (weights, selection)
    ):
        raise InputError(
            "weights or selection is a column, but the events lie along the last axis. Flatten it."
        )
    _require_broadcast(x=x, weights=weights, selection=selection)
    valid &= is_number & require(edges[1:] >= edges[:-1], "edges must ascend. jl.soft.edges keeps them so.")
    valid &= require(abs(weights) < np.inf, "weights must be finite.")
    valid &= require(abs(selection - 0.5) <= 0.5 + 1e-6, "selection must lie between 0 and 1.")
    valid &= require((extra_events >= 0) & (extra_events < np.inf), "extra_events must be 0 or more.")
    found = _fill((x, weights, selection), edges, width, () if hard else None, extra_events, valid)
    return Histogram(*map(jnp.asarray, found))


@compiled
def _edges(log_widths: Array, lower: Array, upper: Array, valid: Array) -> Array:
    inner = jnp.minimum(lower + (upper - lower) * jnp.cumsum(jax.nn.softmax(log_widths))[:-1], upper)
    # A sum in another order may round an edge below the one before.
    inner += jax.lax.cummax(jax.lax.stop_gradient(inner)) - jax.lax.stop_gradient(inner)
    return jnp.hstack([lower, inner, upper]) * jnp.where(valid, 1.0, jnp.nan)


def edges(log_widths: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
    """Trainable bin edges, which stay in order whatever an optimiser does.

    Args:
        log_widths: The logarithm of each bin's width, up to a constant. Zeros give equal bins.
        lower: The first edge.
        upper: The last.

    Returns:
        The edges, one more than there are bins.

    Example:
        >>> print(jl.soft.edges([0.0, 0.0, 0.0, 0.0], 0.0, 2.0))
        [0.  0.5 1.  1.5 2. ]
    """
    require_double_precision()
    logs, lower, upper = floats(log_widths, "log_widths"), scalar(lower, "lower"), scalar(upper, "upper")
    if logs.ndim != 1 or not logs.size:
        raise InputError(f"log_widths must list one number for each bin, but has the shape {logs.shape}.")
    valid = require(abs(logs) < np.inf, "log_widths must be finite.")
    is_range = (-np.inf < lower) & (lower < upper) & (upper < np.inf)
    valid &= require(is_range, "lower and upper must be finite, and lower the smaller.")
    return jnp.asarray(_edges(logs, lower, upper, valid))


def gradient_and_error(limit: Callable[[Any], Any], params: Any) -> tuple[Any, Any]:
    """The gradient of a mean limit from toys, with its statistical error.

    The gradient is that which `jax.grad` gives for `expected_mean`. The error is a jackknife over 20 groups
    of the same toys, so it needs no more fits, and is itself known to about 16%.

    Args:
        limit: A function of `params` that returns the result of `jl.upper_limit` with `jl.Toys`. It
            must not be jitted itself: put `jax.jit` around this call.
        params: An array, or a pytree of them.

    Returns:
        The gradient and its error, each in the structure of `params`.

    Example:
        >>> def limit(background):
        ...     return jl.upper_limit(jl.models.counting(background), 1, calculator=jl.Toys(5000))
        >>> gradient, error = jl.soft.gradient_and_error(limit, 1.0)
        >>> print(f"{gradient:.1f} {error:.2f}")
        0.9 0.04
    """

    def means(params: Any) -> Array:
        with jackknife.requested():
            result = limit(params)
        if getattr(result, "_mean_scatter", None) is None:
            raise InputError(
                "the function must not be jitted, and must return the whole result of jl.upper_limit with "
                "jl.Toys(...), for a model that depends on params. "
                "Other calculators have no noise: use jax.grad."
            )
        return jnp.append(result.expected_mean, result._mean_scatter)

    rows = jax.jacrev(means)(params)
    return jax.tree.map(lambda r: r[0], rows), jax.tree.map(lambda r: jnp.sqrt(jnp.sum(r[1:] ** 2, 0)), rows)
