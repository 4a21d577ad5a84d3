"""Reading never disturbs a program that writes the same file, and never returns what that has half written."""

import os
import subprocess
import sys
from contextlib import contextmanager

import h5py
import pytest
from support.files import DATA

import chebmpi
from chebmpi.io.hdf5.reading import open_hdf5
from chebmpi.io.opening import find_scans

_OPEN = "import sys, h5py; file = h5py.File(sys.argv[1], 'r+'); "
BUSY = "another program is writing it"


@contextmanager
def held_open(path, then="", **environment):
    """Another process has ``path`` open for writing during the block, and runs the code ``then`` meanwhile."""
    arguments, pipe = [sys.executable, "-c", f"{_OPEN}print(flush=True)\n{then}\ninput()", path], subprocess.PIPE
    with subprocess.Popen(arguments, stdin=pipe, stdout=pipe, env=os.environ | environment) as process:
        assert process.stdout.readline()
        try:
            yield
        finally:
            process.kill()


@pytest.mark.parametrize("forced", [{}, {"HDF5_USE_FILE_LOCKING": "TRUE"}])
def test_a_writer_can_open_a_file_that_is_being_read(scan_file, forced):
    """HDF5 reads its variable once, so the reader is a process of its own."""
    reader = f"""
import subprocess, sys
from chebmpi.io.hdf5.reading import open_hdf5
with open_hdf5(sys.argv[1]) as file:
    print(subprocess.run([sys.executable, "-c", {_OPEN!r}, sys.argv[1]]).returncode)
"""
    result = subprocess.run(
        [sys.executable, "-c", reader, scan_file], capture_output=True, text=True, env=os.environ | forced
    )
    assert result.stdout.strip() == "0"
    assert BUSY in result.stderr


def test_what_was_read_during_a_change_is_refused(scan_file):
    with pytest.raises(chebmpi.ChebMPIError, match=BUSY), open_hdf5(scan_file), scan_file.open("ab") as stream:
        stream.write(b"more")


def test_a_file_that_a_writer_holds_is_refused_but_listed_and_kept(scan_file, letter):
    scan = chebmpi.open_scan(scan_file)
    with held_open(scan_file):
        os.utime(scan_file, (0, 0))  # However long ago it last wrote.
        for read in (lambda: chebmpi.open_scan(scan_file), lambda: chebmpi.reconstruct(scan)):
            with pytest.raises(chebmpi.ChebMPIError, match=BUSY):
                read()
        assert find_scans(scan_file.parent) == [scan_file]
        with pytest.raises(chebmpi.ChebMPIError, match="still being written"):
            chebmpi.save_scan(letter, scan_file, overwrite=True)


def test_a_writer_with_no_lock_is_told_by_its_changes(scan_file):
    writing = f"import time\nwhile True: file['{DATA}'][0] += 1; file.flush(); time.sleep(0.02)"
    with held_open(scan_file, writing, HDF5_USE_FILE_LOCKING="FALSE"), pytest.raises(chebmpi.ChebMPIError, match=BUSY):
        chebmpi.open_scan(scan_file)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_the_caller_has_open_is_read(scan_file, mode):
    with h5py.File(scan_file, mode):
        assert len(chebmpi.open_scan(scan_file).frames()) == 8
