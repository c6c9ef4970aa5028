import io
import os
import subprocess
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
        if 32 in indices:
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


@pytest.mark.parametrize(("count", "lanes"), [(500, 512), (1001, 1024), (100_000, 65_536)])
def test_a_gpu_gets_as_many_lanes_as_there_is_work(monkeypatch, count, lanes):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    sizes = set()

    def rows(_, indices, used):
        sizes.add(len(indices))
        return indices

    def run():
        return in_chunks(rows, None, count, count, Batching.for_fits(1, 1))

    assert run().tolist() == list(range(count))
    assert jax.eval_shape(run).shape == (count,)
    assert sizes == {lanes}


ON_SECOND_DEVICE = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np
from jaxlimits.batch.executors import finished
from jaxlimits.numerics.batches import Batching, in_chunks

def places(shared, indices, used):
    return np.full((len(indices), 2), [shared.device.id, jnp.zeros(()).device.id])

def used():
    yield set(in_chunks(places, np.zeros(1), 99, 99, Batching(16, 4))[:, 0].tolist())
    for executor in (None, ThreadPoolExecutor(2)):
        yield {f.result() for _, f in finished(lambda _: jnp.zeros(()).device.id, range(4), executor)}

assert list(used()) == [{0, 1}, {0}, {0, 1}]
with jax.default_device(jax.devices()[1]):
    assert list(used()) == [{1}] * 3
    assert (in_chunks(places, np.zeros(1), 99, 99, Batching(16, 4)) == 1).all()
"""


def test_batches_and_tasks_stay_on_the_default_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ON_SECOND_DEVICE], env=environment, check=True)
