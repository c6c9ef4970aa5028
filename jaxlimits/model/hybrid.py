"""Two other ways to see the priors of nuisance parameters: averaged over, and as measurements.

Hill, "Comment on 'Including systematic uncertainties in confidence interval construction for Poisson
statistics'", eqs. 1 and 3.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.constraints import Constraints
from jaxlimits.model.distributions.log_normal import is_log_normal
from jaxlimits.model.model import Capabilities, Model
from jaxlimits.model.priors import Rule, draw_from
from jaxlimits.model.problem import Likelihood, given, log_likelihood
from jaxlimits.numerics.objective import Expansion, Penalty, Walls, expand_by_autodiff
from jaxlimits.tracing.trees import Array, Value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Averaged:
    """`base`, integrated over the coordinates of `rule`. Their values in x are not used."""

    observation: Any
    base: Likelihood
    rule: Rule
    # Whether the best fit that a hypothesis is compared with has those coordinates at their start.
    has_nominal_rival: Value
    has_expectation, has_flat_spots, wall_count, floor_count, poor_value = False, True, 0, 0, np.inf

    def evaluate(self, x: Array) -> tuple[Array, Walls]:
        base = given(self.base, self.observation)
        logs = jax.vmap(lambda x: log_likelihood(base, x))(self.rule.points(x))
        return -jax.nn.logsumexp(logs + self.rule.log_volumes), Walls(jnp.zeros(0), jnp.zeros(0, bool))

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        return expand_by_autodiff(self, x, penalty)

    def rival(self, start: Value) -> "Averaged":
        nodes = jnp.where(self.has_nominal_rival, start[self.rule.coordinates], self.rule.nodes)
        return replace(self, rule=self.rule._replace(nodes=nodes))

    def constant(self) -> Array:
        return self.base.constant()

    def counts(self, x: Value) -> tuple[Value, Value]:
        return given(self.base, self.observation).counts(x)

    def observe(self, data: Any) -> Any:
        return self.base.observe(data)

    def expectation(self, x: Array) -> Any:
        return self.base.expectation(x)


class _Measured(Model):
    """A model whose priors of `names` are the likelihoods of further data."""

    def __init__(self, model: Model, names: tuple[str, ...]) -> None:
        layout, self._names = model.parameter_layout, names
        parameters = layout.by_name(model.parameters).items()
        plain = (replace(p, prior=None) if name in names else p for name, p in parameters)
        self._set_up(layout.structure.unflatten(plain), model.poi, model)
        self.parameter_layout, self.parameter_roles = layout, model.parameter_roles

    def _terms(self, params: Any) -> Iterator[tuple[str, Any, Callable[[Array], Array]]]:
        """The name, the prior, and the map between a measurement and the prior's argument, either way."""
        layout, priors = self.parameter_layout, self._content.parameter_priors.by_name()
        values, init = layout.by_name(params), self.parameter_roles.init
        for name in self._names:
            value, start = values[name], init[layout.places[name]]
            if is_log_normal(priors[name]):
                yield name, priors[name], partial(jnp.divide, value * start)
            else:
                yield name, priors[name], partial(jnp.subtract, value + start)

    def logpdf(self, params: Any, data: Any) -> Array:
        terms = (prior.log_prob(swap(data["measured"][name])) for name, prior, swap in self._terms(params))
        return self._content.logpdf(params, data["data"]) + sum(map(jnp.sum, terms))

    def sample(self, key: jax.Array, params: Any) -> dict[str, Any]:
        measured = {
            name: swap(
                draw_from(prior, jax.random.fold_in(key, i + 1), self.parameter_layout.places[name].shape)
            )
            for i, (name, prior, swap) in enumerate(self._terms(params))
        }
        return {"data": self._content.sample(jax.random.fold_in(key, 0), params), "measured": measured}

    def own_capabilities(self) -> Capabilities:
        return Capabilities(False, self._content.own_capabilities().sample, is_generative=False)

    def auxiliary_constraints(self) -> list[Constraints]:
        return [row._replace(path=("data", *row.path)) for row in self._content.auxiliary_constraints()]


def with_measured_priors(model: Model, data: Any, coordinates: np.ndarray | None) -> tuple[Model, Any]:
    """Priors as the likelihoods of measurements that gave the start values, and could have given others.

    That is done for the parameters at `coordinates`, or with None for all.
    """
    places, init, priors = model.parameter_layout.places, model.parameter_roles.init, model.parameter_priors
    names = tuple(n for n in priors.names if coordinates is None or np.isin(places[n], coordinates).any())
    if not names:
        return model, data
    return _Measured(model, names), {"data": data, "measured": {name: init[places[name]] for name in names}}
