"""Judge the limits of 1,000 seeded workspaces by an independent minimiser, and print the tally."""

import argparse
import faulthandler
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import jax

from tests.support.verdicts import SOUND, Verdict, judge
from tests.support.wild import SEEDS_A_SHAPE, wild_workspace

# The seconds after which a workspace counts as hanging, which ends the run.
CAP = 300


def judged(largest: float, seeds: range) -> dict[int, Verdict]:
    verdicts = {}
    for seed in seeds:
        faulthandler.dump_traceback_later(CAP, exit=True)
        verdicts[seed] = judge(wild_workspace(seed, largest))
    faulthandler.cancel_dump_traceback_later()
    jax.clear_caches()
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument(
        "--largest", type=float, default=0.5, help="the largest variation; inf for extreme ones"
    )
    parser.add_argument("--workers", type=int, help="default: one for each core")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    tally, warned, signs = Counter(), Counter(), Counter()
    shares = [seeds[start : start + SEEDS_A_SHAPE] for start in range(0, len(seeds), SEEDS_A_SHAPE)]
    with ProcessPoolExecutor(options.workers, mp_context=get_context("spawn")) as pool:
        for verdicts in pool.map(partial(judged, options.largest), shares):
            for seed, verdict in verdicts.items():
                tally[verdict.kind] += 1
                warned[verdict.kind] += bool(verdict.signs)
                signs.update(verdict.signs)
                if verdict.kind not in SOUND:
                    print(f"seed {seed}: {verdict.kind}: {verdict.detail}", flush=True)
    for kind, count in tally.most_common():
        print(f"{count:5} {kind}, {warned[kind]} with a warning that a higher maximum may exist")
    for sign, count in signs.most_common():
        print(f"{count:5} warn: {sign}")
    sys.exit(not set(tally) <= set(SOUND))


if __name__ == "__main__":
    main()
