"""Complete what a workspace declares of its parameters: their shapes, constraints, starts and bounds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxlimits.binned import limits
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import (
    DEFAULTS,
    Declaration,
    LogNormalConstraint,
    NormalConstraint,
    PoissonConstraint,
)
from jaxlimits.binned.modifiers import BinFactor, BinModifier
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.tracing.trees import Value, known, namespace

# A default bound is in the way of a constraint whose centre is nearer than this many σ.
_CLEARANCE = 3.0
# The default lower bound of a parameter whose logarithm is taken.
_LEAST_POSITIVE = 1e-10


@dataclass
class Resolved:
    """One named parameter with nothing left open. All arrays have `size` elements."""

    name: str
    shape: tuple[int, ...]
    acts_on_bins: bool = False
    # Where each channel's bins begin among the elements, if channels do not share them.
    first_element: dict[str, int] = field(default_factory=dict)
    init: Value = None
    lower: Value = None
    upper: Value = None
    # The same without the default bounds, which only help the fits. A factor's bound at zero is physical.
    firm_lower: Value = None
    firm_upper: Value = None
    fixed: Value = None
    auxiliary: Value = None  # None without a constraint
    width: Value = None  # of a normal constraint, or of the logarithm for a log-normal one
    width_above: Value = None
    is_logarithmic: bool = False
    tau: Value = None  # of a Poisson one

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1


class _Use(NamedTuple):
    channel: Channel
    sample: Sample
    modifier: BinModifier


def _shaped(declared: Declaration, uses: list[_Use], place: str) -> Resolved:
    if len({use.modifier.bin is None for use in uses}) > 1:
        raise InputError(f"{place}: acts on one bin in one place, and on each bin in another. Rename one.")
    if not uses or uses[0].modifier.bin is not None:
        return Resolved(declared.name, (), bool(uses))
    bins = {use.channel.name: use.channel.bins for use in uses}
    if declared.role != "statistical":
        return Resolved(declared.name, (max(bins.values()),), True)
    starts = np.cumsum([0, *bins.values()]).tolist()
    return Resolved(declared.name, (starts[-1],), True, dict(zip(bins, starts, strict=False)))


def _has_errors(use: _Use) -> bool:
    return isinstance(use.modifier, BinFactor) and use.modifier.errors is not None


def _relative_errors(made: Resolved, uses: list[_Use]) -> tuple[Value, Value]:
    """√Σerrors² / Σnominal, or 1 where either vanishes; and where neither does."""
    uses = [use for use in uses if _has_errors(use)]
    if not uses:
        return np.ones(made.size), np.ones(made.size, bool)
    xp, spans = namespace([(use.sample.nominal, use.modifier.errors) for use in uses]), dict[Value, Value]()
    for channel, sample, modifier in uses:
        nominal = sample.nominal if modifier.bin is None else sample.nominal[modifier.bin]
        span = made.first_element.get(channel.name, 0), np.size(nominal)
        sums = spans.get(span, (0.0, 0.0))
        spans[span] = sums[0] + nominal, sums[1] + modifier.errors**2

    def placed(values: Value, start: int, size: int) -> Value:
        return xp.concatenate([np.zeros(start), xp.ravel(values), np.zeros(made.size - start - size)])

    nominal, variance = (sum(placed(sums[i], *span) for span, sums in spans.items()) for i in (0, 1))
    acts = (nominal > 0) & (variance > 0)
    return xp.sqrt(xp.where(acts, variance, 1.0)) / xp.where(acts, nominal, 1.0), acts


def _stated(value: Value, default: Value, made: Resolved, what: str, kind: type = float) -> Value:
    value = default if value is None else value
    if type(value) in (float, int, bool):
        return np.full(made.size, value, kind)
    array = namespace(value).asarray(value, kind)
    if array.shape not in ((), (1,), (made.size,)):
        raise InputError(f"{what} has the shape {array.shape}, but the parameter has {made.size} elements.")
    return array if array.shape == (made.size,) else namespace(array).broadcast_to(array, (made.size,))


def _require(condition: Value, message: str) -> None:
    if (seen := known(condition)) is not None and not seen.all():
        raise InputError(message)


def _constrain(made: Resolved, declared: Declaration, uses: list[_Use], place: str) -> None:
    constraint, at = declared.constraint, f"{place}: its constraint"
    error, acts = _relative_errors(made, uses if constraint is not None else [])
    made.fixed = _stated(declared.fixed, ~acts, made, f"{place}: fixed", bool)
    if isinstance(constraint, PoissonConstraint):
        made.tau = _stated(constraint.tau, error**-2, made, at)
        count = error**-2 if any(_has_errors(use) for use in uses) else made.tau
        made.auxiliary = _stated(constraint.count, count, made, at)
        _require((made.tau > 0) & (made.tau < np.inf), f"{at} needs a positive and finite tau.")
        _require(made.auxiliary >= 0, f"{at} needs a count that is not negative.")
    elif isinstance(constraint, LogNormalConstraint):
        kappa = _stated(constraint.kappa, 1 + error, made, at)
        made.auxiliary, made.is_logarithmic = _stated(constraint.centre, 1.0, made, at), True
        _require(kappa > 0, f"{at} needs a positive kappa.")
        _require(made.auxiliary > 0, f"{at} needs a positive centre.")
        made.width = abs(namespace(kappa).log(kappa))
    elif isinstance(constraint, NormalConstraint):
        made.auxiliary = _stated(constraint.centre, DEFAULTS[declared.role][0], made, at)
        made.width = _stated(constraint.width, error, made, at)
        _require(made.width >= 0, f"{at} needs a width that is not negative.")
        if constraint.width_above is not None:
            made.width_above = _stated(constraint.width_above, None, made, at)
            _require(made.width_above > 0, f"{at} needs a positive width above its centre.")
    elif constraint is not None:
        raise InputError(f"{at} must be normal, Poisson or log-normal, not {quoted(constraint)}.")


def _centre(made: Resolved) -> Value:
    return made.auxiliary if made.tau is None else made.auxiliary / made.tau


def _default_bounds(made: Resolved, declared: Declaration) -> tuple[Value, Value]:
    """They widen where they are in the way of the start, or of a constraint that has been moved."""
    nominal, lowest, highest = DEFAULTS[declared.role]
    if made.is_logarithmic or made.tau is not None:
        lowest = max(lowest, _LEAST_POSITIVE)
    is_moved = declared.constraint is not None and declared.constraint[0] is not None
    if (declared.init is None and not is_moved) or highest == np.inf:
        return lowest, highest
    xp = namespace(made.init, made.fixed, made.auxiliary, made.width, made.tau)
    reach, width = abs(made.init), 1.0
    if is_moved:
        centre = _centre(made)
        width = made.width if made.tau is None else xp.sqrt(made.auxiliary + 1) / made.tau
        width = width * centre if made.is_logarithmic else width
        reach = xp.maximum(reach, xp.where(centre == nominal, 0.0, abs(centre) + _CLEARANCE * width))
    is_signed = lowest < 0
    wider = reach + highest * width if is_signed else reach * highest
    is_in_the_way = ((reach > highest) | (abs(made.init) == highest)) & ~made.fixed
    upper, is_tiny = xp.where(is_in_the_way, wider, highest), (made.init > 0) & (made.init < lowest)
    return -upper if is_signed else xp.where(is_tiny, made.init * lowest, lowest), upper


def _complete(made: Resolved, declared: Declaration, is_poi: bool, is_only_poi: bool, place: str) -> None:
    is_measured = (
        declared.role in ("luminosity", "normalisation", "coefficient") and made.auxiliary is not None
    )
    start = _centre(made) if is_measured else DEFAULTS[declared.role][0]
    made.init = _stated(declared.init, start, made, f"{place}: its start")
    endless, at = np.full(made.size, np.inf), f"{place}: a bound"
    lower, upper = _stated(declared.lower, -endless, made, at), _stated(declared.upper, endless, made, at)
    _require(lower <= upper, f"{place}: its lower bound lies above its upper one.")
    xp = namespace(made.init, lower, upper, made.fixed, made.auxiliary, made.width, made.tau)
    if made.width is not None:
        # What has no error is fixed at its datum. Its term stays with σ = 1, as that of a γ does.
        is_exact, value = made.width == 0, xp.where(lower < upper, made.auxiliary, lower)
        made.init = xp.where(is_exact & ~made.fixed, value, made.init)
        made.fixed, made.width = made.fixed | is_exact, xp.where(is_exact, 1.0, made.width)
    if is_poi:
        made.fixed, made.init = made.fixed | (lower == upper), xp.where(lower == upper, lower, made.init)
    lowest, highest = _default_bounds(made, declared)
    made.lower, made.firm_lower, made.upper, made.firm_upper = lower, lower, upper, upper
    if declared.lower is None:
        made.lower = xp.where(upper > lowest, lowest, lower)
        made.firm_lower = xp.where(made.lower < 0, lower, made.lower)
    if declared.upper is None:
        made.upper = xp.where(lower < highest, highest, upper)
    if is_poi and is_only_poi:
        made.upper = made.firm_upper = endless
    elif is_poi:
        made.upper = made.firm_upper
    inside = xp.minimum(xp.maximum(made.init, made.lower), made.upper)
    is_inside = (inside == made.init) | made.fixed
    if declared.lower is None and declared.upper is None:
        _require(is_inside, f"{place}: a factor starts above zero, unless its bounds allow less.")
    elif declared.init is not None:
        _require(is_inside, f"{place}: its start lies outside its bounds.")
    made.init = xp.where(made.fixed, made.init, inside)


def _bin_uses(channels: Iterable[Channel], declared: Mapping[str, Declaration]) -> dict[str, list[_Use]]:
    uses: dict[str, list[_Use]] = {}
    shared: set[str] = set()
    for channel in channels:
        for sample in channel.samples:
            for name in set(sample.parameters).difference(declared):
                raise InputError(
                    f"channel {quoted(channel.name)}, sample {quoted(sample.name)}: the parameter "
                    f"{quoted(name)} is not declared. {suggestion(name, declared)}"
                )
            shared.update(sample.shared_parameters)
            for modifier in sample.bin_modifiers:
                uses.setdefault(modifier.parameter, []).append(_Use(channel, sample, modifier))
    if both := shared.intersection(uses):
        raise InputError(
            f"the parameter {quoted(min(both))} acts on whole samples and on single bins. Rename one of them."
        )
    return uses


def resolve(
    channels: Iterable[Channel],
    declarations: Mapping[str, Declaration],
    interest: tuple[str, ...],
    where: str,
) -> dict[str, Resolved]:
    uses, found, count = _bin_uses(channels, declarations), {}, 0
    # Most parameters are systematics of which nothing else is stated.
    plain: Resolved | None = None
    for name, declared in declarations.items():
        own, constraint = uses.get(name, []), declared.constraint
        is_plain = declared.role == "systematic" and isinstance(constraint, NormalConstraint) and not own
        is_plain = is_plain and name not in interest and all(v is None for v in (*declared[4:], *constraint))  # type: ignore[misc]
        if is_plain and plain is not None:
            found[name] = replace(plain, name=name)
            continue
        place = f"{where}, parameter {quoted(name)}"
        if declared.role not in DEFAULTS:
            raise InputError(
                f"{place}: unknown role {quoted(declared.role)}. {suggestion(declared.role, DEFAULTS)}"
            )
        found[name] = made = _shaped(declared, own, place)
        if (count := count + made.size) > limits.MAX_PARAMETERS:
            raise InputError(
                f"the workspace has more parameters than the limit of {limits.MAX_PARAMETERS:,}."
            )
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            _constrain(made, declared, own, place)
            _complete(made, declared, name in interest, len(interest) == 1, place)
        plain = made if is_plain else plain
    return found
