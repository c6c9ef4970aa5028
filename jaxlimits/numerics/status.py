"""Outcome codes that survive `jit` and `vmap`."""

import enum

import numpy as np

from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.trees import Value


class Status(enum.IntEnum):
    """Why a result is NaN. Compare it with a result's `status`."""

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


# These never leave a search.
RUNNING, REJOINED = -1, -2


def code(*cases: tuple[Value, int], otherwise: Value = Status.OK) -> Value:
    """The code of the first case whose condition holds."""
    result = np.int32(int(otherwise)) if isinstance(otherwise, int) else otherwise
    for condition, value in reversed(cases):
        result = xp.where(condition, np.int32(int(value)), result)
    return result
