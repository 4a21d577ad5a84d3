"""The rule of one BLAS thread. Each case has a process of its own, since limits outlast a test."""

import os
import subprocess
import sys
import threading

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info

from chebmpi.common.threads import THREAD_VARIABLES, in_parallel, one_blas_thread

PRELUDE = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits
from chebmpi.common.threads import one_blas_thread

def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

starter = threading.Thread(target=threadpool_limits, args=(3, "blas"))
starter.start()
starter.join()
assert threads() == {3}
"""
OVERLAPPING = """
first, second = one_blas_thread(), one_blas_thread()
with ThreadPoolExecutor(1) as other:
    first.__enter__()
    other.submit(second.__enter__).result()
    first.__exit__(None, None, None)
    assert other.submit(threads).result() == {1}
    other.submit(second.__exit__, None, None, None).result()
assert threads() == {3}

with threadpool_limits(2, "blas"):
    with one_blas_thread():
        assert threads() == {1}
    assert threads() == {2}
assert threads() == {3}
"""
ENTRIES = """
import chebmpi
from chebmpi.pipeline.series import Reconstructor

seen, rows = set(), Reconstructor.block
Reconstructor.block = lambda *arguments: seen.update(threads()) or rows(*arguments)
settings = chebmpi.Settings(method="chebfit", grid=7, frames="0:2", estimate_tracer=False, check_scan=False)
series = chebmpi.reconstruct(sys.argv[1], settings, progress=lambda _: seen or seen.update(threads()))
assert (seen, threads()) == ({1}, {3})
for lazy in (series.data, series.data[1]):
    seen.clear()
    lazy.compute()
    assert (seen, threads()) == ({1}, {3})
try:
    chebmpi.reconstruct(sys.argv[1], frames="900:901")
except chebmpi.ChebMPIError:
    pass
assert threads() == {3}
"""
CHOSEN = """
with one_blas_thread():
    assert threads() == {3}
"""


@pytest.mark.parametrize(
    ("script", "variables"),
    [(OVERLAPPING, {}), (ENTRIES, {}), (CHOSEN, {"OPENBLAS_NUM_THREADS": "3"})],
    ids=["overlapping blocks", "a reconstruction and its lazy series", "the user's choice"],
)
def test_work_runs_on_one_thread_and_leaves_the_limits_as_they_were(clean_file, script, variables):
    environment = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES} | variables
    subprocess.run([sys.executable, "-c", PRELUDE + script, clean_file], env=environment, check=True)


def test_the_command_limits_accelerate_before_numpy_is_loaded():
    code = (
        "import os, sys, chebmpi.cli as cli\n"
        "cli.app = lambda **_: print(os.environ['VECLIB_MAXIMUM_THREADS'], 'numpy' in sys.modules)\ncli.main()"
    )
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    assert subprocess.check_output([sys.executable, "-c", code], env=plain, text=True).split() == ["1", "False"]


def test_a_blas_that_threadpoolctl_cannot_reach_is_left_alone(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    nothing, before = ThreadpoolController().select(user_api="none"), threadpool_info()
    monkeypatch.setattr("chebmpi.common.threads._blas_libraries", lambda: nothing)
    with one_blas_thread():
        assert threadpool_info() == before


def test_work_inside_a_worker_stays_on_its_thread():
    def inner(_):
        return {threading.get_ident(), *in_parallel(lambda _: threading.get_ident(), range(4))}

    assert list(map(len, in_parallel(inner, range(4)))) == [1] * 4
