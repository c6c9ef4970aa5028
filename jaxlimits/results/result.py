"""What all results share: a status, warnings in plain words, a table, and a dict for JSON."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxlimits.errors import printable, quoted
from jaxlimits.numerics.status import Status
from jaxlimits.results.bounds import ActiveBounds, decoded, no_name
from jaxlimits.results.display import PSEUDO_DATA, Row, html_table, marked, table
from jaxlimits.results.warning_codes import MESSAGES, NOTES, WarningCode, objection
from jaxlimits.tracing.trees import Value, is_traced

R = TypeVar("R")


class Bands(NamedTuple):
    """The median of a quantity without signal, and its quantiles at ±1σ and ±2σ, in ascending order.

    It is a named tuple, and the `expected` of a limit or a test. With `jl.Asymptotic(bands="combine")`, it
    holds the quantiles at 2.5%, 16%, 50%, 84% and 97.5% instead.

    Attributes:
        minus2: The quantile at 2.3%.
        minus1: The quantile at 15.9%.
        median: The median.
        plus1: The quantile at 84.1%.
        plus2: The quantile at 97.7%.

    Example:
        >>> expected = jl.upper_limit(jl.models.gaussian(1.0), 0.0).expected
        >>> print(f"{expected.minus1:.2f} {expected.median:.2f} {expected.plus1:.2f}")
        1.41 1.96 2.73
    """

    minus2: jax.Array
    minus1: jax.Array
    median: jax.Array
    plus1: jax.Array
    plus2: jax.Array


BAND_LABELS = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")


def band_labels(bands: str) -> tuple[str, ...]:
    return ("2.5%", "16%", "median", "84%", "97.5%") if bands == "combine" else BAND_LABELS


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True)
def result_class(cls: type[R]) -> type[R]:
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)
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
    """What every result has, beside its own fields.

    A result is an immutable pytree, so it can leave `jit` and `vmap`. It prints as a table, and shows as HTML
    in a notebook. A field that does not apply is `None`.

    Attributes:
        status: A code of `jl.Status`, as an integer array. Unless it is `OK`, the values are NaN.
        blinded: Whether the model is of a blinded workspace. What is called observed is then of the
            expected counts.
        asymptotic: If the default calculator passed over the asymptotic formulae, their result, which is what
            pyhf and Combine print. Else None.

    Example:
        >>> result = jl.upper_limit(jl.models.gaussian(1.0), 0.0)
        >>> print(result.ok, result.warnings, result.to_dict()["status"])
        True () ok
    """

    status: Value
    blinded: bool = static(default=False)
    asymptotic: Any = None
    _warning_codes: Value
    _bounds: ActiveBounds = dataclasses.field(default_factory=ActiveBounds.none)
    _unscanned: Value = dataclasses.field(default_factory=no_name)
    _title: ClassVar[str] = ""

    @property
    def ok(self) -> jax.Array:
        """Whether `status` is `Status.OK`, for each result of a batch. There may still be `warnings`."""
        return self.status == Status.OK

    def _codes(self) -> int:
        return int(np.bitwise_or.reduce(np.ravel(self._warning_codes), initial=0))

    @property
    def notes(self) -> tuple[str, ...]:
        """Why other programs may give another result, for any of a batch. They are no cause for doubt."""
        own = tuple(text for code, text in NOTES.items() if self._codes() & code)
        return own if self.asymptotic is None else (self.asymptotic._as_passed_over(), *own)

    def _headline(self) -> str | None:
        """Its main number, in a few words."""
        return None

    def _as_passed_over(self) -> str:
        """For a result of the formulae: why it is not taken, and what it is."""
        reason = objection(self._codes()) or "they fail for another result of this point"
        value = f" They give {headline}, as other programs would." if (headline := self._headline()) else ""
        return f"The asymptotic formulae are not used, since {reason}.{value}"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt this result, or any result of a batch. Read them outside `jit` and `vmap`."""
        codes = self._codes()
        bounds = (codes & WarningCode.AT_BOUND and self._bounds.described()) or "a parameter's bound"
        rows = np.reshape(self._unscanned, (-1, len(no_name()))) if codes & WarningCode.NEEDS_SCAN else ()
        name = next((quoted(decoded(row)) for row in rows if row.any()), "a parameter")
        return tuple(text.format(bounds=bounds, name=name) for code, text in MESSAGES.items() if codes & code)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python values, outside `jit` and `vmap`.

        Returns:
            The fields that are not `None`, with `ok`, `warnings`, and `status` by its name in lower case.
            Arrays and `expected` become lists. `blinded` and `notes` are there only if they apply.
        """
        fields = {name: value for name, value in vars(self).items() if name[0] != "_" and value is not None}
        del fields["status"]
        if not self.blinded:
            del fields["blinded"]
        if self.asymptotic is not None:
            fields["asymptotic"] = self.asymptotic.to_dict()
        if self.notes:
            fields["notes"] = self.notes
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
        warnings = [f"Warning: {message}" for message in self.warnings]
        return failed + warnings + [f"Note: {message}" for message in self.notes]

    def _is_plain(self) -> bool:
        """False while traced, and for the derivative of a result."""
        return not is_traced(self) and getattr(self.status, "dtype", None) == np.int32

    def __repr__(self) -> str:
        if not self._is_plain():
            return (
                f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in vars(self).items())})"
            )
        return "\n".join([self._table(), *map(printable, self._notes())])

    @property
    def _observed_label(self) -> str:
        return PSEUDO_DATA if self.blinded else "observed"

    def _table(self, rows: list[Row] | None = None) -> str:
        title = printable(marked(self._title, self.blinded))
        return f"{title}\n{table(self._rows() if rows is None else rows)}"

    def _repr_html_(self) -> str | None:
        if not self._is_plain():
            return None
        return html_table(marked(self._title, self.blinded), self._rounded_rows(), self._notes())
