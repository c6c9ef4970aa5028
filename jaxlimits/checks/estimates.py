"""The parameters of a model and their covariance: before any fit, at its best fit, or from another fit."""

from typing import Any, NamedTuple

import numpy as np

from jaxlimits.checks.fitted import Fitted, prefit
from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.fit import FitResult
from jaxlimits.model.constraints import constrained_names
from jaxlimits.model.distributions.elementary import has_density_of
from jaxlimits.model.distributions.multivariate_normal import MultivariateNormal
from jaxlimits.model.failure import Failure
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.matrices import MAX_DENSE
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.trees import Array, Value, known, namespace, safe_sqrt


class Estimate(NamedTuple):
    """By coordinate. An undetermined parameter has the variance inf, and NaN beside it."""

    x: Value
    covariance: Value
    errors: Value  # one-sided for a parameter that is held on a bound, and has no variance
    is_fitted: np.ndarray  # whether the fit had that parameter
    failure: Failure
    warning_codes: Value


def _selector(coordinates: np.ndarray, size: int) -> np.ndarray:
    """The matrix that puts a vector at these coordinates."""
    return (np.arange(size)[:, None] == coordinates).astype(float)


def _correlations(model: Model) -> list[tuple[np.ndarray, Array]]:
    """The coordinates and the correlation matrix of each set of correlated constraints or priors."""
    layout, found, seen = model.parameter_layout, [], np.zeros(0, int)
    for row in model.auxiliary_constraints():
        at = layout.coordinates(row.names)
        # Of a shared constraint, the first counts.
        is_new, seen = ~np.isin(at, seen), np.append(seen, at)
        if row.mixing is not None:
            found.append((at[is_new], row.mixing[is_new] @ row.mixing[is_new].T))
    for name, prior in model.parameter_priors.by_name().items():
        if has_density_of(MultivariateNormal, prior):
            found.append((layout.places[name].ravel(), prior.covariance / prior.sigma / prior.sigma[:, None]))
    return found


def _before_fit(model: Model, problem: Problem) -> Estimate:
    """What the constraints alone say. A parameter without one is at its start, and has no error."""
    layout, box, start = model.parameter_layout, problem.box, problem.start
    if layout.size > MAX_DENSE:
        raise InputError(
            f"this needs the covariance of {layout.size:,} parameters, above the limit of {MAX_DENSE:,}."
        )
    centre = prefit(model, start, problem.data).centre
    xp = namespace(centre, start, box)
    # The only measurement without a Gaussian peak is a count of zero, whose likelihood is largest at zero.
    is_measured = layout.mask(layout.coordinates(constrained_names(model.auxiliary_constraints())))
    x = xp.clip(xp.where(xp.isnan(centre), xp.where(is_measured, 0.0, start), centre), *box)
    width = prefit(model, x, problem.data).width
    xp = namespace(width, box)
    width, correlation = xp.where(xp.isnan(width) | (box.lower >= box.upper), 0.0, width), np.eye(layout.size)
    for at, matrix in _correlations(model):
        place = _selector(at, layout.size)
        correlation = correlation + place @ (matrix * (1 - np.eye(len(at)))) @ place.T
    none = Failure.when(np.False_, Status.OK, x)
    return Estimate(x, correlation * width * width[:, None], width, layout.mask([]), none, np.int32(0))


def _common_elements(model: Model, fit: FitResult, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Those of the model's parameter, and of the fit's. One with an element for each bin goes by channel."""
    ours, theirs = model.parameter_layout.places[name], fit._layout.places[name]
    if ours.shape == theirs.shape:
        return np.arange(ours.size), np.arange(ours.size)
    users = [c for c in model.channel_outlines() if any(name in own for own in c.parameters)]
    bins, is_kept = (
        np.array([c.bins for c in users]),
        np.array([c.name in fit._channels for c in users], bool),
    )
    if ours.ndim == theirs.ndim == 1 and is_kept.any():
        if (ours.size, theirs.size) == (bins.sum(), bins[is_kept].sum()):
            return np.flatnonzero(np.repeat(is_kept, bins)), np.arange(theirs.size)
        if (ours.size, theirs.size) == (bins.max(), bins[is_kept].max()):
            return np.arange(theirs.size), np.arange(theirs.size)
    raise InputError(
        f"{quoted(name)} has the shape {theirs.shape} in the fit, but {ours.shape} in the model. "
        "Pass a fit of this model, or of some of its channels."
    )


def _from_fit(model: Model, problem: Problem, fit: FitResult) -> Estimate:
    """What the fit lacks stays as its constraint has it, but follows fitted parameters that it is tied to.

    A free signal that it lacks is switched off, so that control regions predict the background.
    """
    layout, own = model.parameter_layout, fit._layout
    if np.ndim(fit.status):
        raise InputError("fit holds a batch of fits. Pass one, or map this call with jax.vmap.")
    if known(fit.status) not in (None, Status.OK):
        raise InputError(f"this fit has failed, with the status {quoted(fit._status_names())}.")
    starts = dict(zip(own.names, np.cumsum([0, *(at.size for at in own.places.values())]), strict=False))
    pairs = [(name, *_common_elements(model, fit, name)) for name in own.names if name in layout.places]
    if not pairs:
        raise InputError(f"the model has none of the parameters of this fit, such as {quoted(own.names[0])}.")
    at = np.concatenate([layout.places[name].ravel()[ours] for name, ours, _ in pairs])
    taken = np.concatenate([starts[name] + theirs for name, _, theirs in pairs])
    before, leaves = _before_fit(model, problem), list(own.by_name(fit.params).values())
    xp = namespace(leaves, fit.covariance, before.x, before.covariance, problem.box, model.parameter_roles)
    values = xp.concatenate([xp.asarray(leaf).ravel() for leaf in leaves])[taken]
    x, covariance, fitted = before.x, before.covariance, xp.asarray(fit.covariance)[taken][:, taken]
    is_fitted = layout.mask(at)
    if _correlations(model) and not is_fitted[layout.order].all():
        prior = covariance[at][:, at]
        follows = xp.linalg.solve(prior + xp.diag(prior.diagonal() == 0), covariance[at]).T
        x = x + follows @ (values - x[at])
        covariance = covariance + follows @ (xp.where(xp.isfinite(fitted), fitted, 0.0) - prior) @ follows.T
    is_signal = is_of_interest(model) & (problem.box.lower < problem.box.upper)
    x = xp.where(is_signal, model.parameter_roles.null, x)
    source = np.zeros(layout.size, int)
    source[at] = np.arange(len(at))
    errors = xp.concatenate([xp.asarray(leaf).ravel() for leaf in own.by_name(fit.errors).values()])[taken]
    return Estimate(
        xp.where(is_fitted, values[source], x),
        xp.where(is_fitted & is_fitted[:, None], fitted[source][:, source], covariance),
        xp.where(is_fitted, errors[source], safe_sqrt(covariance.diagonal())),
        is_fitted,
        Failure(fit.status, x, np.int32(0)),
        np.int32(0),
    )


def estimate(model: Model, problem: Problem, fit: Any) -> Estimate:
    """`fit` is None for the best fit, "prefit", or a result of `jl.fit`."""
    if fit is None:
        fitted, layout = Fitted.of(model, problem), model.parameter_layout
        covariance, codes = fitted.covariance()
        is_fitted = layout.mask(layout.order)
        return Estimate(fitted.x, covariance.matrix, covariance.errors, is_fitted, fitted.failure, codes)
    if isinstance(fit, FitResult):
        return _from_fit(model, problem, fit)
    if isinstance(fit, str) and fit == "prefit":
        return _before_fit(model, problem)
    given = quoted(fit) if isinstance(fit, str) else f"a {type(fit).__name__}"
    raise InputError(f'fit must be a result of jl.fit, "prefit" or None, not {given}.')
