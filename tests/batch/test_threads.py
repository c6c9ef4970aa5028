"""A local scan shares its points among threads, and nothing shows that but its speed."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.batch import scanning

SIGMAS = [1.0, 2.0, 3.0, 4.0, 5.0]


def measurement(sigma):
    return jl.models.gaussian(sigma), 0.0


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(scanning, "cores", lambda: 2)


@pytest.mark.slow
@pytest.mark.parametrize("calculator", [None, jl.Toys(200)], ids=["formulae", "toys"])
def test_the_file_does_not_depend_on_the_cores(calculator, tmp_path, monkeypatch):
    threads = set()

    def limit(*arguments, **options):
        threads.add(threading.get_ident())
        return jl.upper_limit(*arguments, **options)

    monkeypatch.setattr(scanning, "upper_limit", limit)
    jl.scan(measurement, SIGMAS, calculator=calculator, output=tmp_path / "two")
    assert len(threads) > 1
    monkeypatch.setattr(scanning, "cores", lambda: 1)
    jl.scan(measurement, SIGMAS, calculator=calculator, output=tmp_path / "one")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()


def test_the_function_is_called_in_order_from_the_callers_thread():
    calls = []
    jl.scan(lambda sigma: calls.append((sigma, threading.get_ident())) or measurement(sigma), SIGMAS)
    assert calls == [(sigma, threading.get_ident()) for sigma in SIGMAS]


@pytest.mark.parametrize("has_pool", [False, True])
def test_models_that_share_their_state_get_their_own_limits(has_pool):
    width = np.ones(1)

    def careless(sigma):
        width[0] = sigma
        parameters = {"mu": jl.Parameter(1.0)}
        return jl.Model.from_distributions(lambda p: jl.Normal(p["mu"], width[0]), parameters, poi="mu"), 0.0

    with ThreadPoolExecutor(3) as pool:
        result = jl.scan(careless, SIGMAS, executor=pool if has_pool else None)
    assert_allclose(result.table()["limit"], 1.959964 * np.array(SIGMAS), rtol=1e-6)


@pytest.fixture
def ctrl_c():
    """A shell starts a background job with this signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_ends_the_points_that_are_running(monkeypatch, ctrl_c):
    running, ended = threading.Event(), threading.Event()

    def limit(model, data, *arguments, **options):
        if data == 1.0:
            running.wait(20)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.2)
            return jl.upper_limit(model, data)
        running.set()
        try:
            for _ in range(500):
                jl.upper_limit(model, data)
                time.sleep(0.01)
        except KeyboardInterrupt:
            ended.set()
            raise

    monkeypatch.setattr(scanning, "upper_limit", limit)
    with pytest.raises(KeyboardInterrupt):
        jl.scan(lambda x: (jl.models.gaussian(1.0), x), [1.0, 2.0])
    assert ended.wait(20)
