"""An extended unbinned fit of many events, with its Hessian errors, against iminuit with numba-stats.

Both start from the same values, and are timed after their compilation. Run: python benchmarks/mass_fit.py
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from harness import print_row
from iminuit import Minuit
from numba_stats import crystalball, truncexpon, truncnorm

import jaxlimits as jl

WINDOW = (5200.0, 5600.0)
Start = dict[str, float]
# The values and the errors, in the order of the start.
Job = Callable[[], np.ndarray]


def spectrum(p: dict[str, Any]) -> jl.shapes.Spectrum:
    if "alpha" in p:
        peak = jl.shapes.CrystalBall(p["mass"], p["sigma"], p["alpha"], 3.0, WINDOW)
    else:
        peak = jl.shapes.Gaussian(p["mass"], p["sigma"], WINDOW)
    return p["s"] * peak + p["b"] * jl.shapes.Exponential(-1 / p["length"], WINDOW)


def falling(x: np.ndarray, length: float) -> np.ndarray:
    """It starts at the window. From zero, its norm would lose the digits that HESSE needs."""
    return truncexpon.pdf(x, *WINDOW, WINDOW[0], length)


def gaussian(x: np.ndarray, s: float, b: float, mass: float, sigma: float, length: float) -> Any:
    return s + b, s * truncnorm.pdf(x, *WINDOW, mass, sigma) + b * falling(x, length)


def ball(x: np.ndarray, s: float, b: float, mass: float, sigma: float, length: float, alpha: float) -> Any:
    inside = np.diff(crystalball.cdf(np.array(WINDOW), alpha, 3.0, mass, sigma))[0]
    peak = s / inside * crystalball.pdf(x, alpha, 3.0, mass, sigma)
    return s + b, peak + b * falling(x, length)


def with_iminuit(start: Start, events: np.ndarray) -> Job:
    density = ball if "alpha" in start else gaussian
    # Only differences count. Without the large constant, HESSE is not spoilt by rounding.
    offset = np.log(density(events, **start)[1])

    def twice_nll(values: np.ndarray) -> float:
        total, rates = density(events, *values)
        return 2 * (total - len(events) - np.sum(np.log(rates) - offset))

    def job() -> np.ndarray:
        minuit = Minuit(twice_nll, list(start.values()), name=list(start))
        for name in start.keys() - {"mass"}:
            minuit.limits[name] = (0, None)
        if not minuit.migrad().hesse().valid:
            sys.exit("iminuit did not converge.")
        return np.array([minuit.values, minuit.errors])

    return job


def with_jaxlimits(start: Start, events: np.ndarray, transform: Callable[[Any], Any]) -> Job:
    parameters = {name: jl.Parameter(value, None if name == "mass" else 0.0) for name, value in start.items()}
    fit = transform(partial(jl.fit, jl.Model.from_distributions(spectrum, parameters, poi="s")))

    def job() -> np.ndarray:
        result = fit(events)
        return np.array([[column[name] for name in start] for column in (result.params, result.errors)])

    job()  # JAX compiles
    return job


def timed(job: Job, repeats: int, clock: Callable[[], float]) -> tuple[float, np.ndarray]:
    seconds = []
    for _ in range(repeats):
        before = clock()
        answer = job()
        seconds.append(clock() - before)
    return statistics.median(seconds), answer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=float, default=1e6)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--cpu", action="store_true", help="measure CPU time in place of wall time")
    options = parser.parse_args()
    clock, size, agreed = time.process_time if options.cpu else time.perf_counter, options.events, True
    for title, tail in ("Gaussian", {}), ("Crystal Ball", {"alpha": 1.5}):
        truth = {"s": 0.2 * size, "b": 0.8 * size, "mass": 5367.0, "sigma": 18.0, "length": 300.0} | tail
        drawn = jax.jit(spectrum(truth).sample)(jax.random.key(0))
        events = np.asarray(drawn.x)[np.asarray(drawn.weight) == 1]
        start = {"s": 0.3 * size, "b": 0.7 * size, "mass": 5360.0, "sigma": 22.0, "length": 250.0}
        start |= {name: 1.2 * value for name, value in tail.items()}
        jobs = {
            "iminuit, numba-stats": with_iminuit(start, events),
            "jaxlimits, plain call": with_jaxlimits(start, events, lambda fit: fit),
            "jaxlimits, jit": with_jaxlimits(start, events, jax.jit),
        }
        print()
        print_row(f"{title}, {len(events):,} events", "seconds", "× iminuit", "values / σ", "errors")
        runs = {label: timed(job, options.repeats, clock) for label, job in jobs.items()}
        peer_seconds, peer = runs["iminuit, numba-stats"]
        for label, (seconds, answer) in runs.items():
            gaps = np.abs((answer - peer) / peer[1]).max(axis=1)
            agreed &= bool((gaps < 0.05).all())
            print_row(
                label, f"{seconds:.3f}", f"{peer_seconds / seconds:.3g}", *(f"{gap:.1e}" for gap in gaps)
            )
    sys.exit(not agreed)


if __name__ == "__main__":
    main()
