"""A workspace as the batched fit sees it: its rates with their Jacobian, and its constraints.

Each method is for one point. Under `vmap`, its sums over parameters and samples become matrix products.
Shapes are as in `tables`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.kernel import rates, series
from jaxlimits.binned.kernel.constraints import ConstraintTable, Observation
from jaxlimits.binned.kernel.formulas import ChainRule
from jaxlimits.binned.kernel.partials import Partials
from jaxlimits.binned.kernel.tables import Yields
from jaxlimits.binned.laws import POLYNOMIAL_EXPONENTIAL, Jet, floored
from jaxlimits.numerics.poisson_form import Kinks, Linearised, OwnSlopes
from jaxlimits.tracing.trees import Array, Value

# Where a systematic is scanned for another valley.
_PULLS = np.linspace(-2, 2, 21)
# Another valley lies so far away, and in −ln L no more than this above the best.
_APART, _MARGIN = 0.3, 0.15
# So many cells of the histograms, those likeliest to reach their floor, have its corner followed.
_MOST_KINKS = 48


class _Point(NamedTuple):
    jets: dict[series.Basis, Jet]
    kept: Jet | None  # of the logarithm of each polynomial that stays exact
    shift: Value
    parts: Partials
    rates: Array
    slope: Array  # of each bin's floor


class WorkspaceForm:
    def __init__(self, yields: Yields, constraints: ConstraintTable, typical: Array) -> None:
        self._yields = yields
        self._constraints = constraints
        self._columns = yields.shared + sum(len(table.arguments) for table in yields.formulas)
        self._factors, self._scale, self._kept = series.factor_series(yields, self._columns)
        self._shifts = series.shift_series(yields, self._columns)
        self._factor_matrix = self._side_by_side(self._factors)
        self._shift_matrix = self._side_by_side(self._shifts)
        self._by_bin = {basis: self._constants_by_bin(basis) for basis in self._factors | self._shifts}
        self.kink_count = 0
        if yields.morphings is not None and self._shifts:
            self._choose_kinks(typical)

    @staticmethod
    def _side_by_side(constants: series.Series) -> jax.Array | None:
        if not constants:
            return None
        joined = jnp.concatenate(list(constants.values()), axis=-1)
        return joined.reshape(-1, joined.shape[-1])

    def _in_bins(self, values: Array) -> jax.Array:
        """[bins, N, ...] from [T, N, W, ...]."""
        moved = jnp.moveaxis(values, 2, 1)
        moved = moved.reshape(-1, *moved.shape[2:])
        return moved if self._yields.place is None else rates.take(moved, self._yields.place)

    def _constants_by_bin(self, basis: series.Basis) -> jax.Array:
        """[bins, S or 2S, A]: those of the factors, and then those of the shifts."""
        strips, samples, width = self._yields.nominal.shape
        parts: list[Array] = []
        if basis in self._factors:
            parts.append(jnp.repeat(self._factors[basis][:, None], width, axis=1))
        if basis in self._shifts:
            parts.append(self._shifts[basis])
        return self._in_bins(jnp.concatenate([a.reshape(strips, samples, width, -1) for a in parts], axis=1))

    def _choose_kinks(self, typical: Array) -> None:
        morphings = self._yields.morphings
        assert morphings is not None and self._shift_matrix is not None
        alpha = rates.shared_values(self._yields, typical)
        shift = self._shift_matrix @ jnp.concatenate([basis(alpha)[0] for basis in self._shifts])
        spread = jnp.sqrt(jnp.sum(self._shift_matrix**2, axis=1)) + 1e-100
        distance = (jnp.ravel(self._yields.nominal - morphings.level) + shift) / spread
        score = jnp.where(jnp.ravel(morphings.rounding) > 0, jnp.log(spread) - distance**2 / 2, -np.inf)
        self.kink_count = min(_MOST_KINKS, len(score))
        score, self._cells = jax.lax.top_k(score.astype(np.float32), self.kink_count)
        self._spread = jnp.where(score > -np.inf, spread[self._cells], np.nan)
        self._by_cell = {b: a.reshape(-1, self._columns)[self._cells] for b, a in self._shifts.items()}

    def _at(self, x: Array) -> _Point:
        yields = self._yields
        shape = yields.nominal.shape
        alpha = rates.shared_values(yields, x)
        jets = {basis: basis(alpha) for basis in self._by_bin}

        def summed(matrix: Array, bases: series.Series) -> Array:
            return matrix @ jnp.concatenate([jets[basis][0] for basis in bases])

        factor = self._scale
        kept = None
        if self._factor_matrix is not None:
            exponent = summed(self._factor_matrix, self._factors)
            negatives = self._factors.get(series.logarithm, np.zeros((1, len(alpha)))) @ (1.0 * (alpha < 0))
            if self._kept is not None:
                value, first, second = POLYNOMIAL_EXPONENTIAL.kernel(
                    self._kept.constants, alpha[self._kept.column]
                )
                size, inverse, _ = series.logarithm(value)
                kept = size, first * inverse, second * inverse
                in_row = 1.0 * (self._kept.row == np.arange(len(exponent))[:, None])
                exponent += in_row @ size
                negatives += in_row @ (1.0 * (value < 0))
            factor *= jnp.exp(exponent) * (1 - 2 * (negatives % 2))
        shift = 0.0 if self._shift_matrix is None else summed(self._shift_matrix, self._shifts).reshape(shape)
        parts = Partials(yields, x, factor.reshape(*shape[:2], 1), shift)
        if yields.floor is None:
            return _Point(jets, kept, shift, parts, parts.rates, np.ones(yields.bins))
        return _Point(jets, kept, shift, parts, *floored(parts.rates, *yields.floor)[:2])

    def _shared_slopes(self, point: _Point, weight: Array) -> tuple[Array, Array]:
        """The Jacobian [bins, A] by the shared values, and the part of the bend that comes from corners."""
        template = point.parts.template
        on_factors = self._in_bins(point.parts.by_log_factor)
        on_shifts = self._in_bins(point.parts.by_body * template.norm * template.first)
        jacobian = jnp.zeros((len(weight), self._columns))
        bend = jnp.zeros(self._columns)
        for basis, constants in self._by_bin.items():
            parts = [on_factors] * (basis in self._factors) + [on_shifts] * (basis in self._shifts)
            by_basis = jnp.einsum("bs,bsa->ba", jnp.concatenate(parts, axis=1), constants)
            _, first, second = point.jets[basis]
            jacobian += by_basis * first
            if basis in series.CORNERS:
                bend += jnp.sum(weight[:, None] * by_basis, axis=0) * second
        if self._yields.is_normalised and self._shifts:
            jacobian += self._from_normalising(point)
        if self._kept is not None and point.kept is not None:
            by_kept = self._by_kept(on_factors)
            # A scatter would be a loop over the entries.
            in_column = 1.0 * (self._kept.column[:, None] == np.arange(self._columns))
            jacobian += (by_kept * point.kept[1]) @ in_column
            bend += ((weight @ by_kept) * point.kept[2]) @ in_column
        return jacobian * point.slope[:, None], bend

    def _by_kept(self, on_factors: Array) -> Array:
        """[bins, E]: the derivatives by the logarithm of each exact polynomial, from those by the factors."""
        assert self._kept is not None
        strips, samples, width = self._yields.nominal.shape
        strip = self._in_bins(np.broadcast_to(np.arange(strips)[:, None, None], (strips, 1, width)))
        in_sample = 1.0 * (self._kept.row % samples == np.arange(samples)[:, None])
        return jnp.where(strip == self._kept.row // samples, on_factors @ in_sample, 0.0)

    def _from_normalising(self, point: _Point) -> Array:
        """[bins, A]: what scaling the histograms back to their sums adds to the Jacobian."""
        strips, samples, width = self._yields.nominal.shape
        template = point.parts.template
        assert self._yields.morphings is not None
        growth = sum(
            jnp.einsum("rw,rwa->ra", template.first.reshape(-1, width), constants) * point.jets[basis][1]
            for basis, constants in self._shifts.items()
        )
        growth = rates.over_channel(self._yields.morphings, jnp.reshape(growth, (strips, samples, -1)))
        by_growth = -point.parts.by_body * template.norm * template.value * template.inverse_sum
        return self._in_bins(jnp.einsum("tsw,tsa->twa", by_growth, growth)[:, None])[:, 0]

    def _by_value(self, point: _Point, weight: Array) -> Array:
        """[T, S, W]: the slope of Σ weight · rate by each cell of the floored histograms."""
        template = point.parts.template
        by_value = rates.to_strips(self._yields, weight)[:, None] * point.parts.by_body * template.norm
        if not self._yields.is_normalised:
            return by_value
        assert self._yields.morphings is not None
        by_norm = jnp.sum(by_value * template.value, axis=-1, keepdims=True)
        return by_value - template.inverse_sum * rates.over_channel(self._yields.morphings, by_norm)

    def _kinks(self, point: _Point, weight: Array) -> Kinks:
        assert self._yields.morphings is not None
        distance = self._yields.nominal + point.shift - self._yields.morphings.level
        cells = distance, self._by_value(point, weight), point.parts.template.first
        distance, jump, taken = (jnp.ravel(part)[self._cells] for part in cells)
        slopes = sum(constants * point.jets[basis][1] for basis, constants in self._by_cell.items())
        kinks = Kinks(distance / self._spread, slopes / self._spread[:, None], jump * self._spread, taken)
        return jax.tree.map(jnp.nan_to_num, kinks)

    def _own_slopes(self, point: _Point, size: int) -> OwnSlopes | None:
        if self._yields.slots is None:
            return None
        coordinate = self._in_bins(self._yields.slots.coordinate)
        places = np.arange(coordinate.size).reshape(coordinate.shape)
        place = jnp.full(size, coordinate.size).at[coordinate].set(places)[self._yields.shared :]
        return OwnSlopes(
            self._in_bins(jnp.sum(point.parts.by_own, axis=1)) * point.slope[:, None], coordinate, place
        )

    def linearised(self, x: Array, observation: Observation, weight: Array) -> Linearised:
        yields = self._yields
        point = self._at(x)
        jacobian, bend = self._shared_slopes(point, weight * point.slope)
        kinks = self._kinks(point, weight * point.slope) if self.kink_count else None
        may_be_even = None
        if yields.formulas:
            chain = ChainRule(yields.formulas, x[: yields.shared])
            jacobian = chain.rows(jacobian)
            kinks = kinks and kinks._replace(slopes=chain.rows(kinks.slopes))
            arguments = jnp.concatenate([jnp.ravel(table.arguments) for table in yields.formulas])
            may_be_even = jnp.zeros(len(x), bool).at[arguments].set(True)

        table = self._constraints
        terms = table.terms(x, observation.auxiliary)
        coupling = None
        if table.correlated is not None:
            at = table.correlated.coordinates
            coupling = jnp.zeros((yields.shared, yields.shared)).at[at[:, None], at].add(terms.block)
        is_positive = (table.tau > 0) & (observation.auxiliary > 0)
        is_positive |= False if table.is_logarithmic is None else table.is_logarithmic
        local = Linearised(
            rates=point.rates,
            counts=observation.counts,
            jacobian=jacobian,
            own=self._own_slopes(point, len(x)),
            bend=jnp.pad(bend[: yields.shared], (0, len(x) - yields.shared)),
            slope=terms.gradient,
            stiffness=terms.convex,
            caution=terms.convex,
            coupling=coupling,
            is_positive=is_positive,
            may_be_even=may_be_even,
            kinks=kinks,
        )
        return local if yields.has_local_slots else local.with_all_columns()

    def elsewhere(self, x: Array, observation: Observation, weight: Array) -> jax.Array:
        """The Poisson terms are convex in the rates, so they lie above their tangent.

        With the tangent in their place, the systematics all but decouple, and each can be scanned alone.
        """
        shared = self._yields.shared
        is_systematic = self._constraints.precision[:shared] == 1
        if series.logarithm in self._factors:
            is_systematic &= ~jnp.any(self._factors[series.logarithm][:, :shared] != 0, axis=0)
        for table in self._yields.formulas:
            is_systematic = jnp.asarray(is_systematic).at[table.arguments].set(False)
        lines = self._lines(x, weight) + 0.5 * (_PULLS[:, None] - observation.auxiliary[:shared]) ** 2
        padded = jnp.pad(lines, ((1, 1), (0, 0)), constant_values=np.inf)
        is_valley = (lines < padded[:-2]) & (lines <= padded[2:])
        is_valley &= jnp.abs(_PULLS[:, None] - jnp.clip(x[:shared], _PULLS[0], _PULLS[-1])) > _APART
        others = jnp.where(is_valley, lines, np.inf)
        depth = jnp.min(others, axis=0)
        lowest = jnp.max(jnp.where(others == depth, _PULLS[:, None], -np.inf), axis=0)
        is_moved = is_systematic & (depth < jnp.min(lines, axis=0) + _MARGIN)
        return jnp.concatenate([jnp.where(is_moved, lowest, x[:shared]), x[shared:]])

    def _lines(self, x: Array, weight: Array) -> Array:
        """[pulls, A]: how that tangent changes along each parameter alone."""
        point = self._at(x)
        weight *= point.slope
        by_shift = self._by_value(point, weight) * point.parts.template.first
        by_log_factor = jnp.sum(
            rates.to_strips(self._yields, weight)[:, None] * point.parts.by_log_factor, -1
        )
        lines = jnp.zeros((len(_PULLS), self._yields.shared))
        for basis in (basis for basis in self._by_bin if basis is not series.logarithm):
            slopes = jnp.zeros(())
            if basis in self._factors:
                slopes += by_log_factor.ravel() @ self._factors[basis]
            if basis in self._shifts:
                slopes += by_shift.ravel() @ self._shifts[basis].reshape(by_shift.size, -1)
            lines += basis(jnp.asarray(_PULLS))[0][:, None] * slopes[: self._yields.shared]
        if self._kept is not None:
            factors = POLYNOMIAL_EXPONENTIAL.kernel(self._kept.constants, _PULLS[:, None])[0]
            changes = jnp.log(jnp.maximum(factors, 1e-100)) * by_log_factor.ravel()[self._kept.row]
            lines += changes @ (self._kept.column[:, None] == np.arange(self._yields.shared))
        return lines
