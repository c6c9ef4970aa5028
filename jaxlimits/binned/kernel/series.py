"""The factors and shifts of a workspace as sums over a few functions of each parameter.

The logarithm of a factor, and a shift, are Σₖ cₖ φₖ(α), with the same φ for all samples. Summed over the
parameters, each is then one matrix product, and so are its derivatives. That is exact for every law but
HistFactory's polynomial, whose logarithm is approximated between −1 and 1. Shapes are as in `tables`, with
R = T · S rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.kernel.partials import TINY
from jaxlimits.binned.kernel.tables import Entries, Yields
from jaxlimits.tracing.trees import Array, Value

Basis = Callable[[Array], laws.Jet]
# The constants [..., A] of each function.
Series = dict[Basis, Array]

_MOST_CONSTANTS = 4_000_000
_POWERS = 2
_MOST_KEPT = 64


class Polynomials(NamedTuple):
    """The factors that a series would describe worst, as with a variation near zero. They stay exact."""

    constants: Array  # [8, E]
    row: Array
    column: Array


class Factors(NamedTuple):
    series: Series  # [R, A], for the logarithm of the product of each sample's factors
    scale: Array  # [R]: a constant factor
    kept: Polynomials | None


def _straight(alpha: Array) -> laws.Jet:
    return alpha, jnp.ones_like(alpha), jnp.zeros_like(alpha)


def _corner(kernel: laws.Kernel, alpha: Array) -> laws.Jet:
    return kernel(np.array([0.0, 1.0]), alpha)


def _narrow_corner(alpha: Array) -> laws.Jet:
    value, first, second = _SMOOTH_CORNER(2 * alpha)
    return value / 2, first, 2 * second


def _bump(power: int, alpha: Array) -> laws.Jet:
    """αᵖ (1 − α²)³ between −1 and 1, which joins zero to second order at both ends."""
    inner = jnp.clip(alpha, -1.0, 1.0)
    shape = np.polynomial.Polynomial([0] * power + [1]) * np.polynomial.Polynomial([1, 0, -1]) ** 3
    value, first, second = (
        jnp.polyval(shape.deriv(order).coef[::-1], inner, unroll=16) for order in range(3)
    )
    return value, first, second


def logarithm(alpha: Array) -> laws.Jet:
    """ln |α|, for a parameter that is itself a factor. A rate is straight along it, so it has no bend."""
    size = jnp.where(alpha == 0, TINY, alpha)
    return jnp.log(jnp.abs(size)), 1 / size, jnp.zeros_like(alpha)


_SMOOTH_CORNER = partial(_corner, laws.SMOOTH_SHIFT.kernel)
_SHARP_CORNER = partial(_corner, laws.LINEAR_SHIFT.kernel)
_BUMPS = [partial(_bump, power) for power in range(1, _POWERS + 1)]
# The laws that are odd · α + even · corner(α), or whose logarithms are.
_CORNERS: dict[laws.Kernel, Basis] = {
    laws.SMOOTH_SHIFT.kernel: _SMOOTH_CORNER,
    laws.LINEAR_SHIFT.kernel: _SHARP_CORNER,
    laws.PARABOLIC_SHIFT.kernel: partial(_corner, laws.PARABOLIC_SHIFT.kernel),
    laws.SMOOTH_EXPONENTIAL.kernel: _narrow_corner,
    laws.PIECEWISE_EXPONENTIAL.kernel: _SHARP_CORNER,
}
CORNERS = set(_CORNERS.values())
_PROPORTIONAL = laws.IDENTITY.kernel, laws.PROPORTIONAL.kernel
_NODES = np.linspace(-0.95, 0.95, 12)


def has_series(yields: Yields) -> bool:
    known = {*_CORNERS, *_PROPORTIONAL, laws.POLYNOMIAL_EXPONENTIAL.kernel}
    tables = (*yields.factors, *(() if yields.shifts is None else yields.shifts.tables))
    is_small = yields.nominal.size * yields.shared <= _MOST_CONSTANTS
    return is_small and all(table.kernel in known for table in tables)


def _grid_columns(yields: Yields, size: int) -> Value:
    """[T, 1, L]: the shared value of each column. Padding has one past the last."""
    if yields.columns is None:
        return np.arange(size)[None, None]
    return jnp.repeat(yields.columns, len(yields.nominal) // len(yields.columns), axis=0)[:, None]


def _spans(tables: tuple[Entries, ...]) -> Iterator[tuple[Entries, slice]]:
    start = 0
    for table in tables:
        yield table, slice(start, start + len(table.parameter))
        start += len(table.parameter)


def _polynomial_series(constants: Array) -> tuple[Series, Array]:
    """The smooth corner has the right ends, and least squares fit the rest. Also gives the largest error."""
    log_up, log_down = constants[6:]
    odd = (log_up - log_down) / 2
    even = (log_up + log_down) / 2
    polynomial = 1 + jnp.tensordot(constants[:6], _NODES ** np.arange(1, 7)[:, None], (0, 0))
    rest = jnp.log(jnp.maximum(polynomial, 1e-3)) - odd[..., None] * _NODES
    rest -= even[..., None] * _SMOOTH_CORNER(_NODES)[0]
    design = np.stack([_NODES**power * (1 - _NODES**2) ** 3 for power in range(1, _POWERS + 1)], axis=1)
    weights = rest @ np.linalg.pinv(design).T
    bumps: Series = dict(zip(_BUMPS, jnp.moveaxis(weights, -1, 0), strict=True))
    error = jnp.max(jnp.abs(rest - weights @ design.T), axis=-1)
    return {_straight: odd, _SMOOTH_CORNER: even, **bumps}, error


def _exact_series(table: Entries) -> Series:
    """In the shape of the table's entries."""
    if table.kernel in _PROPORTIONAL:
        return {logarithm: 1.0 * (table.constants[0] != 0)}
    return {_straight: table.constants[0], _CORNERS[table.kernel]: table.constants[1]}


def _add(total: Series, series: Series, at: tuple[Value, ...], shape: tuple[int, ...]) -> None:
    for basis, constants in series.items():
        total[basis] = jnp.asarray(total.get(basis, jnp.zeros(shape))).at[at].add(constants, mode="drop")


def _on_grid(yields: Yields) -> Iterator[Entries]:
    """Each table of factors as [n, layers, T, S, L]. One entry may serve several strips of a channel."""
    if yields.factor_at is None:
        yield from (replace(table, constants=table.constants[:, None]) for table in yields.factors)
        return
    for table, span in _spans(yields.factors):
        is_own = (span.start <= yields.factor_at) & (yields.factor_at < span.stop)
        constants = jnp.asarray(table.constants)[:, jnp.where(is_own, yields.factor_at - span.start, 0)]
        yield replace(table, constants=jnp.where(is_own, constants, 0.0))


def _polynomials_apart(constants: Array, row: Array, column: Array) -> tuple[Series, Polynomials]:
    """The series of most polynomials, and the others as they are."""
    series, error = _polynomial_series(constants)
    worst = jax.lax.top_k(error.ravel().astype(np.float32), min(_MOST_KEPT, error.size))[1]
    is_kept = jnp.zeros(error.size, bool).at[worst].set(True).reshape(error.shape)
    rows, columns = (jnp.broadcast_to(at, error.shape).ravel()[worst] for at in (row, column))
    kept = Polynomials(constants.reshape(len(constants), -1)[:, worst], rows, columns)
    return {basis: jnp.where(is_kept, 0.0, own) for basis, own in series.items()}, kept


def factor_series(yields: Yields, size: int) -> Factors:
    """`size` is A, with the formulas."""
    strips, samples, _ = yields.nominal.shape
    row = np.arange(strips * samples).reshape(strips, samples, 1)
    # Padding has constants of zero, and so may lie anywhere.
    column = jnp.minimum(_grid_columns(yields, size), size - 1)
    total: Series = {}
    scale = jnp.ones(row.size)
    kept = None
    for table in _on_grid(yields):
        if table.kernel is laws.POLYNOMIAL_EXPONENTIAL.kernel:
            series, kept = _polynomials_apart(jnp.asarray(table.constants), row, column)
        else:
            series = _exact_series(table)
        _add(
            total, {basis: own.sum(axis=0) for basis, own in series.items()}, (row, column), (row.size, size)
        )
        if table.kernel is laws.PROPORTIONAL.kernel:
            scale *= jnp.prod(table.kernel(table.constants, 1.0)[0], axis=(0, -1)).ravel()
    return Factors(total, scale, kept)


def shift_series(yields: Yields, size: int) -> Series:
    """[R, W, A] for the shift of each sample."""
    total: Series = {}
    if yields.shifts is None:
        return total
    strips, samples, width = yields.nominal.shape
    shape = strips * samples, width, size
    if yields.shifts.row is None:
        rows = np.arange(strips * samples).reshape(strips, samples, 1, 1)
        at = rows, np.arange(width)[:, None], _grid_columns(yields, size)[:, None]
        for table in yields.shifts.tables:
            _add(total, _exact_series(table), at, shape)
        return total
    for table, span in _spans(yields.shifts.tables):
        at = yields.shifts.row[span, None], np.arange(width), table.parameter[:, None]
        _add(total, _exact_series(table), at, shape)
    return total
