"""A disk that fills up."""

import signal
import sys
from contextlib import contextmanager
from unittest import mock

import pytest


@contextmanager
def room_for(size):
    """Writes beyond ``size`` bytes fail in the kernel, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        # A module that is first imported here would be cached cut short, and fail in every later process.
        with mock.patch.object(sys, "dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
