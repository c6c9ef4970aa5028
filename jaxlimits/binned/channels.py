"""The channels of a workspace, and their samples. Any yield or count may be traced."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.binned.laws import FactorLaw, ShiftLaw
from jaxlimits.binned.modifiers import BinModifier, Factor, Formula, Modifier, Shift, parameters_of
from jaxlimits.errors import InputError, quoted
from jaxlimits.tracing.trees import Array, Value, is_traced, known, namespace


class Floor(NamedTuple):
    """Yields are raised to `level`. A fit may end at that corner, so it is rounded within `rounding`."""

    level: Value
    rounding: Value


class Morphing(NamedTuple):
    """What becomes of a sample's histogram once it is shifted, in this order."""

    logarithmic: bool = False  # the shifts act on the logarithm of each bin, and not on an empty one
    floor: Floor | None = None
    normalised: bool = False  # it is scaled back to the nominal sum


class Stack(NamedTuple):
    """A sample's factors or shifts of one law, one in each row."""

    law: FactorLaw | ShiftLaw
    parameters: tuple[str, ...]
    up: Array
    down: Array


def _stacked(values: list[Value]) -> Array:
    is_plain = set(map(type, values)) <= {float, int, np.ndarray}
    return (np if is_plain else namespace(values)).array(values, float)


def _log_ratio(varied: Array, nominal: Array) -> Array:
    xp, is_filled = namespace(varied, nominal), (varied > 0) & (nominal > 0)
    return xp.log(xp.where(is_filled, varied, 1.0) / xp.where(is_filled, nominal, 1.0))


@dataclass(frozen=True, eq=False)
class Sample:
    name: str
    nominal: Array  # [bins]
    modifiers: tuple[Modifier, ...] = ()
    morphing: Morphing | None = None

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that act on it."""
        return tuple(dict.fromkeys(name for modifier in self.modifiers for name in parameters_of(modifier)))

    @cached_property
    def shared_parameters(self) -> frozenset[str]:
        """Those that act on all its bins at once."""
        whole = (modifier for modifier in self.modifiers if isinstance(modifier, (Factor, Shift, Formula)))
        return frozenset(name for modifier in whole for name in parameters_of(modifier))

    @cached_property
    def formulas(self) -> tuple[Formula, ...]:
        return tuple(modifier for modifier in self.modifiers if isinstance(modifier, Formula))

    @cached_property
    def bin_modifiers(self) -> tuple[BinModifier, ...]:
        return tuple(modifier for modifier in self.modifiers if isinstance(modifier, BinModifier))

    @property
    def stacks(self) -> tuple[Stack, ...]:
        """They are kept, since the points of a scan share most samples. A traced value must not be."""
        if (stacks := vars(self).get("_stacks")) is None:
            by_law: dict[int, list[Any]] = {}
            for modifier in self.modifiers:
                if isinstance(modifier, (Factor, Shift)):
                    by_law.setdefault(id(modifier.law), []).append(modifier)
            stacks = tuple(map(self._stack, by_law.values()))
            if not is_traced([stack[2:] for stack in stacks]):
                vars(self)["_stacks"] = stacks
        return stacks

    def _stack(self, alike: list[Any]) -> Stack:
        law, names = alike[0].law, tuple(modifier.parameter for modifier in alike)
        up, down = _stacked([m.up for m in alike]), _stacked([m.down for m in alike])
        if isinstance(law, ShiftLaw) and self.morphing and self.morphing.logarithmic:
            up, down = _log_ratio(up, self.nominal), _log_ratio(down, self.nominal)
        return Stack(law, names, up, down)

    @cached_property
    def flaw(self) -> str | None:
        """What does not fit together in its modifiers, if anything."""
        bins, seen = len(self.nominal), set[Any]()
        for modifier in self.modifiers:
            if isinstance(modifier, Formula):
                continue
            if isinstance(modifier, (Factor, Shift)):
                shape, values = (bins,) if isinstance(modifier, Shift) else (), (modifier.up, modifier.down)
            else:
                shape, values = (bins,) if modifier.bin is None else (), (modifier.errors,)  # type: ignore[assignment]
                if modifier.bin is not None and not 0 <= modifier.bin < bins:
                    return f"{quoted(modifier.parameter)} acts on bin {modifier.bin}, but there are {bins}"
                if (key := (modifier.parameter, modifier.bin)) in seen:
                    return f"{quoted(modifier.parameter)} acts twice on one bin"
                seen.add(key)
            for value in values:
                own = () if type(value) is float else getattr(value, "shape", None) or np.shape(value)
                if own != shape and value is not None:
                    return f"{quoted(modifier.parameter)} has values of shape {own}, but needs {shape}"
        return None


@dataclass(frozen=True, eq=False)
class Channel:
    name: str
    samples: tuple[Sample, ...]
    observed: Array  # [bins]; NaN if its file holds no observation
    # One array for each axis of the histogram, whose bins are flattened in C order. Empty if unknown.
    edges: tuple[Array, ...] = ()
    floor: Floor | None = None  # of each bin's rate
    is_blinded: bool = False  # `observed` holds expected counts
    bare_bins: tuple[int, ...] = ()  # have signal, and only a floor for their background

    @property
    def bins(self) -> int:
        return len(self.observed)

    @property
    def has_data(self) -> bool:
        counts = known(self.observed)
        return counts is None or not np.isnan(counts).all()

    def check(self) -> None:
        if not self.samples or not self.bins:
            raise InputError(f"channel {quoted(self.name)}: has no {'bins' if self.samples else 'samples'}.")
        for sample in self.samples:
            shape = np.shape(sample.nominal)
            flaw = (
                sample.flaw if shape == (self.bins,) else f"has the shape {shape}, but needs {self.bins} bins"
            )
            if flaw:
                raise InputError(f"channel {quoted(self.name)}, sample {quoted(sample.name)}: {flaw}.")
