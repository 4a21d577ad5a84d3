"""The one way through many scans, for a folder, a followed folder, a study and the window."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from chebmpi.common.cache import StageCache
from chebmpi.common.errors import Cancelled, ChebMPIError
from chebmpi.common.extras import install_command
from chebmpi.common.runtime import Progress, monitor, report
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.image import Image
from chebmpi.io.opening import open_images
from chebmpi.io.provenance import warned_if_outdated
from chebmpi.pipeline.pipeline import Pipeline, sharing_models
from chebmpi.workflows.study.parts import Member

Result = TypeVar("Result")
#: Makes a member's image, with a store in which scans of one sequence share their models.
ImageMaker = Callable[[Member, StageCache], Image]

_CONNECT_SECONDS = 10
_worker = threading.local()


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


def image_of(member: Member, models: StageCache | None = None, insists: bool = False) -> Image:
    """Reconstruct or read a member's image, with all its contrasts. Scans of one sequence share their ``models``.

    For a user who ``insists`` on the default method, a scan that it cannot image is refused.
    """
    if (settings := member.settings) is None:
        first, *others = map(warned_if_outdated, open_images(member.path))
        return replace(first, others=tuple(others))
    pipeline = sharing_models(Pipeline(member.path, memory_limit_gb=settings.memory_limit_gb), models or StageCache())
    return pipeline.image(settings, method=settings.method) if insists else pipeline.image(settings)


def _prepare_on_worker(make: ImageMaker, member: Member) -> Image:
    return make(member, _worker.__dict__.setdefault("models", StageCache()))


def for_each(work: Mapping[str, Callable[[], Result]]) -> Iterator[tuple[str, Result | ChebMPIError]]:
    """Yield each name with the result of its work, or with why that failed. Progress counts the names, if several."""
    outer = copy_context()

    def tell(text: str, step: int, _: Progress | None = None) -> None:
        outer.copy().run(report, text, step, len(work))

    for step, (name, action) in enumerate(work.items()):
        text = f"{name} ({step + 1} of {len(work)})"
        tell(text, step)
        result: Result | ChebMPIError
        try:
            with monitor(partial(tell, text, step) if len(work) > 1 else None), one_blas_thread():
                result = action()
        except Cancelled:
            raise
        except ChebMPIError as error:
            result = error
        except (OSError, MemoryError) as error:
            result = ChebMPIError(str(error) or "The machine ran out of memory.")
        except Exception as error:  # Such as a scan that kills every worker. The other scans must go on.
            result = ChebMPIError(f"{name}: failed with {type(error).__name__}: {error}")
        yield name, result


def run_scans(
    members: Sequence[Member],
    action: Callable[[Member, Image], Result],
    known: Callable[[Member], Image | None] = lambda _: None,
    make: ImageMaker = image_of,
    client: Any = None,
) -> Iterator[tuple[str, Result | ChebMPIError]]:
    """Yield, in order, each member's name with what ``action`` makes of its image, or with why it failed.

    ``known`` gives the image if it need not be made, and may refuse the member. With a dask ``client``, workers
    compute a few images ahead. ``action`` always runs here, so a worker that dies leaves nothing half written.
    """
    models, started = StageCache(), dict[int, Callable[[], Image] | ChebMPIError]()
    lead = 2 * max(sum(client.nthreads().values()), 1) if client else 1

    def start(member: Member) -> Callable[[], Image] | ChebMPIError:
        try:
            image = known(member)
        except ChebMPIError as error:
            return error
        if image:
            return lambda: image
        if client:
            absolute = replace(member, path=member.path.absolute())
            return client.submit(_prepare_on_worker, make, absolute, pure=False).result
        return partial(make, member, models)

    def work(index: int) -> Result:
        for ahead in range(index, min(index + lead, len(members))):
            started[ahead] = started.get(ahead) or start(members[ahead])
        if isinstance(image := started.pop(index), ChebMPIError):
            raise image
        return action(members[index], image())

    return for_each({member.name: partial(work, index) for index, member in enumerate(members)})
