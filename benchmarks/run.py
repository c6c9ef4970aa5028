"""Time jaxlimits beside NextStat and pyhf, each in its own process, and check that they agree."""

import argparse
import gzip
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jsonpatch

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXLIMITS_DATA", ROOT.parent / "shared" / "data"))
# The peers stop their fits and root searches at about 10⁻⁴, and can end in another local minimum.
AGREEMENT = 0.01
JOBS = ("limits", "toys", "densities")


@dataclass(frozen=True)
class Case:
    name: str
    background: Path
    patch: Path | None = None
    point: str | None = None

    def arguments(self) -> list[Any]:
        if self.patch is None:
            return [self.background]
        chosen = ["--patchset", self.patch, "--name", self.point] if self.point else ["-p", self.patch]
        return [self.background, *chosen]

    def write_patched(self, path: Path) -> Path:
        workspace, patch = read(self.background), read(self.patch) if self.patch else []
        if self.point:
            (patch,) = (
                entry["patch"] for entry in patch["patches"] if entry["metadata"]["name"] == self.point
            )
        path.write_text(json.dumps(jsonpatch.apply_patch(workspace, patch)))
        return path


SBOTTOM, WH = DATA / "atlas-sbottom-A", DATA / "atlas-1Lbb"
CASES = [
    Case("two-bins", ROOT / "tests" / "data" / "cases" / "two-bins.json"),
    Case("sbottom", SBOTTOM / "BkgOnly.json.gz", SBOTTOM / "patch.sbottom_1300_205_60.json"),
    Case("1Lbb", WH / "BkgOnly.json.gz", WH / "patchset.json.gz", "C1N2_Wh_hbb_700_400"),
]

# The toys of each hypothesis, for NextStat and for jaxlimits.
TOYS = {"two-bins": (20_000, 200_000), "sbottom": (100, 2000), "1Lbb": (20, 2000)}
REFERENCE_TAILS = {
    "two-bins": {"clsb": (0.0238, 0.0002), "clb": (0.4477, 0.0008)},
    "sbottom": {"clsb": (0.115, 0.002), "clb": (0.353, 0.003)},
}


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    answer: Any


def read(path: Path) -> Any:
    content = path.read_bytes()
    return json.loads(gzip.decompress(content) if path.suffix == ".gz" else content)


def process(arguments: list[Any], cache: Path) -> Run:
    """The wall time, the peak memory and the printed JSON of a Python process."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    with tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=errors, env=environment
        )
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            errors.seek(0)
            sys.exit(f"{arguments} failed:\n{errors.read()}")
    return Run(seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), json.loads(output))


def worker(program: str, job: str, workspace: Path, repeats: int, *toys: int) -> tuple[Run, Run]:
    """The job alone, and its whole process."""
    script = ROOT / "benchmarks" / "worker.py"
    whole = process(
        [script, program, job, workspace, *map(str, (repeats, *toys))], workspace.parent / "worker-cache"
    )
    answer = whole.answer["answer"]
    return Run(whole.answer["seconds"], whole.megabytes, answer), Run(whole.seconds, whole.megabytes, answer)


def command(case: Case, cache: Path) -> Run:
    run = process(["-m", "jaxlimits", "limit", *case.arguments(), "--json"], cache)
    return Run(run.seconds, run.megabytes, [run.answer["observed"], *run.answer["expected"]])


def median(runs: list[Run]) -> Run:
    return Run(statistics.median(r.seconds for r in runs), max(r.megabytes for r in runs), runs[0].answer)


def print_row(label: str, *cells: str) -> None:
    print(label.ljust(34), *(cell.rjust(11) for cell in cells))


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


def print_table(title: str, rows: list[tuple[str, Run, Run]], peer: str = "NextStat") -> bool:
    """Each row is a label, a run and its peer. Tells whether all answers agree with the second."""
    print()
    print_row(title, "seconds", f"× {peer}", "peak MB", "difference")
    agreed = True
    for label, run, reference in rows:
        gap = max(abs(a / b - 1) for a, b in zip(run.answer, rows[1][1].answer, strict=True))
        agreed &= gap < AGREEMENT
        ratio = reference.seconds / run.seconds
        print_row(label, f"{run.seconds:.4f}", f"{ratio:.3g}", f"{run.megabytes:.0f}", f"{gap:.1e}")
    return agreed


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


def measure_many_toys() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = worker("jaxlimits", "on-off", Path(folder) / "unused", 1, 10**7)[0]
    print(f"\non/off, 2 × 10,000,000 toys: {run.seconds:.1f} s, peak {run.megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=[case.name for case in CASES], help="default: all")
    parser.add_argument("--no-pyhf", action="store_true", help="leave out pyhf, which takes minutes")
    parser.add_argument("--only", choices=JOBS, help="default: all")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    versions = ", ".join(f"{name} {version(name)}" for name in ("jaxlimits", "jax", "nextstat", "pyhf"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")
    agreed, jobs = True, [options.only] if options.only else JOBS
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
    if not agreed:
        sys.exit("The programs disagree.")


if __name__ == "__main__":
    main()
