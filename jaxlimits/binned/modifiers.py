"""What parameters do to a sample. Any number in a modifier may be traced.

In a bin, a sample yields

    (its `Factor`s and `Formula`s) × (its `BinFactor`s) × (nominal + its `Shift`s + its `BinShift`s),

and the bin's rate is the sum over its samples, plus the terms of their `PooledShift`s.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxlimits.binned.laws import IDENTITY, SMOOTH_SHIFT, FactorLaw, ShiftLaw
from jaxlimits.tracing.trees import Array, Value


class Factor(NamedTuple):
    """Scales the sample: by `up` with the parameter at 1 and `down` at −1, or by the parameter itself."""

    parameter: str
    law: FactorLaw = IDENTITY
    up: Value = 1.0
    down: Value = 1.0


class Formula(NamedTuple):
    """Scales the sample by `function(*parameters)`. Formulas with one function are evaluated together."""

    name: str
    parameters: tuple[str, ...]
    function: Callable[..., Value]


class Shift(NamedTuple):
    """Morphs the sample's histogram into `up` with the parameter at 1, and into `down` at −1."""

    parameter: str
    up: Array
    down: Array
    law: ShiftLaw = SMOOTH_SHIFT


class BinFactor(NamedTuple):
    """Scales each bin by its own element of the parameter, or only the bin `bin` by a single number.

    A statistical parameter has its own elements in each channel. Others have as many as the longest channel,
    and all channels share them. `errors` are the sample's absolute errors, from which a constraint that
    states no width takes it. The factor is the parameter over `unit`.
    """

    parameter: str
    errors: Value = None
    bin: int | None = None
    unit: float = 1.0


class BinShift(NamedTuple):
    """Adds the parameter times `errors` to each bin, or only to `bin`. Elements are as in `BinFactor`."""

    parameter: str
    errors: Value
    bin: int | None = None


class PooledShift(NamedTuple):
    """Adds θ · √Σ(C · errors)² to a bin's rate, where C is a sample's product of `Factor`s and `Formula`s.

    The sum runs over the samples that name the parameter, and a bin has at most one such parameter.
    """

    parameter: str
    errors: Value
    bin: int | None = None


BinModifier = BinFactor | BinShift | PooledShift
Modifier = Factor | Formula | Shift | BinModifier


def parameters_of(modifier: Modifier) -> tuple[str, ...]:
    return modifier.parameters if isinstance(modifier, Formula) else (modifier.parameter,)


def renamed(modifier: Modifier, names: Mapping[str, str]) -> Modifier:
    if isinstance(modifier, Formula):
        return modifier._replace(parameters=tuple(names.get(name, name) for name in modifier.parameters))
    return modifier._replace(parameter=names.get(modifier.parameter, modifier.parameter))
