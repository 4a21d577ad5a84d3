"""One scan of the study, and the layers of its stages. Nothing here touches a viewer, so it may run in any thread."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from chebmpi.common.cache import FileStamp, StageCache
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.data.units import unit_factor, why_no_amount
from chebmpi.io.opening import sources_behind, stamp_of
from chebmpi.io.provenance import changed_inputs, has_changed, provenance_of
from chebmpi.io.summary import seen_geometry
from chebmpi.operators.inspection import KernelView
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.pipeline.choice import with_default_method
from chebmpi.pipeline.pipeline import Pipeline
from chebmpi.plugin.parts.wording import with_short_path
from chebmpi.plugin.state.layers import (
    BLURRED,
    BY_ROW,
    FIRST_PLACE,
    KERNEL,
    KEY,
    MATRIX,
    LayerData,
    angle_layer,
    contrast_layers,
    image_layer,
)
from chebmpi.settings import GeometrySettings, Settings
from chebmpi.signal.matrix_view import lazy_matrix, liveliest_bin
from chebmpi.workflows.runner import image_of
from chebmpi.workflows.study.members import member_name
from chebmpi.workflows.study.parts import Member
from chebmpi.workflows.study.sharing import differences


@dataclass(eq=False)
class Attempt:
    """What ``settings`` gave: an ``image`` with a layer for each contrast, or a ``refusal``.

    ``file_changes`` say what has changed on disk since. A refusal and a saved image have no record to tell that by, so
    for them the ``stamps`` of the files are kept.
    """

    settings: Settings
    image: Image | None = None
    layers: Sequence[LayerData] = ()
    refusal: str = ""
    stamps: dict[Path, FileStamp] = field(default_factory=dict)
    file_changes: list[str] = field(default_factory=list)


@dataclass(eq=False)
class OpenedScan:
    """What the window keeps for a ``member`` of its study: the cached stages, the last image and a later refusal.

    The workbench renews ``member`` whenever the study changes. ``scan`` is None until the file is needed.
    """

    member: Member
    scan: Scan | None = None
    outcome: Attempt | None = None
    failure: Attempt | None = None
    _pipeline: Pipeline | None = None
    _default_methods: dict[GeometrySettings, str] = field(default_factory=dict)

    @classmethod
    def of(cls, scan: Scan, settings: Settings, folder: Path | None = None) -> "OpenedScan":
        """Named by its path in ``folder``. A scan with no file gets its name as its path."""
        path = scan.path and scan.path.absolute()
        return cls(
            Member(member_name(path, folder, ()) if path else scan.name, path or Path(scan.name), settings), scan
        )

    @property
    def name(self) -> str:
        """Its name in the study."""
        return self.member.name

    @property
    def is_saved(self) -> bool:
        """Whether it is a saved image, and no scan."""
        return self.member.settings is None

    @property
    def settings(self) -> Settings:
        """Its settings in the study; for a saved image, those that it was made with."""
        return self.member.settings or (self.image.settings if self.image else None) or Settings()

    @property
    def path(self) -> Path | None:
        """Its file or folder; None for a scan that was simulated here."""
        return None if self.scan and not self.scan.path else self.member.path

    @property
    def pipeline(self) -> Pipeline:
        """Its cached stages."""
        if self.is_saved:
            raise ChebMPIError(f"{self.name} is a saved image, without raw data. Open the scan itself.")
        if self.scan and has_changed(self.scan) and self.member.path.exists():
            self.scan = self._pipeline = None
        pipeline = self._pipeline = self._pipeline or Pipeline(self.scan or self.member.path)
        return pipeline

    def release(self) -> None:
        """Free the cached stages, which hold most of the memory."""
        self._pipeline = None

    @property
    def image(self) -> Image | None:
        """The last one, which may be stale."""
        return self.outcome.image if self.outcome else None

    def _answers(self, outcome: Attempt | None) -> bool:
        return outcome is not None and not outcome.file_changes and (self.is_saved or outcome.settings == self.settings)

    def check_files(self) -> bool:
        """Compare the last image and refusal with the files as they are now. Returns whether that has found news."""
        has_news = False
        for outcome in filter(None, [self.outcome, self.failure]):
            changes = [f"{path.name} has changed" for path, stamp in outcome.stamps.items() if stamp_of(path) != stamp]
            changes += changed_inputs(outcome.image) if outcome.image and not self.is_saved else []
            has_news, outcome.file_changes = has_news or changes != outcome.file_changes, changes
        return has_news

    @property
    def is_done(self) -> bool:
        """Whether it has the image of its settings and of its files, as far as `check_files` has seen."""
        return self._answers(self.outcome)

    @property
    def refusal(self) -> str:
        """Why its settings give no image, if they were tried."""
        return self.failure.refusal if self.failure and self._answers(self.failure) and not self.is_done else ""

    def take(self, outcome: Attempt) -> None:
        """Keep ``outcome``, unless it is late and would replace the image of the present settings."""
        if outcome.image is None or self.is_saved:
            paths = [self.member.path] if self.is_saved else outcome.settings.input_paths(self.path)
            outcome.stamps = {path: stamp_of(path) for path in sources_behind(paths)}
        if outcome.image is None:
            self.failure = outcome
        elif self._answers(outcome) or not self.is_done:
            self.outcome, self.failure = outcome, None

    def outcome_of(self, image: Image, settings: Settings) -> Attempt:
        """``image`` with its layers. For a lazy series this computes a frame."""
        name = self.name if self.is_saved else f"{(image.settings or settings).method} · {self.name}"
        return Attempt(settings, image, contrast_layers(image, name, self, settings))

    def reconstruct(self, settings: Settings, models: StageCache | None = None) -> Attempt:
        """Make the image, or catch the refusal. Given shared ``models``, an unread scan caches no stages."""
        try:
            if self.is_saved or (models and not (self.scan or self._pipeline)):
                image = image_of(replace(self.member, settings=None if self.is_saved else settings), models)
            else:
                image = self.pipeline.image(settings)
            return self.outcome_of(image, settings)
        except ChebMPIError as error:
            return Attempt(settings, refusal=self.in_short(error))

    def in_short(self, error: Exception) -> str:
        """``error`` with the name of its file for the path."""
        return with_short_path(error, self.scan.path if self.scan else self.path)

    def changes_since(self, basis: Settings | None) -> set[str]:
        """The settings in which it now differs from ``basis``."""
        return set() if self.is_saved or basis is None else differences(basis, self.settings)

    def as_used(self, settings: Settings) -> Settings:
        """``settings`` with the method that images this scan. It keeps the default, so that a study can share that."""
        if self.is_saved or settings.method != Settings().method:
            return settings
        if (geometry := settings.part(GeometrySettings)) not in self._default_methods:
            try:
                self._default_methods[geometry] = with_default_method(self.pipeline.scan, settings).method
            except ChebMPIError:  # Its reconstruction gives the reason.
                return settings
        return settings.replace(method=self._default_methods[geometry])

    def outdating_changes(self, basis: Settings | None) -> set[str]:
        """`changes_since`, but for a change of the method that leaves the one in use as it was."""
        names = self.changes_since(basis)
        if basis and "method" in names and self.as_used(basis).method == self.as_used(self.settings).method:
            return names - {"method"}
        return names

    def blurred_layers(self, settings: Settings) -> list[LayerData]:
        """c̃, a layer per channel. In its place, a line has its data by angle and a raster its data by row."""
        if seen_geometry(self.pipeline.scan, settings).periods:
            images = self.pipeline.projections(settings.replace(method=Settings().method))
            if len(images) > 1:
                return [angle_layer(images, self)]
            return [image_layer(images[0], f"data by row · {self.name}", BY_ROW, self)]
        return [
            image_layer(image, f"blurred c̃ {axis} · {self.name}", f"{BLURRED} {axis}", self, signed=True)
            for axis, image in self.pipeline.blurred(settings).items()
        ]

    def noise_map(self, settings: Settings, unit: str) -> Image:
        """The standard deviation of each voxel, in ``unit`` if the image is quantitative."""
        noise = self.pipeline.noise_map(settings)
        return noise if why_no_amount(noise) else replace(noise, data=noise.data * unit_factor(noise, unit), unit=unit)

    def kernel_view(self, settings: Settings) -> KernelView:
        """The basis that the method uses."""
        basis = self.pipeline.kernel_basis(settings)
        return KernelView(basis, basis.kernel.sequence.image_shape(settings.grid))

    def kernel_layers(self, view: KernelView, settings: Settings) -> list[LayerData]:
        """Bases and weights as stacks over the terms."""
        centre = tuple(self.pipeline.spectrum(settings).geometry.centres[0, ::-1].tolist())
        layers, provenance = [], provenance_of(self.pipeline.scan, settings)
        for kind, (stacks, grid) in (("bases", view.bases()), ("weights", view.weights())):
            axes = [f" {AXIS_NAMES[axis]}" for axis in view.basis.kernel.channels] if len(stacks) > 1 else [""]
            for axis, stack in zip(axes, stacks, strict=True):
                image = Image(stack, replace(grid, centre=centre), settings=settings, provenance=provenance)
                name, role = f"{kind}{axis} · {self.name}", f"{KERNEL} {kind}{axis}"
                layers.append(image_layer(image, name, role, self, signed=True, index="term"))
        return layers


def matrix_layers(scan: Scan) -> list[LayerData]:
    """Magnitude and phase of a system matrix over its bins; only the first channel's are visible."""
    layers = []
    for channel in range(scan.acquisition.channels):
        spectra, grid = lazy_matrix(scan, channel)
        for kind, data in (("magnitude", np.abs(spectra)), ("phase", np.angle(spectra))):
            image = Image(
                data, grid, "rad" if kind == "phase" else "arbitrary", inputs=(scan.path,) if scan.path else ()
            )
            name = f"{kind} {channel + 1} · {Path(scan.name).stem}"
            layers.append(image_layer(image, name, f"{MATRIX} {kind}", index="bin"))
            metadata = layers[-1][1]["metadata"]
            metadata[KEY] = replace(metadata[KEY], source=(scan, channel))
            layers[-1][1]["visible"] = channel == 0
            if kind == "phase":
                layers[-1][1].update(colormap="twilight_shifted", contrast_limits=(-np.pi, np.pi))
    layers[0][1]["metadata"][FIRST_PLACE] = liveliest_bin(scan, 0)
    return layers
