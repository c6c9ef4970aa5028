"""Check that fits, profiles, tests, limits, intervals and regions agree, and print what does not.

The likelihoods are the published ones in JAXLIMITS_DATA, or seeded models with several minima.
"""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

os.environ.setdefault("PJRT_NPROC", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import jax

import jaxlimits as jl
from tests.support.consistency import KINDS, faults_of, faults_of_kind

DATA = Path(os.environ.get("JAXLIMITS_DATA", Path(__file__).parents[2] / "shared" / "data"))
# Multiples of a limit at which a published likelihood is tested.
ABOVE = (1.02, 2.0, 5.0)
MASSES = {"ci": 200, "hww": 130, "200": 200}


def simplified(path: Path) -> tuple[Any, Any]:
    fields = json.loads(path.read_text())
    return jl.models.simplified(*(fields[name] for name in ("signal", "background", "covariance"))), fields[
        "observed"
    ]


def published() -> dict[str, Callable[[], tuple[Any, Any]]]:
    """Of a patch set, the first point is taken."""
    loaders: dict[Path, Any] = {}
    for path in DATA.glob("atlas-*/patch.*.json"):
        loaders[path] = partial(jl.load, path.parent / "BkgOnly.json.gz", patches=[path])
    for path in DATA.glob("atlas-*/patchset.json.gz"):
        family = jl.histfactory.family(path.parent / "BkgOnly.json.gz", patchset=path)
        loaders[path] = partial(
            jl.load, path.parent / "BkgOnly.json.gz", patchset=path, name=next(iter(family.points))
        )
    for pattern in ("atlas-ttbar/*", "atlas-staus/one-*", "hs3/*", "histfactory-xml/*/config/example.xml"):
        loaders |= {path: partial(jl.load, path) for path in DATA.glob(pattern)}
    for path in DATA.glob("cms-datacards/**/*.txt"):
        loaders[path] = partial(jl.load, path, mass=MASSES.get(path.parent.name, 125))
    loaders |= {path: partial(simplified, path) for path in DATA.glob("cms-simplified/*")}
    return {str(path.relative_to(DATA)): loader for path, loader in sorted(loaders.items())}


def check_published(load: Callable[[], tuple[Any, Any]]) -> list[str] | None:
    """None for a likelihood that is refused as it stands, such as one without a signal."""
    warnings.simplefilter("ignore", jl.ReliabilityWarning)
    jax.clear_caches()
    try:
        return faults_of(*load(), above=ABOVE, points=9)
    except jl.InputError:
        return None
    except jl.ComputationError as error:
        return [str(error)]


def check_kind(count: int, kind: str) -> list[str]:
    warnings.simplefilter("ignore", jl.ReliabilityWarning)
    return [f"seed {seed}: {fault}" for seed in range(count) for fault in faults_of_kind(kind, seed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, help="so many models of each kind, in place of the published ones"
    )
    parser.add_argument("--only", default="", help="a part of the names to check")
    options = parser.parse_args()
    jobs = {kind: kind for kind in KINDS} if options.seeds else published()
    jobs = {name: job for name, job in jobs.items() if options.only in name}
    check = partial(check_kind, options.seeds) if options.seeds else check_published
    is_sound = True
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name, faults in zip(jobs, pool.map(check, jobs.values()), strict=True):
            print(name, "refused" if faults is None else "; ".join(faults) or "agrees", sep=": ", flush=True)
            is_sound &= not faults
    sys.exit(not is_sound)


if __name__ == "__main__":
    main()
