"""A statistical model: a log-likelihood, its parameters, and which of them are of interest."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, printable, quoted
from jaxlimits.likelihood import inputs
from jaxlimits.likelihood.distributions import (
    Normal,
    Poisson,
    as_floats,
    has_density_of,
    is_distribution,
    is_foreign_poisson,
    mean_of,
    poisson_rate,
    poisson_terms,
)
from jaxlimits.likelihood.function import stage_likelihood
from jaxlimits.likelihood.integrals import Integrals, known_tree
from jaxlimits.likelihood.parameter import Layout
from jaxlimits.likelihood.problem import Bound, Names, Problem, counts_at
from jaxlimits.likelihood.recording import Namer, current_record, poisson_means
from jaxlimits.likelihood.staging import stage
from jaxlimits.likelihood.unbinned import Events, Rules, has_rules, using
from jaxlimits.numerics.pytrees import Held, Pytree
from jaxlimits.numerics.solver.objective import Box
from jaxlimits.numerics.trees import Value, known, namespace

Poi = str | tuple[str, ...] | None
# With a rule that is too coarse, a fit may stop short of the width that the data ask for.
_PILOT_FITS = 3


def _traceable(function: Any, role: str) -> Any:
    if function is not None and not callable(function):
        raise InputError(f"{role} must be a function, not {quoted(function)}.")
    # Everything is compiled anyway, and a `jit` of the user's would hide its Poisson terms.
    is_jitted = isinstance(function, jax.stages.Wrapped) and jax.tree_util.all_leaves([function])
    return getattr(function, "__wrapped__", function) if is_jitted else function


class Model(Pytree):
    """A log-likelihood `logpdf(params, data)`, where both arguments are pytrees.

    `parameters` has the structure of `params`, with a `Parameter` for each leaf. `poi` names the
    parameter of interest, or several. `expected(params)` gives the mean of the data, for Asimov
    data, and `sample(key, params)` draws a data set. The functions may close over traced values,
    or be callable pytrees. A model is itself a pytree.

    >>> def logpdf(p, n):
    ...     return jl.Poisson(p["s"] + 3.0).log_prob(n)
    >>> model = jl.Model(logpdf, {"s": jl.Parameter(1.0, lower=0.0)}, poi="s")
    >>> round(float(jl.fit(model, 10).params["s"]), 6)
    7.0
    """

    _children = ("_held",)
    _held: Held
    _layout: Layout
    _poi: Poi

    def __init__(
        self,
        logpdf: Callable[[Any, Any], Value],
        parameters: Any,
        poi: Poi = None,
        *,
        expected: Callable[[Any], Any] | None = None,
        sample: Callable[[Value, Any], Any] | None = None,
    ) -> None:
        if logpdf is None:
            raise InputError("logpdf must be a function, not None.")
        functions = {"logpdf": logpdf, "expected": expected, "sample": sample}
        self._set_up(parameters, poi, {role: _traceable(f, role) for role, f in functions.items()})

    @staticmethod
    def from_distributions(distributions: Callable[[Any], Any], parameters: Any, poi: Poi = None) -> "Model":
        """A model from `distributions(params)`: a pytree like the data, with a distribution for each leaf."""
        model = object.__new__(_DistributionModel)
        model._set_up(parameters, poi, _traceable(distributions, "distributions"))
        return model

    def _set_up(self, parameters: Any, poi: Poi, content: Any) -> None:
        inputs.require_double_precision()
        self._layout = Layout.of(parameters)
        self._poi = tuple(poi) if isinstance(poi, list) else poi
        self._held = Held.of((parameters, content))
        if poi is not None:
            self._interest()

    @property
    def _content(self) -> Any:
        return self._held.get()[1]

    @property
    def parameters(self) -> Any:
        return self._held.get()[0]

    @property
    def poi(self) -> Poi:
        return self._poi

    @property
    def init(self) -> Any:
        """The start values, in the structure that `logpdf` takes."""
        return jax.device_put(self._layout.unpack(self._ranges()[0]))

    def logpdf(self, params: Any, data: Any) -> Value:
        """The log-likelihood, without the priors of the parameters."""
        return self._integrated(lambda p: self._content["logpdf"](p, inputs.data_as_given(data)), params)

    def expected(self, params: Any) -> Any:
        """The mean of the data."""
        return self._integrated(self._optional("expected"), params)

    def sample(self, key: Value, params: Any) -> Any:
        """One random data set."""
        return self._optional("sample")(key, params)

    def _optional(self, role: str) -> Any:
        if self._content[role] is None:
            raise InputError(f"this needs a model with {role}=..., or one made by Model.from_distributions.")
        return self._content[role]

    def _offers(self, role: str) -> bool:
        return self._content[role] is not None or getattr(type(self), role) is not getattr(Model, role)

    def _interest(self) -> np.ndarray:
        """The coordinates of the parameters of interest."""
        if not self._poi:
            raise InputError("the model has no parameter of interest. Name one with poi=...")
        coordinates = []
        for name in self._poi if isinstance(self._poi, tuple) else (self._poi,):
            place = self._layout.locate(name)
            if place.size != 1:
                first = self._layout.label(int(place.flat[0])) if place.size else name
                raise InputError(
                    f"the parameter of interest {quoted(name)} has {place.size} elements. "
                    f"Name one, such as {quoted(first)}."
                )
            coordinates.append(place.item())
        if len(set(coordinates)) < len(coordinates):
            raise InputError("a parameter of interest is named twice.")
        return np.array(coordinates, np.int32)

    def _interest_if_any(self) -> np.ndarray:
        try:
            return self._interest()
        except InputError:
            return np.zeros(0, np.int32)

    def _about(self, poi: Poi) -> Self:
        """The same model with other parameters of interest."""
        other = copy.copy(self)
        other._poi = tuple(poi) if isinstance(poi, list) else poi
        return other

    def _ranges(self) -> tuple[Value, Box]:
        parameters = self.parameters
        start, lower, upper, fixed = (
            self._layout.flat(parameters, f) for f in ("init", "lower", "upper", "fixed")
        )
        where = namespace(start, lower, upper, fixed).where
        return start, Box(where(fixed, start, lower), where(fixed, start, upper))

    def _log_density(self, x: Value, data: Any) -> Value:
        params, leaves = self._layout.unpack(x), self._layout.structure.flatten_up_to
        total = jnp.asarray(self.logpdf(params, data))
        for parameter, value in zip(leaves(self.parameters), leaves(params), strict=True):
            if parameter.prior is not None:
                term = parameter.prior.log_prob(value)
                if term.size > value.size:
                    raise InputError(f"a prior has shape {term.shape}, but its parameter has {value.shape}.")
                total = total + jnp.sum(term)
        return total

    def _expected_data(self, x: Value) -> Any:
        return jax.tree.map(jnp.asarray, inputs.data_as_given(self.expected(self._layout.unpack(x))))

    def _likelihood(self, data: Any, start: Value, is_nuisance: Value) -> Bound:
        bound, is_unbinned = self._staged(None, data, start, is_nuisance)
        if is_unbinned:
            bound = self._with_rules(bound, start, is_nuisance)
        if bound.likelihood.wall_count:
            counts = counts_at(bound.likelihood, start)[0]
            bound = bound._replace(valid=bound.valid & require_counts(counts, bound.term))
        return bound

    def _staged(self, rules: Rules | None, data: Any, start: Value, is_nuisance: Value) -> tuple[Bound, bool]:
        """The likelihood with these `rules` for its integrals, and whether it has any."""
        is_unbinned, expected = [], None

        def log_density(model: Model, x: Value, data: Any) -> Value:
            with using(rules) as terms:
                value = model._log_density(x, data)
            is_unbinned.append(bool(terms))
            return value

        def means(model: Model, x: Value) -> Any:
            with using(rules):
                return model._expected_data(x)

        if self._offers("expected"):
            expected, template = stage(means, self, start)
            data = inputs.data_like(template, data)
            if [a.shape for a in jax.tree.leaves(data)] != [a.shape for a in jax.tree.leaves(template)]:
                expected = stage(lambda model, x: inputs.data_like(data, means(model, x)), self, start)[0]
        else:
            data = self._data_without_template(data)
        valid = inputs.require_finite(data)
        likelihood, name = stage_likelihood(log_density, self, data, expected, is_nuisance)
        return Bound(likelihood, data, name, valid), any(is_unbinned)

    def _with_rules(self, bound: Bound, start: Value, is_nuisance: Value) -> Bound:
        """`bound` with rules that resolve its intensities at the start, and where a first fit ends."""
        box, data = self._ranges()[1], bound.data
        integrals = Integrals.of(partial(self._log_density, data=data), start)
        finer = integrals.refined(start, box, is_final=known_tree(bound.likelihood) is None)
        for fits in range(_PILOT_FITS + 1):
            if finer is not integrals:
                integrals, bound = finer, self._staged(finer.rules, data, start, is_nuisance)[0]
            elif fits:
                break
            if fits < _PILOT_FITS:
                finer = integrals.about_fit(bound.likelihood, box, starts_from(self, start, box))
        return bound._replace(integrals=integrals)

    def _integrated(self, function: Callable[[Any], Any], params: Any) -> Any:
        """`function(params)` outside a fit. Its unbinned terms get rules that serve there, or it is NaN."""
        if has_rules() or current_record():
            return function(params)
        with using(None) as terms:
            result = function(params)
        if all(term._is_resolved for term in terms):
            return result
        start, box = self._ranges()
        x = self._layout.assign(start, params, "params", finite=False)[0]
        integrals = Integrals.of(lambda x: function(self._layout.unpack(x)), start)
        integrals = integrals.refined(start, box, is_final=known(x) is None)
        fails = integrals.fail_at(x[None], box)[0]
        if known(fails):
            integrals = integrals.refined(x, box)
            fails = integrals.fail_at(x[None], box)[0]
        with using(integrals.rules):
            return jax.tree.map(lambda leaf: leaf * jnp.where(fails, np.nan, 1.0), function(params))

    def _data_without_template(self, data: Any) -> Any:
        return inputs.data_as_given(data)

    def _null(self, lower: Value) -> Value:
        return namespace(lower).maximum(lower, 0.0)

    def _constraints(self) -> dict[str, Any]:
        """By parameter, the terms that belong to it alone and that `combine` must count once."""
        return {}

    def _logpdf_without(self, constraints: frozenset[str], params: Any, data: Any) -> Value:
        return self.logpdf(params, data)

    def _priors(self) -> dict[str, Any]:
        pairs = zip(self._layout.names, self._layout.structure.flatten_up_to(self.parameters), strict=True)
        return {name: parameter.prior for name, parameter in pairs if parameter.prior is not None}

    def _from_constraints(self, key: Value, data: Any) -> dict[str, Value]:
        """A draw of each parameter in `_constraints`, given its auxiliary data."""
        return {}

    def _with_auxiliary(self, toy: Any, data: Any) -> Any:
        """`toy`, with the auxiliary data of `data`."""
        return toy

    def _is_generative(self) -> bool:
        """Whether `sample` is sure to draw from `logpdf`. A user's function may hold further terms."""
        return False

    def _count_means(self, params: Any, data: Any) -> tuple[Any, Any]:
        """The mean of each datum that is a Poisson count, and the `Datum` that each is."""
        return poisson_means(partial(self.logpdf, params), data)

    def _datum_names(self, data: Any) -> list[str | None]:
        """For each number in the data, in the order of the leaves; None for that of a constraint."""
        return [
            inputs.element(
                jax.tree_util.keystr(path, simple=True, separator=".") or "data", leaf.shape, index
            )
            for path, leaf in jax.tree.leaves_with_path(data)
            for index in range(leaf.size)
        ]

    def __repr__(self) -> str:
        names = self._layout.names
        listed = ", ".join(map(printable, names[:8])) + (
            f", ... ({len(names)} in all)" if len(names) > 8 else ""
        )
        return f"Model(parameters: {listed}; poi: {self._poi!r})"


def is_events(node: Any) -> bool:
    return isinstance(node, Events)


class _DistributionModel(Model):
    def _distributions(self, params: Any) -> tuple[list[Any], Any]:
        found, structure = jax.tree.flatten_with_path(self._content(params), is_leaf=is_distribution)
        for path, leaf in found:
            if not is_distribution(leaf):
                raise InputError(
                    f"the model gives no distribution for {inputs.data_name(path)}, but a number."
                )
        return found, structure

    def logpdf(self, params: Any, data: Any) -> Value:
        return self._integrated(partial(self._logpdf, data=data), params)

    def _logpdf(self, params: Any, data: Any) -> Value:
        found, structure = self._distributions(params)
        if current_record() is None:
            with using(None):
                data = inputs.data_like(self._means(params), data)
        total: Value = jnp.zeros(())
        for (path, distribution), value in zip(found, structure.flatten_up_to(data), strict=True):
            if (rate := poisson_rate(distribution)) is not None:
                namer = partial(inputs.element, inputs.data_name(path), value.shape)
                total += jnp.sum(poisson_terms(value, rate, namer))
                continue
            total += jnp.sum(distribution.log_prob(value))
            if has_density_of(Normal, distribution) and (record := current_record()):
                record.sigmas.append(jnp.broadcast_to(distribution.sigma, value.shape).ravel())
        return total

    def expected(self, params: Any) -> Any:
        return self._integrated(self._means, params)

    def _means(self, params: Any) -> Any:
        found, structure = self._distributions(params)
        return structure.unflatten(mean_of(distribution) for _, distribution in found)

    def sample(self, key: Value, params: Any) -> Any:
        found, structure = self._distributions(params)
        ours = (Poisson(mean_of(d)) if is_foreign_poisson(d) else d for _, d in found)
        draws = (distribution.sample(jax.random.fold_in(key, i)) for i, distribution in enumerate(ours))
        return structure.unflatten(as_floats(draw) for draw in draws)

    def _offers(self, role: str) -> bool:
        return True

    def _is_generative(self) -> bool:
        return True


def require_counts(counts: Value, name: Namer) -> Value:
    values = known(counts)
    if values is None:
        return jnp.all(counts >= 0)
    if (values < 0).any():
        index = int(np.argmax(values < 0))
        raise InputError(
            f"{name(index)}: the observed count is {values[index]:g}, but a count cannot be negative."
        )
    return np.True_


def starts_from(model: Model, start: Value, box: Box) -> Value:
    """`start`, and the same with no signal. From a large signal, a fit can end with no efficiency instead."""
    if not (is_interest := np.isin(np.arange(len(start)), model._interest_if_any())).any():
        return start[None]
    xp = namespace(start, box)
    return xp.stack([start, xp.where(is_interest & (box.lower < box.upper), model._null(box.lower), start)])


def free_coordinates(model: Model, problem: Problem) -> np.ndarray:
    """In the order of their names. Under `jit`, those that are not known to be fixed are kept."""
    order, is_free = model._layout.order, known(problem.box.lower < problem.box.upper)
    return order if is_free is None else order[is_free[order]]


def nuisance_coordinates(model: Model, problem: Problem) -> np.ndarray:
    return np.setdiff1d(free_coordinates(model, problem), model._interest())


def bind(model: Model, data: Any, needs_poi: int | None = 1) -> tuple[Problem, Names]:
    """`needs_poi` is 1 for exactly one free parameter of interest, 0 for none, None for any number."""
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a jl.Model, not {type(model).__name__}.")
    inputs.require_double_precision()
    start, box = model._ranges()
    layout = model._layout
    interest = model._interest() if needs_poi != 0 else np.zeros(0, np.int32)
    if needs_poi == 1 and len(interest) > 1:
        raise InputError(f"this needs one parameter of interest, but the model has {len(interest)}.")
    movable, valid = box.lower < box.upper, np.True_
    for index in interest:
        name = quoted(layout.label(int(index)))
        valid &= inputs.require(movable[index], f"the parameter of interest {name} is fixed. Set it free.")
    is_nuisance = movable & ~np.isin(np.arange(layout.size), interest)
    likelihood, data, count_name, valid_data, integrals = model._likelihood(data, start, is_nuisance)
    poi = interest[0] if len(interest) else np.int32(0)
    problem = Problem(likelihood, box, start, poi, model._null(box.lower[poi]), valid & valid_data, data)
    return problem._replace(integrals=integrals), Names(layout, count_name)
