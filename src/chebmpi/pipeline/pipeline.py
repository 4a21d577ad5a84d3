"""`reconstruct`, and the `Pipeline` that gives each stage from a scan to an image."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from chebmpi.checks.report import CheckReport
from chebmpi.common.cache import FileStamp, StageCache
from chebmpi.common.notices import issue
from chebmpi.common.runtime import ProgressCallback, memory_limit, monitor
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.data.tracer import Tracer
from chebmpi.forward_models.method import MODELS
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.opening import open_scan, sources_behind, stamp_of
from chebmpi.io.provenance import has_changed, provenance_of
from chebmpi.io.toml.settings import anchored
from chebmpi.operators.basis import KernelBasis
from chebmpi.physics.magnetisation import Magnetisation
from chebmpi.physics.own_model import OwnMagnetisation
from chebmpi.pipeline.choice import with_default_method
from chebmpi.pipeline.image_stages import ImageStages, blurred, kernel_basis, system_matrix
from chebmpi.pipeline.prepare import prepare
from chebmpi.pipeline.prepared import PreparedScan
from chebmpi.pipeline.problem import InverseProblem, noise_map
from chebmpi.pipeline.projections import projections
from chebmpi.pipeline.series import Reconstructor
from chebmpi.pipeline.steps import Steps
from chebmpi.settings import Settings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.cycle import Motion
from chebmpi.signal.spectrum import Spectrum

Result = TypeVar("Result")


class Pipeline:
    """The stages from one scan to its image, each of which can be called alone.

    Every stage takes ``settings``, a `Settings`, and keywords ``changes`` that override single settings. Results are
    cached, so a changed setting recomputes only the stages that depend on it. Calls from several threads take turns.
    Unless the keyword ``method`` is given, a scan that the default method cannot image, such as one of a field-free
    line, is imaged by chebfit. Warnings are kept in the results, and are not issued as Python warnings.

    Args:
        scan: A `Scan`, or a path for `open_scan`. A path is opened again if its file changes.
        memory_limit_gb: The memory limit for opening that path. The stages take theirs from the settings.
        magnetisation: Your own model of the tracer, instead of the equilibrium model and its particle values. It is a
            function from fields (n, 3) in tesla to mean moments (n, 3) as shares of saturation, such as ``lambda field:
            np.tanh(200 * field)``.

    Attributes:
        scan: The `Scan`.
        computed: How often each stage has run, by its name.

    Raises:
        ChebMPIError: If the scan cannot be opened. A stage raises it for a bad setting or a scan that it cannot use.

    Examples:
        A second λ repeats only the solver:

        >>> import chebmpi
        >>> pipeline = chebmpi.Pipeline(chebmpi.sample_path("letter"))
        >>> pipeline.tracer().core_diameter_nm
        21.0
        >>> sharp, smooth = (pipeline.image(method="chebfit", lambda_=value) for value in (1e-4, 1e-2))
        >>> bool(sharp.residual[0] < smooth.residual[0])
        True
        >>> pipeline.computed["spectrum"]
        1
    """

    def __init__(
        self, scan: Scan | PathLike, *, memory_limit_gb: float | None = None, magnetisation: Magnetisation | None = None
    ) -> None:
        self._magnetisation = None if magnetisation is None else OwnMagnetisation(magnetisation)
        self.scan = scan if isinstance(scan, Scan) else open_scan(scan, memory_limit_gb=memory_limit_gb)
        self._path = None if isinstance(scan, Scan) else as_path(scan).absolute()
        self._stamps: dict[Path, FileStamp] = {}
        self._cache = StageCache()
        self.computed = self._cache.computed
        self._lock = threading.RLock()

    def check(self, settings: Settings | None = None, **changes: Any) -> CheckReport:
        """Check the scan. The report has the warnings, each frame's signal level and the frames left out."""
        return self._run(lambda steps: prepare(steps).report, settings, changes)

    def spectrum(self, settings: Settings | None = None, **changes: Any) -> Spectrum:
        """The mean spectrum of the chosen frames with the background subtracted, over all bins, with its noise."""
        return self._run(lambda steps: steps.gate(_ungated(steps)), settings, changes)

    def motion(self, settings: Settings | None = None, **changes: Any) -> Motion:
        """The periodic motion, such as a heartbeat, that the setting ``gate`` follows. It is an error if none shows."""
        return self._run(lambda steps: steps.motion(_ungated(steps)), settings, changes)

    def receive_chain(self, settings: Settings | None = None, **changes: Any) -> ReceiveChain:
        """The transfer function (channels, bins) in the frequency band, with what self-calibration found."""
        return self._run(lambda steps: prepare(steps).chain_for_stated_drive, settings, changes)

    def tracer(self, settings: Settings | None = None, **changes: Any) -> Tracer:
        """The particle values of the model: estimated from the scan, unless the settings give any."""
        return self._run(lambda steps: prepare(steps).tracer, settings, changes)

    def blurred(self, settings: Settings | None = None, **changes: Any) -> dict[str, Image]:
        """The blurred image c̃ of each receive channel, under the keys "x", "y" and "z" of their axes.

        c̃ is the tracer convolved with the channel's kernel, before deconvolution. It is lazy if the setting ``frames``
        asks for a series.
        """
        return self._run(blurred, settings, changes, by_patch=True)

    def projections(self, settings: Settings | None = None, **changes: Any) -> dict[float, Image]:
        """For a field-free line that turns: the mean of the chosen frames as a blurred projection at each angle.

        The keys are the rising angles θ of the line's normal in degrees, from the image's first axis towards its
        second. Each image is one row in arbitrary units, whose x is the position across the line from the middle of
        the view. A dot at the distance r and the angle φ lies at r·cos(θ − φ).

        A raster sweeps in one direction only. Its one image, under the key 0, holds all rows on the grid of `image`.
        """
        return self._run(projections, settings, changes)

    def kernel_basis(self, settings: Settings | None = None, **changes: Any) -> KernelBasis:
        """The rank-p approximation of the method's kernel; for a method with no kernel, that of dcr-eqanis."""
        return self._run(kernel_basis, settings, changes, by_patch=True)

    def image(self, settings: Settings | None = None, **changes: Any) -> Image:
        """The reconstruction, as from `reconstruct`. It is lazy if the setting ``frames`` asks for a series."""
        return self.problem(settings, **changes).solve()

    def problem(self, settings: Settings | None = None, **changes: Any) -> InverseProblem:
        """The operator and the data behind `image`, for your own solver or regulariser."""

        def pose(steps: Steps) -> InverseProblem:
            return InverseProblem(ImageStages.of(steps), partial(self._running, steps.settings))

        return self._run(pose, settings, changes)

    def noise_map(self, settings: Settings | None = None, **changes: Any) -> Image:
        """The standard deviation that noise gives each voxel of the image, or of a strong frame of a series."""
        return self._run(lambda steps: noise_map(ImageStages.of(steps)), settings, changes)

    def system_matrix(self, settings: Settings | None = None, **changes: Any) -> Scan:
        """The simulated system matrix of this scan's sequence, on the image's grid and its margin, for `save_scan`."""
        return self._run(system_matrix, settings, changes, by_patch=True)

    def forget_models(self) -> None:
        """Free the cached operators, which hold most of the memory. Spectra and receive chains stay cached."""
        with self._lock:
            self._cache.forget_models()

    def _run(
        self,
        stage: Callable[[Steps], Result],
        settings: Settings | None,
        changes: dict[str, Any],
        by_patch: bool = False,
    ) -> Result:
        """Run ``stage`` with the changed settings. With ``by_patch``, each line of a raster counts as a patch."""
        settings = anchored((settings or Settings()).replace(**changes), Path.cwd())
        with self._running(settings):
            self._catch_up_with_files(settings)
            if not (by_patch or "method" in changes):
                settings = with_default_method(self.scan, settings)
            provenance = provenance_of(self.scan, settings)
            return stage(Steps(self.scan, settings, self._cache, self._magnetisation, by_patch, provenance))

    def _catch_up_with_files(self, settings: Settings) -> None:
        """Forget all that was read if a file has changed since. A scan that was given by its path is opened again."""
        stamps = {path: stamp_of(path) for path in sources_behind(settings.input_paths())}
        is_outdated = any(self._stamps.get(path, stamp) != stamp for path, stamp in stamps.items())
        if self._path and has_changed(self.scan) and self._path.exists():
            self.scan, is_outdated = open_scan(self._path), True
        self._stamps |= stamps
        if is_outdated:
            earlier, self._cache = self._cache, StageCache()
            self._cache.share(MODELS, earlier)
            self._cache.computed = self.computed

    @contextmanager
    def _running(self, settings: Settings) -> Iterator[None]:
        with self._lock, memory_limit(settings.memory_limit_gb), one_blas_thread():
            yield


def _ungated(steps: Steps) -> Spectrum:
    """The spectrum before gating: the first steps of `prepare`, for calls that need no self-calibration."""
    return steps.subtract_background(steps.check(steps.read()))


def prepared_scan(pipeline: Pipeline, settings: Settings) -> PreparedScan:
    """The scan of ``pipeline`` after all steps, for other parts of the package."""
    return pipeline._run(prepare, settings, {})


def reconstructor_of(pipeline: Pipeline, settings: Settings) -> Reconstructor:
    """The `Reconstructor` of ``pipeline``, with which frames that arrive later can be imaged."""
    return pipeline._run(lambda steps: ImageStages.of(steps).reconstructor, settings, {})


def sharing_models(pipeline: Pipeline, store: StageCache) -> Pipeline:
    """``pipeline``, which now keeps its models in ``store``, so that other scans of the same sequence reuse them."""
    pipeline._cache.share(MODELS, store)
    return pipeline


def reconstruct(
    scan: Scan | PathLike, settings: Settings | None = None, *, progress: ProgressCallback | None = None, **changes: Any
) -> Image:
    """Reconstruct the image of a scan.

    The scan is checked, its background is subtracted, and its receive chain and tracer are estimated from the data
    unless the settings give them. The image c then minimises ‖K c − y‖²/2 + λ·R(c), for the method's model K, its data
    y and the regulariser R. Each of the image's warnings and notes is also issued as a `ChebMPIWarning`.

    Args:
        scan: A `Scan`, or a path for `open_scan`.
        settings: The default gives one image of the mean of all frames, in arbitrary units. ``method="chebfit"`` gives
            amounts of iron, if the scan has a transfer function.
        progress: Called with a `Progress` now and then. It may raise `Cancelled`.
        **changes: Single settings, which override those in ``settings``.

    Returns:
        The image (frames, z, y, x). A series is lazy: each frame is computed when it is read. With a system matrix for
        each of several tracers, this is the image of the first, and `Image.contrasts` has all.

    Raises:
        ChebMPIError: For a bad setting, or a scan that cannot be opened or imaged.

    Examples:
        The letter holds 0.88 mg of iron:

        >>> import chebmpi
        >>> image = chebmpi.reconstruct(chebmpi.sample_path("letter"), method="chebfit")
        >>> image.data.shape, image.unit
        ((1, 1, 21, 21), 'A m²')
        >>> print(f"{image.iron_mass().sum() * 1e6:.1f} mg")
        0.9 mg
    """
    limit = (settings or Settings()).replace(**changes).memory_limit_gb
    with monitor(progress):
        image = Pipeline(scan, memory_limit_gb=limit).image(settings, **changes)
    issue(dict.fromkeys(notice for part in image.contrasts for notice in part.warnings))
    return image
