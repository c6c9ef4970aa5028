"""The parameters that the modifiers call for, with the settings of a measurement."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.binned import limits
from jaxlimits.binned.declarations import DEFAULTS, Declaration, NormalConstraint, PoissonConstraint
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.pyhf_json import checks
from jaxlimits.formats.pyhf_json.channels import KINDS, ReadChannel
from jaxlimits.tracing.trees import Array, known, namespace

_SETTINGS = ("inits", "bounds", "fixed", "auxdata", "sigmas", "factors")
# The role and the constraint.
_MEANINGS: dict[str, Any] = {
    "histosys": ("systematic", NormalConstraint()),
    "normsys": ("systematic", NormalConstraint()),
    "lumi": ("luminosity", NormalConstraint()),
    "normfactor": ("normalisation", None),
    "shapefactor": ("normalisation", None),
    "shapesys": ("statistical", PoissonConstraint()),
    "staterror": ("statistical", NormalConstraint()),
}
# Of a constraint's fields, by setting.
_FIELDS: dict[type, dict[str, str]] = {
    NormalConstraint: {"auxdata": "centre", "sigmas": "width"},
    PoissonConstraint: {"auxdata": "count", "factors": "tau"},
}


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


def _uses(channels: list[ReadChannel], name: str, kind: str) -> list[tuple[ReadChannel, str]]:
    """The channel and the place of each such modifier."""
    return [
        (read, f"channel {quoted(read.channel.name)}, sample {quoted(sample.name)}, modifier {quoted(name)}")
        for read in channels
        for sample, names in zip(read.channel.samples, read.names, strict=True)
        if name in names.get(kind, ())
    ]


def kinds_by_name(channels: list[ReadChannel]) -> dict[str, list[str]]:
    """The types of modifier that each parameter has, in the order of the auxiliary data."""
    found: dict[str, list[str]] = {}
    for kind in KINDS:
        names = [name for read in channels for names in read.names for name in names.get(kind, ())]
        distinct = dict.fromkeys(sorted(names) if kind == "staterror" else names)
        if kind == "shapesys" and len(distinct) < len(names):
            name = next(name for name, first in zip(names, [*distinct, None], strict=False) if name != first)
            (_, first), (_, second), *_ = _uses(channels, name, kind)
            raise InputError(f"{second}: a shapesys cannot be shared, but its name is also used by {first}.")
        for name in distinct:
            (kinds := found.setdefault(name, [])).append(kind)
            if len(kinds) > 1 and kinds != ["histosys", "normsys"]:
                first, other = (_uses(channels, name, own)[0][1] for own in (kinds[0], kind))
                raise InputError(
                    f"{other}: is a {kind}, but {first} is a {kinds[0]}. "
                    "Only a normsys and a histosys can share a name."
                )
    if len(found) > limits.MAX_PARAMETERS:
        raise InputError(f"the workspace has more parameters than the limit of {limits.MAX_PARAMETERS:,}.")
    return found


def _sizes(channels: list[ReadChannel]) -> dict[str, int]:
    """Of the per-bin parameters. For a shapefactor, a channel with fewer bins shares the first elements."""
    sizes: dict[str, int] = {}
    for channel, by_sample in channels:
        for kind, merge in (("shapefactor", max), ("shapesys", max), ("staterror", sum)):
            for name in {name for names in by_sample for name in names.get(kind, ())}:
                sizes[name] = merge([sizes.get(name, 0), channel.bins])
    return sizes


def _bounds(node: Any, size: int, place: str) -> Array:
    pairs = [checks.numbers(pair, place, 2, "end", finite=False) for pair in checks.items(node, place)]
    if len(pairs) != size:
        raise InputError(f"{place}: has {len(pairs)} pairs, but needs {size}.")
    lower, upper = bounds = namespace(pairs).stack(pairs, axis=1)
    checks.each(upper - lower, lambda width: width >= 0, place, "upper − lower must not be negative", "pair")
    return bounds


def _with_settings(
    made: Declaration, settings: Mapping[str, Any], kind: str, size: int, place: str
) -> Declaration:
    def vector(key: str) -> Array:
        return checks.numbers(settings[key], f'{place}, "{key}"', size, "element")

    if "bounds" in settings:
        lower, upper = _bounds(settings["bounds"], size, f'{place}, "bounds"')
        made = made._replace(lower=lower, upper=upper)
    if "fixed" in settings:
        if not isinstance(settings["fixed"], bool | np.bool_):
            raise InputError(f'{place}: "fixed" must be true or false.')
        made = made._replace(fixed=bool(settings["fixed"]))
    if "inits" in settings:
        made = made._replace(init=vector("inits"))
    for key in ("auxdata", "sigmas", "factors"):
        if key not in settings:
            continue
        if made.constraint is None or (field := _FIELDS[type(made.constraint)].get(key)) is None:
            raise InputError(f'{place}: a {kind} has no "{key}".')
        values, at = vector(key), f'{place}, "{key}"'
        if field == "tau":
            checks.each(values, lambda tau: tau > 0, at, "must be positive", "element")
        elif field != "centre":
            checks.each(values, lambda value: value >= 0, at, "must not be negative", "element")
        made = made._replace(constraint=made.constraint._replace(**{field: values}))
    return made


def _completed_lumi(made: Declaration, place: str) -> Declaration:
    """The luminosity is itself the factor, in whatever unit: it is not divided by its "auxdata"."""
    assert isinstance(made.constraint, NormalConstraint)
    (centre, width, _), (nominal, _, highest) = made.constraint, DEFAULTS[made.role]
    init = np.full(1, nominal) if made.init is None else made.init
    is_held = made.fixed or (made.lower is not None and bool(known(made.lower == made.upper)))
    if width is None and is_held:
        width = np.zeros(1)
        if centre is None:
            centre = init if made.fixed else made.lower
    is_beyond = known(init > (highest if made.upper is None else made.upper))
    if width is None or (centre is None and is_beyond and not is_held):
        raise InputError(
            f'{place}: a lumi modifier needs "sigmas" and "auxdata" in the measurement, or "fixed": true.'
        )
    return made._replace(constraint=NormalConstraint(centre, width))


def declare(
    channels: list[ReadChannel], kinds: dict[str, list[str]], measurement: Measurement
) -> tuple[Declaration, ...]:
    declarations, sizes = [], _sizes(channels)
    for name, (kind, *_) in kinds.items():
        made = Declaration(name, *_MEANINGS[kind])
        if name in measurement.settings or kind == "lumi":
            place = f"measurement {quoted(measurement.name)}, parameter {quoted(name)}"
            made = _with_settings(made, measurement.settings.get(name, {}), kind, sizes.get(name, 1), place)
            made = _completed_lumi(made, place) if kind == "lumi" else made
        declarations.append(made)
    return tuple(declarations)
