"""A limit from toys with its five bands, to a wanted precision, as a whole command with an empty cache.

    python benchmarks/toy_limits.py [--only TEXT ...] [--precision P]

The toys are counted over all signals and hypotheses. The exit status is 1 if a limit misses the precision.
"""

import argparse
import base64
import json
import sys
import tempfile
from pathlib import Path

from harness import CASES, DATA, print_row, process

CARDS = {"template card": "shapes/three_regions.txt", "htt_tt": "htt-8TeV/125/htt_tt.txt"}
SOURCES = {case.name: case.arguments() for case in CASES}
SOURCES |= {name: [DATA / "cms-datacards" / card, "--mass", "125"] for name, card in CARDS.items()}


def toys_in(path: Path) -> int:
    """A reweighted toy is stored as three numbers."""
    lines = map(json.loads, path.read_text().splitlines())
    return sum(len(base64.b64decode(pool)) for line in lines for pool in line["pools"]) // 24


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    about = f"among {', '.join(SOURCES)}"
    parser.add_argument("--only", nargs="+", default=["sbottom", "1Lbb", "card"], metavar="TEXT", help=about)
    parser.add_argument("--precision", type=float, default=0.01, metavar="P")
    options, is_reached = parser.parse_args(), True
    print_row("", "seconds", "peak MB", "toys", "failed", "worst error", "observed", "by formulae")
    for name in (name for name in SOURCES if any(text in name for text in options.only)):
        command = ["-m", "jaxlimits", "limit", *SOURCES[name], "--json"]
        with tempfile.TemporaryDirectory() as folder:
            output, cache = Path(folder) / "toys.jsonl", Path(folder) / "cache"
            run = process([*command, "--precision", str(options.precision), "--output", output], cache)
            toys, formulae = toys_in(output), process(command, cache).answer["observed"]
        limit = run.answer
        values = limit["observed"], *limit["expected"]
        errors = limit["observed_error"], *limit["expected_error"]
        worst = max(error / value for error, value in zip(errors, values, strict=True))
        is_reached &= worst <= options.precision
        costs = f"{run.seconds:.1f}", f"{run.megabytes:.0f}", f"{toys:,}", str(limit["failed_toys"])
        print_row(name, *costs, f"{worst:.2%}", f"{values[0]:.4g}", f"{formulae:.4g}")
    sys.exit(0 if is_reached else 1)


if __name__ == "__main__":
    main()
