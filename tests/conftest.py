import gc
import os
import shutil
import tempfile

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support.cohort import write_cohort
from support.files import moments
from support.realistic import through_scanner
from support.reference import NO_SHARED
from support.repeats import remember_numerics
from threadpoolctl import threadpool_limits

import chebmpi

os.environ["NAPARI_CONFIG"] = ""  # napari then neither reads nor changes the user's own settings.
SEED = int(os.environ.get("CHEBMPI_SEED", 0))

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("CHEBMPI_EXAMPLES", 40)),
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)  # The workers already share the cores.


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Fail on any skip but for absent reference data.")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if not session.config.getoption("--no-skips"):
        return
    if any(NO_SHARED not in report.longrepr[2] for report in reporter.stats.get("skipped", [])):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_configure(config):
    """The workers of one run share a cache folder, which no other run and no user sees."""
    if not hasattr(config, "workerinput"):
        os.environ["CHEBMPI_CACHE"] = folder = tempfile.mkdtemp(prefix="chebmpi-cache-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        # The workers' glibc then reuses the memory of large arrays, which is far quicker than new pages for each.
        os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**28))
        os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))


@pytest.fixture(scope="session", autouse=True)
def _less_repeated_work():
    gc.collect()
    gc.freeze()  # The modules and the collected tests stay, so no later collection need visit them.
    with pytest.MonkeyPatch.context() as patch:
        remember_numerics(patch)
        yield


@pytest.fixture
def random():
    """Seeded anew for each test: one shared generator would make inputs depend on what the worker ran before."""
    return np.random.default_rng(SEED)


@pytest.fixture(scope="session")
def letter():
    """An ideal simulated scan of an F."""
    return chebmpi.simulate("letter")


@pytest.fixture(scope="session")
def scanner_letter(letter):
    """The same through a stored receive chain, in 8 frames between empty ones."""
    return through_scanner(letter)


@pytest.fixture(scope="session")
def clean_file(scanner_letter, tmp_path_factory):
    """`scanner_letter` as a file that no test may change."""
    path = tmp_path_factory.mktemp("clean") / "clean.mdf"
    chebmpi.save_scan(scanner_letter, path)
    return path


@pytest.fixture
def scan_file(clean_file, tmp_path):
    """A copy of `clean_file` to edit."""
    return shutil.copy(clean_file, tmp_path / "scan.mdf")


@pytest.fixture(scope="session")
def clean_moments(clean_file):
    return moments(clean_file)


@pytest.fixture(scope="session")
def clean_image(clean_file):
    return chebmpi.reconstruct(clean_file, method="chebfit")


@pytest.fixture(scope="session")
def clean_cohort(tmp_path_factory):
    """The folder of `write_cohort`, which no test may change, and its true amounts."""
    folder = tmp_path_factory.mktemp("cohort")
    return folder, write_cohort(folder)


@pytest.fixture
def cohort(clean_cohort, tmp_path):
    """A copy of that folder."""
    return shutil.copytree(clean_cohort[0], tmp_path / "cohort")
