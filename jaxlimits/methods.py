"""The rules by which a value is excluded, for limits and for intervals."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.distributions.elementary import is_distribution
from jaxlimits.tracing.pytrees import Pytree, Static

# Φ(−1)
_ONE_SIGMA_POWER = 0.5 * math.erfc(1 / math.sqrt(2))


@dataclass(frozen=True)
class CLs(Static):
    """Exclude a signal where CL_s+b / CL_b < 1 − cl.

    A deficit then cannot exclude a signal that the data are not sensitive to. Read, J. Phys. G 28 (2002)
    2693.

    Example:
        >>> print(f"{jl.upper_limit(jl.models.gaussian(1.0), -1.0, method=jl.CLs()).observed:.3f}")
        1.412
    """


@dataclass(frozen=True)
class CLsb(Static):
    """Exclude a signal where CL_s+b < 1 − cl: the classical limit, which can be empty.

    Neyman, Phil. Trans. R. Soc. A 236 (1937) 333.

    Example:
        >>> print(f"{jl.upper_limit(jl.models.gaussian(1.0), -1.0, method=jl.CLsb()).observed:.3f}")
        0.645
    """


def _choose(value: Any, name: str, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {quoted(value)}. {suggestion(value, choices)}")


@dataclass(frozen=True)
class Wilks(Static):
    """The interval in which −2 ln λ is below its χ² quantile.

    It is measured from the best fit within the bounds. Wilks, Ann. Math. Stat. 9 (1938) 60.

    Example:
        >>> result = jl.interval(jl.models.gaussian(1.0), 2.0, 0.9, method=jl.Wilks())
        >>> print(f"{result.lower:.2f} {result.upper:.2f}")
        0.36 3.64
    """


@dataclass(frozen=True)
class Central(Static):
    """Neyman's interval with half of 1 − cl in each tail. It can be empty.

    Neyman, Phil. Trans. R. Soc. A 236 (1937) 333.

    Example:
        >>> result = jl.interval(jl.models.gaussian(1.0), 2.0, 0.9, method=jl.Central())
        >>> print(f"{result.lower:.2f} {result.upper:.2f}")
        0.36 3.64
    """


@dataclass(frozen=True)
class OneSided(Static):
    """Neyman's interval with all of 1 − cl in one tail.

    Neyman, Phil. Trans. R. Soc. A 236 (1937) 333.

    Args:
        side: The edge that the data set, "upper" or "lower". The other is the bound of the parameter.

    Example:
        >>> result = jl.interval(jl.models.gaussian(1.0), 2.0, 0.9, method=jl.OneSided())
        >>> print(f"{result.lower:.2f} {result.upper:.2f}")
        0.00 3.28
    """

    side: str = "upper"

    def __post_init__(self) -> None:
        _choose(self.side, "side", "upper", "lower")


@dataclass(frozen=True)
class FeldmanCousins(Static):
    """Neyman's interval with the outcomes ranked by a likelihood ratio.

    Feldman and Cousins, Phys. Rev. D 57 (1998) 3873. `jl.upper_limit` gives its upper edge, with the edges
    expected without signal.

    Args:
        ordering: How the ratio treats parameters with a prior: "profile" fits them, "conrad" averages over
            them, "hill" averages only in the numerator, and "full" tests them along with the signal and
            projects.
        monotone: Keep the upper edge of a count from rising with the background, as in the paper's tables.
        normalise: Whether a prior that a bound cuts is scaled up to 1. If not, the cut part is lost, as in
            Hill's method.

    Example:
        >>> result = jl.interval(jl.models.gaussian(1.0), 2.0, 0.9, method=jl.FeldmanCousins())
        >>> print(f"{result.lower:.2f} {result.upper:.2f}")
        0.58 3.64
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
    """Credible limits and intervals, from the posterior of the signal.

    Nuisance parameters without a prior of their own have a flat one within their bounds.

    Args:
        prior: "flat", "jeffreys", "reference" (for one count), a function that gives the density of a signal,
            a distribution, or a result of `densities`.
        interval: For `jl.interval`: "central", "shortest", or only an "upper" edge.

    Example:
        >>> print(f"{jl.upper_limit(jl.models.counting(3.0), 0, method=jl.Bayesian()).observed:.3f}")
        2.996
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
    """Exclude no signal that the test has too little power to exclude.

    Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", arXiv:1105.3166. With
    `jl.FeldmanCousins()` and toys, this is the limit of direct searches for dark matter: Baxter et al.,
    Eur. Phys. J. C 81 (2021) 907.

    Args:
        *given: `min_power` and `method`, in either order.
        min_power: The least chance to exclude a signal if there is none. The default is Φ(−1), about 0.16.
        method: The test. By default it is the classical one for a limit, and Wilks's for an interval.

    Example:
        >>> result = jl.upper_limit(jl.models.gaussian(1.0), -2.0, method=jl.PowerConstrained())
        >>> print(f"{result.observed:.3f}")
        0.645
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


def for_calculator(method: Any, is_asymptotic: bool) -> Any:
    """Wilks's method is the large-sample form of Feldman and Cousins', which a sum or toys take instead."""
    if is_asymptotic or not isinstance(unconstrained(method), Wilks | None):
        return method
    if isinstance(method, PowerConstrained):
        return PowerConstrained(method.min_power, FeldmanCousins())
    return FeldmanCousins()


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
