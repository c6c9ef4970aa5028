"""The yields, variances and edges of whatever a user calls a histogram."""

from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats, is_histogram
from jaxlimits.tracing.trees import Array, known


class Histogram(NamedTuple):
    """Flat, and without underflow or overflow."""

    values: Array
    variances: Array | None
    shape: tuple[int, ...]
    edges: tuple[Array, ...]


def require_each(values: Array, holds: Array, place: str, rule: str) -> None:
    """Under `jit` nothing is seen here, and the fit reports what is not finite."""
    seen = known(holds)
    if seen is not None and not seen.all():
        index = int(np.argmin(seen))
        raise InputError(f"{place}, bin {index}: is {known(values.ravel()[index]):g}, but {rule}.")


def _is_numpy_pair(given: Any) -> bool:
    """What `np.histogram` and uproot's `to_numpy` give: the counts, and their edges."""
    shapes = [getattr(part, "shape", None) for part in given] if type(given) is tuple else []
    return len(shapes) > 1 and bool(shapes[0]) and shapes[1:] == [(size + 1,) for size in shapes[0]]  # type: ignore[union-attr]


def _edges(given: Any, place: str) -> tuple[Array, ...]:
    found = [getattr(axis, "edges", None) for axis in getattr(given, "axes", ())]
    if not found and (own := getattr(given, "edges", None)) is not None and not callable(own):
        found = [own]
    if any(edges is None for edges in found):
        return ()
    return tuple(floats(edges() if callable(edges) else edges, f"{place}: its edges") for edges in found)


def checked_variances(given: Any, size: int, place: str) -> Array:
    variances = floats(given, f"{place}: the variances").ravel()
    if len(variances) != size:
        raise InputError(f"{place}: has {size} bins, but {len(variances)} variances.")
    is_fine = (variances >= 0) & (variances < np.inf)
    require_each(variances, is_fine, f"{place}, the variances", "must be finite and not negative")
    return variances


def read_histogram(given: Any, place: str) -> Histogram:
    edges: tuple[Array, ...] = ()
    if _is_numpy_pair(given):
        given, edges = given[0], tuple(floats(part, f"{place}: its edges") for part in given[1:])
    values, variances = floats(given, place), None
    if not values.size:
        raise InputError(f"{place}: has no bins.")
    require_each(values, abs(values) < np.inf, place, "must be finite")
    if is_histogram(given):
        edges = _edges(given, place)
        if (variances := given.variances()) is not None:
            variances = checked_variances(variances, values.size, place)
    return Histogram(values.ravel(), variances, values.shape or (1,), edges)


def in_binning(found: Histogram, size: int, edges: tuple[Array, ...], place: str) -> Histogram:
    """`found`, if it has these bins. Edges that either side lacks are not compared."""
    if len(found.values) != size:
        raise InputError(f"{place}: has {len(found.values)} bins, but its channel has {size}.")
    if edges and len(found.shape) > 1 and found.shape != tuple(len(axis) - 1 for axis in edges):
        raise InputError(f"{place}: has the shape {found.shape}, which does not fit the axes of its channel.")
    for ours, theirs in zip(map(known, edges), map(known, found.edges), strict=False):
        if ours is None or theirs is None:
            continue
        # ROOT may keep edges in 32 bits.
        slack = 1e-6 * np.ptp(ours[np.isfinite(ours)]) if np.isfinite(ours).any() else 0.0
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-7, atol=slack):
            raise InputError(f"{place}: has other bin edges than the rest of its channel. Rebin them alike.")
    return found
