"""Outcome codes that survive `jit` and `vmap`."""

import enum

import numpy as np

from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Value


class Status(enum.IntEnum):
    """Why a result is NaN. Compare it with a result's `status`.

    A plain call raises an error instead, so only a result of `jit` or `vmap` has another status than `OK`.

    Attributes:
        OK: Nothing failed. There may still be `warnings`.
        INVALID_INPUT: Bad input that showed only when the program ran.
        NOT_FINITE: The likelihood or its derivatives are not finite where a fit starts.
        ZERO_LIKELIHOOD: The model cannot produce the data.
        STALLED: No step improves a fit, yet it has not converged.
        TOO_MANY_STEPS: A fit did not converge.
        SEARCH_FAILED: The search for a limit did not converge.
        NO_CURVATURE: The Hessian gives no σ that holds up to the limit.
        TOO_MANY_OUTCOMES: An exact sum needs more than `max_outcomes`.
        TOO_MANY_FAILURES: The fits of too many toys or outcomes failed.
        BEYOND_REACH: No toy is as unlikely as the data, so a CLs limit cannot be set.
        FALLING_COUNT: The mean of a single count falls with the signal.
        NO_DENSITY: A confidence level does not fall with the signal.
        IMPROPER: A posterior has no finite integral.
        BAD_PRIOR: A prior is negative, not finite, or zero throughout.
        DEEPER_MINIMUM: A later fit ended below the best fit, or below that without signal.
        UNRESOLVED_INTEGRAL: The rule for an unbinned integral is too coarse at a fit; raise `nodes`.
        NOT_STAR_SHAPED: Rays from the best fit do not reach all of a region; give it a `grid`.
        FEW_EVENTS: The asymptotic formulae do not hold, and the default has no other calculator under a
            transformation. Pass `jl.Toys(...)` or `jl.Exact()`, or `jl.Asymptotic()` to take them anyway.
        CHAINS_DISAGREE: The Markov chains of a posterior have an `r_hat` over 1.05; draw more.

    Example:
        >>> result = jl.upper_limit(jl.models.gaussian(1.0), 0.0)
        >>> print(result.status == jl.Status.OK, jl.Status(int(result.status)).name)
        True OK
    """

    OK = 0
    INVALID_INPUT = 1
    NOT_FINITE = 2
    ZERO_LIKELIHOOD = 3
    STALLED = 4
    TOO_MANY_STEPS = 5
    SEARCH_FAILED = 6
    NO_CURVATURE = 7
    TOO_MANY_OUTCOMES = 8
    TOO_MANY_FAILURES = 9
    BEYOND_REACH = 10
    FALLING_COUNT = 11
    NO_DENSITY = 12
    IMPROPER = 13
    BAD_PRIOR = 14
    DEEPER_MINIMUM = 15
    UNRESOLVED_INTEGRAL = 16
    NOT_STAR_SHAPED = 17
    FEW_EVENTS = 18
    CHAINS_DISAGREE = 19


# These never leave a search.
RUNNING, REJOINED = -1, -2


def code(*cases: tuple[Value, int], otherwise: Value = Status.OK) -> Value:
    """The code of the first case whose condition holds."""
    result = np.int32(int(otherwise)) if isinstance(otherwise, int) else otherwise
    if type(result) is np.int32 and all(type(condition) is np.bool_ for condition, _ in cases):
        return next((np.int32(int(value)) for condition, value in cases if condition), result)
    for condition, value in reversed(cases):
        result = xp.where(condition, np.int32(int(value)), result)
    return result
