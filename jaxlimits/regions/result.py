"""A confidence region as its user sees it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.inputs import floats, require, scalar
from jaxlimits.numerics import tails
from jaxlimits.regions.geometry import Star, Surface, stretches
from jaxlimits.results.display import Row, percent, text
from jaxlimits.results.result import Bands, Result, result_class, static
from jaxlimits.tracing.backend import to_device, xp
from jaxlimits.tracing.trees import Array, safe_sqrt


def surface_of(axes: list[Array], p: Array, t: Array | None, cl: Array) -> Surface:
    """√(−2 ln p) is about linear in the parameters. Where no toy reached the data, √t stands in."""
    level = xp.sqrt(-2 * xp.log(1 - cl))
    beyond = 1.0 if t is None else xp.where(t < np.inf, xp.maximum(safe_sqrt(t) - level, 0.1), 3.0)
    height = xp.where(p > 0, safe_sqrt(-2 * xp.log(xp.where(p > 0, p, 1.0))) - level, beyond)
    return Surface.of(axes, xp.where(p >= 1 - cl, xp.minimum(height, -1e-12), xp.maximum(height, 1e-12)))


def fields_at(axes: list[Array], p: Array, t: Array | None, cl: Array, bounds: Array) -> dict[str, Any]:
    """Those of a map that depend on the level."""
    with np.errstate(all="ignore"):
        lower, upper = surface_of(axes, p, t, cl).extent()
    first, last = xp.array([[xp.min(axis), xp.max(axis)] for axis in axes]).T
    is_open = xp.any(((lower <= first) & (first > bounds[0])) | ((upper >= last) & (last < bounds[1])))
    return {"accepted": p >= 1 - cl, "lower": lower, "upper": upper, "is_open": is_open, "cl": cl}


@result_class
class RegionResult(Result):
    """A confidence region.

    Attributes:
        best_fit: That of each parameter.
        lower: The least value of each in the region; NaN if no point of a grid is accepted.
        upper: The greatest.
        is_open: Whether the region goes on beyond the grid, or to infinity.
        p_value: That of each point of the grid, with an axis for each of `names`. From toys it is the share
            of them that reach the data, and may be 0. This and the next five are None without a grid.
        p_value_error: Its numerical error; None for Wilks's method.
        accepted: Where `p_value` is at least 1 − `cl`.
        t: −2 ln λ at each point.
        axes: The points of the grid, for each of `names`.
        expected: The p-values of the experiments without signal, from −2σ to +2σ, if they were asked for.
        contour: Without `grid`, a row for each point of the boundary, and a column for each of `names`. For
            two parameters it is a polygon that encloses the region.
        at_bound: Which entries of `contour` are a parameter's bound, and not where the test rejects.
        threshold: The χ² quantile; None for sums and toys.
        error: For rays, the relative error of each point's distance from the best fit; None for Wilks's
            method.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        cl: The confidence level.
        names: Those of the parameters.
        method: The name of the method.
        calculator: A few words on how it was computed.
    """

    best_fit: Array
    lower: Array
    upper: Array
    is_open: Array
    p_value: Array | None = None
    p_value_error: Array | None = None
    accepted: Array | None = None
    t: Array | None = None
    axes: list[Array] | None = None
    expected: Bands | None = None
    contour: Array | None = None
    at_bound: Array | None = None
    threshold: Array | None
    error: Array | None = None
    failed_toys: Array | None
    cl: Array
    names: tuple[str, ...] = static()
    method: str = static()
    calculator: str = static()
    _limits: Array  # [2, parameters]: their bounds
    _star: Star | None = None

    def _surface(self) -> Surface:
        assert self.axes is not None and self.p_value is not None
        return surface_of(self.axes, self.p_value, self.t, self.cl)

    def _require_single(self, what: str) -> None:
        if np.ndim(self.status):
            raise InputError(f"{what} is for one region. Pick it with jax.tree.map(lambda a: a[i], result).")

    def _steps_on_bounds(self) -> np.ndarray:
        """[steps, parameters]: which steps of `contour` run along the bound of each."""
        points, at_bound = np.asarray(self.contour), np.asarray(self.at_bound)
        return at_bound & np.roll(at_bound, -1, axis=0) & (points == np.roll(points, -1, axis=0))

    @property
    def lines(self) -> list[np.ndarray] | None:
        """The curves between accepted and rejected points, each of shape [n, 2]; None for more parameters.

        A closed one ends on its first point. An open one ends on a bound or on the edge of the grid. Read
        them outside `jit` and `vmap`.
        """
        self._require_single("lines")
        if len(self.names) != 2:
            return None
        if not self.ok:
            return []
        if self._star is None:
            with np.errstate(all="ignore"):
                return jax.device_get(self)._surface().lines()
        points = np.asarray(self.contour)
        is_finite = np.isfinite(points + np.roll(points, -1, axis=0)).all(axis=1)
        return stretches(points, is_finite & ~self._steps_on_bounds().any(axis=1))

    def _points(self, point: Any) -> Array:
        if isinstance(point, Mapping):
            if set(point) != set(self.names):
                raise InputError(f"a point needs a value for each of {', '.join(map(quoted, self.names))}.")
            return xp.stack(xp.broadcast_arrays(*(floats(point[name], name) for name in self.names)), axis=-1)
        points = floats(point, "point")
        if points.shape[-1:] != (len(self.names),):
            raise InputError(f"the last axis of a point must hold {', '.join(map(quoted, self.names))}.")
        return points

    def contains(self, point: Any) -> jax.Array:
        """Whether a point lies in the region, as interpolated between the grid's points or the rays.

        A point beyond a part of the grid's edge that is accepted is refused, since nothing is known of it.

        Args:
            point: A dict with a value for each of `names`, or those values in that order along the last axis.

        Returns:
            A truth value for each point.
        """
        self._require_single("contains")
        points, found = self._points(point), self if not self._is_plain() else jax.device_get(self)
        require(~xp.isnan(points), "a point must not hold NaN.")
        is_allowed = xp.all((found._limits[0] <= points) & (points <= found._limits[1]), axis=-1) & found.ok
        with np.errstate(all="ignore"):
            if found._star is not None:
                return to_device(is_allowed & found._star.holds(points - found.best_fit))
            surface = found._surface()
            is_inside = is_allowed & (surface.at(points) <= 0)
        ends = xp.array([[axis[0], axis[-1]] for axis in surface.axes]).T
        slack = 1e-12 * xp.abs(ends)
        is_on_grid = xp.all((ends[0] - slack[0] <= points) & (points <= ends[1] + slack[1]), axis=-1)
        require(
            is_on_grid | ~is_inside,
            "the point lies beyond the grid, where the region is open. Widen the grid.",
        )
        return to_device(is_inside & is_on_grid)

    def at(self, cl: Any = None, *, expected: str | None = None) -> "RegionResult":
        """Another region from the same map, with no further fit.

        Args:
            cl: Its confidence level. By default, that of this one.
            expected: The name of a band of `expected`, such as "median", to take in place of the data.

        Returns:
            A `RegionResult` on the same grid.
        """
        self._require_single("at")
        if self.axes is None or self.p_value is None:
            raise InputError("rays give one level only. Call jl.region again, or give it grid={...}.")
        cl, p, t, others = self.cl if cl is None else scalar(cl, "cl"), self.p_value, self.t, {}
        require((cl > 0) & (cl < 1), "cl must lie between 0 and 1, such as 0.9.")
        if expected is not None:
            if self.expected is None:
                raise InputError("this map has no expected p-values. Call jl.region with expected=True.")
            if expected not in Bands._fields:
                raise InputError(f"unknown band {quoted(expected)}. {suggestion(expected, Bands._fields)}")
            p, t, others = getattr(self.expected, expected), None, {"p_value_error": None}
        threshold = None if self.threshold is None else tails.chi2_quantile(cl, np.float64(len(self.names)))
        fields: dict[str, Any] = (
            fields_at(self.axes, p, t, cl, self._limits) | others | {"threshold": threshold}
        )
        label = self.method if expected is None else f"{self.method}, expected {expected}"
        return dataclasses.replace(
            self, **to_device(fields), p_value=p, t=t, contour=None, at_bound=None, method=label
        )

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Region at {percent(self.cl)} CL ({self.method}; {self.calculator})"

    def _rows(self) -> list[Row]:
        columns = (np.asarray(column).T for column in (self.best_fit, self.lower, self.upper))
        rows = [(name, *map(text, values)) for name, *values in zip(self.names, *columns, strict=True)]
        if self.accepted is not None and not np.ndim(self.status):
            rows.append(("accepted", f"{np.sum(self.accepted)} of {self.accepted.size} points"))
        rows += [("open", text(self.is_open))] * bool(np.any(self.is_open))
        return [("parameter", "best fit", "from", "to"), *rows]
