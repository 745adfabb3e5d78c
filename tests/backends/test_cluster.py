import os
import signal
import socket

import numpy as np
import pandas as pd
import pytest

from tests.commands_in_process import command
from thor_stream.backends import cluster as cluster_module
from thor_stream.backends.cluster import DaskRunner, open_runner
from thor_stream.errors import InputError, ThorStreamError
from thor_stream.linking.parallel import Threads
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.window import link_window
from thor_stream.simulation.survey import Survey, simulate

distributed = pytest.importorskip("distributed", reason="needs the extra `dask`")


@pytest.fixture
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **loopback) as cluster:
        yield cluster


class KillsAWorker:
    """Passes work on, and kills a worker in the middle of the first stage that has several tasks."""

    def __init__(self, runner, client):
        self.runner, self.client, self.workers = runner, client, runner.workers
        self.killed = []

    def map(self, function, shared, tasks):
        for result in self.runner.map(function, shared, tasks):
            if not self.killed and len(tasks) > 2:
                self.killed.append(min(self.client.run(os.getpid).values()))
                os.kill(self.killed[0], signal.SIGKILL)
            yield result


def test_dask_gives_the_orbits_of_threads_though_a_worker_is_killed(cluster):
    pool = simulate(Survey({"main-belt": 60, "trojan": 5}, width_deg=20, false_per_deg2=4)).detections
    expected = link_window(pool, LinkSettings(), runner=Threads(2))
    with open_runner(1, cluster.scheduler_address) as runner, cluster.get_client() as client:
        killer = KillsAWorker(runner, client)
        result = link_window(pool, LinkSettings(), runner=killer)
    assert killer.killed
    assert len(expected.orbits) > 55
    pd.testing.assert_frame_equal(result.orbits, expected.orbits, check_exact=True)
    pd.testing.assert_frame_equal(result.linkages, expected.linkages, check_exact=True)


def test_order_writable_arrays_errors_and_the_loss_of_every_worker(cluster, monkeypatch):
    monkeypatch.setattr(cluster_module, "TASKS_AHEAD", 1)
    shared = np.arange(100_000.0)
    shared.flags.writeable = False
    with cluster.get_client() as client:
        runner = DaskRunner(client, no_worker_seconds=1)
        assert list(runner.map(np.take, shared, [7, 3, 5, 1, 9, 2, 8])) == [7, 3, 5, 1, 9, 2, 8]
        # copyto raises unless the array that reaches the worker is writable.
        assert list(runner.map(np.copyto, shared, [1.0, 2.0])) == [None, None]
        with pytest.raises(IndexError):
            list(runner.map(np.take, shared, [0, 10**9]))
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        with pytest.raises(ThorStreamError, match="no worker"):
            list(runner.map(np.take, shared, [0, 1]))


def test_a_sweep_on_a_cluster_equals_one_on_threads_and_a_lost_scheduler_is_explained(cluster, tmp_path):
    sim = simulate(Survey({"main-belt": 20}, width_deg=20, nights=(0, 2, 4, 6), false_per_deg2=0.05))
    sim.detections.to_parquet(tmp_path / "d.parquet")
    exports = []
    for name, options in (("threads", ()), ("dask", ("--scheduler", cluster.scheduler_address))):
        command("sweep", tmp_path / "d.parquet", "--store", tmp_path / name, *options)
        command("export", "orbits", "--store", tmp_path / name, "--out", tmp_path / "orbits.csv")
        exports.append((tmp_path / "orbits.csv").read_text())
    assert exports[0] == exports[1]
    assert exports[0].count("\n") > 15

    with (
        pytest.raises(ThorStreamError, match="Lost the Dask scheduler"),
        open_runner(1, cluster.scheduler_address) as runner,
    ):
        cluster.close()
        list(runner.map(np.take, np.arange(3), [0, 1]))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"), open_runner(1, address):
            pass
