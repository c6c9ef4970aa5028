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
from jaxlimits.binned.kernel.tables import Yields
from jaxlimits.binned.laws import POLYNOMIAL_EXPONENTIAL, Jet, floored
from jaxlimits.numerics.poisson_form import Linearised, OwnSlopes
from jaxlimits.tracing.trees import Array

# Where a systematic is scanned for another valley.
_PULLS = np.linspace(-2, 2, 21)
# Another valley lies so far away, and in −ln L no more than this above the best.
_APART, _MARGIN = 0.3, 0.15


class _Partials(NamedTuple):
    """The rates, and their derivatives by what they are assembled from."""

    jets: dict[series.Basis, Jet]
    kept: Jet | None  # of the logarithm of each polynomial that stays exact
    template: rates.Template
    rates: Array  # [bins]
    by_log_factor: Array  # [T, S, W]
    by_body: Array  # [T, S, W]: by the shifted histogram
    by_own: Array | None  # [T, K, W]

    @property
    def by_shift(self) -> Array:
        """[T, S, W], while the sum of the histogram is not yet scaled back."""
        return self.by_body * self.template.norm * self.template.first


class WorkspaceForm:
    def __init__(self, yields: Yields, constraints: ConstraintTable) -> None:
        self._yields = yields
        self._constraints = constraints
        columns = yields.shared + sum(len(table.arguments) for table in yields.formulas)
        self._factors, self._scale, self._kept = series.factor_series(yields, columns)
        self._shifts = series.shift_series(yields, columns)
        self._factor_matrix = self._side_by_side(self._factors)
        self._shift_matrix = self._side_by_side(self._shifts)
        self._by_bin = {basis: self._constants_by_bin(basis) for basis in self._factors | self._shifts}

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

    def _partials(self, x: Array) -> _Partials:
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
        factor = jnp.broadcast_to(factor.reshape(*shape[:2], 1), shape)
        shift = 0.0 if self._shift_matrix is None else summed(self._shift_matrix, self._shifts).reshape(shape)
        template = rates.template(yields, shift)
        own = None if yields.slots is None else rates.take(x, yields.slots.coordinate)
        by_sample, pull_back = jax.vjp(
            lambda *parts: rates.assembled(yields.slots, *parts), own, factor, template.norm * template.value
        )
        total = rates.to_bins(yields, jnp.sum(by_sample, axis=1))
        slope = jnp.ones_like(total)
        if yields.floor is not None:
            total, slope, _ = floored(total, *yields.floor)
        # Each part acts on one bin, so a single pass gives all the derivatives.
        by_own, by_factor, by_body = pull_back(
            jnp.broadcast_to(rates.to_strips(yields, slope)[:, None], shape)
        )
        return _Partials(jets, kept, template, total, by_factor * factor, by_body, by_own)

    def _shared_slopes(self, partials: _Partials, weight: Array) -> tuple[Array, Array]:
        """The Jacobian [bins, A] by the shared values, and the part of the bend that comes from corners."""
        on_factors = self._in_bins(partials.by_log_factor)
        on_shifts = self._in_bins(partials.by_shift)
        columns = len(next(iter(partials.jets.values()))[0]) if partials.jets else self._yields.shared
        jacobian = jnp.zeros((len(weight), columns))
        bend = jnp.zeros(columns)
        for basis, constants in self._by_bin.items():
            parts = [on_factors] * (basis in self._factors) + [on_shifts] * (basis in self._shifts)
            by_basis = jnp.einsum("bs,bsa->ba", jnp.concatenate(parts, axis=1), constants)
            _, first, second = partials.jets[basis]
            jacobian += by_basis * first
            if basis in series.CORNERS:
                bend += jnp.sum(weight[:, None] * by_basis, axis=0) * second
        if self._yields.morphings is not None and self._shifts:
            jacobian += self._from_normalising(partials)
        if self._kept is not None and partials.kept is not None:
            by_kept = self._by_kept(on_factors)
            jacobian = jacobian.at[:, self._kept.column].add(by_kept * partials.kept[1])
            bend = bend.at[self._kept.column].add((weight @ by_kept) * partials.kept[2])
        return jacobian, bend

    def _by_kept(self, on_factors: Array) -> Array:
        """[bins, E]: the derivatives by the logarithm of each exact polynomial, from those by the factors."""
        assert self._kept is not None
        strips, samples, width = self._yields.nominal.shape
        strip = self._in_bins(np.broadcast_to(np.arange(strips)[:, None, None], (strips, 1, width)))
        in_sample = 1.0 * (self._kept.row % samples == np.arange(samples)[:, None])
        return jnp.where(strip == self._kept.row // samples, on_factors @ in_sample, 0.0)

    def _from_normalising(self, partials: _Partials) -> Array:
        """[bins, A]: what scaling the histograms back to their sums adds to the Jacobian."""
        strips, samples, width = self._yields.nominal.shape
        template = partials.template
        assert self._yields.morphings is not None
        growth = sum(
            jnp.einsum("rw,rwa->ra", template.first.reshape(-1, width), constants) * partials.jets[basis][1]
            for basis, constants in self._shifts.items()
        )
        growth = rates.over_channel(self._yields.morphings, jnp.reshape(growth, (strips, samples, -1)))
        by_growth = -partials.by_body * template.norm * template.value * template.inverse_sum
        return self._in_bins(jnp.einsum("tsw,tsa->twa", by_growth, growth)[:, None])[:, 0]

    def _own_slopes(self, partials: _Partials, size: int) -> OwnSlopes | None:
        if self._yields.slots is None or partials.by_own is None:
            return None
        coordinate = self._in_bins(self._yields.slots.coordinate)
        places = np.arange(coordinate.size).reshape(coordinate.shape)
        place = jnp.full(size, coordinate.size).at[coordinate].set(places)[self._yields.shared :]
        return OwnSlopes(self._in_bins(partials.by_own), coordinate, place)

    def linearised(self, x: Array, observation: Observation, weight: Array) -> Linearised:
        yields = self._yields
        partials = self._partials(x)
        jacobian, bend = self._shared_slopes(partials, weight)
        may_be_even = None
        if yields.formulas:
            jacobian = ChainRule(yields.formulas, x[: yields.shared]).rows(jacobian)
            arguments = jnp.concatenate([jnp.ravel(table.arguments) for table in yields.formulas])
            may_be_even = jnp.zeros(len(x), bool).at[arguments].set(True)
        own = self._own_slopes(partials, len(x))
        if own is not None and not yields.has_local_slots:
            is_member = own.coordinate[..., None] == np.arange(yields.shared, len(x))
            jacobian = jnp.concatenate([jacobian, jnp.sum(own.slopes[..., None] * is_member, axis=1)], axis=1)
            own = None

        table = self._constraints
        terms = table.terms(x, observation.auxiliary)
        coupling = None
        if table.correlated is not None:
            at = table.correlated.coordinates
            coupling = jnp.zeros((jacobian.shape[1],) * 2).at[at[:, None], at].add(terms.block)
        is_positive = (table.tau > 0) & (observation.auxiliary > 0)
        is_positive |= False if table.is_logarithmic is None else table.is_logarithmic
        return Linearised(
            rates=partials.rates,
            counts=observation.counts,
            jacobian=jacobian,
            own=own,
            bend=jnp.pad(bend[: yields.shared], (0, len(x) - yields.shared)),
            slope=terms.gradient,
            stiffness=terms.convex,
            coupling=coupling,
            is_positive=is_positive,
            may_be_even=may_be_even,
        )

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
        partials = self._partials(x)
        weight = rates.to_strips(self._yields, weight)[:, None]
        by_shift = weight * partials.by_shift
        if self._yields.morphings is not None:
            template = partials.template
            by_norm = jnp.sum(weight * partials.by_body * template.norm * template.value, -1, keepdims=True)
            by_norm = rates.over_channel(self._yields.morphings, by_norm)
            by_shift -= by_norm * template.inverse_sum * template.first
        by_log_factor = jnp.sum(weight * partials.by_log_factor, axis=-1)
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
