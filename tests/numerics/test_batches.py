import io
import sys

import jax
import numpy as np
import pytest

from jaxlimits.numerics import progress
from jaxlimits.numerics.batches import Batching, in_chunks, map_used, once_each

BATCHING = Batching(chunk=16, width=4)


def squares(offset, indices, used):
    return map_used(lambda i: (i + offset) ** 2, jax.numpy.asarray(indices), used, BATCHING.width)


@pytest.mark.parametrize("count", [1, 16, 45])
def test_every_row_is_computed_in_order(count):
    def run(count):
        return in_chunks(jax.jit(squares), 3, count, 50, BATCHING)

    for found in (run(count), jax.jit(run)(count)):
        assert found[:count].tolist() == [(i + 3) ** 2 for i in range(count)]


def test_rows_that_repeat_are_computed_once():
    rows, sizes = np.array([[1.0, 2], [3, 4], [1, 2], [1, 4], [9, 9]]), []

    def program(rows, used):
        sizes.append(used)
        return rows.sum(axis=1)

    assert once_each(program, rows, 4)[:4].tolist() == [3, 7, 3, 5]
    assert sizes == [3]


def test_an_interrupt_leaves_the_remaining_chunks_undone():
    started = []

    def interrupted(_, indices, used):
        started.append(indices[0])
        if indices[0] == 32:
            raise KeyboardInterrupt
        return indices

    with pytest.raises(KeyboardInterrupt):
        in_chunks(interrupted, None, 16_000_000, 0, BATCHING)
    assert len(started) < 1000


@pytest.mark.parametrize(
    ("is_terminal", "jit", "shown"), [(True, False, True), (False, False, False), (True, True, False)]
)
def test_a_bar_shows_only_in_a_terminal_and_eagerly(monkeypatch, is_terminal, jit, shown):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0)

    def run():
        with progress.progress():
            return in_chunks(lambda _, indices, used: indices, None, 40, 40, BATCHING)

    (jax.jit(run) if jit else run)()
    assert ("data sets" in stream.getvalue()) == shown
