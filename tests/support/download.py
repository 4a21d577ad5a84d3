"""A look-alike of the paper's archive, served on loopback."""

import hashlib
import shutil
import tarfile
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pooch

from chebmpi.workflows import example_data
from support.files import DATA, edit


@contextmanager
def look_alike_archive(monkeypatch, folder, scan, sha256=None, name="MDFStore.tar.gz", scans=7):
    empty = edit(shutil.copy(scan, folder / "empty.mdf"), {DATA: lambda data: data[[0, 1, 2, 3, 12, 13, 14, 15] * 2]})
    with tarfile.open(folder / "MDFStore.tar.gz", "w:gz", compresslevel=1) as archive:
        archive.add(scan, "MDFStore/calibrations/13.mdf")
        archive.add(scan, "../escaped")
        for number in range(1, scans + 1):
            archive.add(
                empty if number == 1 else scan, f"MDFStore/measurements/20230613_150948_model based fluid/{number}.mdf"
            )
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(pooch, "os_cache", lambda _: folder / "cache")
        monkeypatch.setattr(example_data, "PAPER_URL", f"http://127.0.0.1:{server.server_port}/{name}")
        digest = hashlib.sha256((folder / "MDFStore.tar.gz").read_bytes()).hexdigest()
        monkeypatch.setattr(example_data, "PAPER_SHA256", sha256 or digest)
        try:
            yield
        finally:
            server.shutdown()
