"""The choice of a calculator for each result."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np

from jaxlimits.calculators.asymptotic.asimov import few_events
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator
from jaxlimits.calculators.exact.calculator import Exact
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.profile import free_profile
from jaxlimits.model import priors
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import warn_of, without_warnings
from jaxlimits.model.model import Model
from jaxlimits.results.result import Result
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.pytrees import Pytree
from jaxlimits.tracing.shortcuts import refuse_tracing
from jaxlimits.tracing.trees import put

R = TypeVar("R", bound=Result)

CHOSEN = ", chosen automatically"
_FEW = WarningCode.FEW_EVENTS | WarningCode.FEW_COUNTS | WarningCode.SPARSE_BINS
# The outcomes of a sum that costs about as much as toys, by the number of parameters with a prior.
_AFFORDABLE = (100_000, 20_000, 2_000, 300)
# A p-value that fewer toys would reach is left to importance sampling.
_LEAST_IN_TAIL = 50


def has_few_events_at(model: Model, data: Any, signal: float | None = None) -> bool:
    """Whether few events measure some parameter of interest, at the best fit or with the first at `signal`.

    For the calls whose asymptotic result does not warn of that.
    """
    problem = bind(model, data, None)[0]
    for poi in model.poi_coordinates():
        own = problem._replace(poi=poi, null=model.parameter_roles.null[poi])
        profile = free_profile(own, own.box)
        x = own.box.clip(profile.best.x if signal is None else put(profile.best.x, problem.poi, signal))
        step = (
            profile.first_scale
            if x[poi] + profile.first_scale <= own.box.upper[poi]
            else -profile.first_scale
        )
        if few_events(own._replace(null=x[poi]), x, own.box.clip(x + step)[poi]):
            return True
    return False


def is_from_formulae(result: Any) -> bool:
    return result.calculator.startswith("asymptotic")


def alike(results: list[R]) -> list[R]:
    """Results of `Auto` with the same fields, so that they can be stacked. Any others stay as they are."""
    if not all(getattr(result, "calculator", "").endswith(CHOSEN) for result in results):
        return results
    changes: list[dict[str, Any]] = [{"calculator": "auto"} for _ in results]
    for name in vars(results[0]):
        given = [value for result in results if (value := getattr(result, name)) is not None]
        if 0 < len(given) < len(results):
            # The formulae have no numerical error, and give no bounds.
            is_zero = name.endswith(("_error", "is_bound", "failed_toys"))
            zero = jax.tree.map(np.zeros_like, given[0]) if is_zero else None
            for change, result in zip(changes, results, strict=True):
                if getattr(result, name) is None or not is_zero:
                    change[name] = zero
    return [dataclasses.replace(result, **change) for result, change in zip(results, changes, strict=True)]


def _marked(result: R) -> R:
    names = {"calculator", "source"} & vars(result).keys()
    return warn_of(dataclasses.replace(result, **{name: getattr(result, name) + CHOSEN for name in names}))


class Auto(Calculator, Pytree):
    """The asymptotic formulae if there are enough events, else an exact sum if that is quick, else toys.

    The result's `calculator` says which was used. The choice needs the numbers, so it cannot be made under
    `jit`, `vmap` or `grad`. With few events, an interval or a region by Wilks's method becomes that of
    Feldman and Cousins, which ranks by the same likelihood ratio.

    Args:
        toys: The toys to use if it comes to that. The default is `jl.Toys(precision=0.01)`.

    Example:
        >>> for background in (100.0, 0.0):
        ...     limit = jl.upper_limit(jl.models.counting(background), background, calculator=jl.Auto())
        ...     print(f"{limit.observed:.2f}: {limit.calculator}")
        20.90: asymptotic, sigma from Asimov data, chosen automatically
        3.00: exact, chosen automatically
    """

    _children = ("toys",)
    # Off for the further results of a point at which one has too few events.
    _tries_formulae = True

    def __init__(self, toys: Toys | None = None) -> None:
        if not isinstance(toys, Toys | None):
            raise InputError(f"toys must be jl.Toys(...), such as jl.Toys(5000), not {quoted(toys)}.")
        self.toys = Toys(precision=0.01) if toys is None else toys

    def __repr__(self) -> str:
        return f"Auto({self.toys!r})"

    def _describe(self, *_: Any, **__: Any) -> NoReturn:  # type: ignore[override]
        raise InputError("jl.Auto() cannot choose here. Use jl.Asymptotic(), jl.Exact() or jl.Toys(...).")

    _distribution = _describe  # type: ignore[assignment]

    def _without_formulae(self) -> "Auto":
        other = Auto(self.toys)
        other._tries_formulae = False
        return other

    def _sum_for(self, model: Any) -> Exact | None:
        """It refuses data that are not counts, and too many outcomes."""
        if not isinstance(model, Model) or self.toys.nuisance == "prior":
            return None
        averaged = len(priors.drawn_coordinates(model))
        return Exact(max_outcomes=_AFFORDABLE[averaged]) if averaged < len(_AFFORDABLE) else None

    def _toys_for(self, model: Any, tail: float) -> Toys:
        toys, is_generative = self.toys, isinstance(model, Model) and model.own_capabilities().is_generative
        if not (is_generative and tail * toys.n < _LEAST_IN_TAIL):
            return toys
        return Toys(toys.n, toys.key, nuisance=toys.nuisance, importance=True, first=toys.first)

    def _choose(
        self,
        model: Any,
        run: Callable[[Any], R],
        *,
        is_few: Callable[[], bool] | None = None,
        tail: Callable[[R], Any] | None = None,
        sums: bool = True,
    ) -> R:
        """`run(calculator)` with the first calculator that serves.

        `is_few` is for a result that does not itself warn of few events. `tail` gives the least p-value that
        toys must reach, from the result of the formulae.
        """
        refuse_tracing(
            "jl.Auto() chooses by the numbers, so it cannot be used under jit, vmap or grad. Call it once "
            "outside, and pass the calculator that its result names."
        )
        can_draw = not isinstance(model, Model) or model.own_capabilities().sample
        rough = None
        with without_warnings(), np.errstate(all="ignore"):
            # An InputError is for a statistic or a method that a calculator lacks. For bad input, the last
            # calculator raises it again.
            with suppress(InputError):
                if self._tries_formulae and not (is_few and is_few()):
                    rough = run(Asymptotic())
            found = None if rough is None or int(rough._warning_codes) & _FEW else rough
            if found is None and sums and (exact := self._sum_for(model)) is not None:
                with suppress(InputError):
                    found = run(exact)
            if found is None and can_draw:
                found = run(self._toys_for(model, 1.0 if rough is None or not tail else float(tail(rough))))
            if found is None:
                found = rough or run(Asymptotic())
                codes = found._warning_codes | np.int32(WarningCode.FEW_EVENTS if rough is None else 0)
                found = dataclasses.replace(found, _warning_codes=codes)
        return _marked(found)
