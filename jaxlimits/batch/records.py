"""The record of one point of a scan, as its file holds it."""

import re
from typing import Annotated, Any

import msgspec
import numpy as np

from jaxlimits.batch import storage
from jaxlimits.batch.storage import Record
from jaxlimits.results.display import PSEUDO_DATA
from jaxlimits.results.result import Bands

_Five = msgspec.Meta(min_length=5, max_length=5)
_Level = Annotated[float, msgspec.Meta(ge=0)]


class _Limit(msgspec.Struct):
    observed: float | None
    expected: Annotated[list[float | None], _Five]
    empty: bool
    method: str
    parameter: str
    warnings: list[str]
    observed_error: float | None = None
    unconstrained: float | None = None
    threshold: float | None = None


class _Test(msgspec.Struct):
    cls: _Level | None
    expected: Annotated[list[_Level | None], _Five]
    warnings: list[str]
    cls_error: float | None = None


class _Named(msgspec.Struct):
    name: str


class _Settings(msgspec.Struct):
    cl: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    mu: float
    method: _Named


class _Line(storage.Line):
    name: str
    values: list[float | bool | str]
    labels: list[str]
    limit: _Limit | None
    hypotest: _Test | None
    error: str | None
    inputs: Any
    settings: _Settings

    def __post_init__(self) -> None:
        if len(self.values) != len(self.labels) or (
            self.error is None and None in (self.limit, self.hypotest)
        ):
            raise ValueError("its fields do not go together")


FORMAT = storage.Format("jaxlimits-scan", _Line, ("name",), "points")
CURVES = ("observed", *Bands._fields)


def exported_name(curve: str, is_blinded: bool) -> str:
    """What a file for other tools calls a curve."""
    return PSEUDO_DATA if is_blinded and curve == "observed" else curve


def curves_of(found: Record | None, key: str) -> list[float]:
    """JSON has null for a limit that is infinite."""
    if found is None:
        return [np.nan] * 6
    values = [found[key], *found["expected"]]
    if key == "cls":
        return [np.nan if value is None else value for value in values]
    return [
        (-np.inf if found["empty"] and not i else np.inf) if v is None else v for i, v in enumerate(values)
    ]


def warnings_of(point: Record) -> list[str]:
    """Those of its reader, its limit and its test."""
    parts = (point, point["limit"], point["hypotest"])
    return list(dict.fromkeys(message for part in parts if part for message in part["warnings"]))


def any_blinded(points: list[Record]) -> bool:
    return any(point.get("blinded", False) for point in points)


def calculators_of(point: Record) -> str:
    """How its limit and its test were computed, in a few words."""
    words = (str(point[key].get("calculator", "")) for key in ("limit", "hypotest") if point[key])
    return " and ".join(
        dict.fromkeys("toys" if "toys" in text else re.split("[,;]", text)[0] for text in words)
    )


def values_of(points: list[Record]) -> dict[str, np.ndarray]:
    """A column for each label."""
    columns = zip(*(point["values"] for point in points), strict=True)
    return {
        label: np.array(column, object if str in map(type, column) else float)
        for label, column in zip(points[0]["labels"], columns, strict=True)
    }


def levels_of(points: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    """[6, points] each: the limits and CLs of `CURVES`."""
    limits = np.array([curves_of(point["limit"], "observed") for point in points], float)
    return limits.T, np.array([curves_of(point["hypotest"], "cls") for point in points], float).T


def parameter_of(points: list[Record]) -> str:
    """The name of the parameter of interest, or "mu" if the points differ in it."""
    names = {point["limit"]["parameter"] for point in points if point["limit"]}
    return str(names.pop()) if len(names) == 1 else "mu"


_FORMULAE_BY_DEFAULT = (None, "0.1.0", "0.2.0", "0.3.0.dev1")


def as_compared(point: Record, settings: Record) -> Record:
    """A point of a release whose default was the formulae goes with the default of today too."""
    match point["settings"].get("calculator"), settings.get("calculator"):
        case {"name": "Asymptotic", **options}, {"name": "Auto"} as default:
            if point["release"] in _FORMULAE_BY_DEFAULT and options.get("bands", "sigma") == "sigma":
                return point | {"settings": point["settings"] | {"calculator": default}}
    return point


def bands_of(settings: Record) -> str:
    """Whether they lie at whole σ or at Combine's quantiles."""
    return settings.get("calculator", {}).get("bands", "sigma")
