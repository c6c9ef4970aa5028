"""What a model expects in each channel, sample and bin, with errors from the covariance of its parameters."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.checks import propagation
from jaxlimits.checks.estimates import estimate
from jaxlimits.checks.yields_result import ChannelYields, YieldResult
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.fitting.fit import FitResult
from jaxlimits.model import inputs
from jaxlimits.model.binding import bind
from jaxlimits.model.constraints import part_at
from jaxlimits.model.failure import conclude, warning_if
from jaxlimits.model.function import stage_model
from jaxlimits.model.model import Model, is_of_interest, overrides, params_of, poi_names
from jaxlimits.model.outlines import ChannelOutline
from jaxlimits.model.unbinned.events import is_events
from jaxlimits.model.unbinned.panel_edges import Edges, using
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value

_METHODS = {"linear": propagation.linear, "secant": propagation.secant}
# The last two rows of a table, below those of the samples.
_TOTAL, _BACKGROUND = -2, -1


def _outlines(model: Model, data: Any) -> list[ChannelOutline]:
    """Where a model states no channels, each array of its data is one, and so is each set of events."""
    found, stated = [], model.channel_outlines()
    for path, part in model.summands():
        if overrides(part, "sample_yields"):
            if not (own := [channel for channel in stated if channel.path == path]):
                raise InputError(
                    "the model has lost the names of its samples, as it does as an argument of jit or vmap. "
                    "Let the function close over the model."
                )
            found += own
            continue
        for keys, leaf in jax.tree.leaves_with_path(part_at(data, path), is_events):
            name = ".".join(filter(None, (*map(str, path), inputs.dotted(keys)))) or "data"
            found.append(ChannelOutline(name, 1 if is_events(leaf) else leaf.size, (), (), (), False, path))
    return found


def _numbers(tree: Any, like: Any) -> jax.Array:
    """The data in one row, with the number of events in place of unbinned ones."""
    pairs = zip(jax.tree.leaves(tree, is_events), jax.tree.leaves(like, is_events), strict=True)
    return jnp.concatenate(
        [(a.weight.sum() if is_events(a) else jnp.broadcast_to(a, b.shape)).ravel() for a, b in pairs]
    )


def _tabulated(edges: Edges | None, model: Model, x: Array, data: Any) -> tuple[jax.Array, ...]:
    """[samples + 1, bins], whose last row is the total; the observed data; and which of those are counts."""
    params, parts = model.parameter_layout.unpack(x), []
    with using(edges):
        for path, part in model.summands():
            own, seen = params_of(part, model, params), part_at(data, path)
            means, samples = inputs.data_as_given(part.expected(own)), part.sample_yields(own)
            if samples is not None:
                means, seen = means["counts"], seen["counts"]
            observed = _numbers(seen, seen)
            if samples is not None:
                is_count = jnp.ones(len(observed), bool)
            elif any(map(is_events, leaves := jax.tree.leaves(seen, is_events))):
                is_count = jnp.hstack([is_events(leaf) or np.zeros(leaf.size, bool) for leaf in leaves])
            else:
                is_count = _numbers(part.poisson_rates(own, seen)[1], seen)
            samples = jnp.zeros((0, len(observed))) if samples is None else samples
            parts.append((samples, _numbers(means, seen), observed, is_count))
    tables, *rows = zip(*parts, strict=True)
    total, observed, is_count = map(jnp.concatenate, rows)
    most = max(map(len, tables))
    table = jnp.hstack([jnp.pad(own, ((0, most - len(own)), (0, 0))) for own in tables])
    return jnp.vstack([table, total]), observed, is_count


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Table:
    """A function of x: [samples + 2, bins + channels], with the background and the sums of each channel."""

    program: Program
    data: Any
    is_signal: Value  # [samples, bins]
    channel: Value  # of each bin
    zeros: Value  # one for each channel

    def __call__(self, x: Array) -> Array:
        rows = self.program(x, self.data)[0]
        rows = jnp.vstack([rows, jnp.sum(jnp.where(self.is_signal, 0.0, rows[:-1]), axis=0)])
        return jnp.hstack([rows, jnp.zeros((len(rows), len(self.zeros))).at[:, self.channel].add(rows)])


@compiled
def _evaluated(table: _Table, points: Array) -> tuple[Array, ...]:
    """The table at each point, the observed data, and which of those are counts."""
    return jax.vmap(table.__call__)(points), *table.program(points[0], table.data)[1:]


def _signal_samples(model: Model, channel: ChannelOutline) -> np.ndarray:
    interest = {name for label in poi_names(model.poi) for name in (label, label.rpartition("[")[0])}
    return np.array([not interest.isdisjoint(own) for own in channel.parameters], bool)


def _channel(tables: Any, columns: slice, is_signal: np.ndarray, **fields: Any) -> ChannelYields:
    value, error, nominal = (table[:, columns] for table in tables)
    samples, has_samples = slice(len(is_signal)), len(is_signal) > 0
    return ChannelYields(
        is_signal=is_signal,
        value=value[samples],
        error=error[samples],
        nominal=nominal[samples],
        total=value[_TOTAL],
        total_error=error[_TOTAL],
        background=value[_BACKGROUND] if has_samples else None,
        background_error=error[_BACKGROUND] if has_samples else None,
        **fields,
    )


def yields(model: Model, data: Any, *, fit: Any = None, method: str = "linear") -> YieldResult:
    """The expected events of each channel, sample and bin, and their sums, with errors.

    Errors are propagated from the full covariance of the parameters. A model without samples gives its
    expected data, and an unbinned one its number of events.

    Args:
        model: The model of a workspace, or any that knows its expected data.
        data: The observed data.
        fit: By default the best fit. "prefit" puts each parameter where its constraint has it, with that
            error, and a free one at its start, without an error. A result of `jl.fit` may be of another
            model, such as the control regions alone: the parameters that it lacks are as for "prefit", but
            a free signal that it lacks is switched off.
        method: "linear" takes the derivatives by the parameters. "secant" takes the slopes between ±1σ of
            each, as cabinetry does. After a fit, those spoil the cancellations in a sum.

    Returns:
        A `YieldResult`, with a table, CSV, LaTeX and HEPData.

    Example:
        >>> samples = {"CR": {"top": [80.0]}, "SR": {"signal": [5.0], "top": [8.0]}}
        >>> workspace = jl.Workspace(samples, {"CR": [100], "SR": [12]}, factors={"k": "top"})
        >>> control = jl.fit(*workspace.select(channels="CR").model())
        >>> region = jl.yields(*workspace.model(), fit=control).channels[1]
        >>> print(region.background.round(2), region.background_error.round(2))
        [10.] [1.]
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f"yields have no method {quoted(method)}. {suggestion(method, _METHODS)}")
    problem, names = bind(model, data, needs_poi=0)
    if not model.own_capabilities().expected:
        raise InputError("this needs a model with expected=..., or one made by Model.from_distributions.")
    outlines, found = _outlines(model, problem.data), estimate(model, problem, fit)
    is_prefit = isinstance(fit, str)
    nominal = (found if is_prefit else estimate(model, problem, "prefit")).x
    nominal = xp.where(is_of_interest(model) & (nominal == 0), 1.0, nominal)
    edges = problem.integrals.by_domain if problem.integrals else None
    program, shapes = stage_model(partial(_tabulated, edges), model, found.x, problem.data)
    bins, signals = [c.bins for c in outlines], [_signal_samples(model, c) for c in outlines]
    is_signal = np.array([np.pad(own, (0, shapes[0].shape[0] - 1 - len(own))) for own in signals])
    channel = np.repeat(np.arange(len(bins)), bins)
    table = _Table(program, problem.data, is_signal[channel].T, channel, np.zeros(len(bins)))
    values, observed, is_count = _evaluated(table, xp.stack([found.x, nominal]))
    tables = values[0], _METHODS[method](table, found.x, found.covariance), values[1]

    channels, repeats = [], Counter(c.name for c in outlines)
    for index, (outline, end) in enumerate(zip(outlines, np.cumsum(bins).tolist(), strict=True)):
        own, last, name = slice(end - outline.bins, end), len(channel) + index, outline.name
        seen = observed[own] * (np.nan if outline.is_blinded else 1.0)
        is_left_out = isinstance(fit, FitResult) and bool(outline.samples) and name not in fit._channels
        make = partial(
            _channel,
            tables,
            is_signal=signals[index],
            name=".".join(map(str, (*outline.path, name))) if repeats[name] > 1 else name,
            samples=outline.samples,
            blinded=outline.is_blinded,
            in_fit=not (is_prefit or is_left_out),
        )
        whole = {"observed": xp.sum(seen, keepdims=True), "is_count": xp.all(is_count[own], keepdims=True)}
        summed = make(slice(last, last + 1), edges=(), summed=None, **whole)
        channels.append(make(own, edges=outline.edges, summed=summed, observed=seen, is_count=is_count[own]))
    result = YieldResult(
        channels=tuple(channels),
        fit="prefit" if is_prefit else "postfit",
        status=found.failure.status,
        _warning_codes=warning_if(xp.any(xp.isinf(tables[1])), WarningCode.UNDETERMINED),
    )
    return conclude(result, found.failure, problem._replace(poi=np.int32(-1)), names)
