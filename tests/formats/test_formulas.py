import math
import pickle

import jax
import pytest

import jaxlimits as jl
from jaxlimits.formats import formulas

A, B = 0.7, 2.5


def parsed(text):
    return formulas.parse(text, "here", ["a", "b"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("@0*x[1] - b/a/2", A * B - B / A / 2),
        (" -a^2 + 2^-b + b**a**2 ", -(A**2) + 2**-B + B ** (A**2)),
        ("a - -1.5e-1 - (b - .5) * 3.", A + 0.15 - (B - 0.5) * 3),
        ("TMath::Power(b, a) * std::exp(-a) / sqrt(TMath::Pi())", B**A * math.exp(-A) / math.sqrt(math.pi)),
        ("max(a, b) + TMath::Erf(a) + fabs(-pi)", B + math.erf(A) + math.pi),
        ("a > b ? 1 : a < b && !(a == 1) ? 2 : 3", 2),
        ("(a < b) + (a <= b) + (0 || a >= b)", 2),
        ("TMath::Sign(b, -a) + sign(-a, b) * TMath::Sign(1, a - b) + copysign(3., 0)", -B - A + 3),
        (
            "hypot(a, b) * cbrt(-b) + log1p(a) * expm1(b)",
            math.log1p(A) * math.expm1(B) - math.hypot(A, B) * B ** (1 / 3),
        ),
        ("exp2(a) * TMath::InvPi() + TMath::PiOver2() + TMath::PiOver4()", 2**A / math.pi + 0.75 * math.pi),
        ("TMath::Gaus(a, b, 2)", math.exp(-((A - B) ** 2) / 8)),
    ],
)
def test_a_formula_has_the_value_of_the_same_in_python(text, expected):
    expression = parsed(text)
    assert expression.evaluate({"a": A, "b": B}) == pytest.approx(expected, rel=1e-14)
    assert parsed(expression.function.text(expression.names)) == expression


def test_formulas_that_differ_only_in_names_share_a_function_that_can_be_pickled():
    first, second = formulas.parse("@1*@0/@1", "", ["u", "v"]), parsed("a * b / a")
    assert (first.names, second.names) == (("v", "u"), ("a", "b"))
    assert first.function is second.function
    assert pickle.loads(pickle.dumps(first)) == first


def test_a_square_has_its_curvature_at_zero():
    assert jax.jit(jax.hessian(parsed("a^2").function))(0.0) == 2


def test_a_parameter_hides_a_constant_of_its_name():
    assert formulas.parse("e * pi", "", names={"e"}).names == ("e",)
    assert formulas.parse("k * pi", "", names=None).names == ("k",)


def test_substitution_keeps_the_order_of_operations():
    whole = parsed("a * b").substituted({"a": parsed("1 - b")}, "here")
    assert whole == parsed("(1 - b) * b")
    assert whole.substituted({"b": 3}, "here").function() == -6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends where a number"),
        ("a +", "ends where a number"),
        ("(a", r'ends where "\)"'),
        ("a b", '"b" at character 3, where an operator'),
        ("a; b", '";" at character 2'),
        ("a % b", '"%" at character 3'),
        ("@2", "has 2 arguments"),
        ("bb", 'Did you mean "b"'),
        ("__import__('os')", 'calls "__import__", which is not supported'),
        ("pow(a)", "1 argument, but it takes 2"),
        ("1e999", "too large"),
        ("(" * 64 + "a" + ")" * 64, "limit of 64 levels"),
        ("-" * 5000 + "a", "limit of 64 levels"),
        ("a?a:" * 4000 + "a", "limit of 64 levels"),
        ("a+" * 10_000 + "a", "limit of 20,000 characters"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_formula_is_refused_with_its_place_and_cause(text, message):
    with pytest.raises(jl.InputError, match=f"^here: .*{message}"):
        parsed(text)


def test_formulas_at_the_limits_are_read():
    assert parsed("(" * 63 + "a" + ")" * 63) == parsed("a")
    assert len(parsed("a+" * 9_999 + "a").function.steps) == 19_999


def test_formulas_that_double_at_each_level_are_refused():
    expression = parsed("a")
    with pytest.raises(jl.InputError, match="limit of 20,000 numbers"):
        for _ in range(15):
            expression = parsed("a * a").substituted({"a": expression}, "here")
