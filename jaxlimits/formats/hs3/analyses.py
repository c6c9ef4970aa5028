"""What a file offers to fit: its analyses, or else its likelihoods, or else its data with their models."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxlimits.errors import quoted, suggestion
from jaxlimits.formats.hs3.document import Document
from jaxlimits.formats.hs3.nodes import Node

SIMULATED = re.compile(r"asimov|toy|pseudo|expected|(?<![a-z])exp(?![a-z])|expdata", re.IGNORECASE)


class Analysis(NamedTuple):
    settings: Node  # its entry in "analyses", or an empty one
    likelihood: Node


def _combined(document: Document, key: str) -> dict[str, Node]:
    """ROOT notes its categories apart from the standard's keys."""
    found = document.root.peek("misc", "ROOT_internal", key)
    items = found.items() if isinstance(found, Mapping) else ()
    return {name: Node.of(own, f"{document.root.place}, {key} {quoted(name)}") for name, own in items}


def _pairings(document: Document) -> Iterator[tuple[str, str, list[Any], list[Any]]]:
    """Each model that nothing else uses, with each data set in its observables: their names and parts."""
    models, data_sets = (
        _combined(document, "combined_distributions"),
        # ROOT 6.28 has the second spelling.
        _combined(document, "combined_datasets") or _combined(document, "combined_datas"),
    )
    taken = set[str]()
    for name, model in models.items():
        taken.update(parts := model.names("distributions"))
        for data_name, data in data_sets.items():
            if sorted(labels := model.names("labels")) == sorted(data.names("labels")):
                yield name, data_name, parts, [f"{data_name}_{label}" for label in labels]
    for node in (*document.distributions.values(), *document.functions.values()):
        taken |= document.references(node) - {node.name}
    axes = {name: {a.name for a in data.children("axes", "axis")} for name, data in document.data.items()}
    for name, node in document.distributions.items():
        for data_name in axes if name not in taken else ():
            if axes[data_name] & document.leaves(node):
                yield name, data_name, [name], [data_name]


def offered(document: Document) -> dict[str, Analysis]:
    root = document.root
    likelihoods, empty = root.by_name("likelihoods", "likelihood"), Node({}, root.place)
    if analyses := root.by_name("analyses", "analysis"):
        return {
            name: Analysis(node, document.named(likelihoods, node["likelihood"], "likelihood", node))
            for name, node in analyses.items()
        }
    if likelihoods:
        return {name: Analysis(empty, node) for name, node in likelihoods.items()}
    return {
        f"{model}_{data}": Analysis(empty, Node({"distributions": parts, "data": own}, root.place))
        for model, data, parts, own in _pairings(document)
    }


def _data_names(analysis: Analysis) -> tuple[str, ...]:
    return tuple(name for name in analysis.likelihood.listed("data") if isinstance(name, str))


def chosen(document: Document, name: str | None) -> tuple[str, Analysis]:
    """By default, the first on the observed data. Only their names tell which those are."""
    analyses, root = offered(document), document.root
    if not analyses:
        root.fail('has no "likelihoods", and no data in the observables of a distribution. Add the data.')
    if name is not None:
        if not isinstance(name, str) or name not in analyses:
            root.fail(f"has no analysis {quoted(name)}. {suggestion(name, analyses)}")
        return name, analyses[name]
    left = {name: _data_names(analysis) for name, analysis in analyses.items()}
    for is_wanted in (
        lambda _, data: bool(data),
        lambda _, data: not any(map(SIMULATED.search, data)),
        lambda name, _: not SIMULATED.search(name),
        lambda _, data: any("obs" in own.lower() for own in data),
    ):
        left = {name: data for name, data in left.items() if is_wanted(name, data)} or left
    # Without a list of likelihoods, the order of the file says nothing of which model is meant.
    if len(set(left.values())) > 1 or (len(left) > 1 and "likelihoods" not in root):
        listed = ", ".join(map(quoted, list(left)[:8]))
        root.fail(f"it is not clear which analysis is meant. Choose from {listed} with measurement=NAME.")
    return next((name, analyses[name]) for name in left)
