"""Finite differences, and a count of compilations."""

from contextlib import contextmanager

import jax.monitoring
import numpy as np

_compilations = []


def _listen(event, *_, **__):
    # Lowering comes before the persistent cache is asked, so a cache hit counts too.
    if event.endswith("jaxpr_to_mlir_module_duration"):
        _compilations.append(event)


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextmanager
def compilations():
    """A list that holds one item for each compilation, once the block has ended.

    For plain calls. These trace the model every time, to see whether its closure has changed, so a count of
    traces says nothing about them. Under `jit`, use `chex.assert_max_traces`.
    """
    before, seen = len(_compilations), []
    yield seen
    seen.extend(_compilations[before:])


def differences(function, x, step=1e-4):
    """The Jacobian by central differences, with the axes of x last."""
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    columns = [(np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * step) for h in moves]
    return np.stack(columns, axis=-1).reshape((*columns[0].shape, *x.shape))
