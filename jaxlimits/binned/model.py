"""A workspace as a `Model`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.channels import Channel
from jaxlimits.binned.declarations import Correlation
from jaxlimits.binned.kernel.constraints import ConstraintTable, by_coordinate, tabulate_constraints
from jaxlimits.binned.kernel.likelihood import WorkspaceLikelihood, observation_of
from jaxlimits.binned.kernel.rates import rates, sample_yields, to_bins
from jaxlimits.binned.kernel.tables import Yields
from jaxlimits.binned.kernel.tabulation import lay_out, tabulate
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError, quoted
from jaxlimits.model import inputs, role_edits
from jaxlimits.model.constraints import Constraints
from jaxlimits.model.distributions.elementary import poisson_terms
from jaxlimits.model.inputs import require_counts
from jaxlimits.model.model import Capabilities, Model, Poi, is_of_interest, poi_names
from jaxlimits.model.outlines import ChannelOutline
from jaxlimits.model.parameter import Layout, Roles
from jaxlimits.model.problem import Binding, given
from jaxlimits.model.stacked_priors import Priors
from jaxlimits.numerics import poisson
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.tracing.devices import on_device
from jaxlimits.tracing.programs import run_jitted
from jaxlimits.tracing.pytrees import Held
from jaxlimits.tracing.trees import Array, known, namespace

# One program, where a plain call would compile each operation by itself.
_rates = partial(run_jitted, rates)


@dataclass(frozen=True)
class _Outline:
    channels: tuple[tuple[str, int], ...]
    constrained: tuple[str, ...]
    correlated: tuple[frozenset[str], ...]
    layout: Layout

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Of the parameter that each auxiliary datum measures."""
        return self.layout.coordinates(self.constrained)

    def bin_name(self, index: int) -> str:
        for name, bins in self.channels:
            if index < bins:
                return f"channel {quoted(name)}, bin {index}"
            index -= bins
        raise IndexError(index)


class _Content(NamedTuple):
    likelihood: WorkspaceLikelihood  # on the device, and without its observation
    constraints: ConstraintTable
    nominal: Array  # the auxiliary data
    is_barren: Array  # no parameter can make the bin's rate positive


def _barren(yields: Yields) -> Array:
    shifts, slots, xp = yields.shifts, yields.slots, namespace(yields)
    is_filled = yields.nominal != 0
    if yields.morphings is not None:
        is_filled |= yields.morphings.level > 0
    if slots is not None and slots.adds is not None:
        is_filled |= xp.any(slots.adds != 0, axis=2)
    if slots is not None and slots.pooled is not None:
        is_filled |= slots.pooled != 0
    for table in shifts.tables if shifts is not None and shifts.row is None else ():
        is_filled |= xp.any(table.constants[:2] != 0, axis=(0, -1))
    is_filled = xp.any(is_filled, axis=1)
    if shifts is not None and shifts.row is not None:
        moves = xp.concatenate([xp.any(table.constants[:2] != 0, axis=0) for table in shifts.tables])
        strip = shifts.row // yields.nominal.shape[1]
        if xp is np:
            entry, within = np.nonzero(moves)
            is_filled[strip[entry], within] = True
        else:
            is_filled = is_filled.at[strip].max(moves)
    is_filled = is_filled.ravel() if yields.place is None else is_filled.ravel()[yields.place]
    return ~is_filled if yields.floor is None else ~is_filled & ~(yields.floor[0] > 0)


def _outline_of(channel: Channel) -> ChannelOutline:
    names, parameters = zip(*((sample.name, sample.parameters) for sample in channel.samples), strict=True)
    return ChannelOutline(channel.name, channel.bins, names, parameters, channel.edges, channel.is_blinded)


class WorkspaceModel(Model):
    _null_follows_bounds = False

    def __init__(
        self,
        channels: Sequence[Channel],
        parameters: Mapping[str, Resolved],
        correlations: Sequence[Correlation],
        poi: Poi,
        auxiliary: Array,
    ) -> None:
        layout, shared = lay_out(parameters.values())
        yields = tabulate(channels, parameters, layout, shared)
        init, lower, upper, *firm = (
            by_coordinate(parameters.values(), layout, field)
            for field in ("init", "lower", "upper", "firm_lower", "firm_upper")
        )
        fixed = by_coordinate(parameters.values(), layout, "fixed", 1.0) > 0
        constraints = tabulate_constraints(parameters, correlations, layout)
        likelihood = on_device(WorkspaceLikelihood(None, yields, constraints))  # type: ignore[arg-type]
        self._held = Held.of(_Content(likelihood, constraints, auxiliary, _barren(yields)))
        self._outline = _Outline(
            channels=tuple((channel.name, channel.bins) for channel in channels),
            constrained=tuple(name for name, p in parameters.items() if p.auxiliary is not None),
            correlated=tuple(frozenset(parameters.keys() & c.parameters) for c in correlations),
            layout=layout,
        )
        self._channels = tuple(map(_outline_of, channels))
        self.parameter_layout, self.parameter_priors = layout, Priors.of({})
        self._poi, self._subclassed, self.parameter_firm_bounds = poi or None, {}, Box(*firm)
        if len(poi_names(poi)) > 1:
            self._signals = dict.fromkeys(poi_names(poi), True)
        lower, upper = role_edits.overruled(Box(lower, upper), Box(*firm), is_of_interest(self))
        self.parameter_roles = Roles(init, lower, upper, fixed, null=np.zeros(layout.size))

    def poi_coordinates(self) -> np.ndarray:
        layout = self.parameter_layout
        if not self._poi:
            raise InputError('the measurement names no parameter of interest. Set its "poi".')
        if isinstance(self._poi, str) and self._poi not in layout.places and self._poi not in layout.labels:
            raise InputError(
                f"no sample uses the parameter of interest {quoted(self._poi)}, so the signal is missing. "
                "Add it with a patch or a patch set, or in a datacard as a process numbered 0 or below."
            )
        return super().poi_coordinates()

    def own_capabilities(self) -> Capabilities:
        return Capabilities(expected=True, sample=True, is_generative=True, has_data_for_all=True)

    def _pack(self, params: Any) -> jax.Array:
        layout = self.parameter_layout
        x, is_given = layout.assign(self.parameter_roles.init, params, "params")
        if not is_given[layout.order].all():
            missing = layout.labels[int(np.argmin(is_given[layout.order]))]
            raise InputError(f"params: {quoted(missing)} is missing. Start from model.init.")
        return jnp.asarray(x)

    def _read(self, content: _Content, data: Any) -> dict[str, Array]:
        template = {"counts": np.zeros(len(content.is_barren)), "auxiliary": np.zeros(len(content.nominal))}
        return inputs.data_like(template, data)

    def _constraint_row(self) -> Constraints:
        content, outline = self._content, self._outline
        table, at, mixing = content.constraints, outline.coordinates, None
        if table.correlated is not None:
            coordinates, cholesky, _ = table.correlated
            mixing = (at[:, None] == coordinates) @ cholesky
        above, is_log = (None if a is None else a[at] for a in (table.precision_above, table.is_logarithmic))
        terms = table.precision[at], table.tau[at], content.nominal
        return Constraints(
            outline.constrained, ("auxiliary",), *terms, outline.layout, (), above, is_log, mixing
        )

    def auxiliary_constraints(self) -> list[Constraints]:
        return [self._constraint_row()] if self._outline.constrained else []

    def without_constraints(self, names: frozenset[str]) -> Self:
        other, content, layout = copy.copy(self), self._content, self.parameter_layout
        for tied in self._outline.correlated:
            if tied & names and tied - names:
                raise InputError(
                    f"two models constrain {quoted(min(tied & names))}, and the second correlates it with "
                    f"{quoted(min(tied - names))}. Put that model first, or rename the parameter in one."
                )
        kept = content.constraints.without(layout.mask(layout.coordinates(names)))
        likelihood = replace(content.likelihood, constraints=kept)
        other._held, other._origin = Held.of(content._replace(likelihood=likelihood, constraints=kept)), None
        return other

    def logpdf(self, params: Any, data: Any) -> jax.Array:
        """The log-likelihood with its constraint terms and all constants."""
        content, x = self._content, self._pack(params)
        table = content.constraints
        counts, datum = observation_of(self._read(content, data), table.datum)
        main = poisson_terms(counts, _rates(content.likelihood.yields, x), self._outline.bin_name)
        is_count = table.tau > 0
        pseudo = poisson.log_probability(
            jnp.where(is_count, datum, 1.0), jnp.where(is_count, x * table.tau, 1.0)
        )
        normal = table.normal_terms(x, datum).value + table.normal_constant()
        return jnp.sum(main) + jnp.sum(jnp.where(is_count, pseudo, 0.0)) - normal

    def expected(self, params: Any) -> dict[str, jax.Array]:
        x, content = self._pack(params), self._content
        auxiliary = content.constraints.means(x)[self._outline.coordinates]
        return {"counts": _rates(content.likelihood.yields, x), "auxiliary": auxiliary}

    def sample_yields(self, params: Any) -> jax.Array:
        yields = self._content.likelihood.yields
        return jax.vmap(partial(to_bins, yields), 1)(sample_yields(yields, self._pack(params)))

    def sample(self, key: jax.Array, params: Any) -> dict[str, jax.Array]:
        means, row = self.expected(params), self._constraint_row()
        (counts_key, normal_key), mean, is_count = jax.random.split(key), means["auxiliary"], row.tau > 0
        normal = row.scattered(mean, jax.random.normal(normal_key, mean.shape), normal_key, of_data=True)
        all_rates = jnp.append(means["counts"], jnp.where(is_count, mean, 0.0))
        counts, pseudo = jnp.split(draw(counts_key, all_rates), [len(means["counts"])])
        return {"counts": counts, "auxiliary": jnp.where(is_count, pseudo, normal)}

    def poisson_rates(self, params: Any, data: Any) -> tuple[Any, Any]:
        means, tau = self.expected(params), self._content.constraints.tau[self._outline.coordinates]
        return means, {"counts": np.ones(len(means["counts"]), bool), "auxiliary": tau > 0}

    def own_likelihood(self, data: Any) -> Binding:
        content, name = self._content, self._outline.bin_name
        data, table = self._read(content, data), content.constraints
        valid = inputs.require_finite(data) & require_counts(data["counts"], name)
        impossible = known(content.is_barren & (data["counts"] > poisson.EMPTY))
        if impossible is not None and impossible.any():
            index = int(np.argmax(impossible))
            count = known(data["counts"][index])
            events = "1 event" if count == 1 else f"{count:g} events"
            raise InputError(
                f"{name(index)}: {events} observed, but every sample predicts 0 there, "
                "so the likelihood is zero. Give the bin a small background or remove it."
            )
        observation, label = observation_of(data, table.datum), self.parameter_layout.label
        pseudo_counts = namespace(observation, table.tau).where(table.tau > 0, observation.auxiliary, 0.0)
        valid &= require_counts(pseudo_counts, lambda at: f"the constraint on {quoted(label(at))}")
        if table.is_logarithmic is not None:
            is_usable = (~table.is_logarithmic | (observation.auxiliary > 0)).all()
            valid &= inputs.require(is_usable, "the datum of a log-normal constraint must be positive.")
        return Binding(given(content.likelihood, observation), data, name, valid)

    def datum_names(self, data: Any) -> list[str]:
        channels, auxiliary = self._outline.channels, self._outline.coordinates.tolist()
        bins = [f"{name}[{i}]" if size > 1 else name for name, size in channels for i in range(size)]
        return [*map(self.parameter_layout.label, auxiliary), *bins]
