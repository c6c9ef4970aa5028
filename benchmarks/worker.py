"""Time one job of one program in this process, and print the outcome as JSON.

Usage: worker.py PROGRAM JOB WORKSPACE REPEATS [TOYS]
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

Job = Callable[[], Any]
COUNTS_AND_BACKGROUNDS = [(n, b) for n in range(21) for b in (0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5)]


def jaxlimits_limits(path: Path, jit: bool) -> Job:
    import jax

    import jaxlimits as jl

    model, data = jl.histfactory.load(path)
    upper_limit = partial(jl.upper_limit, calculator=jl.Asymptotic())
    upper_limit = jax.jit(upper_limit) if jit else upper_limit

    def job() -> list[float]:
        result = upper_limit(model, data)
        return [float(value) for value in (result.observed, *result.expected)]

    job()
    return job


def nextstat_limits(path: Path) -> Job:
    import nextstat

    model = nextstat.HistFactoryModel.from_workspace(path.read_text())

    def job() -> list[float]:
        observed, expected = nextstat.upper_limit(model, method="root")
        return [observed, *sorted(expected)]

    return job


def pyhf_limits(path: Path) -> Job:
    """pyhf's own `upper_limit` fails with current JAX, so Brent's method drives its `hypotest`."""
    import numpy as np
    import pyhf
    from scipy.optimize import brentq

    pyhf.set_backend("jax", "scipy")
    workspace = pyhf.Workspace(json.loads(path.read_text()))
    model = workspace.model()
    data, bounds = workspace.data(model), model.config.suggested_bounds()
    bounds[model.config.poi_index] = (0.0, 20.0)

    def log_cls(mu: float) -> np.ndarray:
        observed, expected = pyhf.infer.hypotest(mu, data, model, par_bounds=bounds, return_expected_set=True)
        return np.log(np.maximum([observed, *expected], 1e-300) / 0.05)

    def job() -> list[float]:
        # One test serves all six curves, so each search starts from the closest tests so far.
        seen = {mu: log_cls(mu) for mu in (0.5, 10.0)}

        def height(mu: float, curve: int) -> float:
            if mu not in seen:
                seen[mu] = log_cls(mu)
            return seen[mu][curve]

        def crossing(curve: int) -> float:
            low = max(mu for mu in seen if seen[mu][curve] > 0)
            high = min(mu for mu in seen if seen[mu][curve] < 0)
            return brentq(height, low, high, args=(curve,), rtol=1e-4)

        return [crossing(curve) for curve in range(6)]

    log_cls(1.0)
    return job


def jaxlimits_toys(path: Path, toys: int) -> Job:
    import jaxlimits as jl

    model, data = jl.histfactory.load(path)

    def job(toys: int = toys) -> dict[str, float]:
        result = jl.hypotest(model, data, calculator=jl.Toys(toys))
        return {"clsb": float(result.clsb), "clb": float(result.clb), "failed": int(result.failed_toys)}

    job(10)
    return job


def nextstat_toys(path: Path, toys: int) -> Job:
    import nextstat

    model = nextstat.HistFactoryModel.from_workspace(path.read_text())

    def job() -> dict[str, float]:
        clsb, clb = nextstat.hypotest_toys(1.0, model, n_toys=toys, return_tail_probs=True)[1]
        return {"clsb": clsb, "clb": clb}

    return job


def jaxlimits_on_off(_: Path, toys: int) -> Job:
    import jaxlimits as jl

    def job(toys: int = toys) -> float:
        calculator = jl.Toys(toys)
        return float(jl.hypotest(jl.models.on_off(1.0), {"n": 10, "m": 10}, 10.0, calculator=calculator).cls)

    job(10)
    return job


def jaxlimits_densities(path: Path, jit: bool) -> Job:
    import jax
    import numpy as np

    import jaxlimits as jl

    model, data = jl.histfactory.load(path)
    densities, s = jax.jit(jl.densities) if jit else jl.densities, np.arange(100) / 25

    def job() -> list[float]:
        return np.asarray(densities(model, data, s).cls)[[25, 50]].tolist()

    job()
    return job


def nextstat_two_tests(path: Path) -> Job:
    import nextstat

    model = nextstat.HistFactoryModel.from_workspace(path.read_text())
    return lambda: [nextstat.hypotest(mu, model) for mu in (1.0, 2.0)]


def jaxlimits_intervals(_: Path) -> Job:
    import jax
    import numpy as np

    import jaxlimits as jl

    def edges(n: Any, b: Any) -> Any:
        found = jl.interval(jl.models.counting(b), n, 0.9, method=jl.FeldmanCousins(), calculator=jl.Exact())
        return found.lower, found.upper, found.has_gaps

    table = jax.jit(lambda rows: jax.lax.map(lambda row: edges(*row), rows))
    rows = np.array(COUNTS_AND_BACKGROUNDS, float)

    def job() -> list[list[float]]:
        return np.stack(table(rows), axis=1).tolist()

    job()
    return job


def root_intervals(_: Path, steps_in_an_event: int) -> Job:
    import ROOT

    construction = ROOT.TFeldmanCousins(0.9)
    construction.SetMuStep(1 / steps_in_an_event)

    def edges(n: int, b: float) -> tuple[float, float]:
        upper = construction.CalculateUpperLimit(n, b)
        return construction.GetLowerLimit(), upper

    edges(0, 0)
    return lambda: [edges(*row) for row in COUNTS_AND_BACKGROUNDS]


def jaxlimits_expected_limit(_: Path, with_gradient: int) -> Job:
    import jax
    import numpy as np

    import jaxlimits as jl

    x = np.linspace(0, 1, 100)
    background = 100 * np.exp(-3 * x)

    def limit(signal: Any) -> Any:
        return jl.upper_limit(
            jl.models.binned(signal, background),
            {"n": background, "m": background},
            calculator=jl.Asymptotic(),
        ).expected.median

    function = jax.jit(jax.value_and_grad(limit) if with_gradient else lambda signal: (limit(signal), None))

    def job() -> list[float]:
        return [float(jax.block_until_ready(function(2 * x**2))[0])]

    job()
    return job


def hand_written_limit(program: str) -> Job:
    import hand_written

    job = getattr(hand_written, program)()
    job()
    return job


JOBS: dict[tuple[str, str], Callable[..., Job]] = {
    ("jaxlimits", "limits"): lambda path: jaxlimits_limits(path, jit=False),
    ("jaxlimits", "jitted-limits"): lambda path: jaxlimits_limits(path, jit=True),
    ("nextstat", "limits"): nextstat_limits,
    ("pyhf", "limits"): pyhf_limits,
    ("jaxlimits", "toys"): jaxlimits_toys,
    ("jaxlimits", "densities"): lambda path: jaxlimits_densities(path, jit=False),
    ("jaxlimits", "jitted-densities"): lambda path: jaxlimits_densities(path, jit=True),
    ("nextstat", "two-tests"): nextstat_two_tests,
    ("nextstat", "toys"): nextstat_toys,
    ("jaxlimits", "on-off"): jaxlimits_on_off,
    ("jaxlimits", "intervals"): jaxlimits_intervals,
    ("jaxlimits", "expected-limit"): jaxlimits_expected_limit,
    ("root", "intervals"): root_intervals,
    ("jaxlimits", "hand-written"): lambda _: hand_written_limit("plain"),
    ("jaxlimits", "jitted-hand-written"): lambda _: hand_written_limit("jitted"),
    ("iminuit", "hand-written"): lambda _: hand_written_limit("minuit"),
}


def main(program: str, name: str, path: str, repeats: str, *toys: str) -> None:
    job, times = JOBS[program, name](Path(path), *map(int, toys)), []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        answer = job()
        times.append(time.perf_counter() - start)
    print(json.dumps({"seconds": statistics.median(times), "answer": answer}))


if __name__ == "__main__":
    main(*sys.argv[1:])
