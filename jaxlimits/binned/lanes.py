"""The factors and the shifts of a workspace at many points at once, which lie along the last axis.

Most laws are linear in their constants, or their logarithms are. Summed over the parameters, they are then
one matrix product of the constants with a few functions of each parameter. Shapes are as in `tables`, with
R = T · S rows and B lanes.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned import laws
from jaxlimits.binned.kernel import rates
from jaxlimits.binned.kernel.tables import Entries, Yields
from jaxlimits.tracing.trees import Array, Value

# The most numbers in a dense table.
_MOST_DENSE = 4_000_000
# Stands in for a factor of zero, so that the other factors keep their derivatives.
_TINY = 1e-100
_BLOCK = 16
_EXPONENTIALS = laws.SMOOTH_EXPONENTIAL.kernel, laws.PIECEWISE_EXPONENTIAL.kernel
_PROPORTIONAL = laws.IDENTITY.kernel, laws.PROPORTIONAL.kernel
_FACTORS = *_PROPORTIONAL, laws.POLYNOMIAL_EXPONENTIAL.kernel, *_EXPONENTIALS
_LINEAR_SHIFTS = laws.SMOOTH_SHIFT.kernel, laws.LINEAR_SHIFT.kernel, laws.PARABOLIC_SHIFT.kernel

# From the shared values [A, B].
Wide = Callable[[Array], Value]


def suits(yields: Yields) -> bool:
    size = yields.nominal.size * yields.shared
    return size <= _MOST_DENSE and all(table.kernel in _FACTORS for table in yields.factors)


def _grid_columns(yields: Yields, size: int) -> Value:
    """[T, 1, L]: the shared value of each column. Padding has one past the last."""
    if yields.columns is None:
        return np.arange(size)[None, None]
    return jnp.repeat(yields.columns, len(yields.nominal) // len(yields.columns), axis=0)[:, None]


def _spans(tables: tuple[Entries, ...]) -> Iterator[tuple[Entries, slice]]:
    ends = np.cumsum([len(table.parameter) for table in tables])
    return ((table, slice(end - len(table.parameter), end)) for table, end in zip(tables, ends, strict=True))


def _dense_factors(yields: Yields, size: int) -> Iterator[tuple[laws.Kernel, Array]]:
    """Constants [n, R, A]. A parameter that scales a sample twice is in two tables."""
    strips, samples, _ = yields.nominal.shape
    rows = np.arange(strips * samples).reshape(strips, samples, 1)
    if yields.factor_at is None:
        for table in yields.factors:
            blank = jnp.zeros((len(table.constants), rows.size, size))
            yield (
                table.kernel,
                blank.at[:, rows, _grid_columns(yields, size)].add(table.constants, mode="drop"),
            )
        return
    for layer in yields.factor_at:
        count = sum(len(table.parameter) for table in yields.factors)
        row = jnp.full(count, rows.size).at[layer].set(np.broadcast_to(rows, layer.shape), mode="drop")
        for table, span in _spans(yields.factors):
            blank = jnp.zeros((len(table.constants), rows.size, size))
            yield table.kernel, blank.at[:, row[span], table.parameter].add(table.constants, mode="drop")


def _basis(kernel: laws.Kernel, alpha: Array) -> Array:
    """[2, A, B]: what the kernel gives for each of its two constants alone."""
    return jnp.stack([kernel(unit, alpha)[0] for unit in np.eye(2)])


def _sum_over_parameters(constants: Array) -> Wide:
    """From constants [n, ..., A], the map of a basis [n, A, B] to [rows, B]."""
    matrix = jnp.moveaxis(constants, 0, -2).reshape(-1, len(constants) * constants.shape[-1])
    return lambda basis: matrix @ basis.reshape(-1, basis.shape[-1])


def _horner(coefficients: Array, alpha: Array) -> Array:
    return reduce(lambda rest, c: c + alpha * rest, coefficients[::-1, ..., None])


@jax.custom_vjp
def _polynomials(coefficients: Array, alpha: Array, used: Value) -> Array:
    """[R, B]: the product over the first `used` blocks of [blocks, n, R, k] and [blocks, k, B].

    Autodiff of a product is twenty times slower than the rule below.
    """

    def times(block: Value, product: Array) -> Array:
        return product * jnp.prod(1 + alpha[block] * _horner(coefficients[block], alpha[block]), axis=1)

    return jax.lax.fori_loop(0, used, times, jnp.ones((coefficients.shape[2], alpha.shape[2])))


def _with_inputs(*inputs: Value) -> tuple[Array, tuple[Value, ...]]:
    product = _polynomials(*inputs)
    return product, (*inputs, product)


def _pulled_back(inputs: tuple[Value, ...], weight: Array) -> tuple[None, Array, None]:
    coefficients, alpha, used, product = inputs
    by_parameter = jnp.moveaxis(coefficients, 3, 1)
    slopes = by_parameter * np.arange(1, coefficients.shape[1] + 1)[:, None]

    def add(block: Value, gradient: Value) -> Array:
        own = alpha[block][:, None]
        values = 1 + own * _horner(by_parameter[block].swapaxes(0, 1), own)
        # As a matrix product, the sum over the rows is three times faster.
        terms = jnp.unstack(slopes[block] @ (weight * product / values), axis=1)
        return gradient.at[block].set(reduce(lambda rest, c: c + own[:, 0] * rest, terms[::-1]))

    return None, jax.lax.fori_loop(0, used, add, jnp.zeros_like(alpha)), None


_polynomials.defvjp(_with_inputs, _pulled_back)


def _factor(kernel: laws.Kernel, constants: Array) -> Wide:
    """[R, B]: the product over one table."""
    if kernel in _EXPONENTIALS:
        total = _sum_over_parameters(constants)
        return lambda alpha: jnp.exp(total(jnp.log(_basis(kernel, alpha))))
    if kernel in _PROPORTIONAL:
        total, at_one = _sum_over_parameters(1.0 * (constants[:1] != 0)), kernel(constants, 1.0)[0]
        scale = jnp.prod(at_one, axis=1, keepdims=True)

        def itself(alpha: Array) -> Array:
            sign = 1 - 2 * (total(1.0 * (alpha < 0)) % 2)
            return scale * sign * jnp.exp(total(jnp.log(jnp.abs(alpha + _TINY * (alpha == 0)))))

        return itself
    total, size = _sum_over_parameters(constants[6:]), constants.shape[2]
    # The parameters that have this law come first, and the others are skipped.
    has_law = jnp.pad(jnp.any(constants != 0, axis=(0, 1)), (0, -size % _BLOCK))
    order, used = jnp.argsort(~has_law).reshape(-1, _BLOCK), -(-jnp.sum(has_law) // _BLOCK)
    blocks = jnp.moveaxis(jnp.take(constants[:6], order, axis=2, fill_value=0.0), 2, 0)

    def joined(alpha: Array) -> Array:
        # Beyond ±1 the polynomial stays at its end, and the exponential goes on from there.
        inner = jnp.where(jnp.abs(alpha) <= 1, alpha, jnp.sign(alpha))
        beyond = jnp.stack([jnp.where(side > 1, side - 1, 0.0) for side in (alpha, -alpha)])
        return _polynomials(blocks, jnp.take(inner, order, axis=0, fill_value=0.0), used) * jnp.exp(
            total(beyond)
        )

    return joined


def _dense_shifts(yields: Yields, size: int) -> Iterator[tuple[laws.Kernel, Array]]:
    """Constants [2, R, W, A]."""
    strips, samples, width = yields.nominal.shape
    blank, shifts = jnp.zeros((2, strips * samples, width, size)), yields.shifts
    assert shifts is not None
    if shifts.row is None:
        rows = np.arange(strips * samples).reshape(strips, samples, 1, 1)
        at = slice(None), rows, np.arange(width)[:, None], _grid_columns(yields, size)[:, None]
        return ((table.kernel, blank.at[at].add(table.constants, mode="drop")) for table in shifts.tables)
    return (
        (
            table.kernel,
            blank.at[:, shifts.row[span, None], np.arange(width), table.parameter[:, None]].add(
                table.constants
            ),
        )
        for table, span in _spans(shifts.tables)
    )


class WideRates:
    """The rates of x [n, B]."""

    def __init__(self, yields: Yields) -> None:
        self._yields = yields
        size = len(jax.eval_shape(self._shared, np.zeros((yields.shared, 1))))
        self._factor_tables = list(_dense_factors(yields, size))
        self._factors = [_factor(*table) for table in self._factor_tables]
        tables = () if yields.shifts is None else yields.shifts.tables
        self._is_linear = all(table.kernel in _LINEAR_SHIFTS for table in tables)
        self._shift_tables = list(_dense_shifts(yields, size)) if tables and self._is_linear else []
        self._shifts = [(kernel, _sum_over_parameters(constants)) for kernel, constants in self._shift_tables]

    def _shared(self, x: Array) -> Array:
        return jax.vmap(partial(rates.shared_values, self._yields), 1, 1)(x)

    def modifiers(self, x: Array) -> tuple[Array, Array]:
        """The `product` of the factors [R, B], and the `total_shift` [R · W, B]."""
        yields, alpha = self._yields, self._shared(x)
        (strips, samples, width), lanes = yields.nominal.shape, x.shape[1]
        factor = reduce(
            jnp.multiply, (part(alpha) for part in self._factors), jnp.ones((strips * samples, lanes))
        )
        if not self._is_linear:
            return factor, jax.vmap(
                lambda a: rates.total_shift(yields, rates.shift_jets(yields, a)[0]).ravel(), 1, 1
            )(alpha)
        shifts = (total(_basis(kernel, alpha)) for kernel, total in self._shifts)
        return factor, reduce(jnp.add, shifts, jnp.zeros((strips * samples * width, lanes)))

    def rates(self, x: Array, factor: Array, shift: Array) -> Array:
        """[B, bins], from the `modifiers`."""
        yields, shape = self._yields, self._yields.nominal.shape

        def one(x: Array, factor: Array, shift: Array) -> Array:
            by_sample = rates.modified(yields, x, factor.reshape(*shape[:2], 1), shift.reshape(shape))
            return rates.stacked(yields, by_sample)

        return jax.vmap(one, 1)(x, factor, shift)

    def lines(self, points: np.ndarray, by_log_factor: Array, by_shift: Array) -> tuple[Array, Array]:
        """[A, points, B]: how a function with these slopes changes along each parameter alone.

        Also which parameters that holds for: the systematics, but no factor that is the parameter itself.
        """
        size = self._yields.shared
        total = jnp.zeros((size, len(points), by_shift.shape[1]))
        is_known = jnp.full(size, self._is_linear and not self._yields.formulas)
        for kernel, constants in self._factor_tables:
            if kernel in _PROPORTIONAL:
                is_known &= jnp.all(constants[..., :size] == 0, axis=(0, 1))
            else:
                factors = kernel(constants[..., :size, None], points)[0]
                total += jnp.tensordot(jnp.log(jnp.maximum(factors, _TINY)), by_log_factor, (0, 0))
        for kernel, constants in self._shift_tables:
            slopes = jnp.tensordot(constants[..., :size].reshape(2, -1, size), by_shift, (1, 0))
            total += kernel(slopes[:, :, None], points[:, None])[0]
        return total, is_known
