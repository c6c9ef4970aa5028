"""The scans of several signal regions as one, by the best expected region at each point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlimits.batch.grid import ScanResult
from jaxlimits.batch.records import CURVES, curves_of
from jaxlimits.batch.storage import Record
from jaxlimits.errors import InputError, quoted, suggestion

_RANKINGS = {"limit": ("limit", "observed"), "cls": ("hypotest", "cls")}


def _shared(scan: ScanResult) -> dict[str, Any]:
    """What the scans must agree in."""
    settings, theory = scan.points[0]["settings"], scan.points[0].get("theory")
    return {
        "labels": scan.labels,
        "confidence level": settings["cl"],
        "tested signal": settings["mu"],
        "method": settings["method"],
        "theory": theory and (theory["cross_section"] is None, theory["unit"]),
    }


def _best(candidates: list[tuple[str, Record]], by: str) -> Record:
    def rank(candidate: tuple[str, Record]) -> tuple[bool, float]:
        point, (part, key) = candidate[1], _RANKINGS[by]
        median = curves_of(point[part], key)[CURVES.index("median")]
        scale = (point.get("theory", {}).get("reference") or 1.0) if by == "limit" else 1.0
        return point["error"] is not None, np.inf if np.isnan(median) else scale * median

    region, point = min(candidates, key=rank)
    if point["error"] is None and (failed := [quoted(name) for name, other in candidates if other["error"]]):
        note = f"The best region was chosen without {', '.join(failed)}, which failed. Scan that again."
        point = point | {"limit": point["limit"] | {"warnings": [*point["limit"]["warnings"], note]}}
    return point | {"region": region}


def best_expected(scans: Mapping[str, ScanResult], *, by: str = "limit") -> ScanResult:
    """At each signal point, the results of the region that is expected to exclude it best.

    This is how regions that overlap, and so cannot be fitted together, give one contour. The observed limit
    has no say in the choice, and of equal regions the first is taken. A region need not have every point.

    Args:
        scans: A result of `jl.scan` or `jl.read_scan` for each region, by its name.
        by: "limit" takes the lowest median expected limit, and "cls" the lowest median expected CLs.

    Returns:
        A scan whose `table()` has the column `region`. Points are matched by their values, or else by name.

    Example:
        >>> low = jl.scan(lambda m: (jl.models.gaussian(m / 1000), 0.0), [200, 800])
        >>> high = jl.scan(lambda m: (jl.models.gaussian(0.5), 0.0), [200, 800])
        >>> print(jl.best_expected({"low": low, "high": high}).table()["region"])
        ['low' 'high']
    """
    if (
        not isinstance(scans, Mapping)
        or not scans
        or not all(isinstance(s, ScanResult) for s in scans.values())
    ):
        raise InputError('give a scan for each region by its name, as in {"SRA": scan_a, "SRB": scan_b}.')
    if not isinstance(by, str) or by not in _RANKINGS:
        raise InputError(f"regions cannot be ranked by {quoted(by)}. {suggestion(by, _RANKINGS)}")
    first, places = next(iter(scans)), dict[Any, list[tuple[str, Record]]]()
    for region, scan in scans.items():
        for what, value in _shared(scan).items():
            if value != _shared(scans[first])[what]:
                raise InputError(f"the scans of {quoted(first)} and {quoted(region)} differ in their {what}.")
        keys = [tuple(point["values"]) or point["name"] for point in scan.points]
        if len(set(keys)) < len(keys):
            raise InputError(f"the scan of {quoted(region)} has several points with the same values.")
        for key, point in zip(keys, scan.points, strict=True):
            places.setdefault(key, []).append((str(region), point))
    return ScanResult([_best(candidates, by) for candidates in places.values()])
