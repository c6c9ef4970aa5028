"""What a user states of the parameters of a workspace, in the terms of any other model."""

import inspect
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxlimits.binned.declarations import (
    Constraint,
    Correlation,
    Declaration,
    LogNormalConstraint,
    NormalConstraint,
    PoissonConstraint,
)
from jaxlimits.binned.modifiers import Formula
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.distributions.elementary import Normal, Poisson, SplitNormal, has_density_of
from jaxlimits.model.distributions.log_normal import LogNormal
from jaxlimits.model.inputs import floats
from jaxlimits.model.parameter import Parameter
from jaxlimits.tracing.trees import known


def _constraint(prior: Any, place: str) -> Constraint:
    if has_density_of(Normal, prior):
        return NormalConstraint(prior.mean, prior.sigma)
    if has_density_of(SplitNormal, prior):
        return NormalConstraint(prior.mode, prior.below, prior.above)
    if has_density_of(LogNormal, prior):
        return LogNormalConstraint(prior.median, prior.kappa)
    if has_density_of(Poisson, prior):
        return PoissonConstraint(prior.rate, prior.rate)
    raise InputError(f"{place}: its prior must be a jl.Normal, jl.SplitNormal, jl.LogNormal or jl.Poisson.")


def _all(condition: Any) -> bool:
    return (seen := known(condition)) is not None and bool(seen.all())


def stated(name: str, parameter: Any, declared: Declaration | None) -> Declaration:
    """`declared` is what the parameter's use has made of it. Without a prior, its constraint stays."""
    place = f"parameter {quoted(name)}"
    if not isinstance(parameter, Parameter):
        raise InputError(f"{place} must be a jl.Parameter, not {quoted(parameter)}.")
    if parameter.choices is not None:
        raise InputError(f"{place}: a workspace has no choices. Bring them in with model.reparameterise.")
    if parameter.scan is not None:
        raise InputError(
            f"{place}: a workspace has no scan. Give its model further starts, with with_starts."
        )
    constraint = None if parameter.prior is None else _constraint(parameter.prior, place)
    is_positive = isinstance(constraint, LogNormalConstraint | PoissonConstraint)
    if declared is None:
        declared = Declaration(
            name, "normalisation" if is_positive or _all(parameter.lower >= 0) else "coefficient"
        )
    lower = parameter.lower
    if is_positive and _all(lower <= 0):
        # The default is the least that the constraint allows.
        lower = None
    return declared._replace(
        constraint=constraint or declared.constraint,
        init=parameter.init,
        lower=lower,
        upper=parameter.upper,
        fixed=None if _all(~parameter.fixed) else parameter.fixed,
    )


def formula_of(function: Any, names: Collection[str], place: str) -> Formula:
    """Its arguments name its parameters. One with a default is left at that, unless it is a parameter."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"{place}: give a function of parameters, such as lambda k, r: k * r.") from None
    used = [a for a in arguments if a.name in names or a.default is a.empty]
    if not used or used != arguments[: len(used)] or any(a.kind > a.POSITIONAL_OR_KEYWORD for a in used):
        raise InputError(f"{place}: its first arguments must be parameters, each by its own name.")
    for name in (argument.name for argument in used if argument.name not in names):
        raise InputError(
            f"{place}: there is no parameter {quoted(name)}. Declare it in parameters=. "
            + suggestion(name, names)
        )
    return Formula(getattr(function, "__name__", "formula"), tuple(a.name for a in used), function)


def correlation_of(members: Any, matrix: Any, names: Collection[str]) -> Correlation:
    if not isinstance(members, tuple) or len(members) < 2:
        raise InputError('correlations must be a dict such as {("a", "b"): 0.5}, or with a matrix for each.')
    for name in (name for name in members if name not in names):
        raise InputError(f"correlations: there is no parameter {quoted(name)}. {suggestion(name, names)}")
    matrix, unit = floats(matrix, "a correlation"), np.eye(len(members))
    return Correlation(members, unit + matrix * (1 - unit) if matrix.ndim == 0 else matrix)
