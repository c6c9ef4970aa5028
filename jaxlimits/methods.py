"""The rules by which a value is excluded, for limits and for intervals."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.likelihood.distributions import is_distribution
from jaxlimits.numerics.pytrees import Pytree, Static

# Φ(−1)
_ONE_SIGMA_POWER = 0.5 * math.erfc(1 / math.sqrt(2))


@dataclass(frozen=True)
class CLs(Static):
    """Exclude where CL_s+b / CL_b < 1 − cl."""


@dataclass(frozen=True)
class CLsb(Static):
    """Exclude where CL_s+b < 1 − cl: the classical limit, which can be empty."""


def _choose(value: Any, name: str, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {quoted(value)}. {suggestion(value, choices)}")


@dataclass(frozen=True)
class Wilks(Static):
    """Where −2 ln λ, measured from the best fit within the bounds, is below its χ² quantile."""


@dataclass(frozen=True)
class Central(Static):
    """Neyman's interval with half of 1 − cl in each tail. It can be empty."""


@dataclass(frozen=True)
class OneSided(Static):
    """Neyman's interval with only an "upper" or only a "lower" edge."""

    side: str = "upper"

    def __post_init__(self) -> None:
        _choose(self.side, "side", "upper", "lower")


@dataclass(frozen=True)
class FeldmanCousins(Static):
    """Neyman's interval with the outcomes ranked by a likelihood ratio. Phys. Rev. D 57 (1998) 3873.

    `ordering` says how that ratio treats parameters with a prior: "profile" fits them, "conrad" averages
    over them, "hill" averages only in the numerator, and "full" tests them along with the signal and
    projects. `monotone` keeps the upper edge of a count from rising with the background, as in the
    tables of Feldman and Cousins. Without `normalise`, what a bound cuts from a prior is lost, as in Hill's.
    """

    ordering: str = "profile"
    _: KW_ONLY
    monotone: bool = False
    normalise: bool = True

    def __post_init__(self) -> None:
        _choose(self.ordering, "ordering", "profile", "conrad", "hill", "full")

    @property
    def _is_plain(self) -> bool:
        return self.ordering == "profile" and self.normalise and not self.monotone


@dataclass(frozen=True, eq=False)
class Bayesian(Pytree):
    """Credible limits, and intervals that are "central", "shortest", or have only an "upper" edge.

    `prior` is "flat", "jeffreys", "reference" (for one count), a function that gives the density of a
    signal, a distribution, or a result of `densities`. Nuisance parameters without a prior of their own
    have a flat one within their bounds.
    """

    prior: Any = "flat"
    interval: str = "central"

    def __post_init__(self) -> None:
        _choose(self.interval, "interval", "central", "shortest", "upper")
        if not (callable(self.prior) or is_distribution(self.prior) or hasattr(self.prior, "distribution")):
            _choose(self.prior, "prior", "flat", "jeffreys", "reference")


IntervalMethod = Wilks | Central | OneSided | FeldmanCousins | Bayesian


@dataclass(frozen=True, init=False)
class PowerConstrained(Pytree):
    """No signal is excluded that the test has less than `min_power` to exclude.

    The test is `method`, which may also be given first. By default it is the classical one for a limit,
    and Wilks's for an interval. Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits",
    arXiv:1105.3166.
    """

    _children = ("min_power", "method")
    min_power: Any
    method: IntervalMethod | None

    def __init__(self, *given: Any, min_power: Any = _ONE_SIGMA_POWER, method: Any = None) -> None:
        for value in given:
            if isinstance(value, IntervalMethod | CLs | CLsb):
                method = value
            else:
                min_power = value
        if len(given) > 2 or not isinstance(method, IntervalMethod | CLsb | None):
            raise InputError("PowerConstrained takes min_power, and a method such as jl.FeldmanCousins().")
        vars(self).update(min_power=min_power, method=None if isinstance(method, CLsb) else method)


def unconstrained(method: Any) -> Any:
    return method.method if isinstance(method, PowerConstrained) else method


def name_of(method: Any) -> str:
    """What a result calls its method."""
    name = type(method).__name__
    match method:
        case PowerConstrained(method=inner) if inner is not None:
            return f"{name} {name_of(inner)}"
        case FeldmanCousins(ordering=ordering) if ordering != "profile":
            return f"{name}, {ordering} ordering"
        case Bayesian(prior=prior):
            return f"{name}, {prior if isinstance(prior, str) else 'given'} prior"
    return name
