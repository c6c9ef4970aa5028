"""The points of a scan along a line or in a plane, with how far each is from being excluded."""

from typing import Any, NamedTuple

import numpy as np

from jaxlimits.batch.contours import Surface, crossings, height_of, scale_for
from jaxlimits.batch.records import CURVES, levels_of, values_of
from jaxlimits.batch.storage import Record
from jaxlimits.batch.surfaces import Boundary, smooth_surface
from jaxlimits.batch.theory import THEORY_CURVES, Theory
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.failure import warn
from jaxlimits.planning import p_to_z


class Plane(NamedTuple):
    labels: list[str]
    kept: np.ndarray  # which points lie in it
    places: np.ndarray  # [kept, labels]


def plane_of(points: list[Record], axes: Any, where: dict[str, Any] | None) -> Plane:
    values, kept = values_of(points), np.ones(len(points), bool)
    axes = [axes] if isinstance(axes, str) else axes
    for label in [*(axes or ()), *(where or {})]:
        if label not in values:
            raise InputError(f"the points have no label {quoted(label)}. {suggestion(label, values)}")
    for label, value in (where or {}).items():
        kept &= values[label] == value
    if not kept.any():
        raise InputError("no point has the values that are asked for.")
    axes = list(axes or (label for label, column in values.items() if len(set(column[kept])) > 1))
    if len(axes) not in (1, 2) or any(values[label].dtype == object for label in axes):
        listed = ", ".join(map(quoted, axes)) or "none"
        raise InputError(
            f"this needs one or two numbers that vary, but the points vary in: {listed}. "
            "Choose the axes, or the values to hold."
        )
    places = np.stack([values[label][kept] for label in axes], axis=1)
    if len(np.unique(places, axis=0)) < len(places):
        raise InputError("several points lie at one place on these axes. Choose the values to hold.")
    return Plane(axes, kept, places)


def heights_of(points: list[Record], kept: np.ndarray, by_limit: bool) -> dict[str, np.ndarray]:
    """For each curve, a height at each kept point that is positive where it excludes."""
    (limits, cls), settings, theory = levels_of(points), points[0]["settings"], Theory.of(points)
    if settings["method"]["name"] == "CLs" and not by_limit and theory is None:
        z = np.asarray(p_to_z(np.clip(np.nan_to_num(cls, nan=0.5), 1e-300, 1 - 1e-15)))
        rows = np.where(np.isnan(cls), np.nan, z - float(p_to_z(1 - settings["cl"])))
        heights = dict(zip(CURVES, rows, strict=True))
    else:
        ratios = dict(zip(CURVES, limits / np.maximum(_tested_signal(points), 1e-300), strict=True))
        if theory is not None and theory.has_error:
            varied = ratios["observed"] / (1 - theory.down), ratios["observed"] / (1 + theory.up)
            ratios |= dict(zip(THEORY_CURVES, varied, strict=True))
        heights = {name: height_of(ratio) for name, ratio in ratios.items()}
    if lost := int(np.isnan(heights["observed"][kept]).sum()):
        warn(f"The contours leave out {lost} of {kept.sum()} points, which failed.")
    return {name: height[kept] for name, height in heights.items()}


def _tested_signal(points: list[Record]) -> np.ndarray:
    """The value of the parameter of interest that each point is excluded at, or not."""
    theory = Theory.of(points)
    if theory is None or theory.cross_section is None:
        return np.full(len(points), points[0]["settings"]["mu"])
    return theory.cross_section / theory.reference


def contour_lines(
    points: list[Record], plane: Plane, smooth: bool, boundary: Boundary | None
) -> dict[str, list[np.ndarray]]:
    smooth, places = smooth or boundary is not None, plane.places
    heights = heights_of(points, plane.kept, by_limit=smooth)
    if len(plane.labels) == 1:
        if boundary is not None:
            raise InputError("a boundary needs points in a plane, but these lie along one axis.")
        scale = scale_for(places) if smooth else "linear"
        return {
            name: list(crossings(places[:, 0], h, scale).reshape(-1, 1, 1)) for name, h in heights.items()
        }
    if smooth:
        surface = smooth_surface(places, heights, boundary)
        return {name: surface.lines(name) for name in heights}
    return {name: Surface.through(places, {name: height}).lines(name) for name, height in heights.items()}
