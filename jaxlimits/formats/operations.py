"""The operators and named functions that a formula in a file may use."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy import special

from jaxlimits.numerics.landau import landau
from jaxlimits.numerics.splines import Spline
from jaxlimits.tracing.trees import Value


class Operation(NamedTuple):
    spelling: str  # in ROOT's syntax, with {} for each operand
    function: Callable[..., Value]

    @property
    def operands(self) -> int:
        return self.spelling.count("{}")


def _unless(is_undefined: Value, function: Callable[[Value], Value], x: Value) -> Value:
    """NaN where `function` is undefined. In the unused side of a `?`, that must not spoil the derivatives."""
    return jnp.where(is_undefined, math.nan, function(jnp.where(is_undefined, 1.0, x)))


def _power(base: Value, exponent: Value) -> Value:
    # A whole exponent keeps all derivatives finite at a base of zero or below.
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
    if is_whole:
        return jnp.power(jnp.asarray(base, float), int(exponent))
    return _unless((base < 0) & (exponent % 1 != 0), lambda base: jnp.power(base, exponent), base)


def _truth(test: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *operands: jnp.where(test(*operands), 1.0, 0.0)


def _gauss(x: Value, mean: Value, sigma: Value) -> Value:
    return jnp.exp(-0.5 * jnp.divide(x - mean, sigma) ** 2)


_COMPARISONS: dict[str, Callable[..., Value]] = {
    "<": jnp.less,
    "<=": jnp.less_equal,
    ">": jnp.greater,
    ">=": jnp.greater_equal,
    "==": jnp.equal,
    "!=": jnp.not_equal,
    "&&": jnp.logical_and,
    "||": jnp.logical_or,
}
_ARITHMETIC: dict[str, Callable[..., Value]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
}
_OF_ONE: dict[str, Callable[..., Value]] = {
    "abs": jnp.abs,
    "sqrt": lambda x: _unless(x < 0, jnp.sqrt, x),
    "exp": jnp.exp,
    "log": lambda x: _unless(x < 0, jnp.log, x),
    "log2": jnp.log2,
    "log10": jnp.log10,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "tan": jnp.tan,
    "asin": jnp.arcsin,
    "acos": jnp.arccos,
    "atan": jnp.arctan,
    "sinh": jnp.sinh,
    "cosh": jnp.cosh,
    "tanh": jnp.tanh,
    "asinh": jnp.arcsinh,
    "acosh": jnp.arccosh,
    "atanh": jnp.arctanh,
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "erf": special.erf,
    "erfc": special.erfc,
    "tgamma": special.gamma,
    "lgamma": special.gammaln,
    "sq": jnp.square,
    "cbrt": jnp.cbrt,
    "exp2": jnp.exp2,
    "expm1": jnp.expm1,
    "log1p": jnp.log1p,
}
_OF_TWO: dict[str, Callable[..., Value]] = {
    "pow": _power,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "atan2": jnp.arctan2,
    "hypot": jnp.hypot,
}

FUNCTIONS = {
    **{name: Operation(name + "({})", function) for name, function in _OF_ONE.items()},
    **{name: Operation(name + "({},{})", function) for name, function in _OF_TWO.items()},
    "gauss": Operation("TMath::Gaus({},{},{})", _gauss),
    "landau": Operation("TMath::Landau({},{},{})", lambda x, peak, width: landau((x - peak) / width)),
    "sign": Operation("TMath::Sign({},{})", jnp.copysign),
}
OPERATIONS = {
    **FUNCTIONS,
    **{sign: Operation("({}" + sign + "{})", function) for sign, function in _ARITHMETIC.items()},
    **{sign: Operation("({}" + sign + "{})", _truth(test)) for sign, test in _COMPARISONS.items()},
    "negative": Operation("(-{})", jnp.negative),
    "!": Operation("(!{})", _truth(jnp.logical_not)),
    "?": Operation("({}?{}:{})", lambda test, then, otherwise: jnp.where(test != 0, then, otherwise)),
}


def operation_of(key: str | Spline) -> Operation:
    """A spline is a key of its own. No formula spells one."""
    return Operation("spline({})", key) if isinstance(key, Spline) else OPERATIONS[key]


_TMATH = "Abs Sqrt Exp Log Log2 Log10 Sin Cos Tan ASin ACos ATan ATan2 SinH CosH TanH ASinH ACosH ATanH"
_OF_C = [name for name in (*_OF_ONE, *_OF_TWO) if name != "sq"]
# Each way to write a function, with its key in `OPERATIONS`.
SPELLINGS = {
    **{name: name for name in (*_OF_ONE, *_OF_TWO)},
    **{f"std::{name}": name for name in _OF_C},
    **{
        f"TMath::{name}": name.lower()
        for name in f"{_TMATH} Floor Ceil Erf Erfc Sq Min Max Hypot Sign".split()
    },
    **{"fabs": "abs", "std::fabs": "abs", "fmin": "min", "fmax": "max", "ln": "log"},
    **{"TMath::Power": "pow", "TMath::Gamma": "tgamma", "TMath::LnGamma": "lgamma", "TMath::Gaus": "gauss"},
    **{"TMath::Landau": "landau", "sign": "sign", "copysign": "sign", "std::copysign": "sign"},
    **{"ROOT::Math::erf": "erf", "ROOT::Math::erfc": "erfc", "ifelse": "?"},
}
# A parameter of one of these names hides it.
CONSTANTS = {
    **{
        "pi": math.pi,
        "PI": math.pi,
        "e": math.e,
        "EULER": math.e,
        "sqrt2": math.sqrt(2),
        "ln10": math.log(10),
    },
    **{"true": 1.0, "false": 0.0, "TRUE": 1.0, "FALSE": 0.0},
}
CONSTANT_CALLS = {
    "TMath::Pi": math.pi,
    "TMath::TwoPi": 2 * math.pi,
    "TMath::PiOver2": math.pi / 2,
    "TMath::PiOver4": math.pi / 4,
    "TMath::InvPi": 1 / math.pi,
    "TMath::E": math.e,
    "TMath::Sqrt2": math.sqrt(2),
    "TMath::Ln10": math.log(10),
}
