"""δ(s) and φ(s) as a result, and their reuse.

Lucio Martínez, Martínez Santos and Dettori, "Properties of frequentist confidence levels derivatives".
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxlimits.densities import table as tables
from jaxlimits.densities.table import Table, TabulatedDistribution
from jaxlimits.errors import ComputationError, InputError, quoted
from jaxlimits.model.failure import warning_if
from jaxlimits.model.inputs import floats, require, scalar
from jaxlimits.model.model import Model
from jaxlimits.model.parameter import Parameter
from jaxlimits.results.display import Row, percent, table, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Value, known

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
    """The densities of confidence levels, on the points `s` and in summary.

    The equations are those of Lucio Martínez, Martínez Santos and Dettori, "Properties of frequentist
    confidence levels derivatives". The methods interpolate a table of the curve, and never extrapolate.
    A curve of CLs alone has no δ, and none of the fields that need it.

    Attributes:
        s: The signals. The fields from `clsb` to `chi2_phi`, and the errors, have their shape.
        clsb: CL_s+b.
        clb: CL_b.
        cls: CLs.
        delta: δ = −dCL_s+b/ds, eq. 1.
        phi: φ = −dCLs/ds, eq. 3.
        epsilon: ε = φ/δ, eq. 9.
        chi2_delta: −2 ln(δ / max δ), eq. 11.
        chi2_phi: −2 ln(φ / max φ), eq. 12.
        best_fit: The peak of δ, or of φ if only CLs is known.
        p_value: The background p-value, 1 − ∫δ over positive signals, eq. 10.
        limit: The credible limit of φ, which is the CLs limit. Without φ, that of δ.
        lower: The lower end of the same density's shortest interval of 68.27%.
        upper: Its upper end.
        cl: The confidence level of `limit`.
        clsb_error: The numerical error of `clsb`, from exact sums and toys.
        cls_error: That of `cls`.
        delta_error: That of `delta`.
        phi_error: That of `phi`.
        effective_toys: From toys, how many carry the weight at each signal.
        failed_toys: From toys, how many were left out because their fits failed.
        smoothing: From a published table, the root mean square of the changes to its values.
        largest_smoothing: The largest of those changes.
        probability: What φ, or else δ, integrates to within the table.
        source: Where the levels come from, in words.

    Example:
        >>> signals = [0.5 * k for k in range(17)]
        >>> result = jl.curve_densities((signals, [2.718282**-s for s in signals]))
        >>> print(f"{result.chi2(1.0):.3f} {result.credible_limit(0.9):.3f}")
        2.000 2.303
    """

    s: jax.Array
    clsb: jax.Array | None = None
    clb: jax.Array | None = None
    cls: jax.Array | None = None
    delta: jax.Array | None = None
    phi: jax.Array | None = None
    epsilon: jax.Array | None = None
    chi2_delta: jax.Array | None = None
    chi2_phi: jax.Array | None = None
    best_fit: jax.Array
    p_value: jax.Array | None = None
    limit: jax.Array
    lower: jax.Array
    upper: jax.Array
    cl: jax.Array
    clsb_error: jax.Array | None = None
    cls_error: jax.Array | None = None
    delta_error: jax.Array | None = None
    phi_error: jax.Array | None = None
    effective_toys: jax.Array | None = None
    failed_toys: jax.Array | None = None
    smoothing: jax.Array | None = None
    largest_smoothing: jax.Array | None = None
    probability: jax.Array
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

    def chi2(self, s: ArrayLike | Sequence[float], density: str | None = None) -> jax.Array:
        """−2 ln of a density over its peak: a term for a global fit, which works under `jit` and `grad`.

        Args:
            s: The signals.
            density: "phi" or "delta". By default φ, if there is one.

        Returns:
            χ² in the shape of `s`: infinite where the density is zero, and NaN beyond the table.
        """
        table = self._table_of(density, "phi")
        return jax.device_put(2 * (table.log_peak - tables.look_up(table, floats(s, "s"))[1]))

    def credible_limit(self, cl: ArrayLike = 0.95, density: str | None = None) -> jax.Array:
        """The signal below which a density has the probability `cl`.

        Args:
            cl: The confidence level.
            density: "phi" or "delta". By default φ, if there is one.

        Returns:
            The CLs limit from φ, or the classical one from δ.

        Raises:
            ComputationError: If the limit lies beyond the table. Under `jit` and `vmap` it is NaN.
        """
        table = self._table_of(density, "phi")
        return _within(table, tables.upper_limit(table, confidence_from(cl)))

    def credible_interval(
        self, cl: ArrayLike = ONE_SIGMA, density: str | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """The shortest interval in which a density with one peak has the probability `cl`.

        Args:
            cl: The confidence level; by default 68.27%.
            density: "phi" or "delta". By default φ, if there is one.

        Returns:
            The lower and the upper end.

        Raises:
            ComputationError: If an end lies beyond the table. Under `jit` and `vmap` both are NaN.
        """
        table = self._table_of(density, "phi")
        return _within(table, tables.shortest_interval(table, confidence_from(cl)))

    def distribution(self, density: str | None = None) -> TabulatedDistribution:
        """A density as a distribution, such as for a `prior`.

        Args:
            density: "phi" or "delta". By default φ, if there is one.

        Returns:
            A distribution with `log_prob`, `sample` and `mean`, normalised within the table and zero outside.
        """
        return TabulatedDistribution(self._table_of(density, "phi"))

    def model(self, name: str = "s", density: str | None = None) -> Model:
        """A density as the likelihood of a model, such as for `jl.combine`.

        Args:
            name: The name of the model's one parameter.
            density: "delta" or "phi". By default δ, if there is one.

        Returns:
            A model whose parameter is bounded by the table. Its data are `None`.
        """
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
