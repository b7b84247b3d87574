"""A real cluster of two worker processes on loopback."""

import os
import pickle
import signal

import distributed
import pandas as pd
import pytest

from jaxmr.batch import cluster
from jaxmr.batch.parts import Parts
from jaxmr.cli import main
from jaxmr.cli.demo import write_study
from tests.batch.study import CHUNKS, STUDY, TABLE, scan


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path_factory.mktemp("dask")}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(client, monkeypatch, tmp_path):
    whole, pids, finished, sent = scan(), list(client.run(os.getpid).values()), [], []
    add, submit, register = Parts.add, cluster.Cluster.submit, client.register_plugin

    def add_and_kill(self, part):
        add(self, part)
        finished.append(part)
        if len(finished) == 1:
            os.kill(pids[0], signal.SIGKILL)

    monkeypatch.setattr(Parts, "add", add_and_kill)
    monkeypatch.setattr(cluster.Cluster, "submit", lambda s, task, alone: sent.append(task) or submit(s, task, alone))
    shared = []
    monkeypatch.setattr(client, "register_plugin", lambda plugin, name: shared.append(1) or register(plugin, name=name))
    results = scan(client=client, checkpoint=tmp_path)

    pd.testing.assert_frame_equal(results, whole, check_exact=True)
    assert results.attrs == whole.attrs
    client.wait_for_workers(2)
    assert pids[0] not in client.run(os.getpid).values()
    assert (len(shared), len(sent), len(finished)) == (2, CHUNKS, CHUNKS)
    assert max(len(pickle.dumps(task)) for task in sent) < 2.6 * 8 * len(TABLE)  # an exposure and its instrument
    held = client.run(lambda dask_worker: [name for name in dask_worker.plugins if "jaxmr" in name])
    assert not any(held.values())


def test_the_command_uses_a_scheduler(client, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMR_CACHE_DIR", "")
    command, out = write_study(STUDY, tmp_path), tmp_path / "results.tsv"
    assert main(command) == 0
    alone = out.read_text()
    out.unlink()
    monkeypatch.setattr("jaxmr.batch.workers.Threads.submit", None)
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert out.read_text() == alone
