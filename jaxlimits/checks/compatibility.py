"""Whether the signal strengths of several channels or processes agree."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.checks.refits import ONE_SIGMA
from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.fit import FitResult, fit
from jaxlimits.intervals.interval import interval
from jaxlimits.methods import Wilks
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import Failure, conclude, warn_of, warning_if, without_warnings
from jaxlimits.model.inputs import require
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.parameter import Parameter
from jaxlimits.numerics.status import Status
from jaxlimits.results.display import Row, columns, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, xp
from jaxlimits.tracing.trees import Array, known, namespace


@result_class
class CompatibilityResult(Result):
    """The result of `jl.compatibility`. Intervals are those of the profile likelihood, at 68.27%.

    Attributes:
        statistic: −2 ln λ of one common value, against a value for each of `names`.
        dof: One less than there are `names`.
        p_value: The χ² tail of the statistic.
        value: The best fit of each of `names`.
        lower: The lower end of its interval.
        upper: The upper end.
        common: The best fit of the common value.
        common_lower: The lower end of its interval.
        common_upper: The upper end.
        names: The parameters of interest.
    """

    statistic: Array
    dof: Array
    p_value: Array
    value: Array
    lower: Array
    upper: Array
    common: Array
    common_lower: Array
    common_upper: Array
    names: tuple[str, ...] = static()
    _title = "Compatibility with one common value"

    def _rows(self) -> list[Row]:
        pairs = (self.value, self.common), (self.lower, self.common_lower), (self.upper, self.common_upper)
        value, lower, upper = (
            np.append(np.asarray(each), np.expand_dims(one, -1), axis=-1) for each, one in pairs
        )
        head, names = ("parameter", "value", "up", "down"), (*self.names, "all in common")
        return [
            ("-2 ln lambda", text(self.statistic)),
            ("degrees of freedom", text(self.dof)),
            ("p-value", text(self.p_value)),
            *columns(head, names, value, upper - value, value - lower, spec=".4g"),
        ]


def _tied(model: Model) -> Model:
    """With one parameter in place of all that are of interest."""
    layout, roles, interest = model.parameter_layout, model.parameter_roles, model.poi_coordinates()
    is_interest = is_of_interest(model)
    names = [name for name, at in layout.places.items() if is_interest[at].any()]
    for name in (name for name in names if not is_interest[layout.places[name]].all()):
        raise InputError(f"either all elements of {quoted(name)} must be of interest, or none.")
    common = "common"
    while common in layout.places:
        common += "_"
    lower, upper = roles.lower[interest].max(), roles.upper[interest].min()
    require(lower < upper, "the bounds of the parameters of interest leave them no common value.")
    start = namespace(roles).clip(roles.init[interest[0]], lower, upper)
    new = {common: Parameter(start, lower, upper)}
    return model.reparameterise(lambda p: dict.fromkeys(names, p[common]), new, poi=common)


def _by_name(result: FitResult, tree: Any) -> Array:
    """In the order of its `names`."""
    return xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in result._layout.by_name(tree).values()])


def compatibility(model: Model, data: Any, *, calculator: Asymptotic | None = None) -> CompatibilityResult:
    """Whether the parameters of interest of a model, such as a signal strength for each channel, are equal.

    Args:
        model: A model with several parameters of interest, as `Workspace.split_poi` makes one.
        data: The observed data.
        calculator: `jl.Asymptotic()` takes the χ² even where a channel has too few events. By default that
            is an error.

    Returns:
        A `CompatibilityResult`.

    Example:
        >>> samples = {"ee": {"signal": [50.0], "top": [200.0]}, "mm": {"signal": [60.0], "top": [220.0]}}
        >>> workspace = jl.Workspace(samples, {"ee": [270], "mm": [255]})
        >>> result = jl.compatibility(*workspace.split_poi().model())
        >>> print(result.value.round(2), f"{result.p_value:.3f}")
        [1.4  0.58] 0.052
    """
    if not isinstance(calculator, Asymptotic | None):
        raise InputError(
            f"a compatibility has only the calculator jl.Asymptotic(), not {quoted(calculator)}."
        )
    problem, names = bind(model, data, needs_poi=None)
    if len(labels := tuple(map(names.layout.label, model.poi_coordinates().tolist()))) < 2:
        raise InputError(
            "this compares several parameters of interest, but the model has one. For a signal that several "
            "channels share, pass the model of workspace.split_poi()."
        )
    tied, at = _tied(model), np.array([names.layout.labels.index(label) for label in labels])
    with without_warnings():
        together = fit(tied, data)
        apart = fit(model, data, init=detached(tied._inward(together.params)))  # type: ignore[attr-defined]
        is_open = known(xp.isinf(_by_name(apart, apart.errors)[at]))
        if is_open is not None and is_open.any():
            raise InputError(
                f"the data do not determine {quoted(labels[int(np.argmax(is_open))])} by itself. "
                "Put each control region in one group with its signal region."
            )
        each = [interval(model, data, ONE_SIGMA, method=Wilks(), parameter=name) for name in labels]
        common = interval(tied, data, ONE_SIGMA, method=Wilks())
    statistic, dof = xp.maximum(together.twice_nll - apart.twice_nll, 0.0), len(labels) - 1
    # That one value fits badly is the answer, and no reason for doubt.
    codes = apart._warning_codes | (together._warning_codes & ~np.int32(WarningCode.POOR_FIT))
    failure, few = (
        Failure(apart.status, problem.start, np.int32(0)),
        WarningCode.FEW_EVENTS | WarningCode.FEW_COUNTS,
    )
    for found in (together, common, *each):
        failure = failure.then(Failure(found.status, problem.start, np.int32(0)))
        codes |= warning_if(found._warning_codes & np.int32(few) > 0, WarningCode.ROUGH_CHI2)
    if calculator is None:
        is_rough = codes & np.int32(WarningCode.ROUGH_CHI2) != 0
        failure = failure.then(Failure.when(is_rough, Status.FEW_EVENTS, problem.start))
    result = CompatibilityResult(
        statistic=statistic,
        dof=np.array(dof),
        p_value=gammaincc(dof / 2, jnp.asarray(statistic) / 2),
        value=xp.array([found.best_fit for found in each]),
        lower=xp.array([found.lower for found in each]),
        upper=xp.array([found.upper for found in each]),
        common=common.best_fit,
        common_lower=common.lower,
        common_upper=common.upper,
        names=labels,
        status=apart.status,
        _warning_codes=codes | warning_if(xp.any(xp.asarray(apart.at_bound)[at]), WarningCode.POI_AT_BOUND),
    )
    with without_warnings():
        result = conclude(result, failure, problem, names)
    return warn_of(dataclasses.replace(result, _bounds=apart._bounds))
