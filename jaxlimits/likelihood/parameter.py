"""Parameters, and their places in the flat vector that a fit works on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.likelihood.distributions import is_distribution
from jaxlimits.likelihood.inputs import element, floats, require
from jaxlimits.numerics.pytrees import Pytree
from jaxlimits.numerics.trees import Value, namespace

_FIELDS = ("init", "lower", "upper", "fixed", "prior")


@dataclass(frozen=True, eq=False, repr=False)
class Parameter(Pytree):
    """A number or an array of a model, with its start value and its bounds.

    `lower`, `upper` and `fixed` may differ from element to element. A `prior`, which is any
    distribution, makes it a constrained nuisance parameter: fits add the prior's log-density.
    """

    _children = _FIELDS
    init: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    fixed: Any = False
    prior: Any = None

    def __post_init__(self) -> None:
        shape = floats(self.init, "a parameter's init").shape
        for name in _FIELDS[:4]:
            value = getattr(self, name)
            open_end = {"lower": -np.inf, "upper": np.inf}.get(name)
            value = floats(open_end if value is None else value, f"a parameter's {name}")
            try:
                value = namespace(value).broadcast_to(value, shape)
            except ValueError:
                raise InputError(
                    f"a parameter's {name} has shape {value.shape}, but its init has {shape}."
                ) from None
            object.__setattr__(self, name, value != 0 if name == "fixed" else value)
        if self.prior is not None and not is_distribution(self.prior):
            raise InputError("a parameter's prior must be a distribution, such as jl.Normal(1.0, 0.1).")
        require(abs(self.init) < np.inf, "a parameter's init must be finite.")
        require(self.lower <= self.upper, "a parameter's lower bound must not lie above its upper one.")
        inside = (self.lower <= self.init) & (self.init <= self.upper)
        require(inside | self.fixed, f"the init of {self!r} lies outside its bounds.")

    def __repr__(self) -> str:
        return f"Parameter({', '.join(f'{name}={getattr(self, name)}' for name in _FIELDS)})"


def _dotted(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


@dataclass(frozen=True)
class Layout:
    """Where each named parameter lies in x. Coordinates that no name covers are padding."""

    structure: Any
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    offsets: tuple[int, ...]
    size: int

    @classmethod
    def of(cls, parameters: Any) -> "Layout":
        found, structure = jax.tree.flatten_with_path(parameters, is_leaf=lambda p: isinstance(p, Parameter))
        if not found or isinstance(parameters, Parameter):
            raise InputError('parameters must be a dict such as {"mu": jl.Parameter(1.0, lower=0.0)}.')
        for path, leaf in found:
            if not isinstance(leaf, Parameter):
                raise InputError(
                    f"parameter {quoted(_dotted(path))} must be a jl.Parameter, not {quoted(leaf)}."
                )
        names = tuple(_dotted(path) for path, _ in found)
        if len(set(names)) < len(names):
            raise InputError(f"two parameters are named {quoted(max(names, key=names.count))}.")
        ends = np.cumsum([leaf.init.size for _, leaf in found]).tolist()
        return cls(structure, names, tuple(leaf.init.shape for _, leaf in found), (0, *ends[:-1]), ends[-1])

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """The coordinates of each parameter, in its shape."""
        return {
            name: offset + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            for name, shape, offset in zip(self.names, self.shapes, self.offsets, strict=True)
        }

    @cached_property
    def order(self) -> np.ndarray:
        """The coordinates in the order of `labels`."""
        return np.concatenate([np.zeros(0, int), *(place.ravel() for place in self.places.values())])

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
        """The parameters by name. Leading axes of `x` are kept."""
        return self.structure.unflatten(
            x[..., offset : offset + place.size].reshape((*x.shape[:-1], *place.shape))
            for offset, place in zip(self.offsets, self.places.values(), strict=True)
        )

    def flat(self, parameters: Any, field: str) -> Value:
        """One field of all the parameters, for a layout made by `of`."""
        parts = [getattr(parameter, field).ravel() for parameter in self.structure.flatten_up_to(parameters)]
        return namespace(parts).concatenate(parts)

    def assign(self, x: Value, values: Any, what: str, finite: bool = True) -> tuple[Value, np.ndarray]:
        """`x` with the parameters in `values` replaced, and which coordinates those are."""
        coordinates, numbers = [], []
        for name, value in self._pairs(values, what):
            place, array = self.locate(name), floats(value, f"{what}[{quoted(name)}]")
            if array.shape != place.shape and array.size != 1:
                raise InputError(f"{what}: {quoted(name)} has shape {place.shape}, not {array.shape}.")
            require(
                (abs(array) < np.inf) | (not finite), f"{what}: the value of {quoted(name)} must be finite."
            )
            coordinates.append(place.ravel())
            numbers.append(array.ravel() + np.zeros(place.size))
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
