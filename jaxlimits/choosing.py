"""The one place where a call that names no calculator, or `jl.Auto()`, gets one."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.auto import CHOSEN, Auto, is_from_formulae
from jaxlimits.calculators.exact.calculator import Exact
from jaxlimits.calculators.sampling.calculator import Sampling
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.errors import ComputationError, InputError, NoFormulaError
from jaxlimits.methods import Bayesian, FeldmanCousins, Wilks, unconstrained
from jaxlimits.model import priors
from jaxlimits.model.failure import trial_results, unless_failed, warn_of
from jaxlimits.model.model import Model
from jaxlimits.numerics.status import Status, code
from jaxlimits.results.result import Result
from jaxlimits.results.warning_codes import OBJECTIONS, objection
from jaxlimits.tracing.backend import is_eager
from jaxlimits.tracing.trees import known

P = ParamSpec("P")
R = TypeVar("R", bound=Result)

# The outcomes of a sum that costs about as much as toys, by the number of parameters with a prior.
_AFFORDABLE = (100_000, 20_000, 2_000, 300)
# A p-value that fewer toys would reach is left to importance sampling.
_LEAST_IN_TAIL = 50
_OBJECTIONS = np.int32(sum(OBJECTIONS))
_FOR_TOYS = ("output", "executor")
_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class Habits(NamedTuple):
    """What the choice must know of a call."""

    # Its method for the formulae, or for a sum or toys, from the one that was given.
    method: Callable[[Any, bool], Any] = lambda method, is_asymptotic: method
    # The least p-value that toys must reach, from the result of the formulae.
    tail: Callable[[Any], Any] = lambda rough: 1.0
    sums: bool = True


@contextmanager
def choices_sent_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Tell `listener` at once what the formulae give, whenever a longer computation takes their place."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def _refusal(codes: int, way_out: str) -> ComputationError:
    return ComputationError(
        f"the asymptotic formulae do not hold here, since {objection(codes)}. {way_out} "
        "To take the formulae anyway, pass calculator=jl.Asymptotic()."
    )


def _unless_objected(rough: R) -> R:
    """The result of the formulae under a transformation, which fails as a fit does where they do not hold."""
    is_objected = (rough._warning_codes & _OBJECTIONS != 0) & (rough.status == Status.OK)
    if known(is_objected):
        way_out = "Under jit, vmap and grad no other calculator is chosen: pass jl.Exact() or jl.Toys(...)."
        raise _refusal(int(np.asarray(known(rough._warning_codes))), way_out)
    if known(is_objected) is not None:
        return rough
    status = code((is_objected, Status.FEW_EVENTS), otherwise=rough.status)
    return unless_failed(dataclasses.replace(rough, status=status), status)


def _sum_for(auto: Auto, model: Any) -> Exact | None:
    """It refuses data that are not counts, and too many outcomes."""
    if not isinstance(model, Model) or auto.toys.nuisance == "prior":
        return None
    averaged = len(priors.drawn_coordinates(model))
    return Exact(max_outcomes=_AFFORDABLE[averaged]) if averaged < len(_AFFORDABLE) else None


def _toys_for(auto: Auto, model: Any, tail: float) -> Toys:
    toys = auto.toys
    is_generative = isinstance(model, Model) and model.own_capabilities().is_generative
    if not (is_generative and tail * toys.n < _LEAST_IN_TAIL):
        return toys
    return Toys(toys.n, toys.key, nuisance=toys.nuisance, importance=True, first=toys.first)


def _from_data_sets(auto: Auto, habits: Habits, model: Any, run: Callable[[Any], R], rough: R | None) -> R:
    """From a sum, or else from toys. `rough` is the result of the formulae, if they have one."""
    if rough is not None and (listener := _LISTENER.get()) is not None:
        listener(rough._as_passed_over())
    if habits.sums and (exact := _sum_for(auto, model)) is not None:
        with suppress(InputError):
            return run(exact)
    can_draw = not isinstance(model, Model) or model.own_capabilities().sample
    if rough is not None and not can_draw and objection(rough._codes()):
        way_out = "An exact sum cannot be made either, and toys need a model with sample=..."
        raise _refusal(rough._codes(), way_out)
    return run(_toys_for(auto, model, 1.0 if rough is None else float(habits.tail(rough))))


def _marked(result: R) -> R:
    names = {"calculator", "source"} & vars(result).keys()
    return dataclasses.replace(result, **{name: getattr(result, name) + CHOSEN for name in names})


def _chosen(auto: Auto | None, habits: Habits, model: Any, run: Callable[[Any], R]) -> R:
    settings = auto or Auto()
    rough = None
    try:
        rough = run(Asymptotic())
    except NoFormulaError:
        if not is_eager():
            raise
    if rough is not None and not is_eager():
        rough = _unless_objected(rough)
    elif rough is None or objection(rough._codes()) or not settings._takes_formulae:
        found = _from_data_sets(settings, habits, model, run, rough)
        return dataclasses.replace(_marked(found), asymptotic=rough)
    return rough if auto is None else _marked(rough)


def _leaves_no_choice(method: Any, calculator: Auto | None) -> bool:
    """A posterior chooses how to integrate. Without a calculator, some methods have one of their own."""
    inner = unconstrained(method)
    has_own = isinstance(inner, Wilks) or (isinstance(inner, FeldmanCousins) and not inner._is_plain)
    return isinstance(inner, Bayesian) or (calculator is None and has_own)


def automatic(**habits: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Give a public call its default calculator. The keywords are the fields of `Habits`."""
    own = Habits(**habits)

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*args: Any, calculator: Any = None, **options: Any) -> R:
            if not isinstance(calculator, Auto | None):
                return function(*args, calculator=calculator, **options)
            if _leaves_no_choice(options.get("method"), calculator):
                return function(*args, **options)

            def run(chosen: Any) -> R:
                given = dict(options)
                if "method" in signature.parameters:
                    given["method"] = own.method(given.get("method"), not isinstance(chosen, Sampling))
                if is_eager() and not isinstance(chosen, Sampling):
                    given = {name: value for name, value in given.items() if name not in _FOR_TOYS}
                return function(*args, calculator=chosen, **given)

            model = signature.bind(*args, **options).arguments["model"]
            with trial_results(), np.errstate(all="ignore"):
                found = _chosen(calculator, own, model, run)
            if any(options.get(name) is not None for name in _FOR_TOYS) and is_from_formulae(found):
                raise InputError(
                    "output and executor are for toys, but here the asymptotic formulae hold. "
                    "Leave them out, or pass calculator=jl.Toys(...)."
                )
            return warn_of(found)

        return call

    return decorate
