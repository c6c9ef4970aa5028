"""Check the channels and observations of a parsed workspace."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.binned import limits
from jaxlimits.binned.channels import Channel, Sample
from jaxlimits.binned.laws import POLYNOMIAL_EXPONENTIAL
from jaxlimits.binned.modifiers import BinFactor, Factor, Modifier, Shift
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.pyhf_json import checks
from jaxlimits.tracing.trees import Array, known, namespace

# In the order that pyhf gives their auxiliary data.
KINDS = ("histosys", "lumi", "normfactor", "normsys", "shapefactor", "shapesys", "staterror")
_SIDES = {"histosys": ("hi_data", "lo_data"), "normsys": ("hi", "lo")}
_LARGEST_FACTOR = 1e50

# The names of a sample's modifiers, by their type.
Names = dict[str, list[str]]
# By the `id` of a sample's JSON that stays alive and unchanged: what it was read as, once it has been.
Memo = dict[int, tuple[Sample, Names] | None]


class ReadChannel(NamedTuple):
    channel: Channel
    names: list[Names]  # by sample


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


def _variations(kind: str, entries: dict[str, Any], place: str, bins: int) -> list[Modifier]:
    """A sample has hundreds, so they are checked at once, and one by one only if they are unusual."""
    hi, lo = _SIDES[kind]
    pairs: Any = [[data[hi], data[lo]] for data in entries.values()]
    table = checks.plain_table(pairs, (len(pairs), 2, bins)[: 2 + (kind == "histosys")])
    if table is None or (kind == "normsys" and np.any((table <= 0) | (table > _LARGEST_FACTOR))):
        pairs = [
            _variation(kind, data, f"{place}, modifier {quoted(name)}", bins)
            for name, data in entries.items()
        ]
    else:
        pairs = table.tolist() if kind == "normsys" else zip(table[:, 0], table[:, 1], strict=True)
    if kind == "normsys":
        return [
            Factor(name, POLYNOMIAL_EXPONENTIAL, *pair) for name, pair in zip(entries, pairs, strict=True)
        ]
    return [Shift(name, *pair) for name, pair in zip(entries, pairs, strict=True)]


def _other_modifier(name: str, kind: str, data: Any, place: str, nominal: Array) -> Modifier:
    if kind not in ("shapesys", "staterror"):
        if data is not None:
            raise InputError(f'{place}: a {kind} takes no "data"; write null.')
        return BinFactor(name) if kind == "shapefactor" else Factor(name)
    errors = checks.numbers(data, f'{place}, "data"', len(nominal))
    if kind == "shapesys":
        # Elsewhere the γ is fixed anyway, and a relative error times the yield is rightly negative.
        where = namespace(nominal, errors).where
        acting = where(nominal > 0, errors, 0.0)
        checks.each(acting, lambda e: e >= 0, place, "the error of a positive yield must not be negative")
        with np.errstate(over="ignore"):
            tau = where(acting > 0, nominal / where(acting > 0, acting, 1.0), 1.0) ** 2
        checks.each(
            tau, lambda t: (t > 0) & (t < np.inf), place, "(nominal/error)² must be finite and positive"
        )
    return BinFactor(name, errors)


def _is_usual(entry: Any) -> bool:
    """Whether it is a variation with just the right keys. Most are, and need no slower check."""
    if type(entry) is not dict or len(entry) != 3 or type(entry.get("name")) is not str:
        return False
    data, kind = entry.get("data"), entry.get("type")
    sides = _SIDES.get(kind) if type(kind) is str else None
    return (
        sides is not None and type(data) is dict and len(data) == 2 and sides[0] in data and sides[1] in data
    )


def _check_modifier(entry: Any, place: str, index: int) -> None:
    at = f"{place}, modifier {quoted(checks.name_of(entry, f'{place}, modifier {index}'))}"
    kind = checks.fields(entry, at, ("name", "type"), ("data",))["type"]
    if kind not in KINDS:
        raise InputError(f"{at}: unknown type {quoted(kind)}. {suggestion(kind, KINDS)}")
    if kind in _SIDES:
        checks.fields(entry.get("data"), f'{at}, "data"', _SIDES[kind])


def _read_sample(name: str, node: Any, place: str, bins: int | None) -> tuple[Sample, Names]:
    checks.fields(node, place, ("name", "data", "modifiers"))
    nominal = checks.numbers(node["data"], place, bins)
    if len(nominal) > limits.MAX_BINS:
        raise InputError(f"{place}: has more bins than the limit of {limits.MAX_BINS:,}.")
    entries = checks.items(node["modifiers"], f'{place}, "modifiers"', may_be_empty=True)
    if len(entries) > limits.MAX_PARAMETERS:
        raise InputError(f"{place}: has more modifiers than the limit of {limits.MAX_PARAMETERS:,}.")
    by_kind: dict[str, dict[str, Any]] = {}
    for index, entry in enumerate(entries):
        if not _is_usual(entry):
            _check_modifier(entry, place, index)
        label, kind = entry["name"], entry["type"]
        if label in (alike := by_kind.setdefault(kind, {})):
            raise InputError(
                f"{place}, modifier {quoted(label)}: appears twice as a {kind}. Merge the two, or rename one."
            )
        alike[label] = entry.get("data")
    modifiers: list[Modifier] = []
    for kind, alike in by_kind.items():
        if kind in _SIDES:
            modifiers += _variations(kind, alike, place, len(nominal))
            continue
        for label, data in alike.items():
            modifiers.append(
                _other_modifier(label, kind, data, f"{place}, modifier {quoted(label)}", nominal)
            )
    return Sample(name, nominal, tuple(modifiers)), {kind: sorted(alike) for kind, alike in by_kind.items()}


def _read_channel(name: str, node: Any, observations: dict[str, Any], memo: Memo) -> ReadChannel:
    place, bins = f"channel {quoted(name)}", None
    checks.fields(node, place, ("name", "samples"))
    samples = {}
    for label, entry in checks.named(node["samples"], place, "sample").items():
        read = memo.get(id(entry))
        if read is None or bins not in (None, len(read[0].nominal)):
            read = _read_sample(label, entry, f"{place}, sample {quoted(label)}", bins)
        if id(entry) in memo:
            memo[id(entry)] = read
        samples[label], bins = read, len(read[0].nominal)
    if name in observations:
        entry = checks.fields(observations[name], f"observation of {place}", ("name", "data"))
        observed = checks.numbers(entry["data"], f"observation of {place}", bins)
        checks.each(observed, lambda n: n >= 0, place, "the observed count must not be negative")
    else:
        observed = np.full(bins or 0, np.nan)
    ordered, names = zip(*(samples[label] for label in sorted(samples)), strict=True)
    return ReadChannel(Channel(name, ordered, observed), list(names))


def check_outline(workspace: Any, label: str) -> None:
    if isinstance(workspace, list) or (isinstance(workspace, Mapping) and "patches" in workspace):
        what = "a list, as a patch is" if isinstance(workspace, list) else "a patch set"
        raise InputError(f"{label}: this is {what}, not a workspace. Give the background workspace first.")
    checks.fields(workspace, label, ("channels", "measurements"), ("observations", "version"))
    if workspace.get("version", "1.0.0") != "1.0.0":
        raise InputError(f'{label}: has version {quoted(workspace["version"])}, but only "1.0.0" is known.')


def read_channels(workspace: Mapping[str, Any], memo: Memo) -> list[ReadChannel]:
    """The channels in name order, and so their samples."""
    observations = checks.named(workspace.get("observations", []), "", "observation", may_be_empty=True)
    channels, bins = [], 0
    for name, node in sorted(checks.named(workspace["channels"], "", "channel").items()):
        channels.append(_read_channel(name, node, observations, memo))
        bins += channels[-1].channel.bins
        if bins > limits.MAX_BINS:
            raise InputError(f"the workspace has more bins than the limit of {limits.MAX_BINS:,}.")
    return channels
