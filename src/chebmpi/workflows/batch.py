"""Files to files: one long scan or a folder of scans, on this machine or on a dask cluster."""

import itertools
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from chebmpi.common.cache import StageCache
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.extras import install_command
from chebmpi.data.image import Image
from chebmpi.io.bruker.reader import why_not_a_scan
from chebmpi.io.files import check_output
from chebmpi.io.opening import find_scans, open_images, open_scan
from chebmpi.io.provenance import changed_inputs, is_source_of
from chebmpi.io.toml.settings import anchored
from chebmpi.pipeline.choice import with_default_method
from chebmpi.pipeline.pipeline import Pipeline, sharing_models
from chebmpi.settings import Settings
from chebmpi.workflows.export import check_image_suffix, save_contrasts

_CONNECT_SECONDS = 10
_worker = threading.local()


class Outcome(NamedTuple):
    """The image of ``scan`` that is now in ``output``, or why there is none. One that ``was_done`` was there before."""

    scan: Path
    output: Path
    result: Image | ChebMPIError
    was_done: bool = False


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A `distributed.Client` for the scheduler at ``address``, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ChebMPIError(
            f"A scheduler needs dask.distributed. To get it, run: {install_command('cluster')}"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ChebMPIError(f"The scheduler at {address} cannot be reached: {error}") from None
    with client:
        yield client


def _prepare(path: Path, settings: Settings, models: StageCache | None = None, insists: bool = False) -> Image:
    """Scans of one sequence share their ``models``. A worker of a cluster keeps them for each of its threads."""
    models = models or _worker.__dict__.setdefault("models", StageCache())
    pipeline = sharing_models(Pipeline(path, memory_limit_gb=settings.memory_limit_gb), models)
    return pipeline.image(settings, method=settings.method) if insists else pipeline.image(settings)


def _image_names(scans: list[Path], folder: Path) -> list[str]:
    """Each scan's path below ``folder``, as .mdf. No two are equal, even where letter case does not count."""
    paths = [scan.relative_to(folder) for scan in scans]
    stems = Counter(str(path.with_suffix("")).lower() for path in paths)
    names: dict[str, str] = {}
    for path in paths:
        stem = path.with_suffix("") if stems[str(path.with_suffix("")).lower()] == 1 else path
        candidates = (f"{stem}{f'-{number}' * (number > 1)}.mdf" for number in itertools.count(1))
        name = next(name for name in candidates if name.lower() not in names)
        names[name.lower()] = name
    return list(names.values())


def folder_jobs(folder: Path, output: Path, settings: Settings) -> dict[Path, Path]:
    """The image file for each scan in or below ``folder``, apart from those that the settings name as helpers."""
    helpers = {path.resolve() for path in settings.input_paths()}
    scans = [path for path in find_scans(folder) if path.resolve() not in helpers]
    if not scans:
        reason = why_not_a_scan(folder) or "this folder is itself a scan."
        raise ChebMPIError(f"{folder}: {reason} It holds no MDF scans or Bruker folders.")
    jobs = dict(zip(scans, (output / name for name in _image_names(scans, folder)), strict=True))
    try:
        for path in jobs.values():
            path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ChebMPIError(f"{output}: a folder of scans needs a folder as output ({error.strerror}).") from None
    return jobs


def finished_image(scan: Path, output: Path, settings: Settings, insists: bool = False) -> Image | None:
    """The image in ``output``, if it is whole, of ``scan`` with ``settings``, and no older than any file behind it."""
    settings = anchored(settings, Path.cwd())
    with suppress(ChebMPIError, OSError):
        first, *others = open_images(output)
        opened = open_scan(scan)
        settings = settings if insists else with_default_method(opened, settings)
        is_current = not changed_inputs(first, scan)
        is_same = first.settings and first.settings.replace(memory_limit_gb=settings.memory_limit_gb) == settings
        if is_same and is_current and is_source_of(opened, first):
            return replace(first, others=tuple(others))
    return None


def reconstruct_files(
    jobs: dict[Path, Path],
    settings: Settings,
    overwrite: bool,
    client: Any = None,
    inputs: tuple[Path, ...] = (),
    insists: bool = False,
) -> Iterator[tuple[Path, Image | ChebMPIError]]:
    """Reconstruct each scan of ``jobs`` into its file, and yield it with its image or with why it failed.

    Workers only compute, and this process writes, so a worker that dies leaves nothing half written. For a user
    who ``insists`` on the method, a scan that it cannot image is refused, even if it is the default.
    """
    settings = anchored(settings, Path.cwd())
    inputs = tuple(settings.input_paths(*jobs, *inputs))
    pending = []
    for scan, output in jobs.items():
        try:
            check_image_suffix(check_output(output, overwrite, inputs))
            pending.append(scan)
        except ChebMPIError as error:
            yield scan, error
    futures: dict[Path, Any] = {}
    models = StageCache()
    for index, scan in enumerate(pending):
        if client:
            for ahead in pending[index : index + 2 * max(sum(client.nthreads().values()), 1)]:
                if ahead not in futures:
                    futures[ahead] = client.submit(_prepare, ahead.absolute(), settings, None, insists, pure=False)
        result: Image | ChebMPIError
        try:
            result = futures.pop(scan).result() if client else _prepare(scan, settings, models, insists)
            about_file = save_contrasts(
                result.contrasts, jobs[scan], overwrite=overwrite, inputs=inputs, scheduler=client
            )
            result = replace(result, notes=result.notes + about_file)
        except ChebMPIError as error:
            result = error
        except Exception as error:  # Such as a scan that kills every worker; the other scans must go on.
            result = ChebMPIError(f"{scan}: failed with {type(error).__name__}: {error}")
        yield scan, result
