"""What all results share: a status, warnings in plain words, a table, and a dict for JSON."""

import dataclasses
import enum
import html
import math
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import printable
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value, is_traced
from jaxlimits.results.bounds import ActiveBounds

R = TypeVar("R")
Row = tuple[str, ...]


class Doubt(enum.IntFlag):
    FEW_EVENTS = 1
    BIASED_ASIMOV = 2
    UNDETERMINED = 4
    UPPER_BOUND = 8
    BEYOND_REACH = 16
    FAILED_TOYS = 32
    IMPRECISE = 64
    CUT_SHORT = 128
    FEW_EFFECTIVE_TOYS = 256
    NOT_MONOTONE = 512
    LEVEL_TAIL = 1024
    NOT_CONVERGED = 2048
    SPARSE_BINS = 4096
    NO_FREEDOM = 8192
    SEVERAL_MINIMA = 16384
    ZERO_FACTOR = 32768
    POOR_FIT = 65536
    AT_BOUND = 131072
    FEW_COUNTS = 262144  # as FEW_EVENTS, where an exact sum can be made


_TOO_FEW = "Too few events carry the signal for the asymptotic formulae to be trusted. "
_WARNINGS = {
    Doubt.FEW_EVENTS: _TOO_FEW + "Use calculator=jl.Toys(...).",
    Doubt.FEW_COUNTS: _TOO_FEW + "Use calculator=jl.Exact() for a few counts, or jl.Toys(...).",
    Doubt.AT_BOUND: "This result is changed by {bounds}. Widen a bound that is not physical.",
    Doubt.BIASED_ASIMOV: (
        "A fit to the Asimov data does not return the signal that they were made with, so σ may be wrong. "
        "Check the model's expected(), and any prior on the parameter of interest."
    ),
    Doubt.UNDETERMINED: "The likelihood is not curved along some parameters, so their errors are infinite.",
    Doubt.UPPER_BOUND: (
        "No value up to the upper bound of the parameter of interest is excluded, so a limit is infinite. "
        "Remove the bound if it is not physical."
    ),
    Doubt.BEYOND_REACH: (
        "A p-value is too small to be measured, so it is reported as an upper bound. "
        "Use more toys or jl.Toys(..., importance=True), or for an exact sum a lower tolerance."
    ),
    Doubt.FAILED_TOYS: (
        "The fits of some toys failed from every start. They are left out, and counted in failed_toys."
    ),
    Doubt.CUT_SHORT: (
        "The curve does not reach from 1 to 0, so part of the density lies outside it. Nothing is "
        "extrapolated: what would need that is NaN, and a product of densities is normalised without it."
    ),
    Doubt.FEW_EFFECTIVE_TOYS: (
        "At some signals few toys carry the weight, so values and errors there are unreliable. "
        "See effective_toys, and use more toys."
    ),
    Doubt.NOT_MONOTONE: "The confidence level does not fall smoothly, so it gives no true density.",
    Doubt.LEVEL_TAIL: (
        "The likelihood levels off at large signals, as with an efficiency that can reach zero, so the "
        "posterior is improper or nearly so. It was cut off at 10⁷σ; what that does is in the error."
    ),
    Doubt.NOT_CONVERGED: "The Markov chains disagree (see r_hat). Draw more with calculator=jl.Toys(...).",
    Doubt.SPARSE_BINS: "Many bins expect fewer than five events, so the χ² p-value is only a rough guide.",
    Doubt.NO_FREEDOM: "The model has as many free parameters as there are data, so there is no p-value.",
    Doubt.SEVERAL_MINIMA: (
        "The likelihood has several maxima. The highest that was found is used, but a higher one may exist. "
        "Look for very large or one-sided variations, and for free factors that the data cannot tell apart."
    ),
    Doubt.ZERO_FACTOR: (
        "A free factor is fitted to zero, which hides the other parameters of its sample, so a higher "
        "maximum of the likelihood may exist. Constrain the factor, as with a control region."
    ),
    Doubt.POOR_FIT: (
        "Even the best fit is far from the data, so the result rests on a wrong model, and a higher maximum "
        "of the likelihood may exist. Check the data and the yields, as with jl.goodness_of_fit and jl.pulls."
    ),
    Doubt.IMPRECISE: (
        "The numerical error is large. Use more toys, or for an exact sum a lower tolerance or more nodes."
    ),
}


class Bands(NamedTuple):
    """The median of a quantity without signal, and its quantiles at ±1σ and ±2σ, in ascending order."""

    minus2: Value
    minus1: Value
    median: Value
    plus1: Value
    plus2: Value


BAND_LABELS = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True)
def result_class(cls: type[R]) -> type[R]:
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)
    )


def text(value: Value) -> str:
    if is_traced(value) or not hasattr(value, "dtype"):
        return str(value)
    array = np.asarray(value)
    if array.dtype == bool and array.ndim == 0:
        return "yes" if array else "no"
    return np.array2string(
        array, threshold=8, max_line_width=10_000, formatter={"float_kind": "{:.6g}".format}
    )


def percent(cl: ArrayLike, digits: int = 6) -> str:
    """A confidence level as "95%". Near 1 it gets more digits, to keep three of 1 − cl."""

    def number(level: float) -> str:
        needed = 2 - math.floor(math.log10(1 - level)) if 0 < level < 1 else 0
        return f"{100 * level:.{min(max(digits, needed), 16)}g}"

    options: dict[str, Any] = {"threshold": 8, "max_line_width": 10_000, "formatter": {"float_kind": number}}
    return f"{np.array2string(np.asarray(cl, float), **options)}%"


def with_error(value: Value, error: Value | None, is_bound: Value | None = None) -> str:
    """A value with its error, if that shows in its digits, or as an upper bound."""
    if np.ndim(value) == 0 and is_bound:
        return f"< {float(value):.2g}"
    if error is None or not np.any(error > 1e-6 * np.abs(value)):
        return text(value)
    if np.ndim(value) or not np.isfinite(error):
        return f"{text(value)} +- {text(error)}"
    digits = 2 + max(0, math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)))
    return f"{float(value):#.{digits}g} +- {float(error):#.2g}"


def rounded(value: Value, *errors: Value) -> list[str]:
    """A value and its errors, to two digits of the smallest of those."""
    numbers = [value, *errors]
    sizes = [float(error) for error in errors if np.ndim(error) == 0 and 0 < error < np.inf]
    if np.ndim(value) or not sizes or not np.isfinite(value):
        return list(map(text, numbers))
    last = math.floor(math.log10(min(sizes))) - 1
    if -7 < last <= 0:
        return [f"{float(number):z.{-last}f}" for number in numbers]
    return [
        f"{n:.{max(math.floor(math.log10(abs(n))) - last, 0)}e}" if 0 < abs(n) < np.inf else f"{n:g}"
        for n in map(float, numbers)
    ]


def columns(head: Row, names: tuple[str, ...], *values: Value, spec: str) -> list[Row]:
    """A row for each name, from arrays whose last axis follows the names."""

    def cell(value: Value) -> str:
        return text(value) if np.ndim(value) else "" if np.isnan(value) else format(value, spec)

    rows = zip(names, *(np.asarray(column).T for column in values), strict=True)
    return [head, *((name, *map(cell, rest)) for name, *rest in rows)]


def table(rows: list[Row]) -> str:
    """Aligned columns. A row's last cell may run over."""
    cells = [[printable(cell) for cell in row] for row in rows]
    columns = range(max(map(len, cells), default=0))
    widths = [max((len(row[i]) for row in cells if i < len(row) - 1), default=0) for i in columns]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(title: str, rows: list[Row], notes: list[str]) -> str:
    def escape(cell: str) -> str:
        # Notebooks typeset what stands between dollar signs.
        return html.escape(printable(cell)).replace("$", "<span>$</span>")

    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><caption>{escape(title)}</caption>{body}</table>" + "".join(
        f"<p>{escape(note)}</p>" for note in notes
    )


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    return np.asarray(value).tolist() if hasattr(value, "dtype") else value


def for_json(value: Any) -> Any:
    """`value` with None for the numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@result_class
class Result:
    status: Value
    _doubts: Value
    _bounds: ActiveBounds = dataclasses.field(default_factory=ActiveBounds.none)
    _title: ClassVar[str] = ""

    @property
    def ok(self) -> Value:
        return self.status == Status.OK

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt this result, or any result of a batch."""
        doubts = int(np.bitwise_or.reduce(np.ravel(self._doubts), initial=0))
        bounds = (doubts & Doubt.AT_BOUND and self._bounds.described()) or "a parameter's bound"
        return tuple(message.format(bounds=bounds) for doubt, message in _WARNINGS.items() if doubts & doubt)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values, with `status` by name."""
        fields = {name: value for name, value in vars(self).items() if name[0] != "_" and value is not None}
        del fields["status"]
        return _plain({**fields, "status": self._status_names(), "ok": self.ok, "warnings": self.warnings})

    def _status_names(self) -> Any:
        return np.array([status.name.lower() for status in Status])[np.asarray(self.status)].tolist()

    def _rows(self) -> list[Row]:
        raise NotImplementedError

    def _rounded_rows(self) -> list[Row]:
        """For a notebook."""
        return self._rows()

    def _notes(self) -> list[str]:
        failed = [] if np.all(self.ok) else [f"Status: {self._status_names()}"]
        return failed + [f"Warning: {message}" for message in self.warnings]

    def _is_plain(self) -> bool:
        """False while traced, and for the derivative of a result."""
        return not is_traced(self) and getattr(self.status, "dtype", None) == np.int32

    def __repr__(self) -> str:
        if not self._is_plain():
            return (
                f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in vars(self).items())})"
            )
        return "\n".join([self._table(), *map(printable, self._notes())])

    def _table(self) -> str:
        return f"{printable(self._title)}\n{table(self._rows())}"

    def _repr_html_(self) -> str | None:
        return html_table(self._title, self._rounded_rows(), self._notes()) if self._is_plain() else None
