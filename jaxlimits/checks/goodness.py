"""The goodness of fit against the saturated model, which predicts each datum exactly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaincc

from jaxlimits.checks.fitted import Fitted, coordinates_of, log_priors, prefit
from jaxlimits.errors import InputError
from jaxlimits.likelihood.failure import conclude, warning_if
from jaxlimits.likelihood.inputs import require
from jaxlimits.likelihood.model import Model, bind, is_events
from jaxlimits.likelihood.recording import Datum
from jaxlimits.likelihood.staging import called, stage
from jaxlimits.numerics import poisson
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.trees import Value
from jaxlimits.results.display import Row, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode

_NOT_SUPPORTED = "the saturated model is known only for jl.Poisson counts and normal measurements."


@result_class
class GoodnessResult(Result):
    """`deviance` is −2 ln λ against the saturated model, and `p_value` its χ² tail for `dof`.

    For each datum of `names` there are the `observed` value, the `fitted` mean, and the `background`: that
    mean with the signal taken out.
    """

    deviance: Value
    dof: Value
    p_value: Value
    observed: Value
    fitted: Value
    background: Value
    names: tuple[str, ...] = static()
    _is_count: Value
    _title = "Goodness of fit against the saturated model"

    def _rows(self) -> list[Row]:
        return [
            ("deviance", text(self.deviance)),
            ("degrees of freedom", text(self.dof)),
            ("p-value", text(self.p_value)),
        ]


def _flat(tree: Any) -> Value:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _compare(
    model: Model, x: Value, null: Value, centre: Value, data: Any, pinned: Value
) -> dict[str, Value]:
    params, (observed, unravel) = model._layout.unpack(x), ravel_pytree(data)
    rates, kinds = map(_flat, model._count_means(params, data))
    is_count, is_other = kinds == Datum.COUNT.value, kinds == Datum.OTHER.value
    fitted = jnp.where(is_count, rates, _flat(model._expected_data(x)))
    counts, rates = jnp.where(is_count, observed, 1.0), jnp.where(is_count, rates, 1.0)

    def drop(share: float) -> Value:
        """Of the log-likelihood, as the data that are no counts move from their means to where they are."""
        values = [jnp.where(is_other, fitted + s * (observed - fitted), observed) for s in (0.0, share)]
        heights = [model.logpdf(params, unravel(value)) for value in values]
        return heights[0] - heights[1]

    # A rate that the fit holds at zero is so only up to rounding, and the bin has no say.
    is_live = is_count & (rates > poisson.EMPTY)
    from_counts = jnp.sum(jnp.where(is_live, poisson.relaxed_deviance(counts, rates), 0.0))
    has_peak, whole = ~jnp.isnan(centre) & coordinates_of(model, model._priors()), drop(1.0)
    from_priors = log_priors(model, jnp.where(has_peak, centre, x)) - log_priors(model, x)
    from_others = jnp.where(jnp.any(is_other), whole, 0.0)
    is_bin = is_live & np.array([name is not None for name in model._datum_names(data)])
    return {
        "deviance": jnp.maximum(2 * (from_counts + from_others + from_priors), 0.0),
        "dof": jnp.sum(is_live | is_other) + jnp.sum(has_peak & ~pinned) - jnp.sum(~pinned),
        "is_normal": ~jnp.any(is_other) | (jnp.abs(4 * drop(0.5) - whole) < 1e-6 * (1 + whole)),
        "is_sparse": jnp.sum(is_bin & (rates < 5)) > 0.2 * jnp.sum(is_bin),
        "observed": observed,
        "fitted": fitted,
        "background": _flat(model._expected_data(null)),
        "is_count": is_count,
    }


def goodness_of_fit(model: Model, data: Any) -> GoodnessResult:
    """How well the best fit describes the data. A constraint or a prior counts as one more datum.

    >>> model = jl.Model.from_distributions(lambda p: jl.Normal(p["m"], [1.0] * 3), {"m": jl.Parameter(0.0)})
    >>> result = jl.goodness_of_fit(model, [1.0, 2.0, 6.0])
    >>> print(f"{result.deviance:.1f} {result.dof} {result.p_value:.4f}")
    14.0 2 0.0009
    """
    problem, names = bind(model, data, needs_poi=0)
    data = problem.data
    if not problem.likelihood.has_expectation:
        raise InputError("this needs a model with expected=..., or one made by Model.from_distributions.")
    if any(map(is_events, jax.tree.leaves(data, is_events))):
        raise InputError(f"{_NOT_SUPPORTED} Bin the events.")
    fitted = Fitted.of(model, problem)
    is_interest = np.isin(np.arange(len(fitted.x)), model._interest_if_any())
    null = xp.where(is_interest, model._null(problem.box.lower), fitted.x)
    centre = prefit(model, fitted).centre if model._priors() else np.full(len(null), np.nan)
    inputs = fitted.x, null, centre, data, fitted.found.pinned
    found = called(stage(_compare, model, *inputs)[0], *inputs)
    problem = problem._replace(
        valid=problem.valid & require(found["is_normal"] | ~fitted.found.ok, _NOT_SUPPORTED)
    )
    labels, dof = model._datum_names(data), found["dof"]
    shown = np.flatnonzero([label is not None for label in labels])
    result = GoodnessResult(
        deviance=found["deviance"],
        dof=dof,
        p_value=jnp.where(dof > 0, gammaincc(jnp.maximum(dof, 1) / 2, found["deviance"] / 2), np.nan),
        **{name: found[name][shown] for name in ("observed", "fitted", "background")},
        names=tuple(label for label in labels if label is not None),
        _is_count=found["is_count"][shown],
        status=fitted.found.status,
        _warning_codes=warning_if(found["is_sparse"] & (dof > 0), WarningCode.SPARSE_BINS)
        | warning_if(dof < 1, WarningCode.NO_FREEDOM),
    )
    return conclude(result, fitted.failure, problem._replace(poi=np.int32(-1)), names)
