import os
import shutil
import socket

import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from support.command import run
from support.files import distance
from support.series import write_series

import chebmpi
from chebmpi.workflows import runner


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 2, "threads_per_worker": 1}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def dying_worker(marker, prefix):
    class DieOnce(WorkerPlugin):
        """Ends the first worker process that starts a task of this name."""

        def transition(self, key, start, finish, **_):
            if finish == "executing" and prefix in str(key):
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    return DieOnce()


def test_a_long_scan_survives_a_killed_worker(client, tmp_path):
    scan = write_series(tmp_path / "series.mdf", 2600)
    client.register_plugin(dying_worker(tmp_path / "died", "reconstruct-"))
    options = ("--frames", "all", "--method", "chebfit")
    run("reconstruct", scan, "-o", tmp_path / "cluster.mdf", *options, "--scheduler", client.scheduler.address)
    run("reconstruct", scan, "-o", tmp_path / "local.mdf", *options)
    assert (tmp_path / "died").exists()
    remote, local = (chebmpi.open_image(tmp_path / name) for name in ("cluster.mdf", "local.mdf"))
    assert len(remote.data) == 2600
    assert max(map(distance, remote.data, local.data)) < 5e-3


def test_a_folder_survives_a_killed_worker_and_a_bad_file(client, clean_file, clean_image, tmp_path):
    (tmp_path / "in").mkdir()
    for name in "abd":
        shutil.copy(clean_file, tmp_path / "in" / f"{name}.mdf")
    (tmp_path / "in" / "c.mdf").write_bytes(clean_file.read_bytes()[:9000])
    client.register_plugin(dying_worker(tmp_path / "died", "prepare"))
    options = ("--method", "chebfit", "--scheduler", client.scheduler.address)
    assert (
        "c.mdf: the file is cut short"
        in run("reconstruct", tmp_path / "in", "-o", tmp_path / "out", *options, status=1).stderr
    )
    assert (tmp_path / "died").exists()
    images = {path.stem: chebmpi.open_image(path) for path in (tmp_path / "out").iterdir()}
    assert set(images) == set("abd")
    assert max(distance(image, clean_image) for image in images.values()) < 1e-3


def test_an_absent_scheduler_is_named(clean_file, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        result = run("reconstruct", clean_file, "-o", tmp_path / "image.mdf", "--scheduler", address, status=1)
    assert f"{address} cannot be reached" in result.stderr
