"""Check and time toys and a scan on whatever device JAX has. It needs no files and no peer.

    python benchmarks/device.py [--toys N] [--points N]

The search is generated: 14 bins with thousands of events, and 100 systematics. With so many events the toys
must agree with the asymptotic formulae, and each limit of the scan must fall as its signal grows. The exit
status is 1 if they do not.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

import jaxlimits as jl

T = TypeVar("T")
BINS, SAMPLES, SYSTEMATICS = 14, 8, 100


def search(strength: float) -> tuple[jl.Model, dict[str, jax.Array]]:
    rng = np.random.default_rng(0)
    backgrounds = {f"background_{k}": rng.uniform(100, 500, BINS) for k in range(SAMPLES)}
    systematics = {
        f"systematic_{k}": {
            name: float(rng.uniform(0.001, 0.02)) for name in rng.choice(list(backgrounds), 3)
        }
        for k in range(SYSTEMATICS)
    }
    signal = strength * 70 * np.exp(-0.5 * (np.arange(BINS) - 6) ** 2)
    observed = rng.poisson(sum(backgrounds.values()))
    return jl.Workspace({"signal": signal, **backgrounds}, observed, systematics=systematics).model()


def timed(title: str, count: int, job: Callable[[], T]) -> T:
    """Run a job twice. The first time includes its compilation."""
    for turn in ("first", "compiled"):
        start = time.perf_counter()
        result = jax.block_until_ready(job())
        seconds = time.perf_counter() - start
        print(f"{title}, {turn}: {seconds:.2f} s, {count / seconds:,.1f} a second")
    return result


def check_toys(count: int) -> bool:
    model, data = search(1.0)
    toys = timed("toys", 2 * count, lambda: jl.hypotest(model, data, calculator=jl.Toys(count)))
    formulae = jl.hypotest(model, data, calculator=jl.Asymptotic())
    print(f"CLs+b: {toys.clsb:.4f} +- {toys.clsb_error:.4f} from toys, {formulae.clsb:.4f} from the formulae")
    return bool(toys.failed_toys == 0 and abs(toys.clsb - formulae.clsb) < 4 * toys.clsb_error)


def check_scan(count: int) -> bool:
    strengths = np.linspace(0.5, 2, count)
    scan = timed("points", count, lambda: jl.scan(search, strengths, calculator=jl.Asymptotic()))
    events = scan.table()["limit"] * strengths
    spread = np.ptp(events) / np.mean(events)
    print(f"the limit times the signal varies by {spread:.1e} of itself")
    return bool(spread < 1e-6)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--toys", type=int, default=5000, metavar="N", help="of each hypothesis")
    parser.add_argument("--points", type=int, default=16, metavar="N", help="of the scan")
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {', '.join(device.device_kind for device in jax.local_devices())}")
    checks = [check_toys(options.toys), check_scan(options.points)]
    sys.exit(0 if all(checks) else 1)


if __name__ == "__main__":
    main()
