"""A Feldman-Cousins map of an oscillation experiment, against a grid search in NumPy.

The experiment is that of Feldman and Cousins, Phys. Rev. D 57, 3873, section V B. The peer takes the best of
a table of rates for each toy. Its precision is the mean shortfall of t from a much finer table, and what that
does to p. The peer is timed on some points, since all of them cost it the same.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np
from harness import print_row

import jaxlimits as jl

ENERGY = 10 + 10 * (np.arange(5)[:, None] + (np.arange(20) + 0.5) / 20)
PHASE = (1.27 * (0.6 + 0.4 * (np.arange(10) + 0.5) / 10) / ENERGY[..., None]).reshape(5, -1)
COUNTS = np.random.default_rng(5).poisson(100, 5).astype(float)


def rates(mixing: np.ndarray, log_dm2: np.ndarray) -> np.ndarray:
    """Of all pairs."""
    shapes = np.mean(np.sin(10 ** log_dm2[:, None, None] * PHASE) ** 2, axis=-1)
    return (100 + 1e4 * mixing[:, None, None] * shapes).reshape(-1, 5)


def table(size: int) -> np.ndarray:
    found = rates(np.append(0, np.logspace(-4, 0, size - 1)), np.linspace(0, 3, size))
    return np.vstack([np.log(found).T, -found.sum(axis=1)])


def statistic(counts: np.ndarray, truth: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, size = np.column_stack([counts, np.ones(len(counts))]), max(2**17 // columns.shape[1], 8)
    best = np.concatenate([(rows[i : i + size] @ columns).max(axis=1) for i in range(0, len(rows), size)])
    return np.maximum(2 * (best - counts @ np.log(truth) + truth.sum()), 0.0)


def peer(truths: np.ndarray, toys: int, columns: np.ndarray) -> np.ndarray:
    """t of the data, and then of the toys, for each truth."""
    rng = np.random.default_rng(0)
    return np.array([statistic(np.vstack([COUNTS, rng.poisson(r, (toys, 5))]), r, columns) for r in truths])


def ours(grid: dict[str, np.ndarray], toys: int) -> tuple[np.ndarray, float]:
    def distribution(p: dict) -> jl.Poisson:
        return jl.Poisson(
            100 + p["mixing"] * 1e4 * jnp.mean(jnp.sin(10 ** p["log_dm2"] * PHASE) ** 2, axis=-1)
        )

    start = time.perf_counter()
    parameters = {"mixing": jl.Parameter(0.005, 0.0, 1.0), "log_dm2": jl.Parameter(1.5, 0.0, 3.0, scan=61)}
    model = jl.Model.from_distributions(distribution, parameters)
    result = jl.region(model, COUNTS, 0.9, grid=grid, method=jl.FeldmanCousins(), calculator=jl.Toys(toys))
    return np.ravel(result.p_value), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=40, help="on each axis")
    parser.add_argument("--toys", type=int, default=1000)
    parser.add_argument("--checked", type=int, default=40, help="the points that the peer computes")
    options = parser.parse_args()
    grid = {"mixing": np.logspace(-4, 0, options.points), "log_dm2": np.linspace(0, 3, options.points)}
    (_, first), (p, again) = (ours(grid, options.toys) for _ in range(2))
    candidates = np.flatnonzero((p > 0.01) & (p < 0.99))
    chosen = np.random.default_rng(0).permutation(candidates)[: options.checked]
    truths = rates(*grid.values())[chosen]
    finest = peer(truths, options.toys, table(600))
    right = np.mean(finest[:, 1:] >= finest[:, :1], axis=1)
    print_row(f"{options.points}² points, {options.toys} toys", "seconds", "× ours", "t short by", "p off by")
    print_row("jaxlimits, first call", f"{first:.1f}", f"{first / again:.2f}")
    print_row("jaxlimits", f"{again:.1f}", "1")
    for size in (40, 100, 200):
        columns, start = table(size), time.perf_counter()
        t = peer(truths, options.toys, columns)
        seconds = (time.perf_counter() - start) * len(p) / len(truths)
        misses = np.mean(finest - t), np.sqrt(np.mean((np.mean(t[:, 1:] >= t[:, :1], axis=1) - right) ** 2))
        print_row(
            f"NumPy, {size}² rates", f"{seconds:.1f}", f"{seconds / again:.2f}", *(f"{m:.4f}" for m in misses)
        )
    mean = (p[chosen] + right) / 2
    pulls = (p[chosen] - right) / np.sqrt(2 * mean * (1 - mean) / options.toys)
    print(f"Pulls from NumPy with 600² rates and its own toys: RMS {np.sqrt(np.mean(pulls**2)):.2f}")


if __name__ == "__main__":
    main()
