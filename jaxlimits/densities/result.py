"""δ(s) and φ(s) as a result, and their reuse.

Lucio Martínez, Martínez Santos and Dettori, "Properties of frequentist confidence levels derivatives".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlimits.densities import table as tables
from jaxlimits.densities.table import Table, TabulatedDistribution
from jaxlimits.errors import ComputationError, InputError, quoted
from jaxlimits.likelihood.failure import warning_if
from jaxlimits.likelihood.inputs import floats, require, scalar
from jaxlimits.likelihood.model import Model
from jaxlimits.likelihood.parameter import Parameter
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.trees import Value, known
from jaxlimits.results.display import Row, percent, table, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode

ONE_SIGMA = 0.6826894921370859
# A curve that starts below 1 by more than this, or stops above it, is cut short.
_COMPLETE = 2e-3
_COLUMNS = ("s", "clsb", "cls", "delta", "phi", "chi2_delta", "chi2_phi")


def confidence_from(cl: Any) -> Value:
    cl = scalar(cl, "cl")
    valid = require((cl > 0) & (cl < 1), "cl must lie between 0 and 1, such as 0.95.")
    return xp.where(valid, cl, np.nan)


def _log_density(table: Table, name: str, params: dict[str, Value], _: Any) -> Value:
    return tables.look_up(table, params[name])[1]


@result_class
class DensityResult(Result):
    """On the points `s`: δ = −dCL_s+b/ds, φ = −dCLs/ds, ε = φ/δ, and −2 ln of each density over its peak.

    `best_fit` is the peak of δ, or of φ if only CLs is known. `p_value` is 1 − ∫δ over positive
    signals. `limit` is φ's credible limit at `cl`, and `lower` and `upper` are its shortest interval
    of 68.27%. The methods interpolate a table of the curve, and never extrapolate.
    """

    s: Value
    clsb: Value | None = None
    clb: Value | None = None
    cls: Value | None = None
    delta: Value | None = None
    phi: Value | None = None
    epsilon: Value | None = None
    chi2_delta: Value | None = None
    chi2_phi: Value | None = None
    best_fit: Value
    p_value: Value | None = None
    limit: Value
    lower: Value
    upper: Value
    cl: Value
    clsb_error: Value | None = None
    cls_error: Value | None = None
    delta_error: Value | None = None
    phi_error: Value | None = None
    effective_toys: Value | None = None
    failed_toys: Value | None = None
    # For a published table: the root mean square and the largest change of its values.
    smoothing: Value | None = None
    largest_smoothing: Value | None = None
    # What φ, or else δ, integrates to within the table.
    probability: Value
    source: str = static()
    _delta: Table | None
    _phi: Table | None

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Densities ({self.source})"

    def _rows(self) -> list[Row]:
        values = {
            "best fit": self.best_fit,
            f"{percent(self.cl)} limit": self.limit,
            "68% interval from": self.lower,
            "68% interval to": self.upper,
            "background p-value": self.p_value,
            "probability in the table": self.probability,
            "smoothing, rms": self.smoothing,
            "smoothing, largest": self.largest_smoothing,
            "failed toys": self.failed_toys,
        }
        return [(label, text(value)) for label, value in values.items() if value is not None]

    def _points(self) -> str:
        columns = {name: np.ravel(values) for name in _COLUMNS if (values := getattr(self, name)) is not None}
        return table(
            [tuple(columns), *(tuple(map(text, row)) for row in zip(*columns.values(), strict=True))]
        )

    def _table_of(self, density: str | None, default: str) -> Table:
        offered = {name: found for name, found in (("delta", self._delta), ("phi", self._phi)) if found}
        name = density if density is not None else default if default in offered else next(iter(offered))
        if not isinstance(name, str) or name not in offered:
            raise InputError(f"density must be {' or '.join(map(quoted, offered))} here, not {quoted(name)}.")
        return offered[name]

    def chi2(self, s: Any, density: str | None = None) -> Value:
        """χ² of "phi" (the default) or "delta": inf where the density is zero, NaN beyond the table."""
        table = self._table_of(density, "phi")
        return jax.device_put(2 * (table.log_peak - tables.look_up(table, floats(s, "s"))[1]))

    def credible_limit(self, cl: Any = 0.95, density: str | None = None) -> Value:
        """From "phi" (the default) it is the CLs limit, and from "delta" the classical one."""
        table = self._table_of(density, "phi")
        return _within(table, tables.upper_limit(table, confidence_from(cl)))

    def credible_interval(self, cl: Any = ONE_SIGMA, density: str | None = None) -> tuple[Value, Value]:
        """The shortest interval that holds `cl` of "phi" (the default) or "delta"."""
        table = self._table_of(density, "phi")
        return _within(table, tables.shortest_interval(table, confidence_from(cl)))

    def distribution(self, density: str | None = None) -> TabulatedDistribution:
        """ "phi" (the default) or "delta" as a distribution, such as for a prior. It ends with the table."""
        return TabulatedDistribution(self._table_of(density, "phi"))

    def model(self, name: str = "s", density: str | None = None) -> Model:
        """A model whose likelihood is "delta" (the default) or "phi", within the table. Its data are None."""
        table = self._table_of(density, "delta")
        lower = xp.maximum(table.start, (self._phi or table).start)
        parameter = Parameter(xp.maximum(table.mode, lower), lower, table.stop)
        return Model(Partial(Partial(_log_density, table), name), {name: parameter}, poi=name)


def _within(table: Table, found: Any) -> Any:
    missing = known(jnp.isnan(jnp.asarray(found)))
    if missing is not None and missing.any():
        first, last = np.exp(tables.look_up(table, xp.stack([table.start, table.stop]))[0])
        raise ComputationError(
            f"the answer lies outside the curve, which is known from {first:.3g} at s = {table.start:.6g} "
            f"to {last:.3g} at s = {table.stop:.6g}, and is not extrapolated."
        )
    return jax.device_put(found)


def summary_of(delta: Table | None, phi: Table | None, cl: Value) -> tuple[dict[str, Any], Value]:
    """The fields of a result that come from its tables, and the warning if those are cut short."""
    main, peaked = phi or delta, delta or phi
    assert main is not None
    assert peaked is not None
    first, last = xp.exp(tables.look_up(main, xp.stack([main.start, main.stop]))[0])
    lower, upper = tables.shortest_interval(main, np.float64(ONE_SIGMA))
    fields = {"best_fit": peaked.mode, "limit": tables.upper_limit(main, cl), "lower": lower, "upper": upper}
    fields |= {"cl": cl, "probability": first - last, "_delta": delta, "_phi": phi}
    return fields, warning_if(~((first > 1 - _COMPLETE) & (last < _COMPLETE)), WarningCode.CUT_SHORT)


def columns_of(delta: tuple[Value, ...] | None, phi: tuple[Value, ...] | None) -> dict[str, Value]:
    """The fields on the points. Each argument is (ln level, density / level, ln peak)."""
    fields = {}
    for (level, name), column in zip((("clsb", "delta"), ("cls", "phi")), (delta, phi), strict=True):
        if column is not None:
            log_level, hazard, log_peak = column
            chi2 = 2 * (log_peak - log_level - xp.log(xp.where(hazard > 0, hazard, 1.0)))
            fields[level] = xp.exp(log_level)
            fields[name] = xp.where(hazard == 0, 0.0, hazard * xp.exp(xp.where(hazard == 0, 0.0, log_level)))
            fields[f"chi2_{name}"] = xp.where(
                hazard <= 0, np.inf, xp.where(chi2 < 0, 0 * chi2, chi2 + 0 * hazard)
            )
    if delta is not None and phi is not None:
        log_clb, none = delta[0] - phi[0], phi[1] == 0
        ratio = phi[1] / xp.where(none, 1.0, delta[1]) * xp.exp(-xp.where(none, 0.0, log_clb))
        fields |= {"epsilon": ratio, "clb": xp.exp(log_clb)}
    return fields


def from_tables(
    delta: Table | None, phi: Table | None, s: Value, cl: Value, source: str, **fields: Any
) -> DensityResult:
    """A result that has nothing but its tables."""

    def column(table: Table | None) -> tuple[Value, ...] | None:
        if table is None:
            return None
        log_level, log_density = tables.look_up(table, s)
        return log_level, xp.exp(log_density - log_level), table.log_peak

    summary, warning_codes = summary_of(delta, phi, cl)
    columns = columns_of(column(delta), column(phi))
    if delta is not None and phi is not None:
        log_clb = tables.look_up(delta, phi.floor)[0]
        columns |= {"clb": xp.exp(log_clb) + 0 * s, "p_value": -xp.expm1(log_clb)}
    warning_codes |= fields.pop("warning_codes", np.int32(0))
    return DensityResult(
        s=s, source=source, status=np.int32(0), _warning_codes=warning_codes, **columns, **summary, **fields
    )
