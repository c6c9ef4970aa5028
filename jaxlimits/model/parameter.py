"""Parameters, and their places in the flat vector that a fit works on."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.distributions.elementary import is_distribution
from jaxlimits.model.inputs import dotted, element, floats, require, whole_number
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.pytrees import Pytree
from jaxlimits.tracing.trees import Array, Value, known, namespace
from jaxlimits.tracing.vectorising import MANY

_FIELDS = ("init", "lower", "upper", "fixed", "prior")
# Of one parameter, and of the grid of all that are scanned.
MOST_SCAN_POINTS = 100_000
_MOST_CHOICES = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Parameter(Pytree):
    """A number or an array of a model, with its start value and its bounds.

    `lower`, `upper` and `fixed` may differ from element to element.

    Args:
        init: The start value, which gives the parameter its shape.
        lower: The lower bound.
        upper: The upper bound.
        fixed: Whether fits hold it at `init`.
        prior: Any distribution. It makes a constrained nuisance parameter: fits add its log-density.
        scan: For a parameter with several minima, such as a mass: a number of evenly spaced points from
            bound to bound, or the points. Every fit, of toys too, then tries each point, and descends into
            each valley that they show. Space them no wider than a peak.
        choices: Makes it a whole number from 0 to `choices` − 1, which every fit chooses: discrete profiling,
            Dauncey et al., JINST 10 (2015) P04015. The model gets an integer.

    Example:
        >>> efficiency = jl.Parameter(1.0, lower=0.0, prior=jl.Normal(1.0, 0.1))
        >>> print(efficiency.lower, efficiency.upper)
        0.0 inf
    """

    _children = _FIELDS
    init: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    fixed: Any = False
    prior: Any = None
    scan: Any = None
    choices: int | None = None

    def __post_init__(self) -> None:
        shape = floats(self.init, "a parameter's init").shape
        for name in _FIELDS[:4]:
            value = getattr(self, name)
            open_end = {"lower": -np.inf, "upper": np.inf}.get(name)
            value = floats(open_end if value is None else value, f"a parameter's {name}")
            try:
                value = value if value.shape == shape else namespace(value).broadcast_to(value, shape)
            except ValueError:
                raise InputError(
                    f"a parameter's {name} has shape {value.shape}, but its init has {shape}."
                ) from None
            object.__setattr__(self, name, value != 0 if name == "fixed" else value)
        if self.prior is not None and not is_distribution(self.prior):
            raise InputError("a parameter's prior must be a distribution, such as jl.Normal(1.0, 0.1).")
        require(abs(self.init) < np.inf, "a parameter's init must be finite.")
        if self.choices is not None:
            self._make_discrete()
        require(self.lower <= self.upper, "a parameter's lower bound must not lie above its upper one.")
        inside = known(((self.lower <= self.init) & (self.init <= self.upper)) | self.fixed)
        if inside is not None and not inside.all():
            raise InputError(f"the init of {self!r} lies outside its bounds.")
        if self.scan is not None:
            object.__setattr__(self, "scan", self._checked_scan())

    def _make_discrete(self) -> None:
        choices = whole_number(self.choices, "choices", 1, _MOST_CHOICES)
        if self.prior is not None or self.scan is not None:
            raise InputError(
                "a parameter with choices has no prior or scan. Put a penalty in the log-likelihood."
            )
        is_choice = (self.init % 1 == 0) & (self.init >= 0) & (self.init < choices)
        require(
            is_choice,
            f"the init of a parameter with {choices} choices must be a whole number from 0 to {choices - 1}.",
        )
        xp = namespace(self.lower, self.upper)
        object.__setattr__(self, "choices", choices)
        object.__setattr__(self, "lower", xp.maximum(self.lower, 0.0))
        object.__setattr__(self, "upper", xp.minimum(self.upper, choices - 1.0))

    def _checked_scan(self) -> int | Array:
        if isinstance(self.scan, int | np.integer) and not isinstance(self.scan, bool):
            if not 2 <= self.scan <= MOST_SCAN_POINTS:
                raise InputError(f"scan must be 2 to {MOST_SCAN_POINTS:,} points, not {self.scan}.")
            message = "a number of points to scan needs two finite bounds. Give those, or the points."
            require((self.lower > -np.inf) & (self.upper < np.inf), message)
            return int(self.scan)
        points = floats(self.scan, "a parameter's scan")
        if points.ndim != 1 or not 0 < points.size <= MOST_SCAN_POINTS:
            raise InputError(f"scan must be a whole number, or a list of 1 to {MOST_SCAN_POINTS:,} points.")
        require(abs(points) < np.inf, "the points of a scan must be finite.")
        return namespace(points).sort(points)

    def __repr__(self) -> str:
        fields = [*_FIELDS, *(name for name in ("scan", "choices") if getattr(self, name) is not None)]
        return f"Parameter({', '.join(f'{name}={getattr(self, name)}' for name in fields)})"


class Roles(NamedTuple):
    """What a model says of each coordinate of the flat vector. `null` is its value for no signal."""

    init: Array
    lower: Array
    upper: Array
    fixed: Array
    null: Array

    @classmethod
    def of(cls, parameters: Iterable[Parameter]) -> "Roles":
        """No signal is zero, or the lower bound if that is higher."""
        columns = zip(*([getattr(p, name).ravel() for name in _FIELDS[:4]] for p in parameters), strict=True)
        init, lower, upper, fixed = (namespace(parts).concatenate(parts) for parts in columns)
        xp = namespace(init, lower, fixed)
        return cls(init, lower, upper, fixed, xp.maximum(xp.where(fixed, init, lower), 0.0))

    @property
    def box(self) -> Box:
        where = namespace(self[:4]).where
        return Box(where(self.fixed, self.init, self.lower), where(self.fixed, self.init, self.upper))


@dataclass(frozen=True)
class Layout:
    """Where each named parameter lies in x. Coordinates that no name covers are padding."""

    structure: Any
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    offsets: tuple[int, ...]
    size: int
    choices: tuple[tuple[str, int], ...] = ()  # how many each discrete parameter has

    @classmethod
    def of(cls, parameters: Any) -> "Layout":
        found, structure = jax.tree.flatten_with_path(parameters, is_leaf=lambda p: isinstance(p, Parameter))
        if not found or isinstance(parameters, Parameter):
            raise InputError('parameters must be a dict such as {"mu": jl.Parameter(1.0, lower=0.0)}.')
        for path, leaf in found:
            if not isinstance(leaf, Parameter):
                raise InputError(
                    f"parameter {quoted(dotted(path))} must be a jl.Parameter, not {quoted(leaf)}."
                )
        names = tuple(dotted(path) for path, _ in found)
        if len(set(names)) < len(names):
            raise InputError(f"two parameters are named {quoted(Counter(names).most_common(1)[0][0])}.")
        ends = np.cumsum([leaf.init.size for _, leaf in found]).tolist()
        layout = cls(structure, names, tuple(leaf.init.shape for _, leaf in found), (0, *ends[:-1]), ends[-1])
        return layout.with_choices({dotted(path): leaf.choices for path, leaf in found if leaf.choices})

    def with_choices(self, choices: Mapping[str, int]) -> "Layout":
        """Of the names that it has."""
        if not choices and not self.choices:
            return self
        return replace(self, choices=tuple((name, choices[name]) for name in self.names if name in choices))

    @cached_property
    def is_discrete(self) -> np.ndarray:
        """By coordinate."""
        return self.mask(self.coordinates(name for name, _ in self.choices))

    def with_integers(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """Values by name, with those of the discrete parameters as the integers that a model gets."""
        discrete = {name: values[name] for name, _ in self.choices if name in values}
        return {
            **values,
            **{name: namespace(value).rint(value).astype(int) for name, value in discrete.items()},
        }

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """The coordinates of each parameter, in its shape."""
        return {
            name: offset + np.arange(math.prod(shape)).reshape(shape)
            for name, shape, offset in zip(self.names, self.shapes, self.offsets, strict=True)
        }

    @cached_property
    def order(self) -> np.ndarray:
        """The coordinates in the order of `labels`."""
        return self.coordinates(self.names)

    def coordinates(self, names: Iterable[str]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.places[name].ravel() for name in names)])

    def mask(self, coordinates: Any) -> np.ndarray:
        return np.bincount(np.asarray(coordinates, int), minlength=self.size) > 0

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(element(name, at.shape, i) for name, at in self.places.items() for i in range(at.size))

    @cached_property
    def _labels_by_coordinate(self) -> dict[int, str]:
        return dict(zip(self.order.tolist(), self.labels, strict=True))

    def label(self, coordinate: int) -> str:
        return self._labels_by_coordinate.get(coordinate, "?")

    def locate(self, name: Any) -> np.ndarray:
        """The coordinates of a parameter, or of one element such as "gamma[2]"."""
        if isinstance(name, str) and name in self.places:
            return self.places[name]
        if name in self.labels:
            return np.asarray(self.order[self.labels.index(name)])
        raise InputError(f"the model has no parameter {quoted(name)}. {suggestion(name, self.names)}")

    def by_name(self, tree: Any) -> dict[str, Any]:
        """The leaves of a tree that is shaped like the parameters."""
        return dict(zip(self.names, self.structure.flatten_up_to(tree), strict=True))

    def unpack(self, x: Value) -> Any:
        """The parameters as a model takes them. Leading axes of `x` are kept."""
        return self.tree_of(self.with_integers(self.split(x)))

    def tree_of(self, values: Mapping[str, Value]) -> Any:
        """Values by name, in the structure of the parameters."""
        return self.structure.unflatten(values[name] for name in self.names)

    def split(self, x: Value) -> dict[str, Value]:
        """Any numbers by coordinate, such as errors or bounds, by name."""
        alike, values = defaultdict(list), dict[str, Value]()
        for name, shape in zip(self.names, self.shapes, strict=True) if isinstance(x, jax.Array) else ():
            alike[shape].append(name)
        for names in (names for names in alike.values() if len(names) >= MANY):
            rows = x[..., np.stack([self.places[name] for name in names])]
            values.update(zip(names, jnp.unstack(rows, axis=x.ndim - 1), strict=True))
        for (name, place), offset in zip(self.places.items(), self.offsets, strict=True):
            if name not in values:
                values[name] = x[..., offset : offset + place.size].reshape((*x.shape[:-1], *place.shape))
        return values

    def assign(self, x: Value, values: Any, what: str, finite: bool = True) -> tuple[Value, np.ndarray]:
        """`x` with the parameters in `values` replaced, and which coordinates those are."""
        coordinates, numbers = [], []
        for name, value in self._pairs(values, what):
            place, array = self.locate(name), floats(value, f"{what}[{quoted(name)}]")
            if array.shape != place.shape and array.size != 1:
                raise InputError(f"{what}: {quoted(name)} has shape {place.shape}, not {array.shape}.")
            if finite and (seen := known(array)) is not None and not np.isfinite(seen).all():
                raise InputError(f"{what}: the value of {quoted(name)} must be finite.")
            coordinates.append(place.ravel())
            numbers.append(array.ravel() if array.size == place.size else array.ravel().repeat(place.size))
        source = np.arange(self.size)
        if coordinates:
            flat = np.concatenate(coordinates)
            source[flat] = self.size + np.arange(len(flat))
        return namespace(x, numbers).concatenate([x, *numbers])[source], source >= self.size

    def _pairs(self, values: Any, what: str, prefix: str = "") -> list[tuple[str, Any]]:
        if not isinstance(values, Mapping):
            try:
                return list(zip(self.names, self.structure.flatten_up_to(values), strict=True))
            except (ValueError, TypeError):
                raise InputError(f"{what} must be a dict of values by parameter name.") from None
        pairs = []
        for key, value in values.items():
            name = f"{prefix}{key}"
            if isinstance(value, list | tuple) and f"{name}.0" in self.places:
                value = dict(enumerate(value))
            pairs += self._pairs(value, what, f"{name}.") if isinstance(value, Mapping) else [(name, value)]
        return pairs
