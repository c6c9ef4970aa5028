import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

from jaxlimits.numerics.matrices import Dense
from jaxlimits.tracing.backend import staged


def threads():
    found = threadpoolctl.threadpool_info()
    return {each["filepath"]: each["num_threads"] for each in found if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


def test_a_plain_call_has_one_thread_and_gives_the_others_back():
    assert set(staged(threads)().values()) == {1}
    assert set(threads().values()) == {2}


def test_the_choice_of_the_user_holds(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert set(staged(threads)().values()) == {2}


@pytest.mark.parametrize(("size", "left"), [(8, 2), (100, 1)])
def test_a_traced_program_limits_the_threads_only_for_large_matrices(size, left):
    jax.eval_shape(Dense(np.eye(size)).solve_positive, np.ones((size, 1)))
    assert min(threads().values()) == left
