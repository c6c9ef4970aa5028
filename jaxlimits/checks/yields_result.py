"""Yields by channel, and their tables."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.files.text import FilePath
from jaxlimits.files.writing import write_text
from jaxlimits.model.inputs import whole_number
from jaxlimits.results.display import Row, text
from jaxlimits.results.exports import csv_text, latex_number, latex_table, latex_text, with_decimals
from jaxlimits.results.hepdata import Table, write_submission
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.tracing.trees import Array, Value

_TABLE_NAME = re.compile("Yields [0-9]+")
_STAGES = {"prefit": "before the fit", "postfit": "after the fit"}


@result_class
class ChannelYields:
    """One channel of a `YieldResult`, which explains the fields."""

    name: str = static()
    samples: tuple[str, ...] = static()
    blinded: bool = static()
    in_fit: bool = static()
    is_signal: Array
    edges: tuple[Array, ...]
    observed: Array
    is_count: Array
    value: Array
    error: Array
    nominal: Array
    total: Array
    total_error: Array
    background: Value
    background_error: Value
    summed: "ChannelYields | None"

    def __repr__(self) -> str:
        return f"ChannelYields({self.name!r}, samples={self.samples}, total={text(self.total)})"


class _Line(NamedTuple):
    label: str
    values: list[float]
    errors: list[float]


def _count(value: float) -> str:
    return "blinded" if math.isnan(value) else f"{value:.0f}" if value == round(value) else f"{value:.6g}"


def _with_error(value: float, error: float) -> str:
    return " +- ".join(with_decimals(value, error)[: 1 + (error != 0)])


def _bins(channel: ChannelYields) -> dict[str, Any]:
    """HEPData's independent variables."""
    if not channel.edges:
        return {"bin": list(range(len(channel.total)))}
    edges = [np.asarray(axis).tolist() for axis in channel.edges]
    axes = [[{"low": low, "high": high} for low, high in pairwise(e)] for e in edges]
    columns = zip(*product(*axes), strict=True)
    # YAML would write a reference in place of a dict that it has seen.
    return {f"x{i + 1 if len(axes) > 1 else ''}": [dict(b) for b in own] for i, own in enumerate(columns)}


def _measured(value: float, error: float) -> Any:
    return {"value": value, "errors": [{"symerror": error}]} if 0 < error < math.inf else value


@result_class
class YieldResult(Result):
    """The result of `jl.yields`.

    Each of its channels has these fields. Those of the samples have the shape [samples, bins].

    | Field | Is |
    | --- | --- |
    | `name`, `samples` | the names. A model without samples has only the total |
    | `value`, `error` | the yields of the samples |
    | `total`, `total_error` | their sum in each bin |
    | `is_signal` | for each sample, whether a parameter of interest acts on it |
    | `background`, `background_error` | the sum of the other samples; None without samples |
    | `nominal` | the yields before the fit, with a signal that is switched off at a strength of 1 |
    | `observed`, `is_count` | the data, which are NaN if `blinded`, and which of them are counts |
    | `edges` | those of each axis, if they are known |
    | `in_fit` | whether the fit saw this channel |
    | `summed` | the same record with one bin, the sum of all |

    Attributes:
        channels: A record for each channel, in the order of the data.
        fit: "prefit" or "postfit".
    """

    channels: tuple[ChannelYields, ...]
    fit: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Yields {_STAGES[self.fit]}"

    def _labels(self) -> list[str]:
        """Of the background, the total and the data: none that a sample has."""
        taken, labels = {name for channel in self.channels for name in channel.samples}, []
        for label in ("all backgrounds", "total", "observed"):
            while label in taken:
                label = f"({label})"
            labels.append(label)
        return labels

    def _lines(self, summed: bool) -> Iterator[tuple[ChannelYields, list[_Line]]]:
        """For each channel its samples, their sums, and last the data."""
        if np.ndim(self.status):
            raise InputError("this result holds a batch. Take one member, as with jax.tree.map.")
        labels = self._labels()
        has_signal = any(np.any(channel.is_signal) for channel in self.channels)
        for whole in self.channels:
            own = whole.summed if summed and whole.summed else whole
            lines = list(zip(own.samples, np.asarray(own.value), np.asarray(own.error), strict=True))
            if has_signal and own.samples:
                lines.append((labels[0], own.background, own.background_error))
            lines += [(labels[1], own.total, own.total_error)]
            lines += [(labels[2], own.observed, np.full(len(own.total), np.nan))]
            yield own, [_Line(label, *(np.asarray(a).tolist() for a in rest)) for label, *rest in lines]

    def _entries(self, summed: bool, observed: bool) -> list[tuple[Any, ...]]:
        return [
            (channel.name, line.label, None if summed else index, value, error)
            for channel, lines in self._lines(summed)
            for line in (lines if observed else lines[:-1])
            for index, (value, error) in enumerate(zip(line.values, line.errors, strict=True))
        ]

    def table(self, *, summed: bool = False, observed: bool = False) -> dict[str, np.ndarray]:
        """Columns as `pandas.DataFrame` takes them, with a row for each channel, sample and bin.

        Args:
            summed: Whether to sum the bins of each channel. `bin` is then None.
            observed: Whether to add the data, as the sample "observed", whose error is NaN.

        Returns:
            `channel`, `sample`, `bin` from 0, `value` and `error`. The samples of a channel are followed by
            "all backgrounds", if the model has a signal, and by "total".
        """
        kinds = {"channel": object, "sample": object, "bin": object if summed else int}
        kinds |= {"value": float, "error": float}
        columns = zip(*self._entries(summed, observed), strict=True)
        return {key: np.array(own, kind) for (key, kind), own in zip(kinds.items(), columns, strict=True)}

    def to_csv(self, path: FilePath, *, summed: bool = False, overwrite: bool = False) -> None:
        """Write `table(observed=True)`. Text that a spreadsheet would run gets a leading `'`.

        If any channel is blinded, the column `blinded` says which.

        Args:
            path: The file to write.
            summed: Whether to sum the bins of each channel.
            overwrite: Whether a file that exists may be replaced.
        """
        head = ("channel", "sample", "bin", "value", "error")
        rows = [head, *self._entries(summed, True)]
        if self.blinded:
            hidden = {channel.name for channel in self.channels if channel.blinded}
            rows = [(*head, "blinded"), *((*row, row[0] in hidden) for row in rows[1:])]
        write_text(path, csv_text(rows), overwrite)

    def to_latex(
        self, path: FilePath | None = None, *, summed: bool = False, columns: int = 5, overwrite: bool = False
    ) -> str:
        """The table of a paper: a row for the data and each sample, and a column for each bin or channel.

        Args:
            path: A file to write it to.
            summed: Whether to sum the bins of each channel.
            columns: The most bins or channels of one `tabular`. The rest follow in further ones.
            overwrite: Whether a file that exists may be replaced.

        Returns:
            LaTeX that needs no package, with errors rounded to two digits.
        """
        width, (background, total, observed) = whole_number(columns, "columns", 1, 10**6), self._labels()
        cells: list[tuple[str, dict[str, str]]] = []
        signals: dict[str, bool] = {}
        for channel, lines in self._lines(summed):
            for name, is_signal in zip(channel.samples, np.asarray(channel.is_signal).tolist(), strict=True):
                signals[name] = signals.get(name, False) or is_signal
            for i, count in enumerate(lines[-1].values):
                own = {line.label: latex_number(line.values[i], line.errors[i]) for line in lines[:-1]}
                own[observed] = _count(count) if channel.blinded else f"${_count(count)}$"
                cells.append((channel.name + f", bin {i}" * (len(channel.total) > 1), own))
        by_kind = [[name for name in signals if signals[name] == kind] for kind in (False, True)]
        blocks, tables = [[observed], by_kind[0], [background], by_kind[1], [total]], []
        for part in (cells[start : start + width] for start in range(0, len(cells), width)):
            rows = [
                [
                    [latex_text(label), *(own.get(label, "--") for _, own in part)]
                    for label in block
                    if any(label in own for _, own in part)
                ]
                for block in blocks
            ]
            tables.append(latex_table([["", *(latex_text(head) for head, _ in part)]], *rows))
        source = "\n\\bigskip\n".join(tables)
        if path is not None:
            write_text(path, source, overwrite)
        return source

    def to_hepdata(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """Write a HEPData submission, with a table for each channel. Blinded data are left out.

        Args:
            folder: The folder to write it to.
            overwrite: Whether a folder that holds files may be used, and its tables replaced.
        """
        tables = []
        for number, (channel, lines) in enumerate(self._lines(False), 1):
            variables: dict[str, Any] = {
                line.label + " (error not determined)" * (math.inf in line.errors): list(
                    map(_measured, line.values, line.errors)
                )
                for line in (lines[:-1] if channel.blinded else lines)
            }
            about = f"{self._title}, in the channel {channel.name}."
            tables.append(Table(f"Yields {number}", about, _bins(channel), variables, "Event yields"))
        write_submission(folder, tables, overwrite, _TABLE_NAME, self.blinded)

    def _rows(self, summed: bool = False) -> list[Row]:
        if np.ndim(self.status):
            return [("channel", "total"), *((c.name, text(c.total)) for c in self.channels)]
        rows: list[Row] = []
        for (channel, lines), (_, sums) in zip(self._lines(summed), self._lines(True), strict=True):
            bins = len(channel.total)
            # A sum of measurements that are no counts means nothing.
            has_sum = bins > 1 and bool(np.all(channel.is_count))
            is_predicted = self.fit == "postfit" and not channel.in_fit
            heads = [f"bin {i}" for i in range(bins)] if bins > 1 else []
            rows += [(), (channel.name + " (not in the fit)" * is_predicted, *heads, *["all bins"] * has_sum)]
            for line, whole in zip(lines, sums, strict=True):
                values, errors = line.values + whole.values * has_sum, line.errors + whole.errors * has_sum
                cells = map(_count, values) if line is lines[-1] else map(_with_error, values, errors)
                rows.append((f"  {line.label}", *cells))
        return rows[1:]
