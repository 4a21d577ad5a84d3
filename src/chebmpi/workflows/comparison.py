"""Several reconstructions of one scan on a common grid, with their figures of merit."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices, worst_first
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.scan import Scan
from chebmpi.data.units import IRON_UNIT, unit_factor
from chebmpi.io.files import PathLike
from chebmpi.io.summary import warning_summary
from chebmpi.io.toml.settings import anchored
from chebmpi.methods import all_methods, method_named
from chebmpi.physics.grid import Grid
from chebmpi.pipeline.pipeline import Pipeline
from chebmpi.settings import Settings
from chebmpi.signal.geometry import imaging_geometry

Table = list[dict[str, str | float | None]]


def scaled_to(values: Array, reference: Array) -> Array:
    """``values`` without their negative part, times the factor that brings them closest to ``reference``."""
    shown = np.maximum(values.astype(float), 0)
    return shown * divide(np.vdot(shown, reference), np.vdot(shown, shown))


def relative_error(values: Array, reference: Array) -> float:
    """‖`scaled_to` − reference‖/‖reference‖: 0 is exact and 1 is unrelated."""
    return float(np.linalg.norm(scaled_to(values, reference) - reference) / np.linalg.norm(reference))


def similarity(values: Array, reference: Array) -> float | None:
    """SSIM of `scaled_to` and ``reference``; None if the image is too small for its window."""
    from skimage.metrics import structural_similarity

    window = min(7, (min(reference.squeeze().shape, default=1) - 1) | 1)
    if window < 3:
        return None
    pair = (scaled_to(values, reference).squeeze() / reference.max(), reference.squeeze() / reference.max())
    return float(structural_similarity(*pair, win_size=window, data_range=1.0))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several reconstructions of one scan. Get one from `compare`.

    Attributes:
        images: The images by label.
        seconds: How long each took, by label.
        skipped: For each variant that could not be reconstructed, the reason by label.
    """

    images: dict[str, Image]
    seconds: dict[str, float]
    skipped: dict[str, str]

    @property
    def grid(self) -> Grid:
        """The common grid, which is the first image's."""
        return next(iter(self.images.values())).grid

    @property
    def warnings(self) -> Notices:
        """The warnings and notes of all images, the worst first. A setting is called unused only if all say so."""
        each = [image.warnings for image in self.images.values()]
        notices = (notice for own in each for notice in own)
        return worst_first(
            item for item in notices if item.code != "setting-unused" or all(item in own for own in each)
        )

    def on_grid(self, reference: Image) -> Array:
        """The mean frame of ``reference`` as (z, y, x) on the common grid. It is an error if it is empty there."""
        values = reference.resampled(self.grid).astype(float)
        if not (np.isfinite(values).all() and values.max() > 0):
            raise ChebMPIError("The reference has no positive, finite values inside the image's field of view.")
        return values

    def stack(self) -> Array:
        """All images (images, z, y, x) on the common grid, each relative to its own maximum."""
        values = np.stack([image.resampled(self.grid) for image in self.images.values()])
        return divide(values, values.max(axis=(1, 2, 3), keepdims=True))

    def differences(self, reference: Image | None = None) -> dict[str, Array]:
        """Each image less ``reference``, as (z, y, x) by label, relative to the reference's maximum.

        Negative values are set to 0, and each image is scaled to fit the reference best. The default reference is the
        first image.
        """
        labels = list(self.images)[reference is None :]
        base = np.maximum(self.on_grid(reference or next(iter(self.images.values()))), 0)
        return {
            label: (scaled_to(self.images[label].resampled(self.grid), base) - base) / base.max() for label in labels
        }

    def table(self, reference: Image | None = None, region: Array | None = None) -> Table:
        """One row for each image, with its time, λ, residual, amount and warnings. Unknown values are None.

        Args:
            reference: The true image. It adds the columns "SSIM" and "error", which is ‖a·image − reference‖ /
                ‖reference‖ for the best factor a, with negative values set to 0.
            region: (z, y, x) on the common grid: each voxel's share in the amount. The default is the whole image.
        """
        truth = None if reference is None else self.on_grid(reference)
        rows: Table = []
        for label, image in self.images.items():
            values = image.resampled(self.grid)
            row: dict[str, str | float | None] = {
                "image": label,
                "time (s)": self.seconds[label],
                "λ": image.lambda_,
                "residual": float(np.mean(image.residual)),
            }
            if truth is not None:
                row |= {"error": relative_error(values, truth), "SSIM": similarity(values, truth)}
            moment = float((values * (1 if region is None else region)).sum()) if image.unit == MOMENT_UNIT else None
            iron = moment and moment * unit_factor(image, IRON_UNIT)
            rows.append(row | {"moment (A m²)": moment, "iron (µg)": iron, "warnings": warning_summary(image.warnings)})
        return rows


def format_cell(value: str | float | int | None) -> str:
    """A table cell for people."""
    if value is None or isinstance(value, str):
        return value or "–"
    return f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3f}" if abs(value) < 1 else f"{value:.4g}"


def compare(
    scan: Scan | Pipeline | PathLike,
    settings: Settings | None = None,
    *,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    **changes: Any,
) -> Comparison:
    """Reconstruct one scan with several methods or settings, and compare the images on a common grid.

    Each image is of the mean of the chosen frames. Times include a method's set-up, but not reading and
    self-calibration, which all share. A variant that separates tracers gives an image of each, with the tracer's name
    after the label.

    Args:
        scan: A `Scan`, a path for `open_scan`, or a `Pipeline`, whose cached stages are then reused.
        settings: What all variants share.
        variants: For each label, the settings that differ. The default is every method that applies to the scan.
        **changes: Single settings, which override those in ``settings``.

    Returns:
        The images and their figures of merit. A variant that cannot be reconstructed is skipped, with the reason.

    Raises:
        ChebMPIError: For a bad setting, or if no variant can be reconstructed.

    Examples:
        >>> import chebmpi
        >>> variants = {"DCR": {"method": "dcr-eqanis"}, "fit": {"method": "chebfit"}}
        >>> comparison = chebmpi.compare(chebmpi.sample_path("letter"), variants=variants)
        >>> for row in comparison.table(reference=chebmpi.phantom("letter")):
        ...     print(row["image"], round(row["error"], 1))
        DCR 0.3
        fit 0.1
    """
    settings = (settings or Settings()).replace(**changes)
    pipeline = scan if isinstance(scan, Pipeline) else Pipeline(scan, memory_limit_gb=settings.memory_limit_gb)
    settings = settings.of_mean()
    if variants is None:
        usable = (method for method in all_methods() if settings.calibration or not method.needs_calibration)
        if imaging_geometry(pipeline.scan, anchored(settings, Path.cwd())).periods:
            usable = (method for method in all_methods() if method.periods_model)
        variants = {method.name: {"method": method.name} for method in usable}
    if not variants:
        raise ChebMPIError("There is nothing to compare; choose at least one method.")
    pipeline.receive_chain(settings)
    pipeline.forget_models()
    result = Comparison({}, {}, {})
    for label, variant in variants.items():
        chosen, start = settings.replace(**variant), time.perf_counter()
        try:
            for image in pipeline.image(chosen, **variant).contrasts:
                name = f"{label}, {image.contrast}" if image.contrast else label
                result.images[name], result.seconds[name] = image, time.perf_counter() - start
        except ChebMPIError as error:
            result.skipped[label] = str(error)
    if not result.images:
        raise ChebMPIError(next(iter(result.skipped.values())))
    return result


def short_labels(labels: list[str]) -> dict[str, str]:
    """The labels of `combinations` without the parts that all have in common, for narrow captions."""
    parts = [label.split(", ") for label in labels]
    common = set.intersection(*map(set, parts))
    return {
        label: ", ".join(part for part in own if part not in common) or label
        for label, own in zip(labels, parts, strict=True)
    }


def combinations(
    methods: Iterable[str], ranks: Iterable[int | str], lambdas: Iterable[float]
) -> dict[str, dict[str, Any]]:
    """Labelled variants for `compare`: each method at each of ``ranks``, if it has a rank, and each of ``lambdas``."""
    by_rank = {f", rank {rank}": {"rank": rank} for rank in ranks}
    by_lambda = {f", λ {value:g}": {"lambda_": value} for value in lambdas}
    unchanged: dict[str, Any] = {"": {}}
    return {
        method + rank_label + lambda_label: {"method": method, **rank, **lambda_}
        for method in methods
        for rank_label, rank in ((method_named(method).has_rank and by_rank) or unchanged).items()
        for lambda_label, lambda_ in (by_lambda or unchanged).items()
    }
