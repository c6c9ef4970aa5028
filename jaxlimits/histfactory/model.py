"""A workspace as a `Model`."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.histfactory import tables
from jaxlimits.histfactory.likelihood import WorkspaceLikelihood, observation_of
from jaxlimits.histfactory.parameters import ParameterSet
from jaxlimits.histfactory.rates import rates
from jaxlimits.histfactory.tables import Constraints, Yields
from jaxlimits.histfactory.workspace import Channel
from jaxlimits.likelihood import inputs
from jaxlimits.likelihood.distributions import poisson_terms
from jaxlimits.likelihood.model import Model, Poi, require_counts
from jaxlimits.likelihood.parameter import Parameter
from jaxlimits.likelihood.problem import Bound
from jaxlimits.likelihood.recording import Datum
from jaxlimits.numerics import poisson
from jaxlimits.numerics.poisson_draws import draw
from jaxlimits.numerics.pytrees import Held
from jaxlimits.numerics.solver.objective import Box
from jaxlimits.numerics.trees import Value, is_traced, known, namespace


@dataclass(frozen=True)
class _Outline:
    channels: tuple[tuple[str, int], ...]
    constrained: tuple[str, ...]

    def bin_name(self, index: int) -> str:
        for name, bins in self.channels:
            if index < bins:
                return f"channel {quoted(name)}, bin {index}"
            index -= bins
        raise IndexError(index)


class _Content(NamedTuple):
    outline: _Outline
    yields: Yields
    constraints: Constraints
    ranges: tuple[Value, Value, Value, Value]  # init, lower, upper, fixed
    firm_bounds: Box  # see `ParameterSet`
    auxiliary: Value
    is_barren: Value  # no parameter can make the bin's rate positive


def _barren(yields: Yields) -> Value:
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
        content = _Content(
            outline=_Outline(
                channels=tuple((channel.name, channel.bins) for channel in channels),
                constrained=tuple(p.name for p in parameters if p.auxiliary is not None),
            ),
            # Placed on the device once, not at each fit.
            yields=yields if is_traced(yields) else _on_device(yields),
            constraints=tables.tabulate_constraints(parameters, layout),
            ranges=(init, lower, upper, tables.by_coordinate(parameters, layout, "fixed", 1.0) > 0),
            firm_bounds=Box(*firm),
            auxiliary=tables.by_coordinate(parameters, layout, "auxiliary"),
            is_barren=_barren(yields),
        )
        self._layout, self._poi, self._held = layout, poi or None, Held.of((None, content))
        self._lift_default_bounds(self._interest_if_any())

    def _lift_default_bounds(self, coordinates: np.ndarray) -> None:
        content, is_lifted = self._content, np.isin(np.arange(self._layout.size), coordinates)
        (init, *bounds, fixed), where = content.ranges, namespace(content.ranges, content.firm_bounds).where
        lower, upper = (where(is_lifted, *ends) for ends in zip(content.firm_bounds, bounds, strict=True))
        self._held = Held.of((None, content._replace(ranges=(init, lower, upper, fixed))))

    def _about(self, poi: Poi) -> Self:
        """No default bound may cut a parameter of interest."""
        model = super()._about(poi)
        names = [poi] if isinstance(poi, str) else poi or ()
        places = [self._layout.locate(name).ravel() for name in names]
        model._lift_default_bounds(np.concatenate([np.zeros(0, int), *places]))
        return model

    @property
    def parameters(self) -> dict[str, Parameter]:
        fields = [self._layout.unpack(field) for field in self._content.ranges]
        return {name: Parameter(*(field[name] for field in fields)) for name in self._layout.names}

    def _ranges(self) -> tuple[Value, Box]:
        init, lower, upper, fixed = ranges = self._content.ranges
        where = namespace(ranges).where
        return init, Box(where(fixed, init, lower), where(fixed, init, upper))

    def _interest(self) -> np.ndarray:
        if not self._poi:
            raise InputError('the measurement names no parameter of interest. Set its "poi".')
        if isinstance(self._poi, str) and self._poi not in (*self._layout.places, *self._layout.labels):
            raise InputError(
                f"no sample uses the parameter of interest {quoted(self._poi)}, so the signal is missing. "
                "Add it with a patch or a patch set."
            )
        return super()._interest()

    def _null(self, lower: Value) -> Value:
        return np.float64(0)

    def _offers(self, role: str) -> bool:
        return True

    def _pack(self, params: Any) -> Value:
        x, given = self._layout.assign(self._ranges()[0], params, "params")
        if not given[self._layout.order].all():
            missing = self._layout.labels[int(np.argmin(given[self._layout.order]))]
            raise InputError(f"params: {quoted(missing)} is missing. Start from model.init.")
        return jnp.asarray(x)

    def _read(self, data: Any) -> dict[str, Value]:
        content = self._content
        return inputs.data_like(
            {
                "counts": np.zeros(len(content.is_barren)),
                "auxiliary": np.zeros(len(content.constraints.coordinate)),
            },
            data,
        )

    def _constraint_terms(self) -> tuple[Value, Value]:
        """By auxiliary datum: 1/σ and τ, of which one is zero."""
        precision, tau, _, coordinate = self._content.constraints
        return jnp.asarray(precision)[coordinate], jnp.asarray(tau)[coordinate]

    def logpdf(self, params: Any, data: Any) -> Value:
        """The log-likelihood with its constraint terms and all constants."""
        return self._logpdf_without(frozenset(), params, data)

    def _logpdf_without(self, constraints: frozenset[str], params: Any, data: Any) -> Value:
        content, x, data = self._content, self._pack(params), self._read(data)
        main = poisson_terms(data["counts"], rates(content.yields, x), content.outline.bin_name)
        counted = np.ones(len(x), bool)
        for name in constraints.intersection(content.outline.constrained):
            counted[self._layout.places[name]] = False
        coordinate = content.constraints.coordinate
        (precision, tau), value, datum = self._constraint_terms(), x[coordinate], data["auxiliary"]
        is_normal = precision > 0
        normal = -0.5 * ((value - datum) * precision) ** 2 - 0.5 * np.log(2 * np.pi)
        normal += jnp.log(jnp.where(is_normal, precision, 1.0))
        pseudo = poisson.log_probability(
            jnp.where(is_normal, 1.0, datum), jnp.where(is_normal, 1.0, value * tau)
        )
        terms = jnp.where(is_normal, normal, pseudo)
        return jnp.sum(main) + jnp.sum(jnp.where(jnp.asarray(counted)[coordinate], terms, 0.0))

    def _constraints(self) -> dict[str, Any]:
        """In the order of data["auxiliary"], on which `combine` relies."""
        content = self._content
        columns = (content.constraints.precision, content.constraints.tau, content.auxiliary)
        return {name: [c[self._layout.places[name]] for c in columns] for name in content.outline.constrained}

    def expected(self, params: Any) -> dict[str, Value]:
        content, x = self._content, self._pack(params)
        tau, value = self._constraint_terms()[1], x[content.constraints.coordinate]
        return {"counts": rates(content.yields, x), "auxiliary": jnp.where(tau > 0, value * tau, value)}

    def sample(self, key: Value, params: Any) -> dict[str, Value]:
        means, (precision, tau) = self.expected(params), self._constraint_terms()
        (counts_key, normal_key), mean = jax.random.split(key), means["auxiliary"]
        normal = mean + jax.random.normal(normal_key, mean.shape) / jnp.where(tau > 0, 1.0, precision)
        all_rates = jnp.append(means["counts"], jnp.where(tau > 0, mean, 0.0))
        counts, pseudo = jnp.split(draw(counts_key, all_rates), [len(means["counts"])])
        return {"counts": counts, "auxiliary": jnp.where(tau > 0, pseudo, normal)}

    def _priors(self) -> dict[str, Any]:
        return {}

    def _from_constraints(self, key: Value, data: Any) -> dict[str, Value]:
        """A constraint, read as a density of its parameter, is a normal or a gamma distribution."""
        content, (normal_key, gamma_key) = self._content, jax.random.split(key)
        precision, tau, datum, _ = content.constraints
        centre = observation_of(data, datum).auxiliary
        normal = centre + jax.random.normal(normal_key, centre.shape) / jnp.where(
            precision > 0, precision, 1.0
        )
        gamma = jax.random.gamma(gamma_key, jnp.where(tau > 0, centre + 1, 1.0)) / jnp.where(
            tau > 0, tau, 1.0
        )
        draws = self._layout.unpack(jnp.where(tau > 0, gamma, normal))
        return {name: draws[name] for name in content.outline.constrained}

    def _with_auxiliary(self, toy: Any, data: Any) -> Any:
        return toy | {"auxiliary": data["auxiliary"]}

    def _is_generative(self) -> bool:
        return True

    def _count_means(self, params: Any, data: Any) -> tuple[Any, Any]:
        box, means = self._ranges()[1], self.expected(params)
        is_free = jnp.asarray(box.lower < box.upper)[self._content.constraints.coordinate]
        kind = jnp.where(self._constraint_terms()[1] > 0, Datum.COUNT.value, Datum.OTHER.value)
        counts = np.full(len(means["counts"]), Datum.COUNT.value)
        return means, {"counts": counts, "auxiliary": jnp.where(is_free, kind, Datum.IDLE.value)}

    def _likelihood(self, data: Any, start: Value, is_nuisance: Value) -> Bound:
        content, data = self._content, self._read(data)
        (precision, tau, datum, _), name = content.constraints, content.outline.bin_name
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
        observation = observation_of(data, datum)
        pseudo_counts = namespace(observation, tau).where(tau > 0, observation.auxiliary, 0.0)
        valid &= require_counts(pseudo_counts, self._constraint_name)
        return Bound(
            WorkspaceLikelihood(observation, content.yields, precision, tau, datum), data, name, valid
        )

    def _datum_names(self, data: Any) -> list[str | None]:
        bins = [
            f"{name}[{index}]" if size > 1 else name
            for name, size in self._content.outline.channels
            for index in range(size)
        ]
        return [*[None] * len(data["auxiliary"]), *bins]

    def _constraint_name(self, coordinate: int) -> str:
        return f"the constraint on {quoted(self._layout.label(coordinate))}"


def _on_device(tree: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)
