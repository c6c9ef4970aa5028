"""The channels of datacards that have pdfs. The binned core gives their yields and their histograms."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.channels import Channel
from jaxlimits.binned.declarations import DEFAULTS, Declaration
from jaxlimits.binned.description import Description
from jaxlimits.binned.modifiers import Factor, parameters_of
from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.datacard.card import Card
from jaxlimits.formats.datacard.categories import Category, Component, Histograms, model_of
from jaxlimits.formats.datacard.channels import ParametricChannel, require_stated_total
from jaxlimits.formats.datacard.parameters import Parameters
from jaxlimits.formats.datacard.samples import Process
from jaxlimits.formats.datacard.signals import Signals
from jaxlimits.formats.datacard.stored import CardTranslation, resolve_variables
from jaxlimits.formats.datacard.templates import Templates
from jaxlimits.formats.hs3.densities import DensityReader
from jaxlimits.formats.hs3.nodes import Node
from jaxlimits.formats.hs3.observed import Observed
from jaxlimits.formats.hs3.scope import Scope
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.rooworkspace.contents import Contents, Workspaces
from jaxlimits.formats.rooworkspace.data import Table
from jaxlimits.formats.rooworkspace.streams import Streamed
from jaxlimits.formats.rooworkspace.translation import Reference
from jaxlimits.model.parameter import Parameter


class _Pdf(NamedTuple):
    process: Process
    name: Reference
    norm: Reference


class _Translated(NamedTuple):
    channel: ParametricChannel
    data: Node
    pdfs: list[_Pdf]
    histograms: list[Process]


@contextmanager
def _reading(templates: Templates) -> Iterator[tuple[Contents, Streamed]]:
    if (found := templates.stored()) is None or templates.line is None:
        raise InputError(
            f"{templates.line.place if templates.line else 'the card'}: {templates.name} must lie in a "
            "RooWorkspace, as the rest of its channel does. Import a TH1 as a RooDataHist."
        )
    try:
        with found[0].reading():
            yield found
    except InputError as error:
        raise InputError(f"{templates.line.place}: {error}") from None


def _parameter(declared: Declaration) -> Parameter:
    """Only a signal strength leaves its numbers open. It has no upper bound."""
    nominal, lowest, _ = DEFAULTS[declared.role]
    init = nominal if declared.init is None else declared.init
    return Parameter(
        init, lowest if declared.lower is None else declared.lower, declared.upper, bool(declared.fixed)
    )


def _plain_factors(core: Description) -> frozenset[str]:
    """The parameters that do nothing but scale samples, each once."""
    plain, others = set[str](), set[str]()
    for sample in (sample for channel in core.channels for sample in channel.samples):
        own = [m.parameter for m in sample.modifiers if isinstance(m, Factor) and m.law is laws.IDENTITY]
        used = Counter(name for modifier in sample.modifiers for name in parameters_of(modifier))
        plain.update(own)
        others.update(name for name, count in used.items() if count > 1 or name not in own)
    return frozenset(plain - others)


class Shapes:
    def __init__(
        self,
        cards: Sequence[Card],
        signals: Signals,
        workspaces: Workspaces,
        mass: float | None,
        poi: Collection[str],
    ) -> None:
        """The cards' rateParams and extArgs from workspaces are replaced by what those hold."""
        self._translation = CardTranslation(cards, {*poi, *(own.name for own in signals.parameters)}, mass)
        resolve_variables(self._translation, cards, workspaces)
        self._label = cards[0].label
        self._names: dict[str, Node] = {}  # the parameters of the pdfs
        self._core: list[Channel] = []

    def _rename(self, channel: ParametricChannel) -> None:
        """Combine names a pdf and its `_norm` after their process, so that files may share their names."""
        translation = self._translation
        for process, templates in channel.processes:
            with _reading(templates) as (contents, stored):
                stem = f"shape{'Sig' if process.is_signal else 'Bkg'}_{process.sample.name}_{channel.name}"
                translation.names.setdefault(stored, stem)
                norm = contents.nodes.get(f"{stored.name}_norm")
                if norm is not None and translation.name_of(norm) not in translation.declared:
                    translation.names.setdefault(norm, f"{stem}__norm")

    def _translated(self, channel: ParametricChannel) -> _Translated:
        translation, pdfs, histograms, leaves = self._translation, [], [], set[str]()
        with _reading(channel.data) as (contents, stored):
            table = Table.of(contents, stored)
        translation.observables = {*translation.observables, *table.variables}
        for process, templates in channel.processes:
            if templates.is_histogram():
                histograms.append(process)
                continue
            with _reading(templates) as (contents, stored):
                if (name := translation.reference(stored)) not in translation.distributions:
                    raise InputError(f"{quoted(stored.name)} is a {quoted(stored.kind)}, and no pdf.")
                if translation.leaves[name].isdisjoint(table.variables):
                    raise InputError(f"{quoted(stored.name)} depends on no variable of its data_obs.")
                norm = contents.nodes.get(f"{stored.name}_norm")
                pdfs.append(_Pdf(process, name, 1.0 if norm is None else translation.reference(norm)))
            leaves |= translation.leaves[name]
        with _reading(channel.data):
            data = table.as_hs3(channel.name, leaves or table.variables)
        return _Translated(
            channel, Node(data, f"{self._label}, channel {quoted(channel.name)}"), pdfs, histograms
        )

    def _counts(self, processes: Sequence[Process]) -> slice:
        """The place of their sum among the counts of the core."""
        start, size = sum(len(own.observed) for own in self._core), processes[0].contents.size
        self._core.append(
            Channel(str(len(self._core)), tuple(own.sample for own in processes), np.zeros(size))
        )
        return slice(start, start + size)

    def _histograms(self, own: _Translated, observed: Observed) -> Histograms | None:
        if not own.histograms:
            return None
        edges = own.histograms[0].edges if observed.edges is None else tuple(observed.edges.values())
        for process in own.histograms:
            is_alike = [len(axis) for axis in process.edges] == [len(axis) for axis in edges]
            if not is_alike or not all(map(np.allclose, process.edges, edges)):
                own.data.fail(f"{quoted(process.sample.name)} has other bins than the rest of the channel.")
        if observed.edges is None and not len(edges) == len(observed.windows) == 1:
            own.data.fail("with events as data, a histogram must have one observable.")
        return Histograms(self._counts(own.histograms), edges[0])

    def _category(self, own: _Translated, scope: Scope) -> Category:
        card, label, name, *_ = own.channel
        observed = Observed.of(own.data, scope)
        require_stated_total(card, label, observed.total)
        if label in card.auto_mc_stats and own.histograms:
            own.data.fail("autoMCStats needs a channel of histograms alone. Do not name it in that line.")
        reader, components = DensityReader(scope, observed.windows, self._names), []
        for process, reference, norm in own.pdfs:
            node = scope.document.distribution(reference, own.data)
            count, factor = (
                self._counts([process]).start,
                reader.of_parameters(scope.expression(norm, node), node),
            )
            for weight, choice in reader.choices(node):
                names = tuple(sorted(scope.document.leaves(choice) - observed.windows.keys()))
                components.append(Component(count, factor, weight, reader.read(choice), names))
        for constraint in reader.constraints:
            constraint.fail("is a constraint within a shape. Remove it, and give the card a param line.")
        histograms = self._histograms(own, observed)
        return Category(name, observed, tuple(components), histograms, tuple(reader.penalties.values()))

    def _scope(self, parameters: Parameters) -> Scope:
        """What the cards declare takes the place of a workspace's variable of that name."""
        translation = self._translation
        for name in list(translation.variables):
            if (formula := parameters.formula_of(name)) is not None:
                del translation.variables[name]
                translation.functions[name] = {
                    "name": name,
                    "type": "generic_function",
                    "expression": formula,
                }
        return translation.scope(self._label)

    def loaded(
        self, channels: Sequence[ParametricChannel], parameters: Parameters, binned: Description
    ) -> Loaded:
        """With the channels of histograms in `binned`."""
        for channel in channels:
            self._rename(channel)
        translated = list(map(self._translated, channels))
        scope = self._scope(parameters)
        categories = [self._category(own, scope) for own in translated]
        core = Description(tuple(self._core), binned.parameters)
        in_binned = binned.used_parameters if binned.channels else {}
        shared = binned._model().parameters if binned.channels else {}
        found: dict[str, Any] = {}
        constraints = {}
        for name in dict.fromkeys([*core.used_parameters, *self._names]):
            if (declared := parameters.declared.get(name)) is None:
                own = scope.setting(name, self._names[name])
                found[name] = Parameter(own.value, own.lower, own.upper, own.is_constant, choices=own.choices)
            else:
                found[name] = shared[name] if name in in_binned else _parameter(declared)
                if declared.constraint is not None and name not in in_binned:
                    constraints[name] = declared.constraint
        groups: dict[str, tuple[str, ...]] = {}
        for name in found.keys() & parameters.declared.keys():
            for group in parameters.declared[name].groups:
                groups[group] = tuple(sorted([*groups.get(group, ()), name]))
        make = partial(
            model_of,
            categories,
            core._model(),
            found,
            constraints,
            groups,
            _plain_factors(core) - self._names.keys(),
        )
        return Loaded.of(make, {own.name: own.observed.values for own in categories}, binned)
