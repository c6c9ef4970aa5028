"""The six limits of each of Combine's cards, beside hep-combine in the same run.

    python benchmarks/datacards.py [--only TEXT ...] [--repeats N] [--toys N]

Whole processes are compared with whole processes, and a plain call that is already compiled with
hep-combine's call. The times of Combine are from another run: the sum of building its workspace and of its
limits. The exit status is 1 if one of our limits disagrees with Combine's.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from harness import DATA, ROOT, Run, median, print_row, process, read

REFERENCE = read(ROOT / "tests" / "data" / "datacards.json")
# Combine's fits are less precise with many parameters.
AGREEMENT, AGREEMENT_IF_LARGE, LARGE = 0.003, 0.01, 150
# Each takes a card and a mass, and prints the seconds of one call.
PEER = """
import sys, time, hep_combine
model = hep_combine.Model.load(sys.argv[1], mass=sys.argv[2].removesuffix(".0"))
start = time.perf_counter()
model.limits()
print(time.perf_counter() - start)
"""
PLAIN_CALL = """
import sys, time, jaxlimits as jl
model, data = jl.load(sys.argv[1], mass=sys.argv[2])
jl.upper_limit(model, data, calculator=jl.Asymptotic())
start = time.perf_counter()
jl.upper_limit(model, data, calculator=jl.Asymptotic())
print(time.perf_counter() - start)
"""
TOYS = """
import sys, time, jaxlimits as jl
model, data = jl.load(sys.argv[1], mass=sys.argv[2])
jl.hypotest(model, data, float(sys.argv[3]), calculator=jl.Toys(8))
start = time.process_time()
jl.hypotest(model, data, float(sys.argv[3]), calculator=jl.Toys(int(sys.argv[4])))
print(time.process_time() - start)
"""


def command(card: Path, mass: str, cache: Path) -> Run:
    run = process(["-m", "jaxlimits", "limit", card, "--mass", mass, "--bands", "combine", "--json"], cache)
    return Run(run.seconds, run.megabytes, [run.answer["observed"], *run.answer["expected"]])


def compare(name: str, repeats: int) -> bool:
    """Print the row of one card, and tell whether its limits are Combine's."""
    reference = REFERENCE[name]
    card = DATA / "cms-datacards" / name
    mass = str(reference["mass"])
    rounds = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            commands = [command(card, mass, Path(folder)) for _ in range(2)]
            calls = [process(["-c", script, card, mass], Path(folder)) for script in (PLAIN_CALL, PEER)]
            rounds.append(commands + calls)
    empty, filled, plain, peer = (median(list(runs)) for runs in zip(*rounds, strict=True))
    right = [reference["limit"], *reference["limit_quantiles"]]
    gap = max(abs(a / b - 1) for run in (empty, filled) for a, b in zip(run.answer, right, strict=True))
    pairs = (empty.seconds, peer.seconds), (filled.seconds, peer.seconds), (plain.answer, peer.answer)
    print_row(
        name.removesuffix(".txt")[-34:],
        f"{sum(reference['seconds'].values()):.1f}",
        f"{peer.seconds:.2f}",
        *(f"{ours:.2f} ({theirs / ours:.2g}×)".rjust(14) for ours, theirs in pairs),
        f"{max(empty.megabytes, filled.megabytes):.0f}",
        f"{gap:.1e}",
    )
    return gap < (AGREEMENT_IF_LARGE if len(reference["point"]) > LARGE else AGREEMENT)


def time_toys(name: str, toys: int) -> None:
    """They are already compiled, and half of them have a signal."""
    given = DATA / "cms-datacards" / name, REFERENCE[name]["mass"], REFERENCE[name]["limit"], toys // 2
    with tempfile.TemporaryDirectory() as folder:
        run = process(["-c", TOYS, *map(str, given)], Path(folder))
    print(f"{name}: {toys / run.answer:.0f} toys a CPU second, peak {run.megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="the cards whose names hold this"
    )
    parser.add_argument("--repeats", type=int, default=1, metavar="N", help="of each run, for a median")
    parser.add_argument("--toys", type=int, metavar="N", help="time so many toys instead, at the limit")
    options = parser.parse_args()
    names = [name for name in REFERENCE if any(text in name for text in options.only)]
    if options.toys:
        for name in names:
            time_toys(name, options.toys)
        return
    ours = (title.rjust(14) for title in ("empty cache", "filled", "plain call"))
    print_row("", "Combine", "hep-combine", *ours, "peak MB", "difference")
    agreements = [compare(name, options.repeats) for name in names]
    sys.exit(0 if all(agreements) else 1)


if __name__ == "__main__":
    main()
