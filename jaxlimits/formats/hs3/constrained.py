"""A model of distributions whose constraints are auxiliary data, as those of a workspace are."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.declarations import Constraint, LogNormalConstraint, NormalConstraint, PoissonConstraint
from jaxlimits.formats.hs3.shapes import Params
from jaxlimits.model.constraints import Constraints
from jaxlimits.model.distribution_model import DistributionModel
from jaxlimits.model.distributions.elementary import Normal, Poisson
from jaxlimits.model.distributions.log_normal import LogNormal
from jaxlimits.model.parameter import Parameter

AUXILIARY = "auxiliary"
_KINDS = {"normal": NormalConstraint, "poisson": PoissonConstraint, "log_normal": LogNormalConstraint}


class _Row(NamedTuple):
    """All the constraints of one kind."""

    kind: str
    names: tuple[str, ...]
    data: tuple[float, ...]
    scales: tuple[float, ...]  # σ, τ or κ

    def distribution(self, p: Params) -> Any:
        values, scales = jnp.stack([p[name] for name in self.names]), np.array(self.scales)
        if self.kind == "poisson":
            return Poisson(scales * values)
        return Normal(values, scales) if self.kind == "normal" else LogNormal(scales, values)


def _distributions(main: Mapping[str, Callable[[Params], Any]], rows: tuple[_Row, ...], p: Params) -> Any:
    found = {key: own(p) for key, own in main.items()}
    return found | ({AUXILIARY: {row.kind: row.distribution(p) for row in rows}} if rows else {})


class ConstrainedModel(DistributionModel):
    def __init__(
        self,
        main: Mapping[str, Callable[[Params], Any]],
        parameters: Mapping[str, Parameter],
        constraints: Mapping[str, Constraint],
    ) -> None:
        rows = []
        for kind, record in _KINDS.items():
            if own := [(name, c[0], c[1]) for name, c in constraints.items() if isinstance(c, record)]:
                rows.append(_Row(kind, *zip(*own, strict=True)))
        self._rows = frozenset(rows)
        super().__init__(partial(_distributions, main, tuple(rows)), parameters, None)
        self.parameter_groups = {"systematic": tuple(constraints)} if constraints else {}

    def auxiliary_data(self) -> dict[str, Any]:
        return {AUXILIARY: {row.kind: np.array(row.data) for row in sorted(self._rows)}} if self._rows else {}

    def auxiliary_constraints(self) -> list[Constraints]:
        found = []
        for kind, names, data, scales in sorted(self._rows):
            zeros, is_count, is_logarithmic = np.zeros(len(names)), kind == "poisson", kind == "log_normal"
            precision = zeros if is_count else 1 / (np.log(scales) if is_logarithmic else np.array(scales))
            terms = precision, np.array(scales) if is_count else zeros, np.array(data)
            row = Constraints(names, (AUXILIARY, kind), *terms, self.parameter_layout)
            found.append(row._replace(is_logarithmic=zeros == 0) if is_logarithmic else row)
        return found
