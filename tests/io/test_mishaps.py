"""Crashed writers, shares without locks and full disks."""

import errno
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.disk import room_for
from support.files import DATA, assert_same_signal, moments

import chebmpi
from chebmpi.io import temporary
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import atomic_output
from chebmpi.io.hdf5.activity import BeingWritten


@pytest.mark.parametrize(("library", "flushed"), [("earliest", False), ("latest", False), ("latest", True)])
def test_a_file_that_was_never_closed(clean_file, tmp_path, library, flushed):
    with h5py.File(tmp_path / "open.mdf", "w", libver=library) as file, h5py.File(clean_file) as source:
        for name in source:
            source.copy(name, file)
        if flushed:
            file.flush()
        shutil.copy(tmp_path / "open.mdf", tmp_path / "crashed.mdf")
    with pytest.raises(chebmpi.ChebMPIError, match=r"crashed\.mdf: .*never closed it"):
        chebmpi.open_scan(tmp_path / "crashed.mdf")


def test_what_was_flushed_before_a_crash_is_read_with_a_note(scan_file, clean_file, tmp_path):
    with h5py.File(scan_file, "r+") as file:
        file.flush()
        file["_later"] = file[DATA][()]
        crashed = shutil.copy(scan_file, tmp_path / "crashed.mdf")
    assert "never closed" in chebmpi.open_scan(crashed).notes[0]
    assert_same_signal(moments(crashed), moments(clean_file))
    assert chebmpi.open_scan(scan_file).notes == ()


def test_a_share_without_locks(clean_file, tmp_path, monkeypatch):
    expected, make_file = moments(clean_file), h5py.File.__init__

    def without_locks(self, name, *arguments, **options):
        if options.get("locking") is not False and not hasattr(name, "seek") and not hasattr(name, "id"):
            raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
        make_file(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    chebmpi.save_scan(chebmpi.open_scan(clean_file), tmp_path / "copy.mdf")
    assert_same_signal(moments(tmp_path / "copy.mdf"), expected)


def test_a_file_that_is_already_open_without_a_lock(scan_file):
    with h5py.File(scan_file, locking=False):
        assert len(chebmpi.open_scan(scan_file).frames()) == 8


@pytest.mark.parametrize("size", [0, 3000, 30_000, 200_000])
def test_a_write_that_fails_names_the_output_and_keeps_the_old_file(clean_file, tmp_path, size):
    scan, output = chebmpi.open_scan(clean_file), tmp_path / "out.mdf"
    output.write_text("precious")
    with (
        pytest.raises(chebmpi.ChebMPIError, match=r"out\.mdf: cannot be written \(File too large\)\.$"),
        room_for(size),
    ):
        chebmpi.save_scan(scan, output, overwrite=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.mdf": "precious"}


@pytest.mark.parametrize(
    "error",
    [OSError(errno.ENOSPC, "Can't write data"), RuntimeError(f"file write failed: errno = {errno.ENOSPC}, buf = 0x1")],
)
def test_a_full_disk_in_any_writer(tmp_path, error):
    message = r"out\.png: cannot be written \(No space left on device\)\. The disk is full"
    with pytest.raises(chebmpi.ChebMPIError, match=message), atomic_output(tmp_path / "out.png", False):
        raise error
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", ["pdf", "svg", "png", "jpg", "gif", "mp4", "nii", "nii.gz", "ome.tif", "mdf", "csv"])
def test_no_format_that_outgrows_its_room_is_kept_or_ends_in_a_traceback(suffix, tmp_path, random):
    grid = chebmpi.Grid((1, 24, 24), (1e-3,) * 3)
    image, path = chebmpi.Image(random.random((2, *grid.shape), np.float32), grid), tmp_path / f"out.{suffix}"
    rows = [{"value": value} for value in image.data.flat]
    save = partial(save_table, rows) if suffix == "csv" else partial(chebmpi.save_image, image)
    with pytest.raises(chebmpi.ChebMPIError, match=rf"out\.{suffix}: cannot be written \([^\n]+$"), room_for(2048):
        save(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL.")
def test_the_file_of_a_killed_run_is_cleared_by_the_next_but_not_while_it_runs(tmp_path):
    code = (
        "import sys\nfrom chebmpi.io.files import *\nwith atomic_output(sys.argv[1], False): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "a.mdf"], **pipes) as process:
        process.stdout.readline()
        (hidden,) = tmp_path.iterdir()
        os.utime(hidden, (0, 0))
        save_table([{"a": 1}], tmp_path / "b.csv")
        process.kill()
    assert hidden.exists()
    save_table([{"a": 1}], tmp_path / "c.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.csv", "c.csv"]


@pytest.mark.parametrize(
    ("system", "writer", "seconds", "stays"),
    [
        ("linux", "0123456789ab-999999999-", 86400, True),  # Another computer, whose process ids mean nothing here.
        ("linux", "0123456789ab-999999999-", 8 * 86400, False),
        ("linux", "", 86400, True),
        ("linux", "", 8 * 86400, False),
        ("linux", "my notes ", 99 * 86400, True),
        ("win32", "{}-1-", 0, True),
        ("win32", "{}-1-", 60, False),
    ],
)
def test_a_temporary_file_whose_writer_cannot_be_asked(system, writer, seconds, stays, tmp_path, monkeypatch):
    path = tmp_path / f".{writer.format(temporary._computer())}{'a' * 32}.partial.mdf"
    path.touch()
    os.utime(path, (time.time() - seconds,) * 2)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        patch.delattr(os, "kill")
        temporary.clear_abandoned(tmp_path)
    assert path.exists() == stays


def failing(error, times, then=None):
    """A method that raises ``error`` so many ``times``."""
    errors = [error] * times

    def call(*arguments, **options):
        if errors:
            raise errors.pop()
        return then(*arguments, **options)

    return call


@pytest.mark.parametrize("number", [5, 32, 33])
def test_an_output_that_another_program_holds_open_on_windows(number, tmp_path, monkeypatch):
    path, error, rename = tmp_path / "table.csv", PermissionError(errno.EACCES, "Access is denied"), Path.replace
    error.winerror = number
    monkeypatch.setattr(time, "sleep", lambda _: None)
    monkeypatch.setattr(Path, "replace", failing(error, 2, rename))
    save_table([{"old": 1}], path)
    monkeypatch.setattr(Path, "replace", failing(error, 99))
    with pytest.raises(chebmpi.ChebMPIError, match=r"table\.csv: .*open in another program"):
        save_table([{"new": 1}], path, overwrite=True)
    assert [item.read_text("utf-8-sig") for item in tmp_path.iterdir()] == ["old\n1\n"]


def test_a_share_that_cannot_flush(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(OSError(errno.ENOTSUP, "Operation not supported"), 1))
    save_table([{"a": 1}], tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text("utf-8-sig") == "a\n1\n"


@pytest.mark.parametrize(
    "reason",
    [
        "errno = 45, error message = 'Operation not supported'",
        "errno = 0, error message = 'No error', Win32 GetLastError() = 33",
    ],
)
def test_a_lock_that_fails_on_macos_or_windows_is_done_without(reason, clean_file, monkeypatch):
    expected, make_file = moments(clean_file), h5py.File.__init__

    def locking_anyway(self, name, *arguments, **options):
        if isinstance(name, Path):
            raise OSError(f"Unable to synchronously open file (unable to lock file, {reason})")
        make_file(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", locking_anyway)
    monkeypatch.setattr(os, "lockf", failing(OSError(errno.ENOTSUP, "Operation not supported"), 99), raising=False)
    assert_same_signal(moments(clean_file), expected)


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (Path, "open", PermissionError(errno.EACCES, "Permission denied")),
        (h5py.File, "__init__", OSError("Unable to open file (file read failed, Win32 GetLastError() = 33)")),
    ],
)
def test_a_file_that_its_writer_has_locked_on_windows_is_not_called_damaged(owner, name, error, scan_file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(owner, name, failing(error, 99))
        with pytest.raises(BeingWritten, match="another program"):
            chebmpi.open_scan(scan_file)
