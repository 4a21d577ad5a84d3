"""Crashed writers, shares without locks and full disks."""

import errno
import shutil
import signal
from contextlib import contextmanager

import h5py
import pytest
from support.files import DATA, assert_same_signal, moments

import chebmpi
from chebmpi.io.files import atomic_output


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


@contextmanager
def room_for(size):
    """Writes beyond ``size`` bytes fail in the kernel, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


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
