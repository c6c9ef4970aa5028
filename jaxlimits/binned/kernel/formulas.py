"""Factors that are functions of several parameters.

The rates take each formula for one more parameter that is itself a factor. The chain rule then brings
their derivatives back to the real parameters, and the Hessian keeps its structure.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.modifiers import Formula
from jaxlimits.errors import InputError, quoted
from jaxlimits.tracing.staging import Program, stage
from jaxlimits.tracing.trees import Array, Value


class FormulaTable(NamedTuple):
    """All the formulas that share a function."""

    program: Program  # of one vector of arguments
    arguments: Array  # [formulas, arguments]: their coordinates


def identity_of(formula: Formula) -> Hashable:
    return id(formula.function), formula.parameters


def _called(formula: Formula, _: None, arguments: Array) -> jax.Array:
    value = jnp.asarray(formula.function(*arguments), float)
    if value.size != 1:
        raise InputError(
            f"the formula {quoted(formula.name)} must give one number, but gives the shape {value.shape}."
        )
    return value.reshape(())


def tabulate(
    formulas: Iterable[Formula], offsets: Mapping[str, int], shared: int
) -> tuple[tuple[FormulaTable, ...], dict[Hashable, int]]:
    """Also the column of each formula, by its identity. They follow the `shared` coordinates."""
    alike: dict[Hashable, dict[Hashable, Formula]] = {}
    for formula in formulas:
        alike.setdefault((id(formula.function), len(formula.parameters)), {})[identity_of(formula)] = formula
    tables, columns = [], dict[Hashable, int]()
    for group in alike.values():
        columns |= {key: shared + len(columns) + index for index, key in enumerate(group)}
        arguments = np.array([[offsets[name] for name in f.parameters] for f in group.values()], int)
        program = stage(partial(_called, next(iter(group.values()))), None, np.zeros(arguments.shape[1]))[0]
        tables.append(FormulaTable(program, arguments))
    return tuple(tables), columns


def _each(function: Callable[[Array], Value], table: FormulaTable, alpha: Array) -> Value:
    return jax.vmap(function)(jnp.asarray(alpha)[table.arguments])


def extended(tables: tuple[FormulaTable, ...], alpha: Array) -> Array:
    """`alpha`, and then the value of each formula."""
    return jnp.concatenate([alpha, *(_each(table.program, table, alpha) for table in tables)])


class ChainRule:
    """From the A shared parameters and the D formulas, to the A alone."""

    def __init__(self, tables: tuple[FormulaTable, ...], alpha: Array) -> None:
        self._tables, self._alpha, self._size = tables, alpha, len(alpha)
        self._slopes = jnp.concatenate([self._jacobian(table) for table in tables])

    def _jacobian(self, table: FormulaTable) -> jax.Array:
        slopes = _each(jax.jacfwd(lambda a: table.program(a)), table, self._alpha)
        rows = np.arange(len(slopes))[:, None]
        return jnp.zeros((len(slopes), self._size)).at[rows, table.arguments].add(slopes)

    def rows(self, rows: Value) -> Value:
        """Along the last axis, of length A + D."""
        return rows[..., : self._size] + rows[..., self._size :] @ self._slopes

    def panel_rows(self, rows: Value, columns: Value) -> Value:
        """The same for [P, N, L], whose panels have the arguments of their formulas among their `columns`."""
        slopes, is_real = jnp.pad(self._slopes, (0, 1)), columns < self._size
        formula = jnp.where(is_real, len(self._slopes), columns - self._size)
        local = slopes[formula[:, :, None], jnp.minimum(columns, self._size)[:, None]]
        return jnp.where(is_real[:, None], rows + rows @ local, 0.0)

    def curvature(self, weight: Value) -> Value:
        """Σ weightⱼ ∇²fⱼ, where `weight` has A + D elements."""
        total, start = jnp.zeros((self._size, self._size)), self._size
        for table in self._tables:
            bends = _each(jax.jacfwd(jax.jacfwd(table.program.__call__)), table, self._alpha)
            at, own = table.arguments, weight[start : start + len(bends), None, None]
            total, start = total.at[at[:, :, None], at[:, None]].add(own * bends), start + len(bends)
        return total
