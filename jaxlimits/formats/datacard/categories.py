"""The likelihood of channels that are sums of yield × pdf.

A search such as H → μμ has a hundred parameters that only scale yields, and dozens of shapes that each have
a few. So the shapes of one form are computed together, and each is differentiated by its own parameters.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.declarations import Constraint
from jaxlimits.formats.formulas import Expression
from jaxlimits.formats.hs3.constrained import ConstrainedModel
from jaxlimits.formats.hs3.observed import Observed, at_centres, events_in
from jaxlimits.formats.hs3.shapes import Params
from jaxlimits.formats.hs3.terms import Density, Term, times
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Parameter
from jaxlimits.shapes import Template
from jaxlimits.tracing.forms import Forms
from jaxlimits.tracing.trees import Array, Value

# With fewer parameters, JAX's own Hessian is as fast, and compiles sooner.
_MANY = 50


class Component(NamedTuple):
    """The pdf of a process, or one of those among which it chooses."""

    place: int  # of its rate among the counts of the core
    norm: Expression
    weight: Callable[[Params], Value]  # 1 if it is chosen, and else 0
    density: Density
    names: tuple[str, ...]  # the parameters of its shape

    def events(self, counts: Array, p: Params) -> Value:
        return counts[self.place] * self.norm.evaluate(p) * self.weight(p)


class Histograms(NamedTuple):
    """The sum of the processes that are histograms."""

    counts: slice  # its place among the counts of the core
    edges: np.ndarray


class Category(NamedTuple):
    name: str
    observed: Observed
    components: tuple[Component, ...]
    histograms: Histograms | None
    penalties: tuple[Callable[[Params], Value], ...]

    def distribution(self, counts: Array, p: Params, room: float) -> Any:
        observed, histograms = self.observed, self.histograms
        terms = [
            t for own in self.components for t in times(own.events(counts, p), own.density.normalised(p))
        ]
        if histograms is None:
            return observed.distribution(terms, room)
        contents = counts[histograms.counts]
        if observed.edges is None:
            ((name, window),) = observed.windows.items()
            shape = Template(contents, histograms.edges, window=window)
            return observed.distribution([*terms, Term(jnp.sum(contents), {name: shape})], room)
        rates = contents.reshape(observed.values.shape) + (observed.rates(terms) if terms else 0.0)
        return at_centres(rates, jnp.sum(contents) + sum(term.weight for term in terms))


def _counts(core: Model, p: Params) -> Array:
    return core.expected({name: p[name] for name in core.parameters})["counts"]


def _shares(observed: Observed, component: Component, values: Array) -> Array:
    p = dict(zip(component.names, values, strict=True))
    return jnp.ravel(observed.rates(component.density.normalised(p)))


class _Binned:
    """Categories whose data are all histograms."""

    def __init__(self, categories: Sequence[Category], core: Model) -> None:
        self.categories, self.core = categories, core
        self.components = [own for category in categories for own in category.components]
        functions = [partial(_shares, c.observed, own) for c in categories for own in c.components]
        self.forms = Forms(functions, [len(own.names) for own in self.components])
        ends = np.cumsum([len(category.components) for category in categories])
        self.rows = [range(end - len(own.components), end) for own, end in zip(categories, ends, strict=True)]

    def arguments(self, p: Params) -> list[Array]:
        return [jnp.array([p[name] for name in own.names], float) for own in self.components]

    def yields(self, p: Params) -> tuple[Array, list[Value]]:
        """Those of the components, and the histograms of each category."""
        counts = _counts(self.core, p)
        events = jnp.array([own.events(counts, p) for own in self.components], float)
        return events, [counts[own.histograms.counts] if own.histograms else 0.0 for own in self.categories]

    def distributions(self, p: Params) -> dict[str, Any]:
        (events, histograms), shares, found = self.yields(p), self.forms.map(self.arguments(p)), {}
        for category, rows, contents in zip(self.categories, self.rows, histograms, strict=True):
            rates = contents + sum(events[row] * shares[row] for row in rows)
            total = jnp.sum(contents) + jnp.sum(events[rows.start : rows.stop])
            found[category.name] = at_centres(rates.reshape(category.observed.values.shape), total)
        return found

    def hessian(self, unpack: Callable[[Array], Params], x: Array, data: Mapping[str, Array]) -> Array:
        """Of Σ n ln rate − Σ yields. Each shape enters as its expansion to second order about `x`."""
        arguments = self.arguments(unpack(x))
        # For each shape, its shares and then their derivatives, as rows.
        slopes = self.forms.map(arguments, lambda f: lambda at: jnp.vstack([f(at), jax.jacfwd(f)(at).T]))
        owners = np.repeat(np.arange(len(slopes)), [len(own) for own in slopes])
        starts = np.cumsum([0, *map(len, slopes)])

        def linear(y: Array) -> tuple[Array, list[Value], Array]:
            """The factor of each row, the histograms, and the step of each row's parameter."""
            events, histograms = self.yields(p := unpack(y))
            moves = [
                jnp.append(1.0, new - old) for new, old in zip(self.arguments(p), arguments, strict=True)
            ]
            steps = jnp.concatenate(moves)
            return events[owners] * steps, histograms, steps

        factors, histograms, _ = linear(x)
        of_factors, of_histograms, of_steps = jax.jacfwd(linear)(x)
        found, residuals, pulls = jnp.zeros((len(x), len(x))), [], []
        for index, (category, rows) in enumerate(zip(self.categories, self.rows, strict=True)):
            counts, own = jnp.ravel(data[category.name]), slice(starts[rows.start], starts[rows.stop])
            basis = jnp.concatenate([np.zeros((0, len(counts))), *(slopes[row] for row in rows)])
            rates = jnp.where(counts > 0, histograms[index] + factors[own] @ basis, 1.0)
            residuals.append(counts / rates)
            pulls.append(basis @ residuals[-1])
            if category.histograms:
                jacobian = basis.T @ of_factors[own] + of_histograms[index]
                found -= jacobian.T * (counts / rates**2) @ jacobian
            else:
                found -= of_factors[own].T @ (basis * (counts / rates**2) @ basis.T) @ of_factors[own]

        def through_yields(y: Array) -> Array:
            factors, histograms, _ = linear(y)
            of_bins = sum(
                jnp.sum(own * (residual - 1))
                for own, residual in zip(histograms, residuals, strict=True)
                if np.ndim(own)
            )
            return factors @ jnp.concatenate(pulls) - jnp.sum(factors[starts[:-1]]) + of_bins

        weights = [
            factors[starts[row]] * own for own, rows in zip(residuals, self.rows, strict=True) for row in rows
        ]
        bends = self.forms.map(
            list(zip(arguments, weights, strict=True)),
            lambda f: lambda pair: jnp.pad(jax.hessian(lambda at: f(at) @ pair[1])(pair[0]), (1, 0)),
        )
        return (
            found
            + jax.hessian(through_yields)(x)
            + of_steps.T @ jax.scipy.linalg.block_diag(*bends) @ of_steps
        )


class _ModelWithHessian(ConstrainedModel):
    def __init__(self, binned: _Binned, *arguments: Any) -> None:
        self._hessian = binned.hessian
        super().__init__(binned.distributions, *arguments)

    def logpdf_hessian(self, params: Any, data: Any) -> Array:
        layout = self.parameter_layout
        x = layout.assign(self.parameter_roles.init, params, "params")[0]
        of_constraints = jax.hessian(lambda y: self._constraint_terms(layout.unpack(y), data) + 0.0)(x)
        return (self._hessian(layout.unpack, x, data) + of_constraints)[layout.order][:, layout.order]


def model_of(
    categories: Sequence[Category],
    core: Model,
    parameters: Mapping[str, Parameter],
    constraints: Mapping[str, Constraint],
    groups: Mapping[str, tuple[str, ...]],
    linear: frozenset[str],
    held: Mapping[str, Any],
) -> tuple[Model, dict[str, Any]]:
    """With its data, and with room for the events in `held`."""
    rooms = {own.name: events_in(held.get(own.name, ())) for own in categories}

    def distributions(p: Params) -> dict[str, Any]:
        counts = _counts(core, p)
        return {own.name: own.distribution(counts, p, rooms[own.name]) for own in categories}

    are_binned = [own.observed.edges is not None for own in categories]
    penalties = [penalty for own in categories for penalty in own.penalties]
    rest = parameters, constraints, penalties, not any(are_binned)
    if all(are_binned) and len(parameters) >= _MANY:
        model: ConstrainedModel = _ModelWithHessian(_Binned(categories, core), *rest)
    else:
        model = ConstrainedModel(distributions, *rest)
    model.linear_parameters = linear
    model.parameter_groups = {**model.parameter_groups, **groups}
    return model, {own.name: own.observed.values for own in categories} | model.auxiliary_data()
