"""Whether a function is linear in an argument, as far as its operations show. In doubt it is not."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlimits.tracing import internals

_CONSTANT, _LINEAR, _CURVED = range(3)
# These only move, copy or add up their operands. An index or a condition is never linear itself.
_ADDING = frozenset(
    [
        "add",
        "add_any",
        "broadcast_in_dim",
        "concatenate",
        "copy",
        "cumsum",
        "dynamic_slice",
        "dynamic_update_slice",
        "gather",
        "neg",
        "pad",
        "reduce_sum",
        "reshape",
        "rev",
        "scatter",
        "scatter-add",
        "select_n",
        "slice",
        "split",
        "squeeze",
        "stack",
        "sub",
        "transpose",
        "unstack",
    ]
)


@jax.jit
def is_negligible(value: Any) -> Any:
    """Whether `value` is next to zero, or below. Setting it to zero then counts as no bend."""
    return value < 1e-20


def _degree(step: Any, degrees: list[int]) -> int:
    name = step.primitive.name
    if name in ("mul", "dot_general"):
        return min(sum(degrees), _CURVED)
    is_kept = name == "convert_element_type" and step.outvars[0].aval.dtype == float
    if name in _ADDING or is_kept or (name == "div" and degrees[1] == _CONSTANT):
        return max(degrees)
    return _CURVED if any(degrees) else _CONSTANT


def _by_element(step: Any, degrees: list[Any]) -> Any:
    """Models often join their parameters into one vector and cut it up again. None for any other step."""
    name = step.primitive.name
    if name not in ("concatenate", "slice") or len(step.outvars[0].aval.shape) != 1:
        return None
    vectors = [np.broadcast_to(own, atom.aval.shape) for own, atom in zip(degrees, step.invars, strict=True)]
    if name == "concatenate":
        return np.concatenate(vectors)
    return vectors[0][step.params["start_indices"][0] : step.params["limit_indices"][0]].max(
        initial=_CONSTANT
    )


def _degrees(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    """Of each output: one for all its elements, or for a vector one for each."""
    jaxpr = internals.parts_of(closed)[0]
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [_CONSTANT if internals.is_literal(atom) else found.get(atom, _CONSTANT) for atom in atoms]

    for step in jaxpr.eqns:
        outputs: list[Any]
        if step.primitive.name == "jit" and step.params["name"] == "is_negligible":
            outputs = [_CONSTANT]
        elif step.primitive.name == "jit":
            outputs = _degrees(step.params["jaxpr"], read(step.invars))
        elif (elements := _by_element(step, read(step.invars))) is not None:
            outputs = [elements]
        else:
            highest = [int(np.max(own, initial=_CONSTANT)) for own in read(step.invars)]
            outputs = [_degree(step, highest)] * len(step.outvars)
        found.update(zip(step.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def is_linear(function: Callable[[Any, Any], Any], first: Any, second: Any) -> bool:
    """In the `first` of its two arrays, up to a constant. Only their shapes count."""
    degrees = _degrees(jax.make_jaxpr(function)(first, second), [_LINEAR, _CONSTANT])
    return all(np.all(own < _CURVED) for own in degrees)
