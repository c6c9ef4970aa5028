"""The constraint terms of a workspace, by coordinate."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.declarations import Correlation
from jaxlimits.binned.kernel.grid import filled, joined
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.parameter import Layout
from jaxlimits.numerics import poisson
from jaxlimits.tracing.trees import Array, Value, known, namespace


class Observation(NamedTuple):
    counts: Value
    auxiliary: Value  # by coordinate, so that its shape is padded too


class Correlated(NamedTuple):
    coordinates: Array  # [N]: among the shared ones
    cholesky: Value  # [N, N]: of their correlation matrix
    excess: Value  # [N, N]: its inverse, less the identity


class Terms(NamedTuple):
    value: Value
    gradient: Value
    diagonal: Value  # of the Hessian
    convex: Value  # a stand-in for that which is never negative
    block: Value  # what `Correlated` adds to the Hessian, or None


class ConstraintTable(NamedTuple):
    """`precision` is 1/σ; it and `tau` are zero where there is no such term. Unused kinds are None."""

    precision: Value
    tau: Value
    datum: Array  # the place in the auxiliary data, or one past their end
    precision_above: Value = None
    is_logarithmic: Value = None
    correlated: Correlated | None = None

    def without(self, is_dropped: np.ndarray) -> "ConstraintTable":
        scales = {name: getattr(self, name) for name in ("precision", "tau", "precision_above")}
        return self._replace(**{name: a * ~is_dropped for name, a in scales.items() if a is not None})

    def normal_terms(self, x: Value, datum: Value) -> Terms:
        distance, precision = x - datum, self.precision
        slope: Value = 1.0
        if (is_log := self.is_logarithmic) is not None:
            is_log = is_log & (precision > 0)
            safe = jnp.where(is_log, x, 1.0)
            distance, slope = (
                jnp.where(is_log, jnp.log(safe / jnp.where(is_log, datum, 1.0)), distance),
                1 / safe,
            )
        if self.precision_above is not None:
            precision = jnp.where(distance > 0, self.precision_above, precision)
        force = pull = distance * precision
        block = None
        if self.correlated is not None:
            at, _, excess = self.correlated
            force, own = pull.at[at].add(excess @ pull[at]), jnp.asarray(precision)[at]
            block = own[:, None] * excess * own
        convex = (precision * slope) ** 2
        diagonal = convex if is_log is None else convex * (1 - jnp.where(is_log, distance, 0.0))
        return Terms(0.5 * jnp.sum(pull * force), force * precision * slope, diagonal, convex, block)

    def terms(self, x: Value, datum: Value) -> Terms:
        """−ln L without `constant`, with its derivatives."""
        normal, tau = self.normal_terms(x, datum), self.tau
        occupied = (tau > 0) & (datum > 0)
        count, gamma = jnp.where(occupied, datum, 1.0), jnp.where(occupied, x, 1.0)
        rate = jnp.where(occupied, x * tau, 1.0)
        value = jnp.sum(jnp.where(occupied, poisson.deviance(count, rate), x * tau))
        first, second = (
            jnp.where(occupied, (rate - count) / gamma, tau),
            jnp.where(occupied, count / gamma**2, 0.0),
        )
        diagonal = normal.diagonal + second
        convex = diagonal if self.is_logarithmic is None else normal.convex + second
        return Terms(normal.value + value, normal.gradient + first, diagonal, convex, normal.block)

    def normal_constant(self) -> Value:
        """A log-normal term is a density in the logarithm of its datum."""
        is_normal = self.precision > 0
        precision = jnp.where(is_normal, self.precision, 1.0)
        if self.precision_above is not None:
            precision = 2 / (1 / precision + 1 / jnp.where(is_normal, self.precision_above, 1.0))
        if self.correlated is not None:
            precision = precision.at[self.correlated.coordinates].divide(jnp.diag(self.correlated.cholesky))
        return jnp.sum(jnp.where(is_normal, 0.5 * np.log(2 * np.pi) - jnp.log(precision), 0.0))

    def constant(self, datum: Value) -> Value:
        return self.normal_constant() + jnp.sum(poisson.saturated(jnp.where(self.tau > 0, datum, 0.0)))

    def means(self, x: Value) -> Value:
        """The data for which the terms are least at x."""
        return jnp.where(self.tau > 0, x * self.tau, x)


def by_coordinate(
    parameters: Iterable[Resolved], layout: Layout, field: str, background: float = 0.0
) -> Value:
    given = [p for p in parameters if getattr(p, field) is not None]
    values = joined([getattr(p, field) for p in given])
    return filled((layout.size,), layout.coordinates(p.name for p in given), values, background)


def _cholesky(correlation: Correlation, parameters: Mapping[str, Resolved]) -> tuple[list[str], Value]:
    """Of those of its parameters that are used."""
    names, xp = correlation.parameters, namespace(correlation.matrix)
    place, matrix = f"the correlation of {quoted(', '.join(names))}", xp.asarray(correlation.matrix, float)
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"{place}: needs a {len(names)} × {len(names)} matrix, not the shape {matrix.shape}."
        )
    if (seen := known(matrix)) is not None:
        if not (np.allclose(seen, seen.T, atol=1e-6) and np.allclose(np.diag(seen), 1)):
            raise InputError(f"{place}: the matrix must be symmetric, with ones on its diagonal.")
        if len(seen) and np.linalg.eigvalsh(seen)[0] < 1e-12:
            raise InputError(
                f"{place}: the matrix must be positive definite. Merge what is fully correlated."
            )
    kept = [index for index, name in enumerate(names) if name in parameters]
    for own in (parameters[names[index]] for index in kept):
        if own.width is None or own.acts_on_bins or own.is_logarithmic or own.width_above is not None:
            raise InputError(
                f"{place}: {quoted(own.name)} must act on whole samples, and have a plain normal constraint."
            )
    return [names[i] for i in kept], xp.linalg.cholesky(((matrix + matrix.T) / 2)[kept, :][:, kept])


def _correlated(
    correlations: Iterable[Correlation], parameters: Mapping[str, Resolved], layout: Layout
) -> Correlated | None:
    blocks = [_cholesky(correlation, parameters) for correlation in correlations]
    blocks = [block for block in blocks if len(block[0]) > 1]
    if not (names := [name for own, _ in blocks for name in own]):
        return None
    if len(set(names)) < len(names):
        raise InputError(f"{quoted(max(names, key=names.count))} is in two correlations. Make one of them.")
    xp, ends = namespace([block for _, block in blocks]), np.cumsum([len(own) for own, _ in blocks])
    cholesky = xp.concatenate(
        [
            xp.pad(a, ((0, 0), (end - len(a), len(names) - end)))
            for (_, a), end in zip(blocks, ends, strict=True)
        ]
    )
    inverse = xp.linalg.inv(cholesky)
    return Correlated(layout.coordinates(names), cholesky, inverse.T @ inverse - np.eye(len(names)))


def tabulate_constraints(
    parameters: Mapping[str, Resolved], correlations: Iterable[Correlation], layout: Layout
) -> ConstraintTable:
    own = [p for p in parameters.values() if p.auxiliary is not None]
    coordinate = layout.coordinates(p.name for p in own)
    datum = np.full(layout.size, len(coordinate))
    datum[coordinate] = np.arange(len(coordinate))
    precision, above, is_logarithmic = 1 / by_coordinate(own, layout, "width", np.inf), None, None
    if any(p.width_above is not None for p in own):
        above = 1 / by_coordinate(own, layout, "width_above", np.inf)
        above = namespace(above, precision).where(above > 0, above, precision)
    if any(p.is_logarithmic for p in own):
        is_logarithmic = layout.mask(layout.coordinates(p.name for p in own if p.is_logarithmic))
    tau, correlated = by_coordinate(own, layout, "tau"), _correlated(correlations, parameters, layout)
    return ConstraintTable(precision, tau, datum, above, is_logarithmic, correlated)
