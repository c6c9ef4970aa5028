"""Carry a failure out of a search, and turn it into an error or into NaN."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxlimits.errors import ComputationError, InputError, ReliabilityWarning, quoted
from jaxlimits.model.problem import Names, Problem, counts_at
from jaxlimits.numerics import poisson
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status, code
from jaxlimits.results.bounds import ActiveBounds, active_bounds, encoded_names, no_name
from jaxlimits.results.result import Result
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, plainly, select, to_device, xp
from jaxlimits.tracing.trees import Array, Flag, Value, known

R = TypeVar("R", bound=Result)
_PACKAGE = str(Path(__file__).parents[1])
_IS_SILENT = ContextVar("is_silent", default=False)
_IS_TRIAL = ContextVar("is_trial", default=False)
_LISTENERS: ContextVar[tuple[Callable[[str], None], ...]] = ContextVar("listeners", default=())


class Failure(NamedTuple):
    status: Value
    x: Value
    culprit: Value
    warning_codes: Value = np.int32(0)  # that the fits so far are the lowest; they hold without a failure too
    # [k, n]: the fits that decide the result, and which coordinates were held. They are added outside loops.
    points: Value = None
    held: Value = None
    unresolved: Value = np.int32(0)  # see `Minimum`

    @classmethod
    def of(cls, found: Minimum, excused: Value = np.False_) -> "Failure":
        codes = warning_if(found.is_doubtful, WarningCode.SEVERAL_MINIMA)
        codes |= warning_if(found.is_poor, WarningCode.POOR_FIT)
        codes |= warning_if(found.is_elsewhere, WarningCode.OTHER_MINIMUM)
        status = code((excused, Status.OK), otherwise=found.status)
        return cls(status, found.x, found.culprit, codes, unresolved=found.unresolved)

    @classmethod
    def when(cls, condition: Value, status: Status, x: Array) -> "Failure":
        return cls(code((condition, status)), x, np.int32(0))

    @classmethod
    def among(cls, stacked: "Failure") -> "Failure":
        index = xp.argmax(stacked.status != Status.OK)
        warning_codes = xp.bitwise_or.reduce(xp.ravel(stacked.warning_codes))
        rows = (None if a is None else a.reshape(-1, a.shape[-1]) for a in (stacked.points, stacked.held))
        first = stacked.status[index], stacked.x[index], stacked.culprit[index]
        return cls(*first, warning_codes, *rows)._replace(unresolved=xp.max(stacked.unresolved))

    def at(self, *points: Value, held: Value = -1) -> "Failure":
        """With more deciding fits, or stacks of them. `held` is a coordinate that they fix, or a mask."""
        rows = xp.vstack(detached(points))
        mask = held if np.ndim(held) else np.arange(rows.shape[1]) == held
        return self.noting(self._replace(points=rows, held=xp.broadcast_to(mask, rows.shape)))

    def noting(self, other: "Failure") -> "Failure":
        warning_codes, pairs = (
            self.warning_codes | other.warning_codes,
            zip(self[4:6], other[4:6], strict=True),
        )
        rows = (b if a is None else a if b is None else xp.vstack([a, b]) for a, b in pairs)
        merged = Failure(*self[:3], warning_codes, *rows)
        return merged._replace(unresolved=xp.maximum(self.unresolved, other.unresolved))

    def then(self, *later: "Failure") -> "Failure":
        """The first of these that is a failure."""
        first = self
        for other in later:
            first = select(first.status == Status.OK.value, other.noting(first), first.noting(other))
        return first

    def or_else(self, found: Minimum) -> "Failure":
        """That of the fit `found` if it failed, and else this one."""
        later = Failure.of(found)
        return select(found.ok, self.noting(later), later.noting(self))


def warning_if(condition: Flag, warning: WarningCode) -> Array:
    return xp.where(condition, np.int32(warning), np.int32(0))


def _zero_likelihood(problem: Problem, names: Names, x: np.ndarray, where: str) -> Exception:
    counts, rates = map(np.asarray, counts_at(detached(problem.likelihood), x))
    index = int(np.argmin(np.where((counts > poisson.EMPTY) | (rates < 0), rates, np.inf)))
    return ComputationError(
        f"{names.term(index)}: {counts[index]:g} observed, but the model predicts {rates[index]:.3g} "
        f"there{where} and the fit cannot raise that, so the likelihood is zero. "
        "Give the bin a small background or remove it."
    )


def _explain(failure: Failure, problem: Problem, names: Names) -> Exception:
    status, x, culprit = (np.asarray(field) for field in detached(failure[:3]))
    poi = int(problem.poi)
    where = f" at {quoted(names.layout.label(poi))} = {x[poi]:.6g}" if poi in names.layout.order else ""
    suspect = f"{quoted(names.layout.label(int(culprit)))} = {x[culprit]:.6g}"
    match Status(int(status)):
        case Status.INVALID_INPUT:
            return InputError("the model or the data hold a value that is not allowed.")
        case Status.ZERO_LIKELIHOOD:
            return _zero_likelihood(problem, names, x, where)
        case Status.NOT_FINITE:
            message = (
                f"the log-likelihood or its derivatives are not finite where a fit starts{where}, "
                f"near {suspect}. Check the start values, and bound the parameters to where the model "
                "is defined."
            )
        case Status.STALLED:
            message = (
                f"a fit{where} stalled at {suspect}: no step raises the likelihood, yet this is no maximum. "
                "The likelihood must be smooth; if it ends there, give that parameter a bound."
            )
        case Status.TOO_MANY_STEPS:
            message = (
                f"a fit{where} did not converge: after all its steps, {suspect} was still moving. "
                "The likelihood may have no maximum; bound or constrain that parameter."
            )
        case Status.NO_CURVATURE:
            message = (
                f"the likelihood has no curvature or is far from a parabola{where}, so its Hessian gives "
                "no σ. Take σ from Asimov data, which needs a model with expected=..."
            )
        case Status.TOO_MANY_OUTCOMES:
            return InputError(
                "an exact sum needs more than max_outcomes here. Raise that, or use jl.Toys(...)."
            )
        case Status.FALLING_COUNT:
            return InputError(
                "an exact sum for one count needs a mean that rises with the signal. Use jl.Toys(...)."
            )
        case Status.TOO_MANY_FAILURES:
            message = (
                f"the fits of too many toys or outcomes failed{where}. Check that the model is defined for "
                "all the data that it can produce, and that a prior has weight within its parameter's bounds."
            )
        case Status.BEYOND_REACH:
            message = (
                f"the data are so unlikely without signal that CL_b is out of reach{where}. "
                "Use more toys, or jl.Toys(..., importance=True)."
            )
        case Status.NO_DENSITY:
            message = "there is no density: the confidence level does not fall, or too few toys show it."
        case Status.IMPROPER:
            message = (
                "the posterior is improper: its integral does not converge, as with a flat prior and an "
                "efficiency that can reach zero. Use a prior that falls, or bound the parameter of interest."
            )
        case Status.BAD_PRIOR:
            return InputError("the prior must be a density: nowhere negative or NaN, and somewhere positive.")
        case Status.FEW_EVENTS:
            message = (
                "too few events carry the signal in some channel for the χ² to hold. Merge it with others. "
                "To take the χ² anyway, pass calculator=jl.Asymptotic()."
            )
        case Status.CHAINS_DISAGREE:
            message = "the Markov chains of the posterior disagree. Draw more with calculator=jl.Toys(...)."
        case Status.DEEPER_MINIMUM:
            message = f"the likelihood is higher{where} than at the best fit. Start the parameters there."
        case Status.NOT_STAR_SHAPED:
            message = (
                f"rays from the best fit miss a part of this region, or enclose rejected points, as{where}. "
                "Test the points of a grid instead, with grid={name: points, ...}."
            )
        case Status.UNRESOLVED_INTEGRAL:
            message = (
                f"the integral of an unbinned intensity is too coarse{where}: it errs by more than 0.001 in "
                "ln L. Raise the nodes of jl.Unbinned, or bound a width that shrinks towards zero."
            )
        case _:
            message = (
                f"the search for a limit or an edge found no crossing, and ended{where}. "
                "The profile likelihood may jump there, as when a variation makes a yield negative."
            )
    return ComputationError(message)


@contextmanager
def without_warnings() -> Iterator[None]:
    """For results whose warnings are reported later. Unlike Python's filters, this is safe in threads."""
    silence = _IS_SILENT.set(True)
    listeners = _LISTENERS.set(())
    try:
        yield
    finally:
        _LISTENERS.reset(listeners)
        _IS_SILENT.reset(silence)


@contextmanager
def trial_results() -> Iterator[None]:
    """For results of which only one will be handed out. They issue no warnings, but a reader still does."""
    token = _IS_TRIAL.set(True)
    try:
        yield
    finally:
        _IS_TRIAL.reset(token)


@contextmanager
def warnings_sent_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Also hand to `listener` each warning that no result holds, such as a reader's."""
    token = _LISTENERS.set((*_LISTENERS.get(), listener))
    try:
        yield
    finally:
        _LISTENERS.reset(token)


def issue_warnings(messages: Iterable[str]) -> None:
    """Issue Python's warnings, in the name of the first caller outside this package."""
    if _IS_SILENT.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, ReliabilityWarning, stacklevel=level)


def warn(message: str) -> None:
    """Warn of something that no result holds."""
    for listener in _LISTENERS.get():
        listener(message)
    issue_warnings([message])


def _with_integrals_checked(failure: Failure, problem: Problem) -> Failure:
    """A rule that is too coarse where a fit failed is the likely cause of that, too."""
    if problem.integrals is None:
        return failure
    points = detached(failure.x)[None]
    if failure.points is not None:
        points = xp.vstack([xp.where(failure.status == Status.OK, np.nan, points), failure.points])
    fails = problem.integrals.fail_at(points, problem.box)
    status = code((xp.any(fails), Status.UNRESOLVED_INTEGRAL), otherwise=failure.status)
    return failure._replace(status=status, x=xp.where(xp.any(fails), points[xp.argmax(fails)], failure.x))


def _judged(
    names: Names, failure: Failure, problem: Problem, codes: Array
) -> tuple[Array, Array, ActiveBounds, Array]:
    """The status, the warning codes, the bounds that act, and the name of a parameter that needs a scan.

    A failure raises if it can.
    """
    failure = _with_integrals_checked(failure, problem)
    status = code((~problem.valid, Status.INVALID_INPUT), otherwise=failure.status)
    if known(status) not in (None, Status.OK):
        raise _explain(failure._replace(status=status), problem, names)
    bounds = ActiveBounds.none()
    if failure.points is not None:
        # The null value is part of the question, even where a bound sets it.
        is_null = (np.arange(len(problem.start)) == problem.poi) & (failure.points == problem.null)
        is_held = failure.held | is_null | names.layout.is_discrete
        bounds = active_bounds(failure.points, is_held, problem.box, problem.start, names.layout.label)
    codes |= failure.warning_codes | warning_if(bounds.total > 0, WarningCode.AT_BOUND)
    if problem.terrain.probed is None:
        return status, codes, bounds, no_name()
    name = encoded_names(names.layout.label, xp.maximum(failure.unresolved - 1, 0)[None], len(problem.start))
    needs_scan = failure.unresolved > 0
    return status, codes | warning_if(needs_scan, WarningCode.NEEDS_SCAN), bounds, name[0] * needs_scan


def unless_failed(values: Any, status: Array) -> Any:
    """`values` as JAX arrays, and NaN after a failure."""
    if known(status) is not None:
        return to_device(values)
    # A product, unlike `where`, makes the derivatives NaN as well.
    factor = xp.where(status == Status.OK, 1.0, np.nan)
    return jax.tree.map(lambda v: v * factor if xp.asarray(v).dtype == float else xp.asarray(v), values)


def guarded(values: Any, failure: Failure, problem: Problem, names: Names) -> Any:
    """For values that are no result, and so have no status."""
    return unless_failed(values, plainly(partial(_judged, names), failure, problem, np.int32(0))[0])


def conclude(result: R, failure: Failure, problem: Problem, names: Names) -> R:
    """`result` as its caller may see it."""
    status, codes, bounds, name = plainly(partial(_judged, names), failure, problem, result._warning_codes)
    result = dataclasses.replace(
        result, status=status, blinded=names.is_blinded, _warning_codes=codes, _bounds=bounds, _unscanned=name
    )
    return warn_of(unless_failed(result, status))


def warn_of(result: R) -> R:
    if not _IS_TRIAL.get() and known(result._warning_codes) is not None:
        issue_warnings(result.warnings)
    return result
