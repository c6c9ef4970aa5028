"""A combination like those of the Higgs boson: its limit as a whole command, and how that grows.

    python benchmarks/large_workspaces.py [--release FOLDER]

FOLDER holds the package of an earlier release, such as a checkout of 0.1, which is then the peer.
"""

import argparse
import contextlib
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from harness import CASES, ROOT, Case, Run, command, print_row, process

BINS, SYSTEMATICS, ANALYSES, PER_SAMPLE = 10, 1000, 10, 30
# Both releases find the same minima, so they agree to the tolerance of their searches.
AGREEMENT = 1e-5
# Prints the quickest of several limits that compile nothing.
WARM = """
import json, sys, time, jaxlimits as jl
model, data = jl.histfactory.load(sys.argv[1])
times = []
for _ in range(6):
    start = time.perf_counter()
    limit = jl.upper_limit(model, data, calculator=jl.Asymptotic())
    times.append(time.perf_counter() - start)
print(json.dumps([min(times), float(limit.observed)]))
"""


def higgs_like(channels: int, samples: int) -> dict[str, Any]:
    """A tenth of the systematics is global, and each other belongs to one analysis. Half change shapes."""
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, BINS)
    common = SYSTEMATICS // 10
    own = np.arange(common, SYSTEMATICS).reshape(ANALYSES, -1)

    def systematic(number: int, nominal: np.ndarray) -> dict[str, Any]:
        if number % 2:
            size = 0.03 * rng.normal()
            return {
                "name": f"sys_{number}",
                "type": "normsys",
                "data": {"hi": 1 + size, "lo": 1 - 0.9 * size},
            }
        tilt = 0.02 * (rng.normal() * x + 0.5 * rng.normal())
        data = {"hi_data": (nominal * (1 + tilt)).tolist(), "lo_data": (nominal * (1 - 0.9 * tilt)).tolist()}
        return {"name": f"sys_{number}", "type": "histosys", "data": data}

    made, observations = [], []
    for c in range(channels):
        offered, name = np.append(np.arange(common), own[c * ANALYSES // channels]), f"channel_{c}"
        yields = [0.5 * np.exp(-4 * x**2)]
        yields += [rng.uniform(2, 30) * np.exp(-rng.random() * x) for _ in range(samples - 1)]
        listed = []
        for s, nominal in enumerate(yields):
            modifiers = [systematic(n, nominal) for n in rng.choice(offered, PER_SAMPLE, replace=False)]
            if s == 0:
                modifiers.append({"name": "mu", "type": "normfactor", "data": None})
            else:
                errors = (0.05 * nominal).tolist()
                modifiers.append({"name": f"stat_{name}", "type": "staterror", "data": errors})
            listed.append({"name": f"sample_{s}", "data": nominal.tolist(), "modifiers": modifiers})
        made.append({"name": name, "samples": listed})
        observations.append({"name": name, "data": rng.poisson(sum(yields[1:])).tolist()})
    measurement = {"name": "combination", "config": {"poi": "mu", "parameters": []}}
    return {"channels": made, "observations": observations, "measurements": [measurement], "version": "1.0.0"}


def whole_command(package: Path, workspace: Path) -> Run:
    """With an empty cache. Python takes the package from the working directory."""
    with tempfile.TemporaryDirectory() as cache, contextlib.chdir(package):
        return command(Case(workspace.stem, workspace), Path(cache))


def warm_limit(package: Path, workspace: Path) -> Run:
    with contextlib.chdir(package):
        run = process(["-c", WARM, workspace], workspace.parent / "cache")
    return Run(run.answer[0], run.megabytes, run.answer[1:])


def print_run(label: str, run: Run, peer: Run | None = None) -> bool:
    """Tells whether the answers agree."""
    cells, gap = [f"{run.seconds:.3f}", f"{run.megabytes:.0f}"], 0.0
    if peer is not None:
        gap = max(abs(a / b - 1) for a, b in zip(run.answer, peer.answer, strict=True))
        cells += [f"{peer.seconds / run.seconds:.2f}", f"{peer.megabytes:.0f}", f"{gap:.1e}"]
    print_row(label, *cells)
    return gap < AGREEMENT


def compare_large(release: Path | None = None) -> bool:
    print()
    print_row("six limits", "seconds", "peak MB", *(["× release", "its MB", "difference"] if release else []))
    agreed, runs = True, {}
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "workspace.json"
        for size in ((20, 12), (200, 12), (300, 20)):
            path.write_text(json.dumps(higgs_like(*size)))
            runs[size] = whole_command(ROOT, path)
            peer = whole_command(release, path) if release and size == (200, 12) else None
            agreed &= print_run("{} channels × {} samples".format(*size), runs[size], peer)
        for case in CASES[1:]:
            case.write_patched(path)
            peer = warm_limit(release, path) if release else None
            print_run(f"{case.name}, compiled", warm_limit(ROOT, path), peer)
    few, many = runs[20, 12], runs[200, 12]
    time, memory = many.seconds / few.seconds, many.megabytes / few.megabytes
    print(f"Ten times the channels take {time:.1f}× the time and {memory:.1f}× the memory.")
    return agreed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--release", type=lambda text: Path(text).resolve(), metavar="FOLDER")
    sys.exit(0 if compare_large(parser.parse_args().release) else "The answers differ.")
