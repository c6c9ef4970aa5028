"""What all figures share."""

from typing import Any

from jaxlimits.errors import InputError


def axes_for(result: Any, kind: type, call: str, ax: Any) -> Any:
    """`ax`, or new axes, if the result is of the right kind."""
    if not isinstance(result, kind):
        raise InputError(f"this plots a result of jl.{call}, not a {type(result).__name__}.")
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
