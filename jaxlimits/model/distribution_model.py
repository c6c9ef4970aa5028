"""A model that is given as the distribution of each datum."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxlimits.errors import InputError
from jaxlimits.model import inputs
from jaxlimits.model.distributions import elementary as distributions
from jaxlimits.model.distributions.elementary import (
    Normal,
    PenalisedPoisson,
    Poisson,
    is_distribution,
    mean_of,
)
from jaxlimits.model.distributions.log_normal import LogNormal, is_log_normal
from jaxlimits.model.distributions.multivariate_normal import MultivariateNormal
from jaxlimits.model.model import Capabilities, Model, Poi, traceable
from jaxlimits.model.recording import Record, current_record
from jaxlimits.model.unbinned.panel_edges import using
from jaxlimits.tracing.backend import known_tree

# A fit to the Asimov data of these returns the parameters that made them.
# A penalty does so too, or else it is the small error of taking densities at the centres of bins.
_UNBIASED = (Poisson, PenalisedPoisson, Normal, MultivariateNormal, LogNormal)


def _note_scatter(record: Record, distribution: Any, value: jax.Array) -> None:
    if distributions.has_density_of(Normal, distribution) or is_log_normal(distribution):
        record.sigmas.append(jnp.broadcast_to(distribution.sigma, value.shape).ravel())
    elif distributions.has_density_of(MultivariateNormal, distribution):
        record.covariances.append(value.size // value.shape[-1] * distribution.covariance.ravel())
        record.precisions.append(distribution.precision.ravel())


def _asimov_datum(distribution: Any) -> Any:
    return jnp.asarray(distribution.median) if is_log_normal(distribution) else mean_of(distribution)


class DistributionModel(Model):
    def __init__(self, distributions: Callable[[Any], Any], parameters: Any, poi: Poi) -> None:
        self._set_up(parameters, poi, traceable(distributions, "distributions"))

    def own_capabilities(self) -> Capabilities:
        # A choice may carry a penalty, which is no part of the density of what is drawn.
        is_generative = not self.parameter_layout.choices
        return Capabilities(expected=True, sample=True, is_generative=is_generative, has_data_for_all=True)

    def _distributions(self, params: Any) -> tuple[list[Any], Any]:
        found, structure = jax.tree.flatten_with_path(self._content(params), is_leaf=is_distribution)
        for path, leaf in found:
            if not is_distribution(leaf):
                name = inputs.data_name(path)
                raise InputError(f"the model gives no distribution for {name}, but a number.")
        return found, structure

    def logpdf(self, params: Any, data: Any) -> jax.Array:
        return self._integrated(partial(self._logpdf, data=data), params)

    def _logpdf(self, params: Any, data: Any) -> jax.Array:
        found, structure = self._distributions(params)
        if record := current_record():
            record.is_unbiased.append(all(type(distribution) in _UNBIASED for _, distribution in found))
        else:
            with using(None):
                data = inputs.data_like(self._means(params), data)
        total = jnp.zeros(())
        for (path, distribution), value in zip(found, structure.flatten_up_to(data), strict=True):
            if isinstance(distribution, PenalisedPoisson):
                total -= distribution.penalty
                distribution = Poisson(distribution.rate)
            if (rate := distributions.poisson_rate(distribution)) is not None:
                namer = partial(inputs.element, inputs.data_name(path), value.shape)
                total += jnp.sum(distributions.poisson_terms(value, rate, namer))
                continue
            total += jnp.sum(distribution.log_prob(value))
            if record:
                _note_scatter(record, distribution, value)
        return total

    def expected(self, params: Any) -> Any:
        return self._integrated(self._means, params)

    def _means(self, params: Any) -> Any:
        found, structure = self._distributions(params)
        return structure.unflatten(_asimov_datum(distribution) for _, distribution in found)

    def _with_room(self, found: list[Any], params: Any) -> list[Any]:
        """Spectra need a size for their events. If `jit` hides the yields, it comes from their start."""
        if not any(getattr(distribution, "_lacks_room", False) for distribution in found):
            return found
        seen = known_tree(params)
        with jax.ensure_compile_time_eval():
            at = self.parameter_layout.unpack(self.parameter_roles.init) if seen is None else seen
            pairs = zip(found, self._distributions(at)[0], strict=True)
        factor = 2.0 if seen is None else 1.0
        return [
            d._with_room_for(other, factor) if getattr(d, "_lacks_room", False) else d
            for d, (_, other) in pairs
        ]

    def sample(self, key: jax.Array, params: Any) -> Any:
        found, structure = self._distributions(params)
        found = self._with_room([distribution for _, distribution in found], params)
        ours = (Poisson(mean_of(d)) if distributions.is_foreign_poisson(d) else d for d in found)
        draws = (distribution.sample(jax.random.fold_in(key, i)) for i, distribution in enumerate(ours))
        return structure.unflatten(map(distributions.as_floats, draws))
