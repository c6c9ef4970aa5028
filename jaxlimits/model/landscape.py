"""Read from a model where the other minima of its likelihood may lie."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.model.distributions.elementary import Normal, SplitNormal, has_density_of, mean_of
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import MOST_SCAN_POINTS, Layout
from jaxlimits.model.problem import Binding
from jaxlimits.model.stacked_priors import row_of
from jaxlimits.numerics.search.probing import MOST_SLICE_POINTS
from jaxlimits.numerics.search.terrain import Grid, Terrain
from jaxlimits.tracing.backend import detached
from jaxlimits.tracing.devices import on_device
from jaxlimits.tracing.trees import Array, known, namespace

# With more data, a fit takes too long to be repeated from starts that nothing declares.
_MUCH_DATA = 100_000
# What the slices of one fit may cost: in values of the likelihood, and in values times data.
_SLICE_VALUES, _SLICE_WORK = 1024, 2e7
_LEAST_SLICE_POINTS = 16


def _moments(prior: Any) -> tuple[Any, Any]:
    """The centre and the width of a prior. The width is zero if it does not tell."""
    if has_density_of(Normal, prior):
        return prior.mean, prior.sigma
    if has_density_of(SplitNormal, prior):
        return prior.mode, (prior.below + prior.above) / 2
    with suppress(AttributeError, NotImplementedError):
        variance = prior.variance
        return mean_of(prior), (variance() if callable(variance) else variance) ** 0.5
    return np.nan, 0.0


def _constraints(model: Model, data: Any) -> tuple[Array, Array, np.ndarray]:
    """The centres and the widths, and which coordinates have a constraint at all."""
    layout, start = model.parameter_layout, model.parameter_roles.init
    rows = [(layout.coordinates(row.names), *row.peaks(data)) for row in model.auxiliary_constraints()]
    for stack, places, _ in model.parameter_priors.groups(layout):
        if isinstance(whole := stack.get(), Normal | SplitNormal):
            # Their fields are stacked along the first axis.
            centre, width = (
                namespace(part).moveaxis(namespace(part).atleast_1d(part), 0, -1) for part in _moments(whole)
            )
            rows.append((np.moveaxis(places, 0, -1), centre, width))
        else:
            rows += [(place, *_moments(row_of(stack, row))) for row, place in enumerate(places)]
    xp, source = namespace(rows, start), np.arange(layout.size)
    places = np.concatenate([np.zeros(0, int), *(row[0].ravel() for row in rows)])
    source[places] = layout.size + np.arange(len(places))
    centre, width = (
        xp.concatenate([default, *(xp.broadcast_to(row[k], row[0].shape).ravel() for row in rows)])[source]
        for k, default in ((1, start), (2, np.zeros(layout.size)))
    )
    is_known = xp.isfinite(centre + width)
    return xp.where(is_known, centre, start), xp.where(is_known, width, 0.0), source >= layout.size


def _grid(model: Model) -> Grid | None:
    layout, roles, rows = model.parameter_layout, model.parameter_roles, {}
    for name, scan in model.parameter_scans.items():
        for index in layout.places[name].ravel().tolist():
            lower, upper = roles.lower[index], roles.upper[index]
            if isinstance(scan, int) and known(upper - lower) == np.inf:
                raise InputError(
                    f"{quoted(name)} is scanned at {scan} points, so it needs two finite bounds."
                )
            rows[index] = lower + (upper - lower) * np.linspace(0, 1, scan) if isinstance(scan, int) else scan
    if not rows:
        return None
    sizes, xp = np.array([len(row) for row in rows.values()], np.int32), namespace(rows)
    if (total := sizes.prod(dtype=float)) > MOST_SCAN_POINTS:
        raise InputError(
            f"the scans of {', '.join(map(quoted, model.parameter_scans))} make {total:,.0f} "
            f"points together, and the most is {MOST_SCAN_POINTS:,}. Scan fewer points or fewer parameters."
        )
    points = xp.stack([xp.pad(row, (0, sizes.max() - len(row))) for row in rows.values()])
    return Grid(np.array(list(rows), np.int32), points, sizes)


def _choices(layout: Layout) -> tuple[tuple[int, int], ...]:
    return tuple((int(at), count) for name, count in layout.choices for at in layout.places[name].flat)


def _starts(model: Model) -> Array | None:
    layout, start, given = model.parameter_layout, model.parameter_roles.init, model.parameter_starts
    if not given:
        return None
    xp, count = namespace(start, given), len(next(iter(given.values())))
    rows = [{name: values[k] for name, values in given.items()} for k in range(count)]
    starts = xp.stack([layout.assign(start, row, "a start", finite=False)[0] for row in rows])
    return xp.where(xp.isnan(starts), start, starts)


def terrain_of(model: Model, binding: Binding) -> Terrain:
    layout, roles, grid = model.parameter_layout, model.parameter_roles, _grid(model)
    centre, width, is_constrained = _constraints(model, binding.data)
    xp = namespace(centre, width, roles)
    size = max(sum(leaf.size for leaf in jax.tree.leaves(binding.data)), 1)
    # Rates that are linear in each free parameter have one minimum along it.
    is_curved = binding.likelihood.has_flat_spots
    width = xp.where(is_constrained | (is_curved and size <= _MUCH_DATA), width, -1.0)
    probed = (roles.lower > -np.inf) & (roles.upper < np.inf) & ~is_constrained & layout.mask(layout.order)
    probed &= ~layout.mask([] if grid is None else grid.coordinates) & ~layout.is_discrete
    if not is_curved or ((seen := known(probed)) is not None and not seen.any()):
        probed, points = None, np.int32(0)
    else:
        share = min(_SLICE_VALUES, _SLICE_WORK / size) / xp.maximum(xp.sum(probed & ~roles.fixed), 1)
        points = xp.clip(share, _LEAST_SLICE_POINTS, MOST_SLICE_POINTS) // _LEAST_SLICE_POINTS
        points = (points * _LEAST_SLICE_POINTS).astype(np.int32)
    centre = xp.clip(centre, roles.lower, roles.upper)
    declared = on_device((probed, grid, _starts(model)))
    slice_width = _LEAST_SLICE_POINTS if size <= _MUCH_DATA else 1
    terrain = Terrain(centre, width, *declared, points, np.zeros(layout.size), slice_width=slice_width)
    return detached(replace(terrain, choices=_choices(layout)))
