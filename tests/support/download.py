"""A look-alike of the paper's archive, and a mirror of the measured letters, served on loopback."""

import hashlib
import shutil
import tarfile
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import pooch

from chebmpi.workflows import example_data, measured_letters
from support.files import DATA, edit
from support.reference import SHARED

LETTERS = SHARED / "public" / "letters"


class _Handler(SimpleHTTPRequestHandler):
    def log_request(self, *_):
        self.server.requests.append((self.path, self.headers["User-Agent"]))

    def log_error(self, *_):
        """Standard error belongs to the command under test."""


@contextmanager
def served(monkeypatch, folder):
    """A server of ``folder`` with a ``url`` and the ``requests`` so far. The user's cache is then in that folder."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Handler, directory=folder)) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}", []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(pooch, "os_cache", lambda _: folder / "cache")
        try:
            yield server
        finally:
            server.shutdown()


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
    with served(monkeypatch, folder) as server:
        monkeypatch.setattr(example_data, "PAPER_URL", f"{server.url}/{name}")
        digest = hashlib.sha256((folder / "MDFStore.tar.gz").read_bytes()).hexdigest()
        monkeypatch.setattr(example_data, "PAPER_SHA256", sha256 or digest)
        yield


@contextmanager
def letters_mirror(monkeypatch, folder, values=None):
    """Serves the source's two files; or files of their layout with ``values`` (20, 2, 109) by letter."""
    for letter, (name, _) in measured_letters.LETTER_FILES.items():
        if values is None:
            shutil.copyfile(LETTERS / f"Phantom{letter}.mat", folder / name)
            continue
        with h5py.File(folder / name, "w", userblock_size=512) as file:
            file["data"] = values[letter].reshape(1, 4360)
        digest = hashlib.sha256((folder / name).read_bytes()).hexdigest()
        monkeypatch.setitem(measured_letters.LETTER_FILES, letter, (name, digest))
    with served(monkeypatch, folder) as server:
        monkeypatch.setenv("CHEBMPI_LETTERS_URL", f"{server.url}/")
        yield server
