"""The test of no signal for a model with floating parameters: what its calculator gives, made global."""

import enum
from typing import NamedTuple

import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator, Discovery, Distribution, Report
from jaxlimits.calculators.sampling.calculator import Sampling
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.errors import quoted
from jaxlimits.fitting.information import fitted_truth
from jaxlimits.fitting.profile import lowest_fit
from jaxlimits.limits.look_elsewhere.excursions import Tail, tail_from
from jaxlimits.limits.look_elsewhere.floating import Floating, search_range
from jaxlimits.limits.look_elsewhere.upcrossings import can_estimate, global_tail
from jaxlimits.model.failure import Failure
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, plainly, select, with_searches, xp
from jaxlimits.tracing.trees import Array, Value, known, put

# In σ: a signal that changes nothing, but at which a rate in g² or √μ has a slope.
TRACE_OF_SIGNAL = 1e-7
# Fewer plain toys than this do not measure a tail.
_LEAST_IN_TAIL = 3.0


class Caveat(enum.IntFlag):
    """Why a global p-value is missing or rough."""

    UNBOUNDED = 1
    NEEDS_TOYS = 2
    NEEDS_MORE_TOYS = 4
    FEW_EVENTS = 8
    ONE_PEAK = 16
    OTHER_BACKGROUND = 32
    COARSE_INTEGRAL = 64


MESSAGES = {
    Caveat.UNBOUNDED: (
        "There is no global significance, since the range of {names} is not known. "
        "Give two finite bounds: those of the search."
    ),
    Caveat.NEEDS_TOYS: (
        "Z is local, and up-crossings give no global one for {names}: they need one such parameter, or two "
        "in a model with expected=... Use calculator=jl.Toys(...)."
    ),
    Caveat.NEEDS_MORE_TOYS: (
        "The global p-value over {names} is too small to be measured, and up-crossings cannot give it here. "
        "Use more toys."
    ),
    Caveat.FEW_EVENTS: (
        "The global p-value over {names} is beyond the toys, so it comes from the asymptotic formulae, for "
        "which there are too few events. Use more toys."
    ),
    Caveat.ONE_PEAK: (
        "Importance sampling draws its toys at one value of {names}, so z and p_value miss the others. "
        "Use global_z and global_p_value."
    ),
    Caveat.OTHER_BACKGROUND: (
        "The background of {names} differs from that of the first point, at which the common toys are "
        "drawn, so the global p-value may be off. Give all points one background."
    ),
    Caveat.COARSE_INTEGRAL: (
        "There is no global significance, since the integral of an unbinned intensity misses the signal at "
        "some values of {names}. Raise the nodes of jl.Unbinned."
    ),
}


class Global(NamedTuple):
    tail: Tail
    is_asymptotic: Value
    caveats: Value


def listed(names: tuple[str, ...]) -> str:
    return ", ".join(map(quoted, names[:4])) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def caveat_if(condition: Value, caveat: Caveat) -> Array:
    return xp.where(condition, np.int32(caveat), np.int32(0))


def has_few_events(warning_codes: Value) -> Value:
    return warning_codes & np.int32(WarningCode.FEW_EVENTS | WarningCode.FEW_COUNTS) != 0


def _unknown() -> Tail:
    return Tail(*np.full(4, np.nan))


@with_searches
def _with_background(
    distribution: Distribution, problem: Problem, is_floating: Array, mu: Array
) -> tuple[Discovery, Report, Array, Failure]:
    """The local test, and the fit without signal, to which a trace of one is added."""
    box = problem.box.hold(is_floating, problem.start).fix(problem.poi, problem.null)
    found = lowest_fit(problem, box, problem.start[None])
    x, failure = fitted_truth(problem._replace(box=box), problem.null, found)
    room = problem.box.upper[problem.poi] - problem.null
    trace = detached(TRACE_OF_SIGNAL * xp.minimum(found.unit, room))
    return *distribution.discovery(mu), put(x, problem.poi, problem.null + trace), failure


def _is_unresolved(problem: Problem, coordinates: np.ndarray, x: Array) -> Value:
    """Whether a quadrature fails for a signal of a few σ at some places that no fit has visited."""
    if problem.integrals is None:
        return np.False_
    (lower, upper), x, null = detached((problem.box, x, problem.null))
    signal = xp.minimum(null + 3 * (x[problem.poi] - null) / TRACE_OF_SIGNAL, upper[problem.poi])
    # Steps of irrational length spread over several parameters too.
    shares = np.outer(np.arange(1, 6), np.sqrt([2, 3])[: len(coordinates)]) % 1
    places = lower[coordinates] + shares * (upper - lower)[coordinates]
    columns = coordinates[:, None] == np.arange(len(x))
    points = xp.where(columns.any(axis=0), places @ columns, put(x, problem.poi, signal))
    return xp.any(plainly(type(problem.integrals).fail_at, problem.integrals, points, problem.box))


def _asymptotic(
    calculator: Asymptotic, model: Model, problem: Problem, floating: Floating, mu: Array
) -> tuple[Discovery, Report, Global]:
    distribution, is_floating = (
        calculator._distribution(model, problem),
        model.parameter_layout.mask(floating.coordinates),
    )
    local, report, x, failure = _with_background(distribution, problem, is_floating, mu)
    report = report._replace(failure=report.failure.then(failure))
    if known(report.failure.status) not in (None, Status.OK):
        return local, report, Global(_unknown(), np.True_, np.int32(0))
    problem = problem._replace(box=search_range(model, problem.box))
    is_coarse = _is_unresolved(problem, floating.coordinates, x)
    tail = select(is_coarse, _unknown(), global_tail(problem, floating.coordinates, x, local.z))
    return local, report, Global(tail, np.True_, caveat_if(is_coarse, Caveat.COARSE_INTEGRAL))


def global_discovery(
    calculator: Calculator, model: Model, problem: Problem, floating: Floating, mu: Array
) -> tuple[Discovery, Report, Global]:
    """Toys and sums let the parameters float in each data set, so their own p-value is the global one."""
    has_formula = not floating.unbounded and can_estimate(problem, len(floating.coordinates))
    if has_formula and isinstance(calculator, Asymptotic):
        return _asymptotic(calculator, model, problem, floating, mu)
    found, report = calculator._distribution(model, problem, mu=mu).discovery(mu)
    is_counted = isinstance(calculator, Sampling)
    if floating.unbounded or not (is_counted or has_formula):
        caveat = Caveat.UNBOUNDED if floating.unbounded else Caveat.NEEDS_TOYS
        return found, report, Global(_unknown(), np.False_, np.int32(caveat))

    # The tails of an outside calculator may or may not know that the parameters float.
    counted, is_beyond = _unknown(), np.True_
    caveats: Array | np.int32 = np.int32(0)
    if is_counted:
        is_beyond, p_value, error = found.is_bound, found.p_value, found.p_value_error
        z_error = plainly(tail_from, xp.log(p_value), error / xp.maximum(p_value, 1e-300)).z_error
        counted = Tail(p_value, error, found.z, z_error)
    if isinstance(calculator, Toys) and calculator.importance:
        is_one_peak = found.p_value * calculator.n < _LEAST_IN_TAIL
        is_beyond, caveats = is_beyond | is_one_peak, caveat_if(is_one_peak, Caveat.ONE_PEAK)
    seen = known(is_beyond)
    if seen is not None and not seen:
        return found, report, Global(counted, np.False_, caveats)

    estimate, missing = _unknown(), np.True_
    if has_formula:
        _, other, (estimate, _, coarse) = _asymptotic(Asymptotic(), model, problem, floating, mu)
        missing = (other.failure.status != Status.OK) | (coarse != 0)
        estimate = select(missing, _unknown(), estimate)
        caveats |= caveat_if(is_beyond & is_counted & has_few_events(other.warning_codes), Caveat.FEW_EVENTS)
    caveats |= caveat_if(is_beyond & missing, Caveat.NEEDS_MORE_TOYS if is_counted else Caveat.NEEDS_TOYS)
    return found, report, Global(select(is_beyond, estimate, counted), is_beyond & ~missing, caveats)
