"""From dicts of histograms to the description of an analysis."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.declarations import Declaration, NormalConstraint, Role
from jaxlimits.binned.description import Description
from jaxlimits.binned.histograms import Histogram, checked_variances, in_binning, read_histogram
from jaxlimits.binned.laws import POLYNOMIAL_EXPONENTIAL
from jaxlimits.binned.modifiers import BinFactor, Factor, Modifier, Shift
from jaxlimits.binned.stating import correlation_of, formula_of, stated
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.model.failure import warn
from jaxlimits.model.inputs import floats, is_histogram, require
from jaxlimits.model.model import Poi, poi_names
from jaxlimits.model.selection import matching
from jaxlimits.tracing.trees import Array, namespace

ONLY_CHANNEL = "channel"
Place = tuple[str, str]  # a channel, and a sample in it


class _Bins(NamedTuple):
    size: int
    edges: tuple[Array, ...]


def place_name(channel: str, sample: str) -> str:
    return f"channel {quoted(channel)}, sample {quoted(sample)}"


def _named(given: Any, what: str, example: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise InputError(f"{what} must be a dict by name, such as {example}.")
    return given


def _by_channel(samples: Any) -> dict[str, Mapping[str, Any]]:
    example = '{"signal": [3, 1], "background": [9, 5]}'
    given = _named(samples, "samples", example)
    if not any(isinstance(item, Mapping) for item in given.values()):
        given = {ONLY_CHANNEL: given}
    channels = {name: _named(item, f"channel {quoted(name)}", example) for name, item in given.items()}
    for name, item in channels.items():
        if not item:
            raise InputError(f"channel {quoted(name)}: has no samples.")
    return channels


def _is_number(value: Any) -> bool:
    return not isinstance(value, list | tuple) and not is_histogram(value) and np.ndim(value) == 0


def _root(variances: Array) -> Array:
    """With a finite gradient in an empty bin."""
    xp, is_empty = namespace(variances), variances == 0
    return xp.where(is_empty, 0.0, xp.sqrt(xp.where(is_empty, 1.0, variances)))


def observed_counts(given: Any, size: int, edges: tuple[Array, ...], channel: str) -> Array:
    place = f"channel {quoted(channel)}, the observed counts"
    return in_binning(read_histogram(given, place), size, edges, place).values


class _Builder:
    def __init__(self, samples: Any) -> None:
        self.given, self.bins = _by_channel(samples), dict[str, _Bins]()
        self.histograms: dict[Place, Histogram] = {}
        self.modifiers: dict[Place, list[Modifier]] = defaultdict(list)
        self.declared: dict[str, Declaration] = {}
        for channel, items in self.given.items():
            found = {name: read_histogram(item, place_name(channel, name)) for name, item in items.items()}
            edges = next((histogram.edges for histogram in found.values() if histogram.edges), ())
            self.bins[channel] = bins = _Bins(len(next(iter(found.values())).values), edges)
            for name, histogram in found.items():
                self.histograms[channel, name] = in_binning(histogram, *bins, place_name(channel, name))

    def declare(self, name: str, role: Role) -> None:
        if name in self.declared:
            raise InputError(f"two parameters are named {quoted(name)}. Choose another name for one.")
        self.declared[name] = Declaration(name, role, None if role == "normalisation" else NormalConstraint())

    def places(self, samples: Any, channels: Any = None) -> list[Place]:
        chosen = set(self.given if channels is None else matching(channels, self.given, "channel"))
        among = [place for place in self.histograms if place[0] in chosen]
        names = set(matching(samples, dict.fromkeys(sample for _, sample in among), "sample"))
        return [place for place in among if place[1] in names]

    def spread(self, given: Any, what: str) -> Iterator[tuple[Place, Any]]:
        """From one value for all samples, a dict by sample, or a dict of those by channel."""
        found: dict[Place, Any] = {}
        try:
            for key, item in given.items() if isinstance(given, Mapping) else [("*", given)]:
                for sample, value in item.items() if isinstance(item, Mapping) else [(key, item)]:
                    found |= dict.fromkeys(
                        self.places(sample, key if isinstance(item, Mapping) else None), value
                    )
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
        return iter(found.items())

    def add_factor(self, name: str, samples: Any) -> list[Place]:
        self.declare(name, "normalisation")
        pairs = (
            [(s, channel) for channel, s in samples.items()] if isinstance(samples, Mapping) else [(samples,)]
        )
        places = list(dict.fromkeys(place for pair in pairs for place in self.places(*pair)))
        for place in places:
            self.modifiers[place].append(Factor(name))
        return places

    def add_systematic(self, name: str, effects: Any) -> None:
        self.declare(name, "systematic")
        what = f"systematic {quoted(name)}"
        for place, effect in self.spread(effects, what):
            self.modifiers[place].append(self.variation(name, place, effect, f"{what}, {place_name(*place)}"))

    def variation(self, name: str, place: Place, effect: Any, where: str) -> Modifier:
        if _is_number(effect):
            error = floats(effect, where)
            require(
                abs(error) < 1,
                f"{where}: a relative error of 10% is 0.1. From 1 on, give factors (up, down).",
            )
            effect = 1 + error, 1 - error
        if (
            not isinstance(effect, list | tuple)
            or is_histogram(effect)
            or len(effect) != 2
            or effect[0] is None
        ):
            raise InputError(
                f"{where}: give a relative error, or a pair (up, down) of factors or of histograms."
            )
        up, down = effect
        if down is not None and _is_number(up) != _is_number(down):
            raise InputError(f"{where}: up and down must both be factors, or both be histograms.")
        if _is_number(up):
            up, down = floats(up, where), None if down is None else floats(down, where)
            for factor in (up,) if down is None else (up, down):
                require((factor > 0) & (factor < np.inf), f"{where}: a factor must be finite and positive.")
            return Factor(name, POLYNOMIAL_EXPONENTIAL, up, 1 / up if down is None else down)

        def varied(given: Any, side: str) -> Array:
            at = f"{where}, {side}"
            return in_binning(read_histogram(given, at), *self.bins[place[0]], at).values

        up = varied(up, "up")
        return Shift(
            name, up, 2 * self.histograms[place].values - up if down is None else varied(down, "down")
        )

    def add_statistics(self, variances: Any, signals: set[Place]) -> None:
        """A signal has its own factors: its arbitrary normalisation would distort the error of a sum."""
        if not isinstance(variances, Mapping) and variances is not True:
            raise InputError(
                'variances must be True, False, or a dict by sample such as {"top": [0.4, 0.1]}.'
            )
        given = {} if variances is True else dict(self.spread(variances, "variances"))
        declared = set()
        for place, histogram in self.histograms.items():
            (channel, sample), where = place, place_name(*place)
            found = given.get(place, histogram.variances)
            if found is None and place not in given and is_histogram(self.given[channel][sample]):
                warn(
                    f"{where}: its histogram does not know its variances, so it gets no statistical error. "
                    "Fill it with a Weight storage, or pass variances=False."
                )
            if found is None or found is False:
                continue
            name = f"stat_{channel}_{sample}" if place in signals else f"stat_{channel}"
            if (name, channel) not in declared:
                self.declare(name, "statistical")
                declared.add((name, channel))
            errors = _root(checked_variances(found, len(histogram.values), where))
            self.modifiers[place].append(BinFactor(name, errors))

    def add_formulas(self, formulas: Any, names: Collection[str]) -> Iterator[tuple[Place, tuple[str, ...]]]:
        """Gives the parameters of each."""
        for place, function in self.spread(formulas, "formulas"):
            formula = formula_of(function, names, f"the formula of {place_name(*place)}")
            self.modifiers[place].append(formula)
            yield place, formula.parameters

    def add_groups(self, groups: Any) -> None:
        for group, patterns in _named(groups, "groups", '{"jets": ["JES", "JER"]}').items():
            for name in matching(patterns, self.declared, "parameter"):
                self.declared[name] = self.declared[name]._replace(
                    groups=(*self.declared[name].groups, group)
                )

    def channels(self, observed: Any, signals: set[Place]) -> Iterator[Channel]:
        if observed is not None:
            observed = by_channel_name(observed, list(self.given))
            if missing := [name for name in self.given if name not in observed]:
                raise InputError(f"channel {quoted(missing[0])}: has no observed counts.")
        for channel, (size, edges) in self.bins.items():
            nominal = {name: self.histograms[channel, name].values for name in self.given[channel]}
            if observed is None:
                counts = sum(
                    (y for name, y in nominal.items() if (channel, name) not in signals), np.zeros(size)
                )
            else:
                counts = observed_counts(observed[channel], size, edges, channel)
            samples = (Sample(name, y, tuple(self.modifiers[channel, name])) for name, y in nominal.items())
            yield Channel(channel, tuple(samples), counts, edges)


def by_channel_name(observed: Any, names: list[str]) -> Mapping[str, Any]:
    if not isinstance(observed, Mapping):
        if len(names) > 1:
            raise InputError("the observed counts of several channels must be a dict by channel.")
        return {names[0]: observed}
    for name in observed.keys() - names:
        raise InputError(
            f"the observed counts: there is no channel {quoted(name)}. {suggestion(name, names)}"
        )
    return observed


class Effects(NamedTuple):
    """The keywords of `jl.Workspace` that bring parameters."""

    factors: Any
    systematics: Any
    variances: Any
    formulas: Any
    parameters: Any
    correlations: Any
    groups: Any


def _items(given: Any, what: str, example: str) -> Iterable[tuple[str, Any]]:
    return () if given is None else _named(given, what, example).items()


def _add_signals(builder: _Builder, signal: Any, poi: Poi) -> tuple[set[Place], Poi]:
    if signal is not None and not isinstance(signal, Mapping):
        signal = {poi if isinstance(poi, str) else "mu": signal}
    places = set[Place]()
    for name, chosen in _items(signal, "signal", '{"mu": "higgs"}'):
        try:
            places.update(builder.add_factor(name, chosen))
        except InputError as error:
            raise InputError(f"{error} Name the signal with signal=..., or pass signal=None.") from None
    names = poi_names(poi) or tuple(signal or ())
    return places, names[0] if len(names) == 1 else names or None


def build(samples: Any, observed: Any, signal: Any, poi: Poi, effects: Effects) -> Description:
    builder = _Builder(samples)
    (signals, poi), declared = _add_signals(builder, signal, poi), builder.declared
    for name, chosen in _items(effects.factors, "factors", '{"k_top": "top"}'):
        builder.add_factor(name, chosen)
    for name, effect in _items(effects.systematics, "systematics", '{"xsec": {"top": 0.1}}'):
        builder.add_systematic(name, effect)
    parameters = dict(_items(effects.parameters, "parameters", '{"c": jl.Parameter(0.0)}'))
    names = [*declared, *parameters]
    formulas = {} if effects.formulas is None else dict(builder.add_formulas(effects.formulas, names))
    if signal is None:
        signals = {place for place, own in formulas.items() if not set(own).isdisjoint(poi_names(poi))}
    if effects.variances is not False and effects.variances is not None:
        builder.add_statistics(effects.variances, signals)
    declared |= {name: stated(name, parameter, declared.get(name)) for name, parameter in parameters.items()}
    builder.add_groups({} if effects.groups is None else effects.groups)
    if not isinstance(pairs := {} if effects.correlations is None else effects.correlations, Mapping):
        pairs = {None: pairs}
    correlations = tuple(correlation_of(*pair, declared) for pair in pairs.items())
    made = Description(
        tuple(builder.channels(observed, signals)), tuple(declared.values()), poi, correlations
    )
    for name in (name for name in parameters if name not in made.used_parameters):
        raise InputError(
            f"nothing uses the parameter {quoted(name)}. {suggestion(name, made.used_parameters)}"
        )
    for name in (name for name in poi_names(poi) if name not in declared):
        raise InputError(f"poi: there is no parameter {quoted(name)}. {suggestion(name, declared)}")
    return made
