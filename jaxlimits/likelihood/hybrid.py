"""Two other ways to see the priors of nuisance parameters: averaged over, and as measurements.

Hill, "Comment on 'Including systematic uncertainties in confidence interval construction for Poisson
statistics'", eqs. 1 and 3.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlimits.likelihood.model import Model
from jaxlimits.likelihood.priors import Rule, draw_from
from jaxlimits.likelihood.problem import Likelihood, given, log_likelihood
from jaxlimits.numerics.solver.objective import Expansion, Penalty, Walls, expand_by_autodiff
from jaxlimits.numerics.trees import Value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Averaged:
    """`base`, integrated over the coordinates of `rule`. Their values in x are not used."""

    observation: Any
    base: Likelihood
    rule: Rule
    # Whether the best fit that a hypothesis is compared with has those coordinates at their start.
    has_nominal_rival: bool = field(metadata={"static": True})
    has_expectation, wall_count, poor_value = False, 0, np.inf

    def evaluate(self, x: Value) -> tuple[Value, Walls]:
        base = given(self.base, self.observation)
        logs = jax.vmap(lambda x: log_likelihood(base, x))(self.rule.points(x))
        return -jax.nn.logsumexp(logs + self.rule.log_volumes), Walls(jnp.zeros(0), jnp.zeros(0, bool))

    def expand(self, x: Value, penalty: Penalty) -> Expansion:
        return expand_by_autodiff(self, x, penalty)

    def rival(self, start: Value) -> "Averaged":
        nominal = jnp.broadcast_to(start[self.rule.coordinates], self.rule.nodes.shape)
        return replace(self, rule=self.rule._replace(nodes=nominal)) if self.has_nominal_rival else self

    def constant(self) -> Value:
        return self.base.constant()

    def counts(self, x: Value) -> tuple[Value, Value]:
        return given(self.base, self.observation).counts(x)

    def observe(self, data: Any) -> Any:
        return self.base.observe(data)

    def expectation(self, x: Value) -> Any:
        return self.base.expectation(x)


def _measured(model: Model, names: Iterable[str], params: Any) -> Iterator[tuple[str, Any, Value]]:
    """The name, the prior, and the parameter plus its start value."""
    values, parameters = (model._layout.by_name(tree) for tree in (params, model.parameters))
    return ((name, parameters[name].prior, values[name] + parameters[name].init) for name in names)


def _logpdf(model: Model, params: Any, data: dict[str, Any]) -> Value:
    terms = _measured(model, data["measured"], params)
    total = sum(jnp.sum(prior.log_prob(value - data["measured"][name])) for name, prior, value in terms)
    return model.logpdf(params, data["data"]) + total


def _sample(names: tuple[str, ...], model: Model, key: Value, params: Any) -> dict[str, Any]:
    measured = {
        name: value - draw_from(prior, jax.random.fold_in(key, i + 1), value.shape)
        for i, (name, prior, value) in enumerate(_measured(model, names, params))
    }
    return {"data": model.sample(jax.random.fold_in(key, 0), params), "measured": measured}


def with_measured_priors(model: Model, data: Any, coordinates: np.ndarray | None) -> tuple[Model, Any]:
    """Priors as the likelihoods of measurements that gave the start values, and could have given others.

    That is done for the parameters at `coordinates`, or with None for all.
    """
    layout = model._layout
    names = tuple(
        n for n in model._priors() if coordinates is None or np.isin(layout.places[n], coordinates).any()
    )
    if not names:
        return model, data
    parameters = layout.by_name(model.parameters)
    plain = layout.structure.unflatten(
        replace(p, prior=None) if n in names else p for n, p in parameters.items()
    )
    sample = Partial(partial(_sample, names), model) if model._offers("sample") else None
    measured = Model(Partial(_logpdf, model), plain, model.poi, sample=sample)
    return measured, {"data": data, "measured": {name: parameters[name].init for name in names}}
