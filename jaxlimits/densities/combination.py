"""One density from those of several independent experiments."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.densities.result import DensityResult, confidence_from, from_tables
from jaxlimits.densities.table import Table, look_up, tabulate
from jaxlimits.errors import InputError
from jaxlimits.model.failure import warn_of, warning_if
from jaxlimits.model.inputs import floats, require
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Array, Value

_NODES = 257
# The product must have fallen by this much, in its logarithm, where a table stops.
_FALLEN = 6.0


@compiled
def _product(tables: list[Table], null: Array) -> tuple[Table, Table, Value, Value]:
    """The normalised product, the same above `null`, and whether it is cut short below and above."""
    start, stop = jnp.max(jnp.array([t.start for t in tables])), jnp.min(jnp.array([t.stop for t in tables]))
    floor = jnp.max(jnp.array([t.floor for t in tables]))

    def log_product(s: Array) -> Value:
        return sum(look_up(table, s)[1] for table in tables)

    # The nodes of all the tables show where the features are.
    known = jnp.sort(jnp.concatenate([jnp.stack([start, stop]), *(t.nodes.x for t in tables)]))
    inside = (start <= known) & (known <= stop) & (jnp.diff(known, prepend=-jnp.inf) > 0)
    ranks = jnp.cumsum(inside) - 1.0
    s = jnp.interp(jnp.linspace(0, ranks[-1], _NODES), ranks + 1e-9 * ~inside, jnp.clip(known, start, stop))
    s = jax.lax.stop_gradient(0.9 * s + 0.1 * jnp.linspace(start, stop, _NODES))

    points, weights = np.polynomial.legendre.leggauss(4)
    widths = jnp.diff(s)[:, None]
    cells = jax.nn.logsumexp(
        log_product(s[:-1, None] + widths * (points + 1) / 2), axis=1, b=widths * weights / 2
    )
    values = log_product(s)
    # The level needs some probability past the last node: that of one more cell like the last.
    above = jax.lax.cumlogsumexp(jnp.append(cells, values[-1] + jnp.log(widths[-1, 0])), reverse=True)
    used = np.ones(_NODES, bool)
    whole = tabulate(s, above - above[0], values - above[0], used, floor)
    log_clb = look_up(whole, jnp.maximum(null, start))[0] + above[0]
    positive = tabulate(s, above - log_clb, values - log_clb, used, null)
    at_floor = start - floor < 1e-4 * (stop - start)
    top = positive.log_peak + log_clb
    return whole, positive, ~at_floor & (values[0] > jnp.max(values) - _FALLEN), values[-1] > top - _FALLEN


def combine_densities(
    *results: DensityResult | Sequence[DensityResult],
    s: ArrayLike | Sequence[float] | None = None,
    cl: ArrayLike = 0.95,
) -> DensityResult:
    """One density from several independent experiments: the normalised product of theirs.

    Each gives its δ, or its φ if that is all it has. The product is known where all of them are. Experiments
    that share systematics need `jl.combine` on their models instead.

    Args:
        *results: Results of `jl.densities` or `jl.curve_densities` in the same units, or one list of them.
        s: The signals to give the densities at. By default, 101 across the range that all have in common.
        cl: The confidence level of `limit`.

    Returns:
        The combined φ, and δ if every experiment has one. A background p-value needs every δ, down to
        negative signals.

    Example:
        >>> a, b = (jl.densities(jl.models.counting(1.0), n, calculator=jl.Exact()) for n in (2, 4))
        >>> print(f"{jl.combine_densities(a, b).best_fit:.3f}")
        2.000
    """
    parts: Any = results[0] if len(results) == 1 and isinstance(results[0], list | tuple) else results
    if not parts or not all(isinstance(part, DensityResult) for part in parts):
        raise InputError("combine_densities takes results of jl.densities or jl.curve_densities.")
    tables = [part._table_of(None, "delta") for part in parts]
    overlap = xp.max(xp.array([t.start for t in tables])) < xp.min(xp.array([t.stop for t in tables]))
    require(overlap, "these densities have no range of the signal in common. Are they in the same units?")
    null = xp.max(xp.array([np.float64(0), *(part._phi.floor for part in parts if part._phi)]))
    with np.errstate(all="ignore"):
        delta, phi, short_below, short_above = _product(tables, null)
        has_delta = all(part._delta is not None for part in parts)
        main = delta if has_delta else phi
        s = xp.linspace(main.start, main.stop, 101) if s is None else floats(s, "s")
        warning_codes = warning_if(short_below | short_above, WarningCode.CUT_SHORT)
        for part in parts:
            warning_codes |= part._warning_codes & ~np.int32(WarningCode.CUT_SHORT)
        source = f"the product of {len(parts)}"
        result = from_tables(
            delta if has_delta else None, phi, s, confidence_from(cl), source, warning_codes=warning_codes
        )
    result = dataclasses.replace(result, blinded=any(part.blinded for part in parts))
    return warn_of(jax.device_put(result))
