"""The test statistics. A larger value is always less like the tested signal.

Those made of t = −2 ln λ(μ): Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554,
section 2. Q and R: Lucio Martínez, Martínez Santos and Dettori, "Properties of frequentist
confidence levels derivatives", eqs. 13 and 14.
"""

import enum
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array

# Statistics this close are tied: far above the rounding of a fit, far below any real difference.
TIE = 1e-6


class Form(enum.Enum):
    PROFILE = enum.auto()  # the tested signal against the best fit
    SIMPLE_RATIO = enum.auto()  # against no signal, with the nuisance parameters fixed
    PROFILED_RATIO = enum.auto()  # the same, with them fitted
    BEST_FIT = enum.auto()  # no signal against the best fit
    RANK = enum.auto()  # for intervals: the tested value against the best fit within the model's own bounds
    SIGNED = enum.auto()  # the same, negative for an excess


@jax.tree_util.register_static
@dataclass(frozen=True)
class Statistic:
    name: str
    # The best fit may not go below the null value: the "tilde" forms.
    bounded: bool
    # Which side of the tested value a best fit must lie on to count against it.
    counts_deficit: bool
    counts_excess: bool
    form: Form = Form.PROFILE

    def value(self, t: Array, mu: Array, best_fit: Array) -> Array:
        counts = xp.where(best_fit > mu, self.counts_excess, self.counts_deficit)
        return xp.where(counts, xp.maximum(t, 0.0), 0.0)

    def of_signed(self, signed: Array) -> Array:
        """From t with the sign of (tested − best fit). On a side that does not count, it is negative."""
        if not self.counts_excess or self.form is not Form.PROFILE:
            return signed
        return xp.abs(signed) if self.counts_deficit else -signed

    def reported(self, value: Array) -> Array:
        return xp.maximum(value, 0.0) if self.form is Form.PROFILE else value

    def threshold(self, value: Array) -> Array:
        """Where the tail of `value` begins. Those that are reported as zero all tie."""
        return xp.where(value <= TIE, -np.inf, value) if self.form is Form.PROFILE else value


STATISTICS = {
    statistic.name: statistic
    for statistic in (
        Statistic("qtilde", bounded=True, counts_deficit=True, counts_excess=False),
        Statistic("q", bounded=False, counts_deficit=True, counts_excess=False),
        Statistic("q0", bounded=True, counts_deficit=False, counts_excess=True),
        Statistic("t", bounded=False, counts_deficit=True, counts_excess=True),
        Statistic("ttilde", bounded=True, counts_deficit=True, counts_excess=True),
        Statistic("lep", bounded=False, counts_deficit=True, counts_excess=False, form=Form.SIMPLE_RATIO),
        Statistic("lep_profiled", False, counts_deficit=True, counts_excess=False, form=Form.PROFILED_RATIO),
        Statistic("best_fit", bounded=False, counts_deficit=True, counts_excess=False, form=Form.BEST_FIT),
    )
}

QTILDE = STATISTICS["qtilde"]
RANK, SIGNED = (Statistic("ttilde", True, True, True, form) for form in (Form.RANK, Form.SIGNED))


def statistic_named(name: Any) -> Statistic:
    if not isinstance(name, str) or name not in STATISTICS:
        raise InputError(f"unknown statistic {quoted(name)}. {suggestion(name, STATISTICS)}")
    return STATISTICS[name]
