"""Maximum-likelihood fits."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.choices import box_of_errors
from jaxlimits.fitting.covariance import covariance_at, forces_of_fit
from jaxlimits.fitting.profile import lowest_fit
from jaxlimits.fitting.weighted import weighted_covariance, weighted_errors
from jaxlimits.model import inputs
from jaxlimits.model.binding import bind, require_choices, starts_from
from jaxlimits.model.failure import Failure, conclude, warning_if
from jaxlimits.model.inputs import require
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.parameter import Layout
from jaxlimits.model.problem import Problem, constant_of
from jaxlimits.model.unbinned.events import are_unweighted
from jaxlimits.numerics import implicit
from jaxlimits.numerics.covariance import Covariance
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.solver.descent import Optimizer, descend
from jaxlimits.results.display import Row, rounded, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, select, with_searches, xp
from jaxlimits.tracing.trees import Array, known


@result_class
class FitResult(Result):
    """What `fit` gives.

    Attributes:
        params: The best fit, in the structure of the model's parameters.
        errors: The standard deviations, likewise: 0 if fixed, discrete or unused by the choices made, and
            inf if the likelihood is flat there. The error of a parameter that a bound or a rate of zero holds
            is one-sided.
        covariance: The inverse Hessian of −ln L, in the order of `names`. Parameters that are fixed or held
            have zeros.
        twice_nll: −2 ln L at the best fit, with its constants and priors.
        at_bound: For each of `names`, whether it is free and has ended on a bound.
        names: The parameters, with one name for each element of an array.
    """

    params: Any
    errors: Any
    covariance: Array
    twice_nll: Array
    at_bound: Array
    names: tuple[str, ...] = static()
    _layout: Layout = static()
    _channels: tuple[str, ...] = static(default=())
    _title = "Maximum-likelihood fit"

    @property
    def correlation(self) -> Array:
        """In the order of `names`. A fixed or held parameter has zeros, and an undetermined one NaN."""
        variances = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        errors = jnp.sqrt(jnp.where(variances == 0, 1.0, variances))
        return self.covariance / errors[..., None] / errors[..., None, :]

    def _rounded_rows(self) -> list[Row]:
        return self._rows(rounded)

    def _rows(
        self, written: Callable[..., list[str]] = lambda *numbers: list(map(text, numbers))
    ) -> list[Row]:
        def columns(tree: Any) -> np.ndarray:
            leaves = self._layout.structure.flatten_up_to(tree)
            return np.concatenate([np.reshape(leaf, (*self.status.shape, -1)) for leaf in leaves], axis=-1).T

        rows: list[Row] = [("-2 ln L", text(self.twice_nll)), ("parameter", "value", "error", "")]
        entries = zip(
            self.names, columns(self.params), columns(self.errors), np.asarray(self.at_bound).T, strict=True
        )
        without_error = "none" if self._layout.choices else "fixed"
        for name, value, error, at_bound in entries:
            note = "at a bound" if at_bound.all() else ""
            cells = written(value, error)
            rows.append((name, cells[0], without_error if np.all(error == 0) else cells[1], note))
        return rows


def _restrict(problem: Problem, layout: Layout, fixed: Any, init: Any) -> Problem:
    start, box, valid = problem.start, problem.box, problem.valid
    movable = box.lower < box.upper
    if init is not None:
        start = layout.assign(start, init, "init")[0]
    held = np.zeros(layout.size, bool)
    if isinstance(fixed, Mapping):
        start, held = layout.assign(start, fixed, "fixed")
    elif fixed is not None:
        if not isinstance(fixed, str | list | tuple | set | frozenset):
            raise InputError("fixed must be a dict of values by parameter name, or a list of names.")
        for name in [fixed] if isinstance(fixed, str) else fixed:
            held[layout.locate(name)] = True
    inside = held | ~movable | ((box.lower <= start) & (start <= box.upper))
    outlier = 0 if (seen := known(inside)) is None else int(np.argmin(seen))
    valid &= require(inside, f"init: the value of {quoted(layout.label(outlier))} lies outside its bounds.")
    box = box.hold(held, start)
    valid &= require_choices(layout, box, start)
    return problem._replace(start=start, box=box, valid=valid)


@with_searches
def best_fit(problem: Problem, starts: Array, is_signal: Array) -> tuple[Minimum, Array, Array, Covariance]:
    """The fit; and with their derivatives its parameters, −2 ln L and the covariance."""
    likelihood, box = problem[:2]
    found = lowest_fit(problem, box, starts)
    x = implicit.location(likelihood, box, found)
    twice_nll = 2 * (implicit.depth(likelihood, box, found) + constant_of(likelihood))
    covariance = covariance_at(
        likelihood, box_of_errors(problem, x), x, forces_of_fit(likelihood, found, x), is_signal
    )
    return found, x, twice_nll, covariance


def fit(model: Model, data: Any, *, fixed: Any = None, init: Any = None, optimizer: Any = None) -> FitResult:
    """Maximise the likelihood within the bounds. Errors come from the Hessian.

    A nuisance parameter that is pressed on a bound, and a rate that is pressed on zero, are held there for
    the errors of the others. So is a parameter of interest along which the likelihood is not curved.

    Weighted events, given as a dict with "x" and "weight", get the asymptotically correct covariance of
    Langenbruch, Eur. Phys. J. C 82 (2022) 393. The error of a parameter that is held as above is then NaN.

    Args:
        model: The model. It needs no parameter of interest.
        data: The observed data.
        fixed: A dict of values to hold parameters at, or a list of names to hold at their start.
        init: A dict of start values, in place of the model's.
        optimizer: An optax optimiser to run first. Newton's method finishes from where it ends.

    Returns:
        The best fit, with its errors and covariance.

    Example:
        >>> result = jl.fit(jl.models.on_off(tau=1.0), {"n": 25, "m": 16})
        >>> print(f"{result.params['s']:.3f} +- {result.errors['s']:.3f}")
        9.000 +- 6.403
    """
    problem, names = bind(model, data, needs_poi=0, takes_weights=True)
    layout = names.layout
    problem = _restrict(problem, layout, fixed, init)
    likelihood, box, start = problem[:3]
    if optimizer is not None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(
                f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {quoted(optimizer)}."
            )
        start = descend(*detached((likelihood, box, start)), Optimizer(optimizer))
    found, x, twice_nll, covariance = best_fit(problem, starts_from(model, start, box), is_of_interest(model))
    errors, matrix = covariance.errors, covariance.matrix
    if not known(is_plain := are_unweighted(data, problem.data)):
        expected = inputs.data_like(problem.data, model.expected(layout.unpack(x)))
        corrected = weighted_covariance(likelihood, problem.data, expected, x, matrix)
        errors, matrix = select(is_plain, (errors, matrix), (weighted_errors(corrected, errors), corrected))
    order = layout.order
    is_free = (box.lower < box.upper) & ~layout.is_discrete
    result = FitResult(
        params=layout.unpack(x),
        errors=layout.tree_of(layout.split(errors)),
        covariance=matrix[order][:, order],
        twice_nll=twice_nll,
        at_bound=(is_free & ((found.x <= box.lower) | (found.x >= box.upper)))[order],
        names=layout.labels,
        _layout=layout,
        _channels=tuple(channel.name for channel in model.channel_outlines()),
        status=found.status,
        _warning_codes=warning_if(xp.any(covariance.undetermined), WarningCode.UNDETERMINED),
    )
    return conclude(result, Failure.of(found).at(found.x), problem._replace(poi=np.int32(-1)), names)
