"""The statistics that are made of t = −2 ln λ(μ).

Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554, section 2.
"""

from dataclasses import dataclass
from typing import Any

import jax

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.trees import Value


@jax.tree_util.register_static
@dataclass(frozen=True)
class Statistic:
    name: str
    # The best fit may not go below the null value: the "tilde" forms.
    bounded: bool
    # Which side of the tested value a best fit must lie on to count against it.
    counts_deficit: bool
    counts_excess: bool

    def value(self, t: Value, mu: Value, best_fit: Value) -> Value:
        counts = xp.where(best_fit > mu, self.counts_excess, self.counts_deficit)
        return xp.where(counts, xp.maximum(t, 0.0), 0.0)


STATISTICS = {
    statistic.name: statistic
    for statistic in (
        Statistic("qtilde", bounded=True, counts_deficit=True, counts_excess=False),
        Statistic("q", bounded=False, counts_deficit=True, counts_excess=False),
        Statistic("q0", bounded=True, counts_deficit=False, counts_excess=True),
        Statistic("t", bounded=False, counts_deficit=True, counts_excess=True),
        Statistic("ttilde", bounded=True, counts_deficit=True, counts_excess=True),
    )
}


def statistic_named(name: Any) -> Statistic:
    if not isinstance(name, str) or name not in STATISTICS:
        raise InputError(f"unknown statistic {quoted(name)}. {suggestion(name, STATISTICS)}")
    return STATISTICS[name]
