"""The limit of each of Combine's cards as a whole command, beside the times that Combine took in another run.

    python benchmarks/datacards.py [--only TEXT ...] [--repeats N]

The times of Combine are the sum of building its workspace and of its six limits. The exit status is 1 if a
limit disagrees with it.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from harness import DATA, ROOT, Run, median, print_row, process, read

REFERENCE = read(ROOT / "tests" / "data" / "datacards.json")
# Combine's fits are less precise with many parameters.
AGREEMENT, AGREEMENT_IF_LARGE, LARGE = 0.003, 0.01, 150


def limit(name: str, cache: Path) -> Run:
    options = ["--mass", str(REFERENCE[name]["mass"]), "--bands", "combine", "--json"]
    run = process(["-m", "jaxlimits", "limit", DATA / "cms-datacards" / name, *options], cache)
    return Run(run.seconds, run.megabytes, [run.answer["observed"], *run.answer["expected"]])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="the cards whose names hold this"
    )
    parser.add_argument("--repeats", type=int, default=1, metavar="N", help="of each run, for a median")
    options, agreed = parser.parse_args(), True
    print_row("", "Combine", "empty cache", "× Combine", "filled", "× Combine", "peak MB", "difference")
    for name in (name for name in REFERENCE if any(text in name for text in options.only)):
        row, empty, filled = REFERENCE[name], [], []
        for _ in range(options.repeats):
            with tempfile.TemporaryDirectory() as cache:
                empty.append(limit(name, Path(cache)))
                filled.append(limit(name, Path(cache)))
        peer, runs = sum(row["seconds"].values()), (median(empty), median(filled))
        right = [row["limit"], *row["limit_quantiles"]]
        gap = max(abs(a / b - 1) for run in runs for a, b in zip(run.answer, right, strict=True))
        agreed &= gap < (AGREEMENT_IF_LARGE if len(row["point"]) > LARGE else AGREEMENT)
        times = (text for run in runs for text in (f"{run.seconds:.1f}", f"{peer / run.seconds:.3g}"))
        peak = max(run.megabytes for run in runs)
        print_row(name.removesuffix(".txt")[-34:], f"{peer:.1f}", *times, f"{peak:.0f}", f"{gap:.1e}")
    sys.exit(0 if agreed else 1)


if __name__ == "__main__":
    main()
