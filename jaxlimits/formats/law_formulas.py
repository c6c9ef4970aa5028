"""A factor's law as a formula: for a law of a function of parameters, and for formats that lack the law."""

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.modifiers import Factor
from jaxlimits.formats.formulas import Expression, parse

_LINEAR = "(a < 0 ? -a * (down - 1) : a * (up - 1))"
_POWER = "(a < 0 ? pow(down, -a) : pow(up, a))"
_TEXTS = {
    laws.IDENTITY: "a",
    laws.PROPORTIONAL: "up * a",
    laws.PIECEWISE_EXPONENTIAL: _POWER,
    laws.LINEAR_FACTOR: f"1 + {_LINEAR}",
    laws.PARABOLIC_FACTOR: "1 + c0 * a + c1 * (abs(a) < 1 ? a * a : 2 * abs(a) - 1)",
    laws.SMOOTH_EXPONENTIAL: (
        f"abs(a) < 0.5 ? exp(c0 * a + c1 * a * a * (3.75 + a * a * (12 * a * a - 10))) : {_POWER}"
    ),
    laws.POLYNOMIAL_EXPONENTIAL: (
        f"abs(a) < 1 ? 1 + a * (c0 + a * (c1 + a * (c2 + a * (c3 + a * (c4 + a * c5))))) : {_POWER}"
    ),
}


def law_formula(factor: Factor) -> Expression | None:
    """Of the factor's parameter. None for a law that has no formula here."""
    if factor.law not in _TEXTS:
        return None
    up, down = np.array(factor.up, float), np.array(factor.down, float)
    numbers = {f"c{index}": value for index, value in enumerate(factor.law.constants(up, down))}
    formula = parse(_TEXTS[factor.law], factor.law.name, names=None)
    formula = formula.substituted({**numbers, "up": float(up), "down": float(down)}, factor.law.name)
    return formula._replace(names=(factor.parameter,))
