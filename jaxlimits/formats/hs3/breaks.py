"""Where a formula has its steps and kinks, so that no panel of its integral holds one."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from jaxlimits.formats.formulas import Expression
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.scope import formula
from jaxlimits.numerics.splines import Spline
from jaxlimits.shapes.window import Window
from jaxlimits.tracing.trees import Value

# docs/other-formats.md states this.
MAX_BREAKS = 64
_CELLS, _SECANTS = 128, 3


def _outer_zeros(function: Callable[[Value], Value], window: Window) -> Value:
    """The first and the last place at which it changes its sign, with their derivatives; or an end."""
    grid = jnp.linspace(*window, _CELLS + 1)
    is_positive = function(grid) > 0
    changes = is_positive[1:] != is_positive[:-1]
    cells = jnp.stack([jnp.argmax(changes), _CELLS - 1 - jnp.argmax(changes[::-1])])
    lower, upper = grid[cells], grid[cells + 1]
    for _ in range(_SECANTS):
        below, above = function(lower), function(upper)
        zero = lower + (upper - lower) * below / jnp.where(below == above, 1.0, below - above)
        is_below = (function(zero) > 0) == (below > 0)
        lower, upper = jnp.where(is_below, zero, lower), jnp.where(is_below, upper, zero)
    return jnp.where(jnp.any(changes), zero, window[0])


def breaks_of(
    expression: Expression, observable: str, window: Window, node: Node
) -> Callable[[Mapping[str, Value]], list[Value]]:
    """A function of the parameters, which gives rows of points. The check of an integral shows any other."""
    knots, switches = list[np.ndarray](), dict[Expression, None]()
    for key, operands in expression.operations():
        if isinstance(key, Spline):
            knots += [np.array(key.knots)] * (operands[0].steps() == [("name", observable)])
        elif any(observable in operand.names for operand in operands):
            is_single = key in ("abs", "sign")
            switches[operands[-1] if is_single else formula("a - b", node, a=operands[0], b=operands[1])] = (
                None
            )
        if len(switches) > MAX_BREAKS:
            node.fail(f"its formula has more steps and kinks than the limit of {MAX_BREAKS}.")

    def points(p: Mapping[str, Value]) -> list[Value]:
        def zeros(switch: Expression) -> Value:
            return _outer_zeros(lambda x: switch.evaluate({**p, observable: x}) + 0 * x, window)

        return [*knots, *map(zeros, switches)]

    return points
