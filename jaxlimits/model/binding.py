"""Bind a model to its data: from named parameters and Python functions to a `Problem`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.model import inputs
from jaxlimits.model.constraints import DataPath, constrained_names, part_at
from jaxlimits.model.data import expected_data, read_data
from jaxlimits.model.function import stage_likelihood, stage_model
from jaxlimits.model.landscape import terrain_of
from jaxlimits.model.model import Model, is_of_interest, overrides, params_of
from jaxlimits.model.parameter import Layout
from jaxlimits.model.problem import Binding, Likelihood, Names, Problem, Signal, given
from jaxlimits.model.provenance import is_blinded
from jaxlimits.model.recording import name_among
from jaxlimits.model.summed import Restricted, Summed
from jaxlimits.model.unbinned.events import are_unweighted
from jaxlimits.model.unbinned.integrals import Integrals
from jaxlimits.model.unbinned.panel_edges import Edges, using
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.backend import known_tree
from jaxlimits.tracing.devices import on_device
from jaxlimits.tracing.linearity import is_linear
from jaxlimits.tracing.trees import Array, Value, known, namespace

# With a rule that is too coarse, a fit may stop short of the width that the data ask for.
_PILOT_FITS = 3
_WEIGHTED = (
    "the events are weighted, so −2 ln λ follows no χ², and toys cannot be drawn. Only a fit takes them. "
    "For other results, use unweighted events with the efficiency in the shape, or a histogram with normal "
    "errors."
)


class _Part(NamedTuple):
    binding: Binding
    coordinates: np.ndarray
    path: DataPath | None  # None for a staged function, which takes the whole vector and all data
    has_own_hessian: bool = False

    def likelihood(self, start: Array) -> Likelihood:
        own = self.binding.likelihood
        if self.path is not None:
            return own
        return Restricted(own.observation, given(own, None), self.coordinates, start, self.has_own_hessian)


def _log_density(summands: list[int], with_priors: bool, model: Model, x: Array, data: Any) -> jax.Array:
    """Of these summands of the model."""
    params, parts = model.parameter_layout.unpack(x), model.fitted_summands()
    terms = [
        jnp.asarray(part.logpdf(params_of(part, model, params), part_at(data, path)))
        for path, part in (parts[index] for index in summands)
    ]
    if with_priors and model.parameter_priors.names:
        terms.append(model.parameter_priors.log_prob(model.parameter_layout, x))
    return sum(terms[1:], terms[0])


def _places(part: Model, whole: Model) -> np.ndarray:
    """Where each coordinate of a summand lies in the whole. Its padding lies beyond."""
    own, places = part.parameter_layout, np.full(part.parameter_layout.size, whole.parameter_layout.size)
    places[own.order] = whole.parameter_layout.coordinates(own.names)
    return places


def _hessian(index: int, model: Model, x: Array, data: Any) -> jax.Array:
    (path, part), layout = model.fitted_summands()[index], model.parameter_layout
    matrix = jnp.asarray(part.logpdf_hessian(params_of(part, model, layout.unpack(x)), part_at(data, path)))
    at = layout.coordinates(part.parameter_layout.names)
    if matrix.shape != (len(at), len(at)):
        raise InputError(f"logpdf_hessian must give the shape {(len(at), len(at))}, not {matrix.shape}.")
    return jnp.zeros((layout.size, layout.size)).at[np.ix_(at, at)].set(-matrix)


def _staged(model: Model, edges: Edges | None, data: Any, is_nuisance: Array) -> tuple[Binding, bool]:
    """The likelihood with these `edges` for its integrals, and whether it has any."""
    start, expected, unbinned = model.parameter_roles.init, None, []

    def with_edges(function: Any, *arguments: Any) -> Any:
        with using(edges) as terms:
            found = function(*arguments)
        unbinned.extend(terms)
        return found

    if model.own_capabilities().expected:
        means = partial(with_edges, expected_data)
        expected, template = stage_model(means, model, start, like=data)
        data = inputs.data_like(template, data)
        if [a.shape for a in jax.tree.leaves(data)] != [a.shape for a in jax.tree.leaves(template)]:
            expected = stage_model(
                lambda model, x: inputs.data_like(data, means(model, x)), model, start, like=data
            )[0]
    else:
        data = read_data(model, data)
    valid, parts, plain = inputs.require_finite(data), list[_Part](), list[int]()
    unbinned.clear()

    def staged(summands: list[int], with_priors: bool, hessian: Any = None) -> Binding:
        log_density = partial(with_edges, _log_density, summands, with_priors)
        has_data = model.own_capabilities().has_data_for_all and not model.parameter_priors.names
        models = len(summands) if has_data else None
        return stage_likelihood(log_density, model, data, expected, is_nuisance, hessian, models)

    def used(summands: list[int], more: tuple[str, ...]) -> np.ndarray:
        names = {name for index in summands for name in each[index][1].parameter_layout.names}
        return np.sort(model.parameter_layout.coordinates(names.union(more)))

    each = model.fitted_summands()
    for index, (path, part) in enumerate(each):
        if (own := part.own_likelihood(part_at(data, path))) is not None:
            parts.append(_Part(own, _places(part, model), path))
        elif overrides(part, "logpdf_hessian"):
            hessian = stage_model(partial(with_edges, _hessian, index), model, start, data)[0]
            parts.append(_Part(staged([index], False, hessian), used([index], ()), None, True))
        else:
            plain.append(index)
    if plain or model.parameter_priors.names:
        parts.append(_Part(staged(plain, True), used(plain, model.parameter_priors.names), None))
    bindings = [part.binding for part in parts]
    for binding in bindings:
        valid = valid & binding.valid
    if len(parts) == 1 and parts[0].path is None:
        return bindings[0]._replace(valid=valid), bool(unbinned)
    likelihoods, paths = [part.likelihood(start) for part in parts], [part.path or () for part in parts]
    summed = Summed.of(likelihoods, [part.coordinates for part in parts], paths, len(start))
    namers = [(binding.likelihood.wall_count, binding.term) for binding in bindings]
    return Binding(summed, data, lambda i: name_among(namers, summed.wall_order[i]), valid), bool(unbinned)


def _binding(model: Model, data: Any, box: Box, is_nuisance: Array, refines: bool) -> Binding:
    """Its integrals resolve the intensities at the start, and where a first fit ends."""
    if not model.parameter_priors.names and (own := model.own_likelihood(data)) is not None:
        return own
    binding, is_unbinned = _staged(model, None, data, is_nuisance)
    if not (is_unbinned and refines):
        return binding
    start, data, summands = (
        model.parameter_roles.init,
        binding.data,
        list(range(len(model.fitted_summands()))),
    )
    integrals = Integrals.of(partial(_log_density, summands, True, model, data=data), start)
    finer = integrals.refined(start, box, is_final=known_tree(binding.likelihood) is None)
    for fits in range(_PILOT_FITS + 1):
        if finer is not integrals:
            integrals, binding = finer, _staged(model, finer.by_domain, data, is_nuisance)[0]
        elif fits:
            break
        if fits < _PILOT_FITS:
            finer = integrals.about_fit(binding.likelihood, box, starts_from(model, start, box))
    return binding._replace(integrals=integrals)


def require_choices(layout: Layout, box: Box, start: Array) -> Value:
    """Edits can put a discrete parameter anywhere."""
    valid: Value = np.True_
    for name, count in layout.choices:
        lower, upper, first = (values[layout.places[name]] for values in (*box, start))
        xp = namespace(lower, upper, first)
        has_choice = xp.ceil(xp.maximum(lower, 0)) <= xp.minimum(upper, count - 1)
        message = f"{quoted(name)} must be a whole number from 0 to {count - 1}."
        valid &= inputs.require(
            has_choice & ((first % 1 == 0) | (first == lower) | (first == upper)), message
        )
    return valid


def as_signal(model: Model) -> Model:
    """For a limit or a test, which passes the upper bound that a workspace states for its signal."""
    if not isinstance(model, Model) or not isinstance(model.poi, str) or model.poi not in model._signals:
        return model
    lower = model.parameter_roles.lower[model.parameter_layout.locate(model.poi)]
    return model.with_bounds({model.poi: (lower, None)})


def _box_of_fits(model: Model) -> Box:
    """A free factor has no upper bound unless one is stated. The default would only change results."""
    roles, firm, layout = model.parameter_roles, model.parameter_firm_bounds, model.parameter_layout
    if firm is None:
        return roles.box
    constrained = [*constrained_names(model.auxiliary_constraints()), *model.parameter_priors.names]
    is_free = layout.mask(layout.order) & ~layout.mask(layout.coordinates(constrained))
    return roles._replace(upper=namespace(roles, firm).where(is_free, firm.upper, roles.upper)).box


def bind(
    model: Model,
    data: Any,
    needs_poi: int | None = 1,
    refines: bool = True,
    is_signal: bool = True,
    takes_weights: bool = False,
) -> tuple[Problem, Names]:
    """`needs_poi` is 1 for exactly one free parameter of interest, 0 for none, None for any number.

    One such parameter is the signal of a limit or a test, unless `is_signal` says otherwise. Without
    `refines`, an unbinned integral keeps the nodes that it was given.
    """
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a jl.Model, not {type(model).__name__}.")
    inputs.require_double_precision()
    model = as_signal(model) if needs_poi == 1 and is_signal else model
    layout, roles, box = model.parameter_layout, model.parameter_roles, _box_of_fits(model)
    interest = model.poi_coordinates() if needs_poi != 0 else np.zeros(0, np.int32)
    if needs_poi == 1 and len(interest) > 1:
        raise InputError(f"this needs one parameter of interest, but the model has {len(interest)}.")
    movable, valid = box.lower < box.upper, np.True_
    for index in interest:
        name = quoted(layout.label(int(index)))
        valid &= inputs.require(movable[index], f"the parameter of interest {name} is fixed. Set it free.")
    valid &= require_choices(layout, box, roles.init)
    binding = _binding(model, data, box, movable & ~layout.mask(interest), refines)
    poi = interest[0] if len(interest) else np.int32(np.argmax(is_of_interest(model)))
    valid &= binding.valid
    if not takes_weights:
        valid &= inputs.require(are_unweighted(data, binding.data), _WEIGHTED)
    fields = on_device(binding.likelihood), box, roles.init, poi, roles.null[poi], valid, binding.data
    return Problem(*fields, terrain_of(model, binding), integrals=binding.integrals), Names(
        layout, binding.term, is_blinded(model)
    )


def _is_linear_in(name: str, part: Model, data: Any) -> bool:
    """Whether the expected data of a summand are linear in this parameter."""
    layout = part.parameter_layout
    if name not in layout.places or name in getattr(part, "linear_parameters", ()):
        return True
    if (own := part.own_likelihood(data)) is not None and not own.likelihood.has_flat_spots:
        return True

    def expected(value: Array, x: Array) -> Any:
        values = layout.by_name(layout.unpack(x)) | {name: value}
        return part.expected(layout.tree_of(values))

    return is_linear(expected, np.zeros(layout.places[name].shape), np.zeros(layout.size))


def with_signal_checked(model: Model, problem: Problem) -> Problem:
    """With its `signal` as the operations of the model show it."""
    has_choices = bool(model.parameter_layout.choices)
    if not problem.likelihood.has_flat_spots and not has_choices:
        return problem
    poi = model.poi_coordinates()[0]
    name = next(name for name, place in model.parameter_layout.places.items() if np.any(place == poi))
    can_tell = problem.likelihood.has_expectation and problem.integrals is None
    parts = (_is_linear_in(name, part, part_at(problem.data, path)) for path, part in model.fitted_summands())
    is_linear = can_tell and all(parts)
    # Each choice has a valley of its own.
    return problem._replace(signal=Signal(is_linear and not has_choices, is_linear and has_choices))


def starts_from(model: Model, start: Array, box: Box) -> Array:
    """`start`, and the same with no signal. From a large signal, a fit can end with no efficiency instead."""
    if not (is_interest := is_of_interest(model)).any():
        return start[None]
    xp = namespace(start, box, null := model.parameter_roles.null)
    return xp.stack([start, xp.where(is_interest & (box.lower < box.upper), null, start)])


def free_coordinates(model: Model, problem: Problem) -> np.ndarray:
    """The continuous ones, in the order of their names. Under `jit`, all that are not known to be fixed."""
    layout = model.parameter_layout
    order = layout.order[~layout.is_discrete[layout.order]]
    is_free = known(problem.box.lower < problem.box.upper)
    return order if is_free is None else order[is_free[order]]


def nuisance_coordinates(model: Model, problem: Problem) -> np.ndarray:
    return np.setdiff1d(free_coordinates(model, problem), model.poi_coordinates())
