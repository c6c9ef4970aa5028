"""Check the channels and observations of a parsed workspace."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.histfactory import checks, limits
from jaxlimits.numerics.trees import Array, Value, known, namespace

# In the order that pyhf gives their auxiliary data.
KINDS = ("histosys", "lumi", "normfactor", "normsys", "shapefactor", "shapesys", "staterror")
PER_BIN = ("shapefactor", "shapesys", "staterror")
_SIDES = {"histosys": ("hi_data", "lo_data"), "normsys": ("hi", "lo")}
_LARGEST_FACTOR = 1e50


class Modifier(NamedTuple):
    name: str
    kind: str
    data: Any  # the errors of a shapesys or a staterror


class Variations(NamedTuple):
    """The histosys or the normsys of a sample, one in each row."""

    names: list[str]
    hi: Array
    lo: Array


class Sample(NamedTuple):
    name: str
    nominal: Array
    modifiers: list[Modifier]
    variations: dict[str, Variations]


# By the `id` of a sample's JSON that stays alive and unchanged: what it was read as, once it has been.
Memo = dict[int, Sample | None]


class Channel(NamedTuple):
    name: str
    samples: list[Sample]
    observed: Value

    @property
    def bins(self) -> int:
        return len(self.observed)


def _variation(kind: str, data: Any, place: str, bins: int) -> list[Array]:
    if kind == "histosys":
        return [checks.numbers(data[side], f'{place}, "{side}"', bins) for side in _SIDES[kind]]
    pair = [checks.number(data[side], f'{place}, "{side}"') for side in _SIDES[kind]]
    for side, factor in zip(_SIDES[kind], pair, strict=True):
        if (seen := known(factor)) is not None and seen <= 0:
            raise InputError(
                f'{place}: "{side}" is {seen:g}, but a normsys factor must be positive. '
                "Use a small factor, or a histosys."
            )
        if seen is not None and seen > _LARGEST_FACTOR:
            raise InputError(f'{place}: "{side}" is {seen:g}, whose powers would overflow.')
    return pair


def _variations(kind: str, entries: dict[str, Any], place: str, bins: int) -> Variations:
    """A sample has hundreds, so they are checked at once, and one by one only if they are unusual."""
    pairs = [[data[side] for side in _SIDES[kind]] for data in entries.values()]
    table = checks.plain_table(pairs, (len(pairs), 2, bins)[: 2 + (kind == "histosys")])
    if table is None or (kind == "normsys" and np.any((table <= 0) | (table > _LARGEST_FACTOR))):
        pairs = [
            _variation(kind, data, f"{place}, modifier {quoted(name)}", bins)
            for name, data in entries.items()
        ]
        table = namespace(pairs).array(pairs, float)
    return Variations(list(entries), table[:, 0], table[:, 1])


def _modifier_data(kind: str, data: Any, place: str, nominal: Array) -> Any:
    if kind in ("shapesys", "staterror"):
        errors = checks.numbers(data, f'{place}, "data"', len(nominal))
        if kind == "shapesys":
            # Elsewhere the γ is fixed anyway, and a relative error times the yield is rightly negative.
            acting = namespace(nominal, errors).where(nominal > 0, errors, 0.0)
            checks.each(acting, lambda e: e >= 0, place, "the error of a positive yield must not be negative")
        return errors
    if data is not None:
        raise InputError(f'{place}: a {kind} takes no "data"; write null.')
    return None


def _read_sample(name: str, node: Any, place: str, bins: int | None) -> Sample:
    checks.fields(node, place, ("name", "data", "modifiers"))
    nominal = checks.numbers(node["data"], place, bins)
    if len(nominal) > limits.MAX_BINS:
        raise InputError(f"{place}: has more bins than the limit of {limits.MAX_BINS:,}.")
    modifiers: dict[tuple[str, str], Modifier] = {}
    varied: dict[str, dict[str, Any]] = {}
    for index, entry in enumerate(
        checks.items(node["modifiers"], f'{place}, "modifiers"', may_be_empty=True)
    ):
        label = checks.name_of(entry, f"{place}, modifier {index}")
        at = f"{place}, modifier {quoted(label)}"
        kind = checks.fields(entry, at, ("name", "type"), ("data",))["type"]
        if kind not in KINDS:
            raise InputError(f"{at}: unknown type {quoted(kind)}. {suggestion(kind, KINDS)}")
        if (label, kind) in modifiers:
            raise InputError(f"{at}: appears twice as a {kind}. Merge the two, or rename one.")
        if kind in _SIDES:
            varied.setdefault(kind, {})[label] = checks.fields(
                entry.get("data"), f'{at}, "data"', _SIDES[kind]
            )
        errors = None if kind in _SIDES else _modifier_data(kind, entry.get("data"), at, nominal)
        modifiers[label, kind] = Modifier(label, kind, errors)
        if len(modifiers) > limits.MAX_PARAMETERS:
            raise InputError(f"{place}: has more modifiers than the limit of {limits.MAX_PARAMETERS:,}.")
    variations = {kind: _variations(kind, entries, place, len(nominal)) for kind, entries in varied.items()}
    return Sample(name, nominal, [modifiers[key] for key in sorted(modifiers)], variations)


def _read_channel(name: str, node: Any, observations: dict[str, Any], memo: Memo) -> Channel:
    place = f"channel {quoted(name)}"
    checks.fields(node, place, ("name", "samples"))
    samples: list[Sample] = []
    for label, entry in checks.named(node["samples"], place, "sample").items():
        bins = len(samples[0].nominal) if samples else None
        sample = memo.get(id(entry))
        if sample is None or bins not in (None, len(sample.nominal)):
            sample = _read_sample(label, entry, f"{place}, sample {quoted(label)}", bins)
        if id(entry) in memo:
            memo[id(entry)] = sample
        samples.append(sample)
    if name not in observations:
        raise InputError(f'{place}: has no entry in "observations".')
    entry = checks.fields(observations[name], f"observation of {place}", ("name", "data"))
    observed = checks.numbers(entry["data"], f"observation of {place}", len(samples[0].nominal))
    checks.each(observed, lambda n: n >= 0, place, "the observed count must not be negative")
    return Channel(name, sorted(samples, key=lambda sample: sample.name), observed)


def check_outline(workspace: Any, label: str) -> None:
    if isinstance(workspace, list) or (isinstance(workspace, Mapping) and "patches" in workspace):
        what = "a list, as a patch is" if isinstance(workspace, list) else "a patch set"
        raise InputError(f"{label}: this is {what}, not a workspace. Give the background workspace first.")
    checks.fields(workspace, label, ("channels", "observations", "measurements"), ("version",))
    if workspace.get("version", "1.0.0") != "1.0.0":
        raise InputError(f'{label}: has version {quoted(workspace["version"])}, but only "1.0.0" is known.')


def read_channels(workspace: Mapping[str, Any], memo: Memo) -> list[Channel]:
    """The channels in name order, and so their samples and modifiers."""
    observations = checks.named(workspace["observations"], "", "observation")
    channels, bins = [], 0
    for name, node in sorted(checks.named(workspace["channels"], "", "channel").items()):
        channels.append(_read_channel(name, node, observations, memo))
        bins += channels[-1].bins
        if bins > limits.MAX_BINS:
            raise InputError(f"the workspace has more bins than the limit of {limits.MAX_BINS:,}.")
    return channels
