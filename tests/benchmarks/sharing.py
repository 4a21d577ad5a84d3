"""Processes that share the machine's cores."""

import os
import subprocess
import sys
import time

from support.reference import reference_path

from benchmarks.measure import row
from chebmpi.common.threads import THREAD_VARIABLES

_SCRIPT = "import chebmpi, sys; chebmpi.save_image(chebmpi.reconstruct(sys.argv[1], method=sys.argv[2]), sys.argv[3])"


def _command_line(scan, method, output):
    return [sys.executable, "-m", "chebmpi", "reconstruct", scan, "--method", method, "-o", output]


def _python(scan, method, output):
    return [sys.executable, "-c", _SCRIPT, scan, method, output]


def _seconds(front_end, method, folder, count, **variables):
    """Until the last of ``count`` processes ends, with no other thread variable set than ``variables``."""
    environment = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES} | variables
    outputs = [folder / f"sharing-{number}.mdf" for number in range(count)]
    commands = [front_end(reference_path("volume-cone"), method, output) for output in outputs]
    start = time.perf_counter()
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) for command in commands]
    statuses = [process.wait() for process in processes]
    seconds = time.perf_counter() - start
    assert not any(statuses)
    for output in outputs:
        output.unlink()
    return seconds


def two_at_once(folder):
    for method in ("dcr-eqanis", "chebfit"):
        for name, front_end in (("command line", _command_line), ("Python", _python)):
            alone, together = (_seconds(front_end, method, folder, count) for count in (1, 2))
            yield row(
                f"Two volumes at once over one alone, `{method}`, {name}",
                f"{together / alone:.2f} ({together:.1f} s and {alone:.1f} s)",
            )
        threaded = _seconds(_python, method, folder, 1, OPENBLAS_NUM_THREADS="2")
        yield row(
            f"One volume alone over the same with two BLAS threads, `{method}`",
            f"{alone / threaded:.2f} ({alone:.1f} s and {threaded:.1f} s)",
        )
