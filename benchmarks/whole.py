"""Whole analyses: a signal grid, and workspaces with many bins."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from harness import AGREEMENT, CASES, DATA, Case, command, print_row, print_table, process, worker

# The seconds after which NextStat is stopped on a large workspace.
PEER_CAP = 60
# Each prints seconds.
SCAN_POINT = """
import sys, time, jaxlimits as jl
loaded, repeats = jl.load(sys.argv[1]), int(sys.argv[2])
jl.scan(lambda _: loaded, [0], calculator=jl.Asymptotic())
start = time.process_time()
jl.scan(lambda _: loaded, range(repeats), calculator=jl.Asymptotic())
print((time.process_time() - start) / repeats)
"""
EXACT_LIMIT = """
import time, jaxlimits as jl
model = jl.models.counting([1.0, 0.5, 2.0, 0.8], [1.0, 1.5, 0.7, 0.5])
start = time.perf_counter()
jl.upper_limit(model, [1, 0, 3, 1], calculator=jl.Exact())
print(time.perf_counter() - start)
"""


def compare_scan() -> bool:
    case = CASES[-1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        peer = worker("nextstat", "limits", case.write_patched(folder / "workspace.json"), 1)[0]
        sources = [case.background, "--patchset", case.patch, "--output", folder / "results.jsonl"]
        scan = process(
            ["-m", "jaxlimits", "scan", *sources, "--calculator", "asymptotic", "--json"], folder / "cache"
        )
        single = command(case, folder / "cache")
    points = {point["name"]: point["limit"] for point in scan.answer["points"]}
    answer = [points[case.point]["observed"], *points[case.point]["expected"]]
    rows = [
        ("NextStat, one point", peer, peer),
        (f"jaxlimits, {len(points)} points, no cache", replace(scan, answer=answer), peer),
    ]
    return print_table(f"{case.name}: scan", rows) and answer == single.answer


def measure_staus(repeats: int = 3) -> None:
    """A likelihood with several minima, in which the search for them is most of a point's time."""
    with tempfile.TemporaryDirectory() as folder:
        staus = Case("staus", DATA / "atlas-staus/BkgOnly.json.gz", DATA / "atlas-staus/patch.invented.json")
        workspace = staus.write_patched(Path(folder) / "workspace.json")
        run = process(["-c", SCAN_POINT, workspace, str(repeats)], Path(folder))
    print(f"\nstaus, a point of a scan: {run.answer:.2f} CPU s, peak {run.megabytes:.0f} MB")


def measure_exact_limit() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = process(["-c", EXACT_LIMIT], Path(folder))
    print(
        f"\nan exact limit of four counts, with compilation: {run.answer:.1f} s, peak {run.megabytes:.0f} MB"
    )


def many_bins(bins: int) -> dict[str, Any]:
    """A peak on two backgrounds, with 25 normsys, 25 histosys and one γ in each bin."""
    rng, x = np.random.default_rng(1), (np.arange(bins) + 0.5) / bins
    backgrounds = {"falling": 80 * np.exp(-2 * x), "flat": np.full(bins, 20.0)}

    def modifiers(nominal: np.ndarray) -> list[dict[str, Any]]:
        made = [{"name": "stat", "type": "staterror", "data": (0.05 * nominal).tolist()}]
        for number in range(25):
            size, wave = 0.02 * rng.normal(), 0.02 * np.sin((number + 1) * x + 6 * rng.random())
            shape = {"hi_data": (nominal * (1 + wave)).tolist(), "lo_data": (nominal * (1 - wave)).tolist()}
            made.append(
                {"name": f"norm_{number}", "type": "normsys", "data": {"hi": 1 + size, "lo": 1 - size}}
            )
            made.append({"name": f"shape_{number}", "type": "histosys", "data": shape})
        return made

    peak = 60 / np.sqrt(bins) * np.exp(-0.5 * ((x - 0.5) / 0.05) ** 2)
    samples = [
        {
            "name": "signal",
            "data": peak.tolist(),
            "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
        }
    ]
    samples += [{"name": n, "data": y.tolist(), "modifiers": modifiers(y)} for n, y in backgrounds.items()]
    return {
        "channels": [{"name": "spectrum", "samples": samples}],
        "observations": [{"name": "spectrum", "data": rng.poisson(sum(backgrounds.values())).tolist()}],
        "measurements": [{"name": "measurement", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def compare_sizes() -> bool:
    print()
    print_row("six limits, one γ a bin", "seconds", "peak MB", "NextStat", "difference")
    agreed = True
    for bins in (50, 500, 5000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "workspace.json"
            path.write_text(json.dumps(many_bins(bins)))
            ours = worker("jaxlimits", "limits", path, 3)[0]
            try:
                peer = worker("nextstat", "limits", path, 1, cap=PEER_CAP)[0]
                gap = max(abs(a / b - 1) for a, b in zip(ours.answer, peer.answer, strict=True))
                theirs, agreed = (f"{peer.seconds:.1f}", f"{gap:.1e}"), agreed and gap < AGREEMENT
            except TimeoutError:
                theirs = (f"> {PEER_CAP}",)
        print_row(f"{bins} bins", f"{ours.seconds:.3f}", f"{ours.megabytes:.0f}", *theirs)
    return agreed
