"""Confidence levels as smooth functions of the signal: what a calculator offers for δ(s) and φ(s)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.sampling.hypotheses import signal_power
from jaxlimits.fitting.bands import signal_scale
from jaxlimits.fitting.profile import Profile, signal_box
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Likelihood, Problem
from jaxlimits.numerics.bisection import rising_root
from jaxlimits.tracing.backend import compiled, detached, search, xp
from jaxlimits.tracing.trees import Array, Value, put

# In units of σ: how far a model is followed to negative signals, and how close to where it ends.
_LOWEST, _RIM = 1e3, 1e-9


class Level(NamedTuple):
    """At one signal. The slopes are those of the logarithms; errors are relative to CL_s+b and to CLs."""

    log_clsb: Array
    log_cls: Array
    clsb_slope: Array
    cls_slope: Array
    rest: Value  # 1 − CL_s+b
    errors: Value  # of CL_s+b, CLs, δ and φ
    effective_toys: Array

    @classmethod
    def of(cls, logs: Callable[[Value], tuple[Value, Value, Value]], s: Value) -> "Level":
        """From a function of the signal that gives ln CL_s+b, ln CL_b and 1 − CL_s+b."""
        (clsb, clb, rest), (clsb_slope, clb_slope, _) = jax.jvp(logs, (s,), (jnp.ones_like(s),))
        return cls(
            clsb, clsb - clb, clsb_slope, clsb_slope - clb_slope, rest, jnp.zeros(4), jnp.asarray(np.inf)
        )


class Domain(NamedTuple):
    lowest: Value  # below it, some rate is negative
    null: Value
    best: Value  # the best fit, at or above the null value
    highest: Value
    scale: Value  # about σ


class Levels(Protocol):
    """A pytree. Fits are made by `locate`, apart from differentiation, and are used by `at`."""

    @property
    def domain(self) -> Domain: ...

    @property
    def start(self) -> Any:
        """The fits to begin from."""

    @property
    def singular(self) -> Array | None:
        """Two signals at which the formulae are 0/0, if there are such."""

    def locate(self, s: Value, near: Any, careful: Value, wanted: Value) -> tuple[Any, Failure]: ...

    def at(self, s: Value, fits: Any) -> Level: ...


@compiled
def rate_edge(likelihood: Likelihood, x: Array, poi: Array, lowest: Array) -> Array:
    def least_rate(s: Array, _: None) -> Array:
        return jnp.min(likelihood.counts(put(x, poi, s))[1] - floor, initial=0.0)

    # A fit can leave a rate below zero by rounding.
    floor = jnp.minimum(likelihood.counts(x)[1], 0.0)
    return rising_root(least_rate, lowest, x[poi], None)


@search
def domain_of(problem: Problem, observed: Profile, background: Array) -> Domain:
    """`background` are the parameters without signal."""
    problem, observed, background = detached((problem, observed, background))
    box, poi, scale = signal_box(problem, bounded=False), problem.poi, signal_scale(observed)
    lowest = xp.maximum(box.lower[poi], problem.null - _LOWEST * xp.maximum(scale, observed.best.unit))
    lowest = rate_edge(problem.likelihood, background, poi, lowest) + _RIM * scale
    best = xp.maximum(observed.best_value, problem.null)
    # An even power or a root has no continuation to negative signals.
    lowest = xp.where(
        signal_power(problem, background, best - problem.null + scale) == 1,
        lowest,
        problem.null + _RIM * scale,
    )
    return Domain(lowest, problem.null, best, box.upper[poi], scale)
