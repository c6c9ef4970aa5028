"""Densities from a published table of CLs or CL_s+b."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.densities.reading import read_curve
from jaxlimits.densities.reading.columns import Columns
from jaxlimits.densities.reading.text_table import MAX_ROWS
from jaxlimits.densities.result import DensityResult, confidence_from, from_tables
from jaxlimits.densities.smoothing import smooth
from jaxlimits.densities.table import look_up, tabulate
from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import FilePath, describe, is_path
from jaxlimits.model.failure import warn_of, warning_if
from jaxlimits.model.inputs import floats, require_double_precision
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.trees import is_traced

_FEWEST_ROWS = 5
_KINDS = {"cls": "CLs", "clsb": "CLs+b"}
# A change of a value by more than this is no noise of toys.
_ROUGH = 0.05
# As a multiple of all other gaps between signals together.
_WIDEST_GAP = 1e6


def _from_arrays(table: Any) -> Columns:
    if is_traced(table):
        raise InputError(
            "a published table cannot be traced. Read it first; the result works under jit and grad."
        )
    array = floats(table, "the table")
    if array.ndim != 2 or 2 not in array.shape or array.size > 2 * MAX_ROWS:
        raise InputError(
            f"the table must be a path, or two arrays of up to {MAX_ROWS:,} numbers: (signals, levels)."
        )
    s, level = array if len(array) == 2 else array.T
    if not np.isfinite(array).all():
        raise InputError(
            f"the table holds a value that is not finite, in row {np.argmin(np.isfinite(s + level)) + 1}."
        )
    return Columns(s, level, None)


def _ordered(columns: Columns, label: str, kind: str) -> tuple[np.ndarray, np.ndarray]:
    s, level = np.unique(np.stack(columns[:2], axis=1), axis=0).T
    if len(repeated := s[1:][np.diff(s) == 0]):
        raise InputError(f"{label}: the signal {repeated[0]:g} has two different levels. Give one curve.")
    if kind == "cls":
        s, level = s[s >= 0], level[s >= 0]
    if level.size and (level.min() < 0 or level.max() > 1.2):
        worst = level.min() if level.min() < 0 else level.max()
        raise InputError(
            f"{label}: a confidence level lies between 0 and 1, but one is {worst:g}. The signal must come "
            "first, and percentages need a % on each value or in the heading."
        )
    # Zeros say only that the toys ran out.
    s, level = s[level > 0], level[level > 0]
    if len(s) < _FEWEST_ROWS:
        raise InputError(
            f"{label}: needs at least {_FEWEST_ROWS} signals with a level above zero, but has {len(s)}."
        )
    gaps = np.diff(s / np.abs(s).max())
    if gaps.max() > _WIDEST_GAP * np.sort(gaps)[:-1].sum():
        near, far = sorted(s[gaps.argmax() :][:2], key=abs)
        raise InputError(f"{label}: the signal jumps from {near:g} to {far:g}, too far to draw one curve.")
    third = len(s) // 3
    if not level[:third].mean() > level[-third:].mean():
        raise InputError(f"{label}: the level must fall as the signal grows. Is it one minus the level?")
    return s, level


def curve_densities(
    table: FilePath | ArrayLike | Sequence[ArrayLike | Sequence[float]],
    s: ArrayLike | Sequence[float] | None = None,
    *,
    kind: str | None = None,
    column: str | int | None = None,
    cl: ArrayLike = 0.95,
) -> DensityResult:
    """δ = −dCL_s+b/ds and φ = −dCLs/ds from a published curve of CL_s+b or CLs.

    Lucio Martínez, Martínez Santos and Dettori, "Properties of frequentist confidence levels derivatives",
    eqs. 1 and 3. The curve is smoothed by a falling spline, and nothing is extrapolated.

    Args:
        table: A pair of arrays (signals, levels), or the path of a CSV file or of a table of HEPData. It
            needs 5 points; those marked "-" are left out. It cannot be traced, but the result can.
        s: The signals to give the densities at. By default, those of the table.
        kind: "cls" or "clsb". By default the heading tells, or else it is CLs.
        column: The level among several: a heading, a qualifier such as "Expected", or a number from 1.
            By default, the observed one.
        cl: The confidence level of `limit`.

    Returns:
        φ alone from CLs. From CL_s+b, δ, and φ on the assumption that CL_b does not depend on the signal.

    Example:
        >>> signals = [0.5 * k for k in range(17)]
        >>> result = jl.curve_densities((signals, [2.718282**-s for s in signals]))
        >>> print(f"{result.limit:.4f}")
        2.9957
    """
    require_double_precision()
    label = describe(table, "table")
    columns = read_curve(table, column) if is_path(table) else _from_arrays(table)
    kind = kind or columns.kind or "cls"
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f'kind must be "cls" or "clsb", not {quoted(kind)}.')
    signals, levels = _ordered(columns, label, kind)
    curve, zero = smooth(signals, levels), np.float64(0)
    used, delta, phi = np.ones(len(curve.s), bool), None, None
    with np.errstate(all="ignore"):
        if kind == "cls":
            phi = tabulate(*curve[:3], used, zero)
        else:
            delta = tabulate(*curve[:3], used, np.float64(-np.inf))
            # Eq. 8 of the paper, which is exact if CL_b does not depend on the signal.
            if np.isfinite(log_clb := look_up(delta, zero)[0]):
                phi = tabulate(curve.s, curve.log_level - log_clb, curve.log_density - log_clb, used, zero)
        largest = np.abs(curve.changes).max()
        result = from_tables(
            delta,
            phi,
            signals if s is None else floats(s, "s"),
            confidence_from(cl),
            f"a table of {_KINDS[kind]}",
            smoothing=np.sqrt(np.mean(curve.changes**2)),
            largest_smoothing=largest,
            warning_codes=warning_if(largest > _ROUGH, WarningCode.NOT_MONOTONE),
        )
    return warn_of(jax.device_put(result))
