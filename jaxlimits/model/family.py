"""A family of models: one for each signal point."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxlimits.errors import InputError, quoted, suggestion


class Point(NamedTuple):
    name: str
    values: list[Any]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class _Edited:
    """It has no digest of the files, which may hold blinded counts. A scan then goes by the likelihood."""

    make: Any
    edit: Callable[[Any], Any]

    def read(self, *arguments: Any) -> Any:
        if not hasattr(edited := self.edit(self.make.read(*arguments)), "model"):
            raise InputError(f"the edit of a family must give a workspace, not a {type(edited).__name__}.")
        return edited

    def __call__(self, *arguments: Any) -> tuple[Any, Any]:
        return self.read(*arguments).model()


@dataclass(frozen=True, repr=False)
class Family:
    """`make(*point.arguments)` gives a model and its data.

    Of the same arguments, one that is made of files has `read`, which gives the workspace and so looks at no
    counts yet, and may have a `digest`.
    """

    make: Callable[..., Any]
    points: dict[str, Point]
    labels: list[str]

    def __repr__(self) -> str:
        return f"Family({len(self.points)} points; labels: {', '.join(map(quoted, self.labels))})"

    def edit(self, function: Callable[[Any], Any]) -> "Family":
        """The same points, each with the workspace `function(workspace)`, as for `lambda w: w.blind()`."""
        if not callable(function):
            raise InputError(f"edit takes a function of a workspace, not {quoted(function)}.")
        return replace(self, make=_Edited(self.make, function))

    def chosen(self, names: Iterable[str] | None) -> list[Point]:
        names = list(self.points if names is None else [names] if isinstance(names, str) else names)
        for name in names:
            if not isinstance(name, str) or name not in self.points:
                raise InputError(f"no point is named {quoted(name)}. {suggestion(name, self.points)}")
        if not names:
            raise InputError("there are no points to scan.")
        return [self.points[name] for name in dict.fromkeys(names)]


def plain_values(values: Any, name: str) -> list[Any]:
    """The coordinates of a point, as finite numbers or text."""
    values = values.tolist() if hasattr(values, "tolist") else values
    plain = [
        v.tolist() if hasattr(v, "tolist") else v
        for v in (values if isinstance(values, list | tuple) else [values])
    ]
    for value in plain:
        if not (isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e300)):
            raise InputError(f"{name}: its values must be finite numbers or text, not {quoted(value)}.")
    return plain


def with_labels(make: Callable[..., Any], points: list[Point], labels: Any) -> Family:
    by_name = {point.name: point for point in points}
    if len(by_name) < len(points):
        repeated = next(point.name for point in points if by_name[point.name] is not point)
        raise InputError(f"the point {quoted(repeated)} is given twice.")
    sizes = {len(point.values) for point in points} or {0}
    if len(sizes) > 1:
        raise InputError("all points need the same number of values.")
    (size,), labels = sizes, [labels] if isinstance(labels, str) else labels
    if not isinstance(labels, list | tuple) or not len(labels) == len(set(map(str, labels))) == size:
        raise InputError(f"the labels must be {size} different names, one for each value of a point.")
    return Family(make, by_name, list(map(str, labels)))


def _argument_names(function: Callable[..., Any], count: int) -> list[str]:
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        found = []
    names = [p.name for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[:count] if len(names) >= count else [f"x{index}" for index in range(count)]


def family_of(function: Any, points: Any, labels: Any) -> Family:
    if not callable(function):
        raise InputError(
            "the family must be a function that gives (model, data), or come from jl.histfactory.family."
        )
    if isinstance(points, str) or not isinstance(points, Iterable):
        raise InputError("points must list the arguments of the function, such as [(300, 50), (400, 50)].")
    made = []
    for name, given in points.items() if isinstance(points, Mapping) else ((None, given) for given in points):
        values = plain_values(given, "a point" if name is None else f"the point {quoted(name)}")
        if name is None:
            name = "_".join(str(value).removesuffix(".0") for value in values)
        made.append(Point(str(name), values, tuple(values)))
    default = _argument_names(function, len(made[0].values) if made else 0)
    return with_labels(function, made, default if labels is None else labels)
