"""Time jaxlimits beside NextStat and pyhf, each in its own process, and check that they agree."""

import argparse
import math
import os
import platform
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from harness import CASES, Case, command, median, print_row, print_table, worker
from transformations import compare_transformations
from whole import compare_scan, compare_sizes, measure_exact_limit, measure_staus

JOBS = (
    "limits",
    "toys",
    "exact",
    "densities",
    "intervals",
    "gradient",
    "model",
    "scan",
    "bins",
    "transformations",
)


# The toys of each hypothesis, for NextStat and for jaxlimits.
TOYS = {"two-bins": (20_000, 200_000), "sbottom": (100, 2000), "1Lbb": (20, 2000)}
REFERENCE_TAILS = {
    "two-bins": {"clsb": (0.0238, 0.0002), "clb": (0.4477, 0.0008)},
    "sbottom": {"clsb": (0.115, 0.002), "clb": (0.353, 0.003)},
}


def compare_limits(case: Case, workspace: Path, with_pyhf: bool) -> bool:
    repeats = 1 if case.name == "1Lbb" else 3
    peer, peer_whole = map(
        median, zip(*(worker("nextstat", "limits", workspace, 1) for _ in range(repeats)), strict=True)
    )
    caches = [workspace.parent / f"cache-{turn}" for turn in range(3)]
    rows = [
        ("NextStat, in one process", peer, peer),
        ("jaxlimits under jax.jit", worker("jaxlimits", "jitted-limits", workspace, 15)[0], peer),
        ("jaxlimits, plain call, compiled", worker("jaxlimits", "limits", workspace, 15)[0], peer),
        ("NextStat, whole command", peer_whole, peer_whole),
        ("jaxlimits command, cache empty", median([command(case, cache) for cache in caches]), peer_whole),
        ("jaxlimits command, cache filled", median([command(case, cache) for cache in caches]), peer_whole),
    ]
    if with_pyhf:
        rows.append(("pyhf, compiled", worker("pyhf", "limits", workspace, 1)[0], peer))
    return print_table(f"{case.name}: six limits", rows)


def compare_densities(case: Case, workspace: Path) -> bool:
    peer = worker("nextstat", "two-tests", workspace, 3)[0]
    rows = [
        ("NextStat, CLs at two points", peer, peer),
        ("jaxlimits under jax.jit", worker("jaxlimits", "jitted-densities", workspace, 7)[0], peer),
        ("jaxlimits, plain call, compiled", worker("jaxlimits", "densities", workspace, 7)[0], peer),
    ]
    return print_table(f"{case.name}: δ and φ at 100 points", rows)


def compare_toys(case: Case, workspace: Path) -> bool:
    """Both programs draw n toys with signal and n without, and use every core."""
    sizes = dict(zip(("nextstat", "jaxlimits"), TOYS[case.name], strict=True))
    repeats = {"nextstat": 1 if case.name == "1Lbb" else 3, "jaxlimits": 3}
    runs = {name: worker(name, "toys", workspace, repeats[name], toys)[0] for name, toys in sizes.items()}
    rates = {name: 2 * sizes[name] / run.seconds for name, run in runs.items()}
    print()
    print_row(f"{case.name}: toys", "a second", "× NextStat", "peak MB", "CLs+b", "CLb", "failed")
    for name, run in runs.items():
        speed = f"{rates[name]:.4g}", f"{rates[name] / rates['nextstat']:.3g}", f"{run.megabytes:.0f}"
        found = f"{run.answer['clsb']:.4f}", f"{run.answer['clb']:.4f}", str(run.answer.get("failed", ""))
        print_row(f"{name}, 2 × {sizes[name]}", *speed, *found)

    # NextStat's tails are those of toys with fixed auxiliary data, so the check is against a separate fitter.
    found, toys = runs["jaxlimits"].answer, sizes["jaxlimits"]
    return all(
        abs(found[tail] - p) < 4 * (p * (1 - p) / toys + error**2) ** 0.5
        for tail, (p, error) in REFERENCE_TAILS.get(case.name, {}).items()
    )


def compare_intervals() -> bool:
    """ROOT's precision is the step of its grid. It stops at the first gap, so such rows may differ."""
    with tempfile.TemporaryDirectory() as folder:
        unused = Path(folder) / "unused"
        ours = worker("jaxlimits", "intervals", unused, 15)[0]
        peers = {1 / steps: worker("root", "intervals", unused, 1, steps)[0] for steps in (200, 1000)}
    print()
    print_row("210 Feldman-Cousins intervals", "seconds", "× slower", "cut at a gap")
    print_row("jaxlimits under jax.jit", f"{ours.seconds:.4f}")
    agreed = True
    for step, run in peers.items():
        differing = [
            has_gaps
            for (*edges, has_gaps), theirs in zip(ours.answer, run.answer, strict=True)
            if math.dist(edges, theirs) > 2 * step
        ]
        agreed &= all(differing)
        ratio = run.seconds / ours.seconds
        print_row(f"ROOT, step {step:g}", f"{run.seconds:.4f}", f"{ratio:.0f}", str(len(differing)))
    return agreed


def compare_gradient() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        alone, both = (
            worker("jaxlimits", "expected-limit", Path(folder) / "unused", 15, on)[0] for on in (0, 1)
        )
    rows = [("the limit", alone, alone), ("the limit and its gradient", both, alone)]
    return print_table("expected limit, 100 yields", rows, peer="the limit")


def compare_hand_written() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        unused = Path(folder) / "unused"
        peer = worker("iminuit", "hand-written", unused, 3)[0]
        rows = [
            ("iminuit with JAX gradients", peer, peer),
            ("jaxlimits under jax.jit", worker("jaxlimits", "jitted-hand-written", unused, 15)[0], peer),
            ("jaxlimits, plain call, compiled", worker("jaxlimits", "hand-written", unused, 15)[0], peer),
        ]
    return print_table("50 parameters by hand: six limits", rows, peer="iminuit")


def measure_many_toys() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = worker("jaxlimits", "on-off", Path(folder) / "unused", 1, 10**7)[0]
    print(f"\non/off, 2 × 10,000,000 toys: {run.seconds:.1f} s, peak {run.megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=[case.name for case in CASES], help="default: all")
    parser.add_argument("--no-pyhf", action="store_true", help="leave out pyhf, which takes minutes")
    parser.add_argument("--only", action="append", choices=JOBS, help="default: all")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    versions = ", ".join(f"{name} {version(name)}" for name in ("jaxlimits", "jax", "nextstat", "pyhf"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")
    agreed, jobs = True, options.only or JOBS
    for case in CASES:
        if options.case and case.name not in options.case:
            continue
        if not case.background.exists():
            sys.exit(
                f"{case.background} is missing. Set JAXLIMITS_DATA to the folder of published likelihoods."
            )
        with tempfile.TemporaryDirectory() as folder:
            workspace = case.write_patched(Path(folder) / "workspace.json")
            if "limits" in jobs:
                agreed &= compare_limits(case, workspace, not options.no_pyhf)
            if "toys" in jobs:
                agreed &= compare_toys(case, workspace)
            if "densities" in jobs and case.name == "sbottom":
                agreed &= compare_densities(case, workspace)
    if "toys" in jobs and not options.case:
        measure_many_toys()
    if "exact" in jobs and not options.case:
        measure_exact_limit()
    if "scan" in jobs and not options.case:
        measure_staus()
    others = {
        "intervals": compare_intervals,
        "gradient": compare_gradient,
        "model": compare_hand_written,
        "scan": compare_scan,
        "bins": compare_sizes,
        "transformations": compare_transformations,
    }
    for job, compare in others.items():
        if job in jobs and not options.case:
            agreed &= compare()
    if not agreed:
        sys.exit("The programs disagree.")


if __name__ == "__main__":
    main()
