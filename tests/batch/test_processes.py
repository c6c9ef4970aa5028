"""Real processes on this machine: pools, a Dask cluster on loopback, and kills."""

import json
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import jaxlimits as jl
from jaxlimits.cli import main
from tests.support.grids import BACKGROUND, patchset, write_search

pytestmark = pytest.mark.slow
TEST = jl.models.on_off(1.0), {"n": 12, "m": 10}, 8.0
GRID = jl.histfactory.family(BACKGROUND, patchset=patchset(7))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def lines_in(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def with_a_worker_killed(client, path, total, call):
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as background:
        running = background.submit(call)
        while lines_in(path) < 5 and not running.done():
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        assert lines_in(path) < total
        return running.result(timeout=300)


def test_a_scan_on_dask_outlives_a_worker(client, tmp_path):
    path = tmp_path / "results.jsonl"
    found = with_a_worker_killed(client, path, 49, lambda: jl.scan(GRID, output=path, executor=client))
    assert found.points == jl.scan(GRID).points == jl.read_scan(path).points


def test_toys_on_dask_outlive_a_worker(client, tmp_path):
    path, toys = tmp_path / "toys.jsonl", jl.Toys(10_000, 3)
    found = with_a_worker_killed(
        client, path, 50, lambda: jl.toy_study(*TEST, calculator=toys, output=path, executor=client)
    )
    local = jl.toy_statistics(*TEST, calculator=toys)
    assert_array_equal([found.signal, found.background], [local.signal, local.background])


def test_the_commands_reach_a_scheduler(client, tmp_path, capsys):
    search = list(map(str, write_search(tmp_path)))
    for command in (["scan", *search], ["toys", *search, "--name", "p_100_0", "--toys", "400"]):
        printed = []
        for cluster in ([], ["--scheduler", client.scheduler.address]):
            assert main([*command, *cluster, "--json"]) == 0
            printed.append(json.loads(capsys.readouterr().out))
        assert printed[0] == printed[1]


def test_a_process_pool_takes_closures():
    def family(sigma):
        return jl.Model.from_distributions(
            lambda p: jl.Normal(p["s"], sigma), {"s": jl.Parameter(1.0, 0.0)}, "s"
        ), 0.5

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert jl.scan(family, [1, 2], executor=pool).points == jl.scan(family, [1, 2]).points
        remote, local = (jl.toy_study(*family(2), calculator=jl.Toys(300), executor=e) for e in (pool, None))
    assert_array_equal(remote.signal, local.signal)


def test_a_scan_that_is_killed_again_and_again_ends_the_same(tmp_path):
    path, rng, counts = tmp_path / "results.jsonl", random.Random(1), []
    command = [sys.executable, "-m", "jaxlimits", "scan", *write_search(tmp_path, 7), "--output", path]
    for turn in range(5):
        before = lines_in(path)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while turn and lines_in(path) == before and process.poll() is None:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.2 if turn else 3))
            process.kill()
        counts.append(lines_in(path))
    assert 0 < counts[1] < 49
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    assert jl.read_scan(path).points == jl.scan(GRID).points
