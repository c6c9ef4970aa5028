"""The benchmark's workspaces, and how a process is timed and reported."""

import gzip
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonpatch

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXLIMITS_DATA", ROOT.parent / "shared" / "data"))
# The peers stop their fits and root searches at about 10⁻⁴, and can end in another local minimum.
AGREEMENT = 0.01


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


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    answer: Any


def read(path: Path) -> Any:
    content = path.read_bytes()
    return json.loads(gzip.decompress(content) if path.suffix == ".gz" else content)


def process(arguments: list[Any], cache: Path, cap: float = 1e6) -> Run:
    """The wall time, the peak memory and the printed JSON of a Python process."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    with tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=errors, env=environment
        )
        timer = threading.Timer(cap, child.kill)
        timer.start()
        try:
            output = child.stdout.read()
        finally:
            timer.cancel()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        if status and seconds > cap:
            raise TimeoutError
        if status:
            errors.seek(0)
            sys.exit(f"{arguments} failed:\n{errors.read()}")
    return Run(seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), json.loads(output))


def worker(
    program: str, job: str, workspace: Path, repeats: int, *toys: int, cap: float = 1e6
) -> tuple[Run, Run]:
    """The job alone, and its whole process."""
    script = ROOT / "benchmarks" / "worker.py"
    whole = process(
        [script, program, job, workspace, *map(str, (repeats, *toys))], workspace.parent / "worker-cache", cap
    )
    answer = whole.answer["answer"]
    return Run(whole.answer["seconds"], whole.megabytes, answer), Run(whole.seconds, whole.megabytes, answer)


def command(case: Case, cache: Path) -> Run:
    run = process(
        ["-m", "jaxlimits", "limit", *case.arguments(), "--calculator", "asymptotic", "--json"], cache
    )
    return Run(run.seconds, run.megabytes, [run.answer["observed"], *run.answer["expected"]])


def median(runs: list[Run]) -> Run:
    return Run(statistics.median(r.seconds for r in runs), max(r.megabytes for r in runs), runs[0].answer)


def print_row(label: str, *cells: str) -> None:
    print(label.ljust(34), *(cell.rjust(11) for cell in cells))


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
