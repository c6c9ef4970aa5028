"""RooFit's histograms and data sets."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.root_files import Histogram
from jaxlimits.formats.rooworkspace.contents import Contents, edges_of, ends_of, items, numbers
from jaxlimits.formats.rooworkspace.streams import Streamed

KINDS = ("RooDataSet", "RooDataHist")
# As a share of a bin: how near to its centre an entry of a histogram lies.
_AT_CENTRE = 1e-4
# Among the columns. No variable has this name.
_WEIGHT = ""


def histogram_of(stored: Streamed) -> Histogram:
    variables = items(stored["_vars"])
    if stored.kind != "RooDataHist" or any(own.kind != "RooRealVar" for own in variables):
        raise InputError(f"{quoted(stored.name)} is a {quoted(stored.kind)}, and no histogram of numbers.")
    edges = tuple(map(edges_of, variables))
    shape = [len(own) - 1 for own in edges]
    values, squares = numbers(stored["_wgt"]).reshape(shape), numbers(stored["_sumw2"])
    if not np.abs(np.append(values, squares)).max() < 1e30:
        raise InputError(f"{quoted(stored.name)} has a bin that is not finite.")
    return Histogram(values, squares.reshape(shape) if len(squares) else np.abs(values), edges)


def _tree_columns(contents: Contents, store: Streamed, variables: list[Streamed]) -> list[np.ndarray]:
    """A tree lies in the workspace if it was in memory, and else under a key of its own."""
    names = [f"{own.name}_idx" if own.kind == "RooCategory" else own.name for own in variables]
    if (tree := store.get("_tree")) is None:
        title = re.sub(r"[ /:]", "_", store["fTitle"])
        return contents.files.tree_columns(contents.path, f"RooTreeDataStore_{store.name}_{title}", names)
    branches, columns = {own.name: own for own in items(tree["fBranches"])}, []
    for name, variable in zip(names, variables, strict=True):
        baskets = [own["items"] for own in items(branches[name]["fBaskets"]) if own is not None]
        kind = ">i4" if variable.kind == "RooCategory" else ">f8"
        columns.append(np.concatenate(baskets).view(kind) if baskets else np.zeros(0))
        if len(columns[-1]) != tree["fEntries"]:
            raise InputError(
                "a part of the tree of its data is missing. Store them with convertToVectorStore."
            )
    return columns


def _stored_columns(contents: Contents, store: Streamed) -> dict[str, np.ndarray]:
    if store.kind == "RooTreeDataStore":
        variables = list(items(store["_varsww"]))
        columns = _tree_columns(contents, store, variables)
        found = {own.name: column.astype(float) for own, column in zip(variables, columns, strict=True)}
    elif store.kind == "RooVectorDataStore":
        reals = [*items(store["_realStoreList"]), *items(store["_realfStoreList"])]
        found = {own["_nativeReal"].name: numbers(own["_vec"]) for own in reals}
        found |= {own["_cat"].name: numbers(own["_vec"]) for own in items(store["_catStoreList"])}
    else:
        raise InputError(
            f"the data {quoted(store.name)} lie in a {quoted(store.kind)}, which is not supported."
        )
    weight = store["_wgtVar"]
    return {_WEIGHT if weight and name == weight.name else name: own for name, own in found.items()}


def _columns(contents: Contents, store: Streamed) -> dict[str, np.ndarray]:
    """Data in categories may have a store for each, with only its own variables."""
    if store.kind != "RooCompositeDataStore":
        return _stored_columns(contents, store)
    parts = {index: _stored_columns(contents, own) for index, own in items(store["_dataMap"]).items()}
    sizes = [max(map(len, part.values())) for part in parts.values()]
    found = {}
    for name in dict.fromkeys(name for part in parts.values() for name in part):
        absent = 1.0 if name == _WEIGHT else np.nan
        own = [
            part.get(name, np.full(size, absent)) for part, size in zip(parts.values(), sizes, strict=True)
        ]
        found[name] = np.concatenate(own)
    return found | {store["_indexCat"].name: np.repeat(list(parts), sizes)}


class Table(NamedTuple):
    """A data set, with a row for each event or bin."""

    variables: dict[str, Streamed]
    columns: dict[str, np.ndarray]
    weights: np.ndarray | None
    # The workspace's own variables state the ranges on which its distributions are normalised.
    ranges: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, contents: Contents, stored: Streamed) -> "Table":
        if stored.kind not in KINDS:
            raise InputError(f"{quoted(stored.name)} is a {quoted(stored.kind)}, and no data set.")
        columns = _columns(contents, stored["_dstore"])
        weights = columns.pop(_WEIGHT, None)
        if stored.kind == "RooDataHist":
            weights = numbers(stored["_wgt"])
        variables = {own.name: own for own in items(stored["_vars"]) if own.name in columns}
        if len({len(own) for own in (*columns.values(), weights) if own is not None}) != 1:
            raise InputError(f"the columns of {quoted(stored.name)} have different lengths.")
        ranges = {
            name: ends_of(contents.nodes.get(name, own)["_binning"])
            for name, own in variables.items()
            if own.kind == "RooRealVar"
        }
        return cls(variables, columns, weights, ranges)

    def where(self, category: str, index: int) -> "Table":
        if category not in self.columns:
            raise InputError(f"its data lack the category {quoted(category)} of its simultaneous pdf.")
        rows = self.columns[category] == index
        columns = {name: column[rows] for name, column in self.columns.items()}
        return self._replace(columns=columns, weights=None if self.weights is None else self.weights[rows])

    def _is_at_centres(self, name: str, edges: np.ndarray) -> bool:
        """Whether the column is that of a histogram over the whole range."""
        if len(edges) < 2 or not np.isfinite(edges).all():
            return False
        column, widths = self.columns[name], np.diff(edges)
        bins = np.clip(np.searchsorted(edges, column) - 1, 0, len(widths) - 1)
        is_whole = np.allclose(edges[[0, -1]], self.ranges[name], 0, _AT_CENTRE * widths.min())
        return is_whole and bool(
            (abs(column - edges[bins] - widths[bins] / 2) < _AT_CENTRE * widths[bins]).all()
        )

    def as_hs3(self, name: str, observables: Collection[str]) -> dict[str, Any]:
        """In these observables. Weighted entries at the centres of the bins are a histogram."""
        used = [own for own in self.ranges if own in observables]
        if not used:
            raise InputError(f"the pdf of {quoted(name)} depends on no variable of its data.")
        entries = np.stack([self.columns[own] for own in used], axis=1)
        edges = {own: edges_of(self.variables[own]) for own in used} if self.weights is not None else {}
        size = np.prod([len(own) - 1.0 for own in edges.values()])
        if edges and size <= max(len(entries), 10**5) and all(self._is_at_centres(*e) for e in edges.items()):
            counts = np.histogramdd(entries, list(edges.values()), weights=self.weights)[0]
            # Negative contents can only be sums of weights.
            if not (counts < 0).any():
                axes = [{"name": own, "edges": edges[own].tolist()} for own in used]
                return {"name": name, "type": "binned", "axes": axes, "contents": counts.ravel().tolist()}
        axes = [{"name": own, "min": self.ranges[own][0], "max": self.ranges[own][1]} for own in used]
        weights = None if self.weights is None else self.weights.tolist()
        return {
            "name": name,
            "type": "unbinned",
            "axes": axes,
            "entries": entries.tolist(),
            "weights": weights,
        }
