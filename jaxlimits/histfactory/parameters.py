"""The parameters that the modifiers call for, with the settings of a measurement."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.histfactory import checks, limits
from jaxlimits.histfactory.workspace import KINDS, PER_BIN, Channel, Modifier, Sample
from jaxlimits.numerics.trees import Array, Value, known, namespace

_SETTINGS = ("inits", "bounds", "fixed", "auxdata", "sigmas", "factors")
# Start, lower bound and upper bound.
_DEFAULTS = {
    "histosys": (0.0, -5.0, 5.0),
    "normsys": (0.0, -5.0, 5.0),
    "lumi": (1.0, 0.0, 10.0),
    "normfactor": (1.0, 0.0, 10.0),
    "shapefactor": (1.0, 0.0, 10.0),
    "shapesys": (1.0, 1e-10, 10.0),
    "staterror": (1.0, 1e-10, 10.0),
}
# A default bound is in the way of a constraint whose centre is nearer than this many σ.
_CLEARANCE = 3.0


class Use(NamedTuple):
    channel: Channel
    sample: Sample
    modifier: Modifier

    def __str__(self) -> str:
        channel, sample, modifier = (quoted(part.name) for part in self)
        return f"channel {channel}, sample {sample}, modifier {modifier}"


@dataclass
class ParameterSet:
    """One named parameter: a number, or one for each bin. All arrays have `size` elements."""

    name: str
    kinds: list[str]
    size: int
    # For a staterror, where each channel's bins begin among the elements.
    first_element: dict[str, int] = field(default_factory=dict)
    init: Value = None
    lower: Value = None
    upper: Value = None
    # The same without the default bounds, which only help the fits. A factor's bound at zero is physical.
    firm_lower: Value = None
    firm_upper: Value = None
    fixed: Value = None
    auxiliary: Value = None  # None without a constraint
    sigma: Value = None  # of a normal constraint
    tau: Value = None  # of a Poisson one

    @property
    def per_bin(self) -> bool:
        return self.kinds[0] in PER_BIN


def _shapesys(uses: list[Use]) -> ParameterSet:
    if len(uses) > 1:
        raise InputError(f"{uses[1]}: a shapesys cannot be shared, but its name is also used by {uses[0]}.")
    nominal, error = uses[0].sample.nominal, uses[0].modifier.data
    xp = namespace(nominal, error)
    acts = (nominal > 0) & (error > 0)
    tau = xp.where(acts, nominal / xp.where(acts, error, 1.0), 1.0) ** 2
    checks.each(
        tau, lambda t: (t > 0) & (t < np.inf), str(uses[0]), "(nominal/error)² must be finite and positive"
    )
    return ParameterSet(
        uses[0].modifier.name, ["shapesys"], len(nominal), fixed=~acts, auxiliary=tau, tau=tau
    )


def _staterror(uses: list[Use]) -> ParameterSet:
    xp = namespace([(use.sample.nominal, use.modifier.data) for use in uses])
    nominals: dict[str, Value] = {}
    variances: dict[str, Value] = {}
    for channel, sample, modifier in uses:
        nominals[channel.name] = nominals.get(channel.name, 0.0) + sample.nominal
        variances[channel.name] = variances.get(channel.name, 0.0) + modifier.data**2
    starts = np.cumsum([0, *map(len, nominals.values())]).tolist()
    nominal, variance = (xp.concatenate(list(sums.values())) for sums in (nominals, variances))
    acts = (nominal > 0) & (variance > 0)
    sigma = xp.sqrt(xp.where(acts, variance, 1.0)) / xp.where(acts, nominal, 1.0)
    first, size = dict(zip(nominals, starts, strict=False)), starts[-1]
    name = uses[0].modifier.name
    return ParameterSet(name, ["staterror"], size, first, fixed=~acts, auxiliary=np.ones(size), sigma=sigma)


def _from_modifiers(name: str, uses: list[Use]) -> ParameterSet:
    kinds = sorted({use.modifier.kind for use in uses})
    if len(kinds) > 1 and kinds != ["histosys", "normsys"]:
        first = uses[0]
        other = next(
            u
            for u in uses
            if u.modifier.kind != first.modifier.kind
            and {u.modifier.kind, first.modifier.kind} != {"histosys", "normsys"}
        )
        raise InputError(
            f"{other}: is a {other.modifier.kind}, but {first} is a {first.modifier.kind}. "
            "Only a normsys and a histosys can share a name."
        )
    match kinds[0]:
        case "shapesys":
            made = _shapesys(uses)
        case "staterror":
            made = _staterror(uses)
        case "shapefactor":
            # A channel with fewer bins shares the first elements.
            made = ParameterSet(name, kinds, max(use.channel.bins for use in uses))
        case "normfactor":
            made = ParameterSet(name, kinds, 1)
        case "lumi":
            made = ParameterSet(name, kinds, 1, auxiliary=np.ones(1))
        case _:
            made = ParameterSet(name, kinds, 1, auxiliary=np.zeros(1), sigma=np.ones(1))
    made.init, made.lower, made.upper = (np.full(made.size, value) for value in _DEFAULTS[kinds[0]])
    if made.fixed is None:
        made.fixed = np.zeros(made.size, bool)
    return made


def _apply(settings: Mapping[str, Any], made: ParameterSet, place: str) -> None:
    def vector(key: str, allowed: bool = True) -> Array:
        if not allowed:
            raise InputError(f'{place}: a {made.kinds[0]} has no "{key}".')
        return checks.numbers(settings[key], f'{place}, "{key}"', made.size, "element")

    if "bounds" in settings:
        at = f'{place}, "bounds"'
        pairs = [
            checks.numbers(pair, at, 2, "end", finite=False) for pair in checks.items(settings["bounds"], at)
        ]
        if len(pairs) != made.size:
            raise InputError(f"{at}: has {len(pairs)} pairs, but needs {made.size}.")
        made.lower, made.upper = namespace(pairs).stack(pairs, axis=1)
        checks.each(
            made.upper - made.lower,
            lambda width: width >= 0,
            at,
            "upper − lower must not be negative",
            "pair",
        )
    if "fixed" in settings:
        if not isinstance(settings["fixed"], bool | np.bool_):
            raise InputError(f'{place}: "fixed" must be true or false.')
        made.fixed = np.full(made.size, settings["fixed"])
    if "inits" in settings:
        made.init = vector("inits")
    if "auxdata" in settings:
        made.auxiliary = vector("auxdata", made.auxiliary is not None)
    if "sigmas" in settings:
        made.sigma = vector("sigmas", made.auxiliary is not None and made.tau is None)
        checks.each(made.sigma, lambda s: s >= 0, f'{place}, "sigmas"', "must not be negative", "element")
    if "factors" in settings:
        made.tau = vector("factors", made.tau is not None)
        checks.each(made.tau, lambda t: t > 0, f'{place}, "factors"', "must be positive", "element")


def _complete_lumi(made: ParameterSet, settings: Mapping[str, Any], place: str) -> None:
    """The luminosity is itself the factor, in whatever unit: it is not divided by its "auxdata"."""
    is_held = known(made.fixed | (made.lower == made.upper))
    if made.sigma is None and is_held is not None and is_held.all():
        made.sigma = np.zeros(1)
        if "auxdata" not in settings:
            made.auxiliary = made.init if known(made.fixed) else made.lower
    beyond = known(made.init > made.upper)
    if made.sigma is None or ("auxdata" not in settings and beyond and not is_held):
        raise InputError(
            f'{place}: a lumi modifier needs "sigmas" and "auxdata" in the measurement, or "fixed": true.'
        )
    if "inits" not in settings:
        made.init = made.auxiliary


def _widen_default_bounds(made: ParameterSet, has_auxdata: bool) -> None:
    """Where they are in the way of the start, or of a constraint that the measurement has moved."""
    xp = namespace(made.init, made.fixed, made.auxiliary, made.sigma, made.tau)
    nominal, lowest, highest = _DEFAULTS[made.kinds[0]]
    reach, width = abs(made.init), 1.0
    if has_auxdata:
        centre = made.auxiliary if made.tau is None else made.auxiliary / made.tau
        width = made.sigma if made.tau is None else xp.sqrt(made.auxiliary + 1) / made.tau
        reach = xp.maximum(reach, xp.where(centre == nominal, 0.0, abs(centre) + _CLEARANCE * width))
    is_signed = lowest < 0
    wider = reach + highest * width if is_signed else reach * highest
    is_in_the_way = ((reach > highest) | (abs(made.init) == highest)) & ~made.fixed
    made.upper = xp.where(is_in_the_way, wider, highest)
    is_tiny = (made.init > 0) & (made.init < lowest)
    made.lower = -made.upper if is_signed else xp.where(is_tiny, made.init * lowest, lowest)


def _complete(made: ParameterSet, settings: Mapping[str, Any], is_poi: bool, place: str) -> None:
    if made.kinds == ["lumi"]:
        _complete_lumi(made, settings, place)
    if made.tau is not None:
        checks.each(
            made.auxiliary, lambda n: n >= 0, f'{place}, "auxdata"', "must not be negative", "element"
        )
    xp = namespace(made.init, made.lower, made.upper, made.fixed, made.auxiliary, made.sigma, made.tau)
    if "sigmas" in settings or made.kinds == ["lumi"]:
        # What has no error is fixed at its datum. Its term stays with σ = 1, as that of a γ does.
        is_exact, value = made.sigma == 0, xp.where(made.lower < made.upper, made.auxiliary, made.lower)
        made.init = xp.where(is_exact & ~made.fixed, value, made.init)
        made.fixed, made.sigma = made.fixed | is_exact, xp.where(is_exact, 1.0, made.sigma)
    if is_poi:
        made.fixed = made.fixed | (made.lower == made.upper)
        made.init = xp.where(made.lower == made.upper, made.lower, made.init)
    endless = np.full(made.size, np.inf)
    if "bounds" in settings:
        made.firm_lower, made.firm_upper = made.lower, made.upper
    else:
        if "inits" in settings or "auxdata" in settings:
            _widen_default_bounds(made, "auxdata" in settings)
        made.firm_lower, made.firm_upper = xp.where(made.lower < 0, -endless, made.lower), endless
    if is_poi:
        made.upper = made.firm_upper = endless
    inside = xp.clip(made.init, made.lower, made.upper)
    outside = known((inside != made.init) & ~made.fixed)
    if outside is not None and outside.any():
        if "bounds" not in settings:
            raise InputError(f'{place}: a factor starts above zero, unless its "bounds" allow less.')
        if "inits" in settings:
            raise InputError(f'{place}: "inits" lies outside "bounds".')
    made.init = xp.where(made.fixed, made.init, inside)


class Measurement(NamedTuple):
    name: str
    poi: str
    settings: dict[str, Any]


def read_measurement(workspace: Mapping[str, Any], name: str | None) -> Measurement:
    """The measurement of that name, or the first."""
    measurements = checks.named(workspace["measurements"], "", "measurement")
    name = next(iter(measurements)) if name is None else name
    if not isinstance(name, str) or name not in measurements:
        raise InputError(f"no measurement is named {quoted(name)}. {suggestion(name, measurements)}")
    place = f"measurement {quoted(name)}"
    config = checks.fields(measurements[name], place, ("name", "config"))["config"]
    checks.fields(config, f'{place}, "config"', ("poi",), ("parameters",))
    if not isinstance(config["poi"], str | None):
        raise InputError(f'{place}: "poi" must be the name of a parameter.')
    settings = checks.named(config.get("parameters", []), place, "parameter", may_be_empty=True)
    for label, entry in settings.items():
        checks.fields(entry, f"{place}, parameter {quoted(label)}", ("name",), _SETTINGS)
    return Measurement(name, config["poi"] or "", settings)


def collect_parameters(channels: list[Channel], measurement: Measurement) -> list[ParameterSet]:
    """All parameters, in the order of their auxiliary data."""
    uses: dict[str, list[Use]] = {}
    by_kind: dict[str, list[str]] = {kind: [] for kind in KINDS}
    for channel in channels:
        for sample in channel.samples:
            for modifier in sample.modifiers:
                uses.setdefault(modifier.name, []).append(Use(channel, sample, modifier))
                by_kind[modifier.kind].append(modifier.name)
    by_kind["staterror"].sort()
    parameters, count = [], 0
    for name in dict.fromkeys(name for names in by_kind.values() for name in names):
        with np.errstate(over="ignore"):
            made = _from_modifiers(name, uses[name])
        count += made.size
        if count > limits.MAX_PARAMETERS:
            raise InputError(
                f"the workspace has more parameters than the limit of {limits.MAX_PARAMETERS:,}."
            )
        settings = measurement.settings.get(name, {})
        place = f"measurement {quoted(measurement.name)}, parameter {quoted(name)}"
        _apply(settings, made, place)
        _complete(made, settings, name == measurement.poi, place)
        parameters.append(made)
    return parameters
