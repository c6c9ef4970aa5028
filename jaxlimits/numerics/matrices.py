"""Symmetric matrices for Newton's method: dense, or shaped like an arrow.

An arrow has a few shared coordinates, which couple to all, and many that couple to each other only in
small groups. Eliminating the groups leaves a small Schur complement, so its cost is linear in their number.
The groups may lie in panels, each of which couples to only some of the shared coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxlimits.errors import InputError
from jaxlimits.tracing.backend import is_eager, xp
from jaxlimits.tracing.threads import one_blas_thread
from jaxlimits.tracing.trees import Array, Value

# The most rows of a matrix that is written out in full.
MAX_DENSE = 6_000
# Up to this size LAPACK's call costs more than its arithmetic, most of all under `vmap`.
_UNROLLED_SIZE = 4
# Up to this size, eliminating in all lanes at once is quicker than a call of LAPACK for each.
_ELIMINATED_SIZE = 24


def identity(size: int) -> Array:
    """A boolean identity that XLA fuses instead of storing."""
    if is_eager():
        return np.eye(size, dtype=bool)
    return lax.broadcasted_iota(np.int32, (size, size), 0) == lax.broadcasted_iota(np.int32, (size, size), 1)


def _solve_unrolled(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination without pivoting: NaN unless positive definite, like Cholesky."""
    size = len(matrix)
    table = jnp.concatenate([matrix, rhs], axis=1)
    for k in range(size):
        row = table[k] / jnp.where(table[k, k] > 0, table[k, k], jnp.nan)
        table = jnp.where((np.arange(size) == k)[:, None], row, table - table[:, k, None] * row)
    return table[:, size:]


def _solve_positive(matrix: Value, rhs: Value) -> Value:
    if len(matrix) <= _UNROLLED_SIZE:
        return _solve_unrolled(matrix, rhs)
    one_blas_thread.for_program(len(matrix))
    # The transpose of a symmetric matrix is free, and has the layout that LAPACK wants.
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    half = lax.linalg.triangular_solve(factor, rhs, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)


def solve_in_lanes(matrix: Array, vector: Array) -> Array:
    """The solution for a positive definite matrix, where `vmap` gives one to each lane. Not differentiable.

    On a CPU it never hands LAPACK a batch. jaxlib shares that out to its threads and waits for them, so two
    programs at once can wait for each other for ever.
    """

    def eliminate(pivot: Value, table: Array) -> Array:
        row = table[pivot] / table[pivot, pivot]
        return jnp.where((np.arange(len(table)) == pivot)[:, None], row, table - table[:, pivot, None] * row)

    if jax.default_backend() != "cpu":
        return _solve_positive(matrix, vector[:, None])[:, 0]
    if len(matrix) <= _ELIMINATED_SIZE:
        return lax.fori_loop(0, len(matrix), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
    return jax.custom_batching.sequential_vmap(_solve_positive)(matrix, vector[:, None])[:, 0]


def _scaled(matrix: Array, unit: Array, free: Array, diagonal: Array) -> Array:
    """Leading axes are batches."""
    block = xp.where(free[..., None] & free[..., None, :], unit[..., None] * matrix * unit[..., None, :], 0.0)
    return block + xp.where(identity(unit.shape[-1]), diagonal[..., None], 0.0)


def add_blocks(matrix: Value, blocks: Value, columns: Value) -> Value:
    """`matrix`, plus each of `blocks` [P, L, L] at its `columns` [P, L]. Those beyond it are dropped."""
    return jnp.asarray(matrix).at[columns[:, :, None], columns[:, None]].add(blocks, mode="drop")


class Dense(NamedTuple):
    entries: Value

    @property
    def shared_size(self) -> int:
        return len(self.entries)

    def bordered(self, count: int) -> "Dense":
        """With `count` more coordinates in front, whose rows are zero."""
        return Dense(jnp.pad(self.entries, (count, 0)))

    def with_all_columns(self) -> "Dense":
        return self

    def dense(self) -> Value:
        return self.entries

    def entries_from(self, dense: Value) -> Value:
        return dense

    def diagonal(self) -> Array:
        return self.entries.reshape(-1)[:: len(self.entries) + 1]

    def row(self, index: Array) -> Array:
        return self.entries[index]

    def total(self, kept: Value) -> Value:
        """The sum of the block of the coordinates `kept`."""
        return jnp.sum(jnp.where(kept, jnp.sum(jnp.where(kept, self.entries, 0.0), axis=1), 0.0))

    def scaled(self, unit: Array, free: Array, diagonal: Array) -> "Dense":
        """The block of the `free` coordinates in these units and zero elsewhere, plus `diagonal`."""
        return Dense(_scaled(self.entries, unit, free, diagonal))

    def solve_positive(self, rhs: Array) -> Array:
        """For the columns of `rhs`. NaN unless the matrix is positive definite."""
        return _solve_positive(self.entries, rhs)

    def solver(self) -> Callable[[Array], Array]:
        """For one vector at a time; the matrix may be indefinite."""
        factors = lu_factor(self.entries)
        return lambda rhs: lu_solve(factors, rhs)

    def lowest(self) -> tuple[Value, Value]:
        """A curvature that is negative if any is, and its unit vector."""
        values, vectors = jnp.linalg.eigh(self.entries, symmetrize_input=False)
        return values[0], vectors[:, 0]


class Groups(NamedTuple):
    """How the coordinates past the A shared ones are seated in G groups of K."""

    member: Array  # [G, K]: a coordinate, or the number of coordinates for an empty seat
    seat: Array  # by coordinate past the shared ones: its flat place in `member`
    # [P, L]: the shared coordinates that each of P equal runs of groups couples to, or A for none.
    # None if every group couples to all.
    columns: Value = None
    nesting: "Nesting | None" = None


class Nesting(NamedTuple):
    """Shared coordinates that couple only within one panel. They make the Schur complement an arrow too."""

    order: Array  # the shared coordinates, with those of several panels first
    groups: Groups  # of that arrow, with one group for each panel
    # The places among a panel's columns of its group [P, K] and of the others [P, N], or L for none.
    own: Array
    common: Array


class Arrow(NamedTuple):
    """Has the methods of `Dense`. An empty seat has zeros, but may have a one on the diagonal."""

    entries: tuple[Value, Value, Value]  # shared [A, A], mixed [G, K, A or L] and own [G, K, K]
    groups: Groups

    @property
    def shared_size(self) -> int:
        return len(self.entries[0])

    def bordered(self, count: int) -> "Arrow":
        """Any two shared coordinates of the result may be coupled."""
        (shared, mixed, own), (member, seat, columns, _) = self.entries, self.groups
        mixed = jnp.pad(mixed, ((0, 0), (0, 0), (count, 0))) if columns is None else mixed
        groups = Groups(member + count, seat, None if columns is None else columns + count)
        return Arrow((jnp.pad(shared, (count, 0)), mixed, own), groups)

    def with_all_columns(self) -> "Arrow":
        (shared, mixed, own), columns = self.entries, self.groups.columns
        if columns is None:
            return self
        is_at = columns[:, :, None] == np.arange(len(shared))
        source, rows = xp.argmax(is_at, axis=1)[:, None], self._in_panels(mixed)
        wide = xp.where(xp.any(is_at, axis=1)[:, None], xp.take_along_axis(rows, source, axis=2), 0.0)
        return Arrow((shared, wide.reshape(*own.shape[:2], -1), own), Groups(*self.groups[:2]))

    def _in_panels(self, by_seat: Value) -> Value:
        return by_seat.reshape(len(self.groups.columns), -1, by_seat.shape[-1])

    def _by_column(self, head: Value) -> Value:
        """[G, L, ...] from [A, ...], or what broadcasts to that."""
        if (columns := self.groups.columns) is None:
            return head[None]
        padded = xp.concatenate([head, xp.zeros((1, *head.shape[1:]), head.dtype)])
        return xp.repeat(padded[columns], len(self.groups.member) // len(columns), axis=0)

    def _to_seats(self, mixed: Value, head: Value) -> Value:
        """[G, K, R]: `mixed` times `head` [A, R]."""
        if (columns := self.groups.columns) is None:
            return mixed @ head
        return (self._in_panels(mixed) @ jnp.pad(head, ((0, 1), (0, 0)))[columns]).reshape(
            *mixed.shape[:2], -1
        )

    def _to_head(self, mixed: Value, rest: Value) -> Value:
        """[A, R]: the transpose of `mixed` times `rest` [G, K, R]."""
        if (columns := self.groups.columns) is None:
            return jnp.einsum("gka,gkr->ar", mixed, rest)
        sums = (self._in_panels(rest).mT @ self._in_panels(mixed)).mT
        return jnp.zeros((self.shared_size, rest.shape[-1])).at[columns].add(sums, mode="drop")

    def split(self, vector: Array, empty: Value = 0.0) -> tuple[Array, Array]:
        """The shared rows, and the others by seat."""
        padded = xp.concatenate([vector, xp.full((1, *vector.shape[1:]), empty, vector.dtype)])
        return vector[: len(self.entries[0])], padded[self.groups.member]

    def join(self, shared: Array, own: Array) -> Array:
        return xp.concatenate(
            [shared, own.reshape(self.groups.member.size, *own.shape[2:])[self.groups.seat]]
        )

    def dense(self) -> Value:
        if (size := self.shared_size + len(self.groups.seat)) > MAX_DENSE:
            raise InputError(
                f"this needs the covariance of {size:,} parameters, above the limit of {MAX_DENSE:,}."
            )
        shared, mixed, own = self.with_all_columns().entries
        left, (group, place) = self.join(shared, mixed), xp.divmod(self.groups.seat, own.shape[-1])
        corner = xp.where(group[:, None] == group, own[group, place][:, place], 0.0)
        return xp.concatenate([left, xp.concatenate([left[len(shared) :].T, corner])], axis=1)

    def entries_from(self, dense: Value) -> tuple[Value, Value, Value]:
        """For an arrow `with_all_columns`."""
        member, padded, size = self.groups.member, xp.pad(dense, (0, 1)), len(self.entries[0])
        return dense[:size, :size], padded[:, :size][member], padded[member[..., None], member[:, None]]

    def diagonal(self) -> Array:
        shared, _, own = self.entries
        return self.join(Dense(shared).diagonal(), xp.diagonal(own, axis1=1, axis2=2))

    def row(self, index: Array) -> Array:
        (shared, mixed, own), is_index = self.entries, self.groups.member == index
        column = jnp.minimum(index, len(shared) - 1)
        if self.groups.columns is None:
            across, down = mixed.reshape(is_index.size, -1)[jnp.argmax(is_index)], mixed[..., column]
        else:
            # The entries of a coordinate that is fixed need not be finite.
            is_column = self._by_column(jnp.arange(len(shared)) == column)[:, None]
            down, seat = jnp.sum(jnp.where(is_column, mixed, 0.0), axis=2), jnp.argmax(is_index)
            at = jnp.asarray(self.groups.columns)[seat // (is_index.size // len(self.groups.columns))]
            across = jnp.zeros(len(shared)).at[at].add(mixed.reshape(is_index.size, -1)[seat], mode="drop")
        of_own = self.join(across, jnp.sum(jnp.where(is_index[:, None], own, 0.0), axis=2))
        return jnp.where(index < len(shared), self.join(shared[column], down), of_own)

    def total(self, kept: Value) -> Value:
        ones = jnp.ones(len(kept))
        shared, mixed, own = map(jnp.sum, self.scaled(ones, kept, 0 * ones).entries)
        return shared + 2 * mixed + own - (self.groups.member.size - len(self.groups.seat))

    def scaled(self, unit: Array, free: Array, diagonal: Array) -> "Arrow":
        shared, mixed, own = self.entries
        head, rest = zip(self.split(unit), self.split(free), self.split(diagonal, 1.0), strict=True)
        units, are_free = (self._by_column(part)[:, None] for part in head[:2])
        mixed = xp.where(rest[1][..., None] & are_free, rest[0][..., None] * mixed * units, 0.0)
        return Arrow((_scaled(shared, *head), mixed, _scaled(own, *rest)), self.groups)

    def complement(self, pulled: Array) -> Array:
        """Schur's, where `pulled` is own⁻¹ mixed."""
        shared, mixed, _ = self.entries
        if self.groups.columns is not None:
            return add_blocks(
                shared, -self._in_panels(mixed).mT @ self._in_panels(pulled), self.groups.columns
            )
        return shared - mixed.reshape(-1, len(shared)).T @ pulled.reshape(-1, len(shared))

    def _solve_complement(self, pulled: Array, rhs: Value) -> Value:
        if self.groups.nesting is None:
            return _solve_positive(self.complement(pulled), rhs)
        (order, groups, own, common), (shared, mixed, _) = self.groups.nesting, self.entries
        taken, size = self._in_panels(mixed).mT @ self._in_panels(pulled), len(order) - len(groups.seat)
        panel, columns = np.arange(len(own))[:, None], jnp.asarray(self.groups.columns)

        def part(matrix: Value, *index: Value) -> Value:
            return jnp.asarray(matrix).at[index].get(mode="fill", fill_value=0.0)

        def block(left: Value, right: Value) -> Value:
            rows, others = (
                columns.at[panel, at].get(mode="fill", fill_value=len(order)) for at in (left, right)
            )
            before = part(shared, rows[:, :, None], others[:, None])
            return before - part(taken, panel[..., None], left[:, :, None], right[:, None])

        head = part(taken, panel[..., None], common[:, :, None], common[:, None])
        head = add_blocks(part(shared, order[:size, None], order[:size]), -head, groups.columns)
        is_empty = (groups.member == len(order))[..., None] & identity(own.shape[1])
        inner = Arrow((head, block(own, common), jnp.where(is_empty, 1.0, block(own, own))), groups)
        return jnp.zeros_like(rhs).at[order].set(inner.solve_positive(rhs[order]))

    def solve_positive(self, rhs: Array) -> Array:
        (_, mixed, own), (head, rest) = self.entries, self.split(rhs)
        pulled, alone = (jax.vmap(_solve_positive)(own, columns) for columns in (mixed, rest))
        head = self._solve_complement(pulled, head - self._to_head(mixed, alone))
        return self.join(head, alone - self._to_seats(pulled, head))

    def solver(self) -> Callable[[Array], Array]:
        inverse = jnp.linalg.inv(self.entries[2])
        pulled = inverse @ self.entries[1]
        solve_shared = Dense(self.complement(pulled)).solver()

        def solve(rhs: Array) -> Array:
            head, rest = self.split(rhs)
            head = solve_shared(head - self._to_head(pulled, rest[..., None])[:, 0])
            return self.join(
                head, (inverse @ rest[..., None] - self._to_seats(pulled, head[:, None]))[..., 0]
            )

        return solve

    def lowest(self) -> tuple[Value, Value]:
        shared, mixed, own = self.entries
        values, vectors = jnp.linalg.eigh(own, symmetrize_input=False)
        group = jnp.argmin(values[:, 0])
        within = jnp.where((jnp.arange(len(own)) == group)[:, None], vectors[..., 0], 0.0)
        pulled = (vectors / values[:, None]) @ vectors.mT @ mixed
        value, head = Dense(self.complement(pulled)).lowest()
        across = self.join(head, -self._to_seats(pulled, head[:, None])[..., 0])
        length, is_within = jnp.linalg.norm(across), values[group, 0] <= 0
        return (
            jnp.where(is_within, values[group, 0], value / length**2),
            jnp.where(is_within, self.join(jnp.zeros(len(shared)), within), across / length),
        )


Matrix = Dense | Arrow


def blend(first: Matrix, second: Matrix, share: Array) -> Matrix:
    entries = jax.tree.map(lambda a, b: (1 - share) * a + share * b, first.entries, second.entries)
    return first._replace(entries=entries)
