"""A warm limit on `jl.combine` of two ATLAS searches, against the same two merged by hand in JSON.

python benchmarks/combined.py [REPEATS]
"""

import json
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import CASES, print_row

import jaxlimits as jl

# The most that combining may cost, and the most that the limits may differ.
SLOWDOWN, AGREEMENT = 1.5, 1e-6


def settings(document: Any) -> list[Any]:
    return document["measurements"][0]["config"]["parameters"]


def documents() -> list[Any]:
    """1Lbb and sbottom A. pyhf's JSON can hold only one luminosity, so both get that of the first."""
    with tempfile.TemporaryDirectory() as folder:
        first, second = (
            json.loads(case.write_patched(Path(folder) / "patched.json").read_text())
            for case in (CASES[2], CASES[1])
        )
    (lumi,) = (entry for entry in settings(first) if entry["name"] == "lumi")
    settings(second)[:] = [lumi if entry["name"] == "lumi" else entry for entry in settings(second)]
    return [first, second]


def by_hand(first: Any, second: Any) -> Any:
    parameters = {entry["name"]: entry for entry in (*settings(second), *settings(first))}
    config = first["measurements"][0]["config"] | {"parameters": list(parameters.values())}
    joined = {key: first[key] + second[key] for key in ("channels", "observations")}
    return first | joined | {"measurements": [{"name": "both", "config": config}]}


def limits(model: jl.Model, data: Any) -> np.ndarray:
    result = jl.upper_limit(model, data, calculator=jl.Asymptotic())
    return np.array([result.observed, *result.expected])


def timed(jobs: dict[str, tuple[Any, Any]], repeats: int, clock: Callable[[], float]) -> dict[str, float]:
    """In turns, so that a change of the machine's speed meets all alike."""
    seconds: dict[str, list[float]] = {label: [] for label in jobs}
    for _ in range(repeats):
        for label, problem in jobs.items():
            start = clock()
            limits(*problem)
            seconds[label].append(clock() - start)
    return {label: statistics.median(times) for label, times in seconds.items()}


def main(repeats: int = 9, clock: Callable[[], float] = time.perf_counter) -> bool:
    warnings.simplefilter("ignore", jl.ReliabilityWarning)
    both = documents()
    models, data = zip(*map(jl.load, both), strict=True)
    # It is too wide to move the limit, so its row shows only what a second kind of model costs.
    wide = jl.models.gaussian(1e6).rename(mu=models[0].poi)
    jobs = {
        "merged by hand": jl.load(by_hand(*both)),
        "jl.combine of the models": (jl.combine(models), data),
        "jl.combine of the workspaces": jl.combine(*map(jl.Workspace.read, both)).model(),
        "with a hand-written model too": (jl.combine(*models, wide), (*data, 0.0)),
    }
    answers = {label: limits(*problem) for label, problem in jobs.items()}
    seconds, is_met = timed(jobs, repeats, clock), True
    print_row("1Lbb with sbottom A, warm limit", "seconds", "× by hand", "difference")
    for label in jobs:
        ratio, gap = (
            seconds[label] / seconds["merged by hand"],
            abs(answers[label] / answers["merged by hand"] - 1).max(),
        )
        is_met &= gap < AGREEMENT and (ratio <= SLOWDOWN or not label.startswith("jl.combine"))
        print_row(label, f"{seconds[label]:.4f}", f"{ratio:.2f}", f"{gap:.1e}")
    return is_met


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
