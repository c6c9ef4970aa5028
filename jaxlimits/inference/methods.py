"""The rules by which a signal is excluded."""

import math
from dataclasses import dataclass
from typing import Any

import jax

# Φ(−1)
_ONE_SIGMA_POWER = 0.5 * math.erfc(1 / math.sqrt(2))


@jax.tree_util.register_static
@dataclass(frozen=True)
class CLs:
    """Exclude where CL_s+b / CL_b < 1 − cl."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class CLsb:
    """Exclude where CL_s+b < 1 − cl: the classical limit, which can be empty."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PowerConstrained:
    """The classical limit, but no signal is excluded that the test has less than `min_power` to exclude.

    Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", arXiv:1105.3166.
    """

    min_power: Any = _ONE_SIGMA_POWER
