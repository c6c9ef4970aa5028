"""A workspace as a `Model`."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.histfactory import tables
from jaxlimits.histfactory.likelihood import WorkspaceLikelihood, observation_of
from jaxlimits.histfactory.parameters import ParameterSet
from jaxlimits.histfactory.rates import rates
from jaxlimits.histfactory.tables import Yields
from jaxlimits.histfactory.workspace import Channel
from jaxlimits.likelihood import inputs
from jaxlimits.likelihood.constraints import Constraints
from jaxlimits.likelihood.distributions import poisson_terms
from jaxlimits.likelihood.inputs import require_counts
from jaxlimits.likelihood.model import Capabilities, Model, Poi, is_of_interest, poi_names
from jaxlimits.likelihood.parameter import Layout, Roles
from jaxlimits.likelihood.problem import Binding, given
from jaxlimits.likelihood.stacked_priors import Priors
from jaxlimits.numerics import poisson
from jaxlimits.numerics.devices import on_device
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.numerics.pytrees import Held
from jaxlimits.numerics.solver.objective import Box
from jaxlimits.numerics.trees import Array, known, namespace


@dataclass(frozen=True)
class _Outline:
    channels: tuple[tuple[str, int], ...]
    constrained: tuple[str, ...]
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
    constraints: tables.ConstraintTable
    nominal: Array  # the auxiliary data
    firm_bounds: Box  # see `ParameterSet`
    is_barren: Array  # no parameter can make the bin's rate positive


def _barren(yields: Yields) -> Array:
    xp = namespace(yields)
    shifted = False if yields.shift is None else xp.any(yields.shift != 0, axis=(0, 1, 3))
    return xp.all(yields.nominal == 0, axis=0) & ~xp.asarray(shifted)


class WorkspaceModel(Model):
    def __init__(self, channels: list[Channel], parameters: list[ParameterSet], poi: str) -> None:
        inputs.require_double_precision()
        layout, shared = tables.lay_out(parameters)
        yields = tables.tabulate_yields(channels, parameters, layout, shared)
        init, lower, upper, *firm = (
            tables.by_coordinate(parameters, layout, field)
            for field in ("init", "lower", "upper", "firm_lower", "firm_upper")
        )
        fixed = tables.by_coordinate(parameters, layout, "fixed", 1.0) > 0
        constraints = tables.tabulate_constraints(parameters, layout)
        likelihood = on_device(WorkspaceLikelihood(None, yields, *constraints))  # type: ignore[arg-type]
        nominal = tables.observed_data(channels, parameters)["auxiliary"]
        self._held = Held.of(_Content(likelihood, constraints, nominal, Box(*firm), _barren(yields)))
        self._outline = _Outline(
            channels=tuple((channel.name, channel.bins) for channel in channels),
            constrained=tuple(p.name for p in parameters if p.auxiliary is not None),
            layout=layout,
        )
        self.parameter_layout, self.parameter_priors = layout, Priors.of({})
        self.parameter_roles = Roles(init, lower, upper, fixed, null=np.zeros(layout.size))
        self._poi, self._subclassed = poi or None, {}
        self._lift_default_bounds(is_of_interest(self))

    def _lift_default_bounds(self, is_lifted: np.ndarray) -> None:
        roles, firm = self.parameter_roles, self._content.firm_bounds
        where = namespace(firm, roles.lower, roles.upper).where
        lower, upper = where(is_lifted, firm.lower, roles.lower), where(is_lifted, firm.upper, roles.upper)
        self.parameter_roles = roles._replace(lower=lower, upper=upper)

    def with_poi(self, poi: Poi) -> Self:
        model, layout = super().with_poi(poi), self.parameter_layout
        coordinates = [index for name in poi_names(poi) for index in layout.locate(name).flat]
        model._lift_default_bounds(layout.mask(coordinates))
        return model

    def poi_coordinates(self) -> np.ndarray:
        layout = self.parameter_layout
        if not self._poi:
            raise InputError('the measurement names no parameter of interest. Set its "poi".')
        if isinstance(self._poi, str) and self._poi not in layout.places and self._poi not in layout.labels:
            raise InputError(
                f"no sample uses the parameter of interest {quoted(self._poi)}, so the signal is missing. "
                "Add it with a patch or a patch set."
            )
        return super().poi_coordinates()

    def own_capabilities(self) -> Capabilities:
        return Capabilities(expected=True, sample=True, is_generative=True)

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

    def _constraint_terms(self) -> tuple[Array, Array]:
        """By auxiliary datum: 1/σ and τ, of which one is zero."""
        (precision, tau, _), at = self._content.constraints, self._outline.coordinates
        return precision[at], tau[at]

    def auxiliary_constraints(self) -> list[Constraints]:
        names, nominal = self._outline.constrained, self._content.nominal
        row = Constraints(names, ("auxiliary",), *self._constraint_terms(), nominal, self.parameter_layout)
        return [row] if names else []

    def without_constraints(self, names: frozenset[str]) -> Self:
        other, content, layout = copy.copy(self), self._content, self.parameter_layout
        (precision, tau, datum), is_kept = content.constraints, ~layout.mask(layout.coordinates(names))
        kept = tables.ConstraintTable(precision * is_kept, tau * is_kept, datum)
        likelihood = replace(content.likelihood, precision=kept.precision, tau=kept.tau)
        other._held = Held.of(content._replace(likelihood=likelihood, constraints=kept))
        return other

    def logpdf(self, params: Any, data: Any) -> jax.Array:
        """The log-likelihood with its constraint terms and all constants."""
        content, x, outline = self._content, self._pack(params), self._outline
        data, value = self._read(content, data), x[outline.coordinates]
        precision, tau = self._constraint_terms()
        main = poisson_terms(data["counts"], rates(content.likelihood.yields, x), outline.bin_name)
        datum, is_normal, is_count = data["auxiliary"], precision > 0, tau > 0
        normal = -0.5 * ((value - datum) * precision) ** 2 - 0.5 * np.log(2 * np.pi)
        normal += jnp.log(jnp.where(is_normal, precision, 1.0))
        count, rate = jnp.where(is_count, datum, 1.0), jnp.where(is_count, value * tau, 1.0)
        pseudo = poisson.log_probability(count, rate)
        return jnp.sum(main) + jnp.sum(jnp.where(is_normal, normal, jnp.where(is_count, pseudo, 0.0)))

    def expected(self, params: Any) -> dict[str, jax.Array]:
        x, yields = self._pack(params), self._content.likelihood.yields
        tau, value = self._constraint_terms()[1], x[self._outline.coordinates]
        return {"counts": rates(yields, x), "auxiliary": jnp.where(tau > 0, value * tau, value)}

    def sample(self, key: jax.Array, params: Any) -> dict[str, jax.Array]:
        means, (precision, tau) = self.expected(params), self._constraint_terms()
        (counts_key, normal_key), mean = jax.random.split(key), means["auxiliary"]
        normal = mean + jax.random.normal(normal_key, mean.shape) / jnp.where(tau > 0, 1.0, precision)
        all_rates = jnp.append(means["counts"], jnp.where(tau > 0, mean, 0.0))
        counts, pseudo = jnp.split(draw(counts_key, all_rates), [len(means["counts"])])
        return {"counts": counts, "auxiliary": jnp.where(tau > 0, pseudo, normal)}

    def poisson_rates(self, params: Any, data: Any) -> tuple[Any, Any]:
        means, tau = self.expected(params), self._constraint_terms()[1]
        return means, {"counts": np.ones(len(means["counts"]), bool), "auxiliary": tau > 0}

    def own_likelihood(self, data: Any) -> Binding:
        content, name = self._content, self._outline.bin_name
        data, (_, tau, datum) = self._read(content, data), content.constraints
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
        observation, label = observation_of(data, datum), self.parameter_layout.label
        pseudo_counts = namespace(observation, tau).where(tau > 0, observation.auxiliary, 0.0)
        valid &= require_counts(pseudo_counts, lambda at: f"the constraint on {quoted(label(at))}")
        return Binding(given(content.likelihood, observation), data, name, valid)

    def datum_names(self, data: Any) -> list[str]:
        channels, auxiliary = self._outline.channels, self._outline.coordinates.tolist()
        bins = [f"{name}[{i}]" if size > 1 else name for name, size in channels for i in range(size)]
        return [*map(self.parameter_layout.label, auxiliary), *bins]
