"""Keep BLAS to one thread. Its threads spin as they wait, which on a busy machine stalls a fit."""

import functools
import os
import threading
from typing import Any

import jax
import numpy as np

# OpenBLAS factorises smaller matrices in one thread anyway.
_LARGEST_SERIAL = 32


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    # JAX loads its LAPACK when a program first needs it.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """A context that may be nested, and entered by several threads. The last to leave undoes it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limits: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users and "OPENBLAS_NUM_THREADS" not in os.environ:
                self._limits = _libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._limits is not None:
                self._limits.restore_original_limits()
                self._limits = None

    def for_program(self, rows: int) -> None:
        """For a program that the user runs, with matrices of this size. This cannot be undone."""
        if rows <= _LARGEST_SERIAL or self._users or "OPENBLAS_NUM_THREADS" in os.environ:
            return
        found = _libraries().lib_controllers
        # NumPy's wheels bring a BLAS of their own, which JAX does not use.
        for library in [each for each in found if "numpy" not in each.filepath] or found:
            library.set_num_threads(1)


one_blas_thread = _OneBlasThread()
