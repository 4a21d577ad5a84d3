"""Timing, and the rows of the result."""

import os
import subprocess
import sys
import time

import numpy as np

#: A child inherits its parent's peak memory on Linux, so a small process in between does the measuring.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, "-m", "chebmpi", *sys.argv[1:]], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def median_seconds(function, budget=1.0, least=3):
    """Median over repeated calls, after one to warm up."""
    function()
    times, end = [], time.perf_counter() + budget
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def whole_process(*arguments, repeats=3):
    """Median seconds and peak megabytes of a ``chebmpi`` command, with bytecode cached as after an install."""
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, "-c", _LAUNCHER, *map(str, arguments), "--overwrite"]
    results = [subprocess.check_output(command, env=environment).split() for _ in range(repeats)]
    seconds, peak = np.median(np.array(results, float), axis=0)
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def row(what, measured):
    """One line of the table."""
    return f"| {what} | {measured} |"
