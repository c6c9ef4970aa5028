"""Rewrite a program so that all its calls of one compiled function stand in one place.

XLA compiles a function anew wherever it is called, and the solver is most of any program. So the loops
that call it are cut into blocks of plain steps, which end at a call or a jump. One loop then runs blocks
until one asks for a call, makes it, and goes on with the next block.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxlimits.tracing import internals


@dataclass(eq=False)
class _Variable:
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None

    @classmethod
    def like(cls, other: Any, constant: Any = None) -> "_Variable":
        return cls(other.shape, other.dtype, constant)

    @property
    def identity(self) -> Hashable:
        is_number = self.constant is not None and not self.shape and not internals.is_tracer(self.constant)
        return np.asarray(self.constant).tobytes() if is_number else self


class _Step(NamedTuple):
    run: Callable[[list[Any]], Sequence[Any]]
    inputs: Sequence[_Variable]
    outputs: Sequence[_Variable]


@dataclass
class _Block:
    steps: list[_Step] = field(default_factory=list)


class _Blocks:
    """The blocks of a program. Each sets `position`: the number of the next, negative if after a call."""

    def __init__(self, name: str) -> None:
        self.name, self.blocks, self.position = name, [_Block()], _Variable((), np.int32)
        self.callee: Any = None
        self.results: list[_Variable] = []
        self.sites: list[tuple[_Block, list[_Variable]]] = []

    def add(self, run: Any, inputs: Sequence[_Variable], outputs: Sequence[_Variable]) -> list[_Variable]:
        self.blocks[-1].steps.append(_Step(run, inputs, outputs))
        return list(outputs)

    def copied(self, variables: Sequence[_Variable]) -> list[_Variable]:
        return self.add(list, variables, list(map(_Variable.like, variables)))

    def is_call(self, step: Any) -> bool:
        if step.primitive.name != "jit" or step.params["name"] != self.name:
            return False
        self.callee = self.callee or step
        return step.params["jaxpr"] is self.callee.params["jaxpr"]

    def holds_call(self, step: Any) -> bool:
        bodies = [] if step.primitive.name == "cond" else internals.bodies_of(step)
        return self.is_call(step) or any(
            any(map(self.holds_call, internals.parts_of(b)[0].eqns)) for b in bodies
        )

    def lay_out(self, closed: Any, inputs: Sequence[_Variable]) -> list[_Variable]:
        jaxpr, constants = internals.parts_of(closed)
        held = [_Variable.like(v.aval, value) for v, value in zip(jaxpr.constvars, constants, strict=True)]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *inputs], strict=True))

        def read(atoms: Sequence[Any]) -> list[_Variable]:
            return [_Variable.like(a.aval, a.val) if internals.is_literal(a) else known[a] for a in atoms]

        for step in jaxpr.eqns:
            operands, outputs = read(step.invars), [_Variable.like(v.aval) for v in step.outvars]
            if not self.holds_call(step):
                self.add(partial(internals.run, step), operands, outputs)
            elif self.is_call(step):
                outputs = self.call(operands, outputs)
            elif step.primitive.name == "jit":
                outputs = self.lay_out(step.params["jaxpr"], operands)
            elif step.primitive.name == "while":
                outputs = self.while_loop(step, operands)
            else:
                outputs = self.scan(step, operands, outputs)
            known.update(zip(step.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def call(self, operands: list[_Variable], outputs: list[_Variable]) -> list[_Variable]:
        following, self.results = len(self.blocks), self.results or outputs
        self.add(lambda _: [-following], [], [self.position])
        self.sites.append((self.blocks[-1], operands))
        self.blocks.append(_Block())
        return self.copied(self.results)

    def loop(self, test: Callable[[], _Variable], turn: Callable[[], object]) -> None:
        first = len(self.blocks)

        # The block after the loop has its number only once the body is laid out.
        def branch(tested: list[Any]) -> list[Any]:
            return [jnp.where(tested[0], first, after)]

        self.add(branch, [test()], [self.position])
        self.blocks.append(_Block())
        turn()
        self.add(branch, [test()], [self.position])
        after: int = len(self.blocks)
        self.blocks.append(_Block())

    def while_loop(self, step: Any, operands: list[_Variable]) -> list[_Variable]:
        (a, b), (test, body) = np.cumsum(internals.loop_sizes(step)), internals.bodies_of(step)
        state = self.copied(operands[b:])
        self.loop(
            lambda: self.lay_out(test, operands[:a] + state)[0],
            lambda: self.add(list, self.lay_out(body, operands[a:b] + state), state),
        )
        return state

    def scan(self, step: Any, operands: list[_Variable], outputs: list[_Variable]) -> list[_Variable]:
        (a, size), length = internals.loop_sizes(step), step.params["length"]
        count, *state = self.copied([_Variable((), np.int32, 0), *operands[a : a + size]])
        self.add(lambda _: [jnp.zeros(v.shape, v.dtype) for v in outputs[size:]], [], outputs[size:])
        place = (lambda count: length - 1 - count) if step.params["reverse"] else (lambda count: count)

        def item_of(column: _Variable) -> _Variable:
            take = lambda v: [lax.dynamic_index_in_dim(v[0], place(v[1]), keepdims=False)]  # noqa: E731
            return self.add(take, [column, count], [_Variable(column.shape[1:], column.dtype)])[0]

        def turn() -> None:
            found = self.lay_out(
                step.params["jaxpr"], [*operands[:a], *state, *map(item_of, operands[a + size :])]
            )
            for column, value in zip(outputs[size:], found[size:], strict=True):
                put = lambda v: [lax.dynamic_update_index_in_dim(v[0], jnp.asarray(v[1]), place(v[2]), 0)]  # noqa: E731
                self.add(put, [column, value, count], [column])
            self.add(list, found[:size], state)
            self.add(lambda v: [v[0] + 1], [count], [count])

        self.loop(lambda: self.add(lambda v: [v[0] < length], [count], [_Variable((), bool)])[0], turn)
        return state + outputs[size:]

    def arguments(self, state: set[_Variable]) -> list[_Variable]:
        """Those of the one call. Only what differs from call to call is passed through the loop."""
        shared = []
        for column in zip(*(operands for _, operands in self.sites), strict=True):
            is_fixed = len({v.identity for v in column}) == 1 and column[0] not in state
            shared.append(column[0] if is_fixed else _Variable.like(column[0]))
            for (block, _), variable in zip(self.sites, () if is_fixed else column, strict=False):
                block.steps.append(_Step(list, [variable], shared[-1:]))
        return shared

    def pruned(self, needed: set[_Variable]) -> set[_Variable]:
        """Drop the steps that `needed` does not rest on. Gives what any block takes from another."""
        size = 0
        while size < len(needed):
            size, kept = len(needed), []
            for block in reversed(self.blocks):
                for step in reversed(block.steps):
                    if not needed.isdisjoint(step.outputs):
                        pairs = zip(step.inputs, step.outputs, strict=False)
                        needed |= {a for a, b in pairs if b in needed} if step.run is list else {*step.inputs}
                        kept.append(step)
        passed, used = set(), set(map(id, kept))
        for block in self.blocks:
            block.steps = [_needed_part(step, needed) for step in block.steps if id(step) in used]
            written: set[_Variable] = set()
            for step in block.steps:
                passed |= set(step.inputs) - written
                written |= set(step.outputs)
        return passed


def _needed_part(step: _Step, needed: set[_Variable]) -> _Step:
    if step.run is not list:
        return step
    pairs = [(a, b) for a, b in zip(step.inputs, step.outputs, strict=True) if b in needed]
    return _Step(list, *zip(*pairs, strict=True))


def _written(blocks: Sequence[_Block]) -> list[_Variable]:
    steps = itertools.chain.from_iterable(block.steps for block in blocks)
    return list(dict.fromkeys(variable for step in steps for variable in step.outputs))


def _read(variables: Sequence[_Variable], values: dict[_Variable, Any]) -> list[Any]:
    return [values[v] if v.constant is None else v.constant for v in variables]


def _run(steps: Sequence[_Step], values: dict[_Variable, Any], wanted: Sequence[_Variable]) -> list[Any]:
    values = dict(values)
    for run, inputs, outputs in steps:
        found = run(_read(inputs, values))
        values.update((v, _as(v, value)) for v, value in zip(outputs, found, strict=True))
    return _read(wanted, values)


def _as(variable: _Variable, value: Any) -> Any:
    is_exact = getattr(value, "dtype", None) == variable.dtype and not getattr(value, "weak_type", False)
    return value if is_exact else lax.convert_element_type(value, variable.dtype)


def _control_loop(condition: Callable[..., Any], body: Callable[..., Any], state: list[Any]) -> list[Any]:
    """XLA copies a loop's whole body for each step that it moves out, and here that gains nothing."""
    return set_xla_metadata(lax.while_loop(condition, body, state), _xla_disable_loop_instr_hoisting=True)


def with_one_call_site(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with its calls of the jitted function `name` merged. Not differentiable."""
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    program, leaves = _Blocks(name), jax.tree.leaves(args)
    inputs = [_Variable.like(jax.typeof(leaf), leaf) for leaf in leaves]
    outputs, structure = program.lay_out(closed, inputs), jax.tree.structure(shapes)
    if len(program.sites) < 2:
        return structure.unflatten(internals.run_whole(closed, *leaves))  # type: ignore[attr-defined]

    (first, *middle, last), position = program.blocks, program.position
    arguments = program.arguments({*_written(middle), *program.results})
    call = _Step(partial(internals.run, program.callee), arguments, program.results)
    passed = program.pruned({position, *outputs, *arguments}) | {position, *outputs, *arguments}
    state = [v for v in [*_written(middle), *program.results] if v in passed]
    early = _written([first])
    fixed = {v: jnp.zeros(v.shape, v.dtype) for v in state} | dict(
        zip(early, _run(first.steps, {}, early), strict=True)
    )

    def run_if(condition: Any, steps: Sequence[_Step], values: dict[_Variable, Any]) -> None:
        changed = [v for v in _written([_Block(list(steps))]) if v in passed]
        run = lambda: _run(steps, values, changed)  # noqa: E731
        values.update(zip(changed, lax.cond(condition, run, lambda: _read(changed, values)), strict=True))

    def through_blocks(current: list[Any]) -> list[Any]:
        values = fixed | dict(zip(state, current, strict=True))
        for number, block in enumerate(middle, 1):
            run_if(values[position] == number, block.steps, values)
        return _read(state, values)

    at, end = state.index(position), len(middle) + 1

    def turn(current: list[Any]) -> list[Any]:
        current = _control_loop(lambda c: (c[at] > 0) & (c[at] < end), through_blocks, current)
        values = fixed | dict(zip(state, current, strict=True))
        run_if(values[position] < 0, [call], values)
        return _read(state, values | {position: jnp.abs(values[position])})

    final = _control_loop(lambda current: current[at] != end, turn, _read(state, fixed))
    return structure.unflatten(_run(last.steps, fixed | dict(zip(state, final, strict=True)), outputs))  # type: ignore[attr-defined]
