"""From the columns of a card to its channels."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxlimits.binned import laws, limits
from jaxlimits.binned.channels import Channel
from jaxlimits.binned.declarations import Declaration
from jaxlimits.binned.modifiers import Factor, Formula, Modifier
from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.datacard.auto_mc_stats import with_statistics
from jaxlimits.formats.datacard.card import AutoMCStats, Card
from jaxlimits.formats.datacard.parameters import Parameters
from jaxlimits.formats.datacard.samples import Effect, Process, process_of
from jaxlimits.formats.datacard.signals import Signals
from jaxlimits.formats.datacard.templates import Templates, shapes_line
from jaxlimits.formats.law_formulas import law_formula
from jaxlimits.formats.root_files import Histogram
from jaxlimits.formats.rooworkspace.contents import Workspaces
from jaxlimits.model.failure import warn


def _observed(card: Card, channel: str, templates: Templates) -> Histogram:
    """No message gives a count, since the analysis may be blinded."""
    stated, place = card.observed[channel], f"{card.observed_place}: the channel {quoted(channel)}"
    if templates.line is None:
        if stated is None or stated < 0:
            raise InputError(
                f"{place} has no histogram, so it needs an observation that is not negative. "
                "A card without data has no observation line."
            )
        return Histogram(np.array([stated]), np.zeros(1), ())
    found = templates.nominal()
    if (found.values < 0).any():
        at = int(np.argmax(found.values < 0))
        raise InputError(f"{templates.line.place}: the data of {quoted(channel)} are negative in bin {at}.")
    require_stated_total(card, channel, found.values.sum())
    return found


def require_stated_total(card: Card, channel: str, total: float) -> None:
    stated = card.observed[channel]
    if stated is not None and stated != -1 and abs(total - stated) > (0.005 * stated or 0.01):
        raise InputError(
            f"{card.observed_place}: the channel {quoted(channel)} has an observation that is not the sum of "
            "its data_obs. Correct it, or write -1 to take the sum."
        )


def _check_bins(card: Card, channel: str, data: Histogram, source: str, processes: Sequence[Process]) -> None:
    """`source` names what gives the channel its bins."""

    def binning(edges: tuple[np.ndarray, ...]) -> str:
        return f"{' × '.join(str(len(axis) - 1) for axis in edges)} bins" if edges else "no histogram"

    place, other_edges = f"{card.label}, channel {quoted(channel)}", []
    for process in processes:
        if process.contents.size != data.values.size:
            raise InputError(
                f"{place}: {quoted(process.sample.name)} has {binning(process.edges)}, but {source} has "
                f"{binning(data.edges)}. Give them the same bins."
            )
        is_same = binning(process.edges) == binning(data.edges) and all(
            np.allclose(own, axis, rtol=1e-5, atol=0)
            for own, axis in zip(process.edges, data.edges, strict=True)
        )
        other_edges += [process.sample.name] * (not is_same and data.values.size > 1)
    if other_edges:
        warn(f"{place}: {quoted(other_edges[0])} has other edges than {source}. Bins are matched by number.")


def _bare_bins(processes: Sequence[Process]) -> tuple[int, ...]:
    signals, backgrounds = (
        [p.contents > 0 for p in processes if p.is_signal is own] for own in (True, False)
    )
    is_bare = np.any(signals, axis=0) & ~np.any(backgrounds, axis=0)
    return tuple(np.flatnonzero(is_bare).tolist()) if backgrounds and processes[0].edges else ()


class ParametricChannel(NamedTuple):
    card: Card
    label: str  # in its card
    name: str
    data: Templates
    processes: list[tuple[Process, Templates]]


@dataclass
class Builder:
    parameters: Parameters
    signals: Signals
    keywords: Mapping[str, str]
    workspaces: Workspaces
    bins: int = 0
    parametric: list[ParametricChannel] = field(default_factory=list)

    def _templates(self, card: Card, channel: str, process: str) -> Templates:
        return Templates(card, channel, process, self.keywords, self.workspaces)

    def _data(self, card: Card, channel: str) -> Histogram | None:
        """None if the card has no observation line, and its files no data_obs."""
        is_stated = card.observed[channel] is not None
        if not is_stated and shapes_line(card, channel, "data_obs") is None:
            return None
        templates = self._templates(card, channel, "data_obs")
        return _observed(card, channel, templates) if is_stated or templates.has_nominal() else None

    def _start(self, modifier: Modifier) -> float:
        if isinstance(modifier, Formula):
            return self.parameters.start_of(modifier.name)
        if not isinstance(modifier, Factor):
            return 1.0
        value = self.parameters.start_of(modifier.parameter)
        if modifier.law is laws.SMOOTH_EXPONENTIAL:
            # Only a param line of its name starts it away from zero.
            law = law_formula(modifier) if value else None
            return 1.0 if law is None else float(law.function(value))
        return 1 + (modifier.up - 1) * value if modifier.law is laws.LINEAR_FACTOR else modifier.up * value

    def _processes(
        self,
        card: Card,
        channel: str,
        name: str,
        effects: Mapping[int, list[Effect]],
        statistics: AutoMCStats | None,
    ) -> list[tuple[Process, Templates]]:
        found = []
        for index, own in effects.items():
            column = card.columns[index]
            scale = self.signals.scales.get((name, column.process))
            if scale == "0" or (column.rate == 0 and not any(line.kind == "gmN" for line, _ in own)):
                continue
            names = [*([scale] if scale else []), *card.rate_params.get(index, ())]
            templates = self._templates(card, channel, column.process)
            factors = list(map(self.parameters.factor, names))
            if process := process_of(column, own, factors, templates, statistics, card.rate_place):
                found.append((process, templates))
        if not found:
            raise InputError(
                f"{card.label}, channel {quoted(channel)}: all its rates are zero. Mask the channel, or "
                "remove it."
            )
        return found

    def _is_parametric(self, card: Card, channel: str, columns: Iterable[int]) -> bool:
        """Whether it has a pdf, or events as its data."""
        if not any(line.is_in_workspace for line in card.shapes.values()):
            return False
        used = [card.columns[index].process for index in columns if card.columns[index].rate != 0]
        if not all(self._templates(card, channel, process).is_histogram() for process in used):
            return True
        data = shapes_line(card, channel, "data_obs") and self._templates(card, channel, "data_obs")
        return bool(data and data.has_nominal() and not data.is_histogram())

    def _parametric(
        self, card: Card, channel: str, name: str, effects: Mapping[int, list[Effect]]
    ) -> ParametricChannel:
        processes = self._processes(card, channel, name, effects, None)
        return ParametricChannel(card, channel, name, self._templates(card, channel, "data_obs"), processes)

    def _channel(
        self, card: Card, channel: str, name: str, effects: Mapping[int, list[Effect]]
    ) -> tuple[Channel, list[Declaration]]:
        data = self._data(card, channel)
        statistics = card.auto_mc_stats.get(channel) if data is None or data.edges else None
        processes = [process for process, _ in self._processes(card, channel, name, effects, statistics)]
        source = "data_obs" if data else quoted(processes[0].sample.name)
        if data is None:
            unknown = np.full(processes[0].contents.size, np.nan)
            data = Histogram(unknown, unknown, processes[0].edges)
        self.bins += data.values.size
        if self.bins > limits.MAX_BINS:
            raise InputError(f"{card.label}: has more bins than the limit of {limits.MAX_BINS:,}.")
        _check_bins(card, channel, data, source, processes)
        samples, declared, floor = [process.sample for process in processes], list[Declaration](), None
        if statistics is not None and data.edges:
            starts = [math.prod(map(self._start, sample.modifiers)) for sample in samples]
            samples, declared, floor = with_statistics(name, processes, starts, statistics)
        counts, bare = data.values.ravel(), _bare_bins(processes)
        return Channel(name, tuple(samples), counts, data.edges, floor, bare_bins=bare), declared

    def channels(self, card: Card, names: Mapping[str, str]) -> Iterator[tuple[Channel, list[Declaration]]]:
        """Those in `names`, which has what each is to be called. Each comes with its autoMCStats.

        Those that are no histograms go to `parametric` instead.
        """
        effects: dict[str, dict[int, list[Effect]]] = {channel: {} for channel in card.observed}
        for index, column in enumerate(card.columns):
            effects[column.channel][index] = []
        for line in card.nuisances:
            for index, value in line.entries.items():
                effects[card.columns[index].channel][index].append((line.for_column(index), value))
        for channel, name in names.items():
            if self._is_parametric(card, channel, effects[channel]):
                self.parametric.append(self._parametric(card, channel, name, effects[channel]))
            else:
                yield self._channel(card, channel, name, effects[channel])
