"""The default calculator: its settings, and how to tell what it took. `choosing` makes the choice."""

import dataclasses
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.errors import InputError, quoted
from jaxlimits.results.result import Result
from jaxlimits.tracing.pytrees import Pytree

R = TypeVar("R", bound=Result)

CHOSEN = ", chosen automatically"


def is_from_formulae(result: Any) -> bool:
    return result.calculator.startswith("asymptotic")


def alike(results: list[R]) -> list[R]:
    """Results of `Auto` with the same fields, so that they can be stacked. Any others stay as they are."""
    if not any(getattr(result, "calculator", "").endswith(CHOSEN) for result in results):
        return results
    changes: list[dict[str, Any]] = [{"calculator": "auto", "asymptotic": None} for _ in results]
    for name in vars(results[0]).keys() - {"asymptotic"}:
        given = [value for result in results if (value := getattr(result, name)) is not None]
        if 0 < len(given) < len(results):
            # The formulae have no numerical error, and give no bounds.
            is_zero = name.endswith(("_error", "is_bound", "failed_toys"))
            zero = jax.tree.map(np.zeros_like, given[0]) if is_zero else None
            for change, result in zip(changes, results, strict=True):
                if getattr(result, name) is None or not is_zero:
                    change[name] = zero
    return [dataclasses.replace(result, **change) for result, change in zip(results, changes, strict=True)]


class Auto(Calculator, Pytree):
    """The asymptotic formulae where they hold, else an exact sum if that is quick, else toys.

    This is what a call does that names no calculator. The result's `calculator` says which was used, and if
    that was not the formulae, `asymptotic` has theirs. An interval or a region then becomes that of Feldman
    and Cousins, which ranks by the same likelihood ratio as Wilks's method.

    Under `jit`, `vmap` and `grad` there are only the formulae. Where they do not hold the call fails, with an
    error or with the status `FEW_EVENTS`. So it does for a model that allows neither a sum nor toys.

    Args:
        toys: The toys to use if it comes to that. The default is `jl.Toys(precision=0.02)`.

    Example:
        >>> for background in (100.0, 0.0):
        ...     limit = jl.upper_limit(jl.models.counting(background), background, calculator=jl.Auto())
        ...     print(f"{limit.observed:.2f}: {limit.calculator}")
        20.90: asymptotic, sigma from Asimov data, chosen automatically
        3.00: exact, chosen automatically
        >>> print(f"{limit.asymptotic.observed:.2f}")
        1.92
    """

    _children = ("toys",)
    # Off for the further results of a point at which one has too few events.
    _takes_formulae = True

    def __init__(self, toys: Toys | None = None) -> None:
        if not isinstance(toys, Toys | None):
            raise InputError(f"toys must be jl.Toys(...), such as jl.Toys(5000), not {quoted(toys)}.")
        self.toys = Toys(precision=0.02) if toys is None else toys

    def __repr__(self) -> str:
        return f"Auto({self.toys!r})"

    def _describe(self, *_: Any, **__: Any) -> NoReturn:  # type: ignore[override]
        raise InputError("jl.Auto() cannot choose here. Use jl.Asymptotic(), jl.Exact() or jl.Toys(...).")

    _distribution = _describe  # type: ignore[assignment]


def without_formulae(calculator: Calculator | None) -> Calculator:
    """For a further result of a point, which must not take the formulae by itself if its first did not."""
    if not isinstance(calculator, Auto | None):
        return calculator
    other = Auto(None if calculator is None else calculator.toys)
    other._takes_formulae = False
    return other


def as_chosen(calculator: Calculator | None, result: Any) -> Calculator:
    """For further results that go with this one, whatever each would choose by itself."""
    if isinstance(calculator, Auto | None) and is_from_formulae(result):
        return Asymptotic()
    return without_formulae(calculator)
