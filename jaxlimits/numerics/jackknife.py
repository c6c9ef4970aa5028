"""The error of a derivative from toys, by leaving out one group of them at a time.

That takes as many more passes over the toys as there are groups, so it is done only on request.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from jaxlimits.tracing.trees import Array

GROUPS = 20
_IS_WANTED = ContextVar("is_wanted", default=False)


@contextmanager
def requested() -> Iterator[None]:
    token = _IS_WANTED.set(True)
    try:
        yield
    finally:
        _IS_WANTED.reset(token)


def is_requested() -> bool:
    return _IS_WANTED.get()


def scatter(estimates: Array) -> Array:
    """From the estimate without each group, numbers whose squares add up to the variance."""
    return (estimates - estimates.mean()) * np.sqrt(1 - 1 / GROUPS)
