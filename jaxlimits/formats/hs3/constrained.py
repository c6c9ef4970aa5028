"""A model of distributions whose constraints are auxiliary data, as those of a workspace are."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.declarations import Constraint, LogNormalConstraint, NormalConstraint, PoissonConstraint
from jaxlimits.formats.hs3.shapes import Params
from jaxlimits.model.constraints import Constraints
from jaxlimits.model.distribution_model import DistributionModel
from jaxlimits.model.distributions.elementary import Normal, Poisson, SplitNormal
from jaxlimits.model.distributions.log_normal import LogNormal
from jaxlimits.model.model import Capabilities
from jaxlimits.model.parameter import Parameter
from jaxlimits.tracing.trees import Value

AUXILIARY = "auxiliary"
_KINDS = {"normal": NormalConstraint, "poisson": PoissonConstraint, "log_normal": LogNormalConstraint}


class _Uneven(SplitNormal):
    """Its Asimov datum is its mode, at which a fit returns the parameter."""

    mean = property(attrgetter("mode"))


class _Row(NamedTuple):
    """All the constraints of one kind."""

    kind: str
    names: tuple[str, ...]
    data: tuple[float, ...]
    scales: tuple[float, ...]  # σ, τ or κ
    above: tuple[float, ...]  # the same for a parameter above its datum

    def distribution(self, p: Params) -> Any:
        values, scales = jnp.stack([p[name] for name in self.names]), np.array(self.scales)
        if self.kind == "poisson":
            return Poisson(scales * values)
        if self.above != self.scales:
            return _Uneven(values, np.array(self.above), scales)
        return Normal(values, scales) if self.kind == "normal" else LogNormal(scales, values)


def _distributions(main: Callable[[Params], dict[str, Any]], rows: tuple[_Row, ...], p: Params) -> Any:
    return main(p) | ({AUXILIARY: {row.kind: row.distribution(p) for row in rows}} if rows else {})


def _above(constraint: Any) -> float:
    return getattr(constraint, "width_above", None) or constraint[1]


class ConstrainedModel(DistributionModel):
    # Those in which its reader knows the expected data to be linear.
    linear_parameters = frozenset[str]()

    def __init__(
        self,
        main: Callable[[Params], dict[str, Any]],
        parameters: Mapping[str, Parameter],
        constraints: Mapping[str, Constraint],
        penalties: Sequence[Callable[[Params], Value]] = (),
        is_generative: bool = True,
    ) -> None:
        """`main` gives the distribution of each data set. The `penalties` are added to −ln L."""
        rows = []
        for kind, record in _KINDS.items():
            if own := [(n, c[0], c[1], _above(c)) for n, c in constraints.items() if isinstance(c, record)]:
                rows.append(_Row(kind, *zip(*own, strict=True)))
        self._rows, self._penalties = frozenset(rows), tuple(penalties)
        self._is_generative = is_generative and not penalties
        super().__init__(partial(_distributions, main, tuple(rows)), parameters, None)
        self.parameter_groups = {"systematic": tuple(constraints)} if constraints else {}

    def own_capabilities(self) -> Capabilities:
        return super().own_capabilities()._replace(is_generative=self._is_generative)

    def _logpdf(self, params: Any, data: Any) -> jax.Array:
        return super()._logpdf(params, data) - sum(penalty(params) for penalty in self._penalties)

    def _constraint_terms(self, params: Any, data: Any) -> Value:
        rows = sorted(self._rows)
        return sum(jnp.sum(row.distribution(params).log_prob(data[AUXILIARY][row.kind])) for row in rows)

    def auxiliary_data(self) -> dict[str, Any]:
        return {AUXILIARY: {row.kind: np.array(row.data) for row in sorted(self._rows)}} if self._rows else {}

    def auxiliary_constraints(self) -> list[Constraints]:
        found = []
        for kind, names, data, scales, above in sorted(self._rows):
            zeros, is_count, is_logarithmic = np.zeros(len(names)), kind == "poisson", kind == "log_normal"
            precision = zeros if is_count else 1 / (np.log(scales) if is_logarithmic else np.array(scales))
            terms = precision, np.array(scales) if is_count else zeros, np.array(data)
            row = Constraints(names, (AUXILIARY, kind), *terms, self.parameter_layout)
            row = row if above == scales else row._replace(precision_above=1 / np.array(above))
            found.append(row._replace(is_logarithmic=zeros == 0) if is_logarithmic else row)
        return found
