"""Images as napari layers, and layers as images.

napari aligns layers by their last axes and wants one unit per axis, so every layer's axes are the last few of
(index, t, z, y, x). That lets stacks, series, volumes and slices share a viewer.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.notices import Notice
from chebmpi.data.image import Image
from chebmpi.io.exchange.record import time_step
from chebmpi.io.provenance import changed_inputs
from chebmpi.physics.grid import SLICE_THICKNESS, Grid
from chebmpi.settings import PICTURE_WIDTH_MM, Settings, public_key

LayerData = tuple[Any, dict[str, Any], str]
KEY = "chebmpi"
#: The roles of layers, or how those begin.
BLURRED, IMAGE, KERNEL, MATRIX, COPY = "blurred", "image", "kernel", "matrix", "copy"
COMPARED, MAP, ANATOMY, PHANTOM = "compared", "map", "anatomy", "phantom"
#: The roles of a line's data by angle, whose rows are no places, and of a raster's data.
BY_ANGLE, BY_ROW = f"{BLURRED} by angle", f"{BLURRED} by row"
#: The key in a layer's metadata of the value at which its slider starts.
FIRST_PLACE = "first_place"
#: The key in a layer's metadata of the warnings about its position.
PLACING = "placing"
#: The keys in the metadata of regions or an anatomy of the scans that they are for; and of a painted phantom.
SCOPE, NO_REGIONS = "scans", "no_regions"
#: How the name of a layer begins whose settings or files have changed since.
STALE = "STALE · "
AXIS_UNITS = ("dimensionless", "s", "mm", "mm", "mm")
#: Duration in seconds of the single frame of a stack, so that it shows wherever a series puts the time slider.
_ALWAYS = 1e6
#: For the contrasts of one image, which add up on the canvas.
_CONTRAST_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_DIVERGING = {"name": "blue-white-red", "colors": ["#053061", "#4393c3", "#f7f7f7", "#d6604d", "#67001f"]}


@dataclass(frozen=True, eq=False)
class Tag:
    """Marks a layer as ours, whatever its name: its ``role`` for an ``opened`` scan, and the image behind it.

    The layer holds the image times ``factor``. ``source`` is its system matrix, its anatomy or its group of maps.
    ``basis`` are the settings that its scan had when it was made.
    """

    role: str
    image: Image
    opened: Any = None
    factor: float = 1.0
    source: Any = None
    basis: Settings | None = None

    @property
    def family(self) -> str:
        """The first word of ``role``."""
        return self.role.partition(" ")[0]

    @property
    def is_result(self) -> bool:
        """Whether the layer is an image of tracer, which can be measured."""
        return self.family == IMAGE or self.role == COPY or self.role.startswith(f"{COMPARED} {IMAGE}")

    def file_changes(self) -> list[str]:
        """What has changed on disk since the image was made here. A saved image stands by itself."""
        is_made_here = self.opened and not self.opened.is_saved and self.image.provenance
        return changed_inputs(self.image) if is_made_here else []

    def image_to_write(self) -> Image:
        """The image, with a warning if its files have changed, so that it never leaves the window as if current."""
        if not (changes := "; ".join(self.file_changes())):
            return self.image
        message = f"This image is stale: {changes}. It shows the earlier data. Reconstruct the scan again."
        return replace(self.image, notes=(*self.image.notes, Notice("scan-changed", "warning", message)))

    def __deepcopy__(self, memo: Any) -> "Tag":
        """A tag never changes, and an opened scan cannot be copied."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """An opened scan holds locks and caches, so a pickled tag is that of a duplicate."""
        return Tag, (COPY if self.is_result else self.role, self.image, None, self.factor, self.source)


def is_result(layer: Any) -> bool:
    """`Tag.is_result` for any layer."""
    return bool((tag := tag_of(layer)) and tag.is_result)


def tag_of(layer: Any) -> Tag | None:
    """The tag of a layer, if it has one."""
    tag = layer.metadata.get(KEY)
    return tag if isinstance(tag, Tag) else None


def inert(text: object) -> str:
    """``text`` for places where Qt would take it for markup."""
    return printable(text).replace("<", "‹").replace(">", "›")


def placement(
    grid: Grid, count: int, start: float = 0.0, step: float = _ALWAYS, index: str = "index"
) -> dict[str, Any]:
    """Layer keywords that put the last ``count`` axes on ``grid``; ``start`` and ``step`` are in seconds."""
    scale = [1, step, *np.multiply(grid.spacing, 1e3)]
    translate = [0, start, *(grid.coordinates(axis)[0] * 1e3 for axis in range(3))]
    # napari rounds range/step down, and so can lose a slider's last step. Single-precision numbers divide exactly.
    keywords = {
        "scale": tuple(np.array(scale, np.float32).tolist()),
        "translate": tuple(np.array(translate, np.float32).tolist()),
        "units": AXIS_UNITS,
        "axis_labels": (index, "t", "z", "y", "x"),
    }
    return {name: values[-count:] for name, values in keywords.items()}


def image_layer(
    image: Image,
    name: str,
    role: str,
    opened: Any = None,
    signed: bool = False,
    index: str | None = None,
    basis: Settings | None = None,
) -> LayerData:
    """The layer of ``image``. With ``index``, the name of that axis, its frames are a stack and not a series."""
    data, times, first = image.data, image.frame_times(), image.strongest_frame()
    if index:
        data, where = data[:, None], placement(image.grid, 5, index=index)
    elif len(data) > 1:
        where = placement(image.grid, 4, float(times[0]), time_step(image) or 1)
    else:
        data = data[0, 0] if image.grid.shape[0] == 1 else data[0]
        where = placement(image.grid, data.ndim)
    sample = np.asarray(image.data[first] if image.is_lazy else data)
    top = float(np.max(np.abs(sample) if signed else sample, where=np.isfinite(sample), initial=0)) or 1.0
    metadata: dict[str, Any] = {KEY: Tag(role, image, opened, basis=basis or image.settings), "unit": image.unit}
    if not index and len(image.data) > 1:
        metadata[FIRST_PLACE] = where["translate"][0] + first * where["scale"][0]
    if image.settings:
        metadata["settings"] = {public_key(k): value for k, value in image.settings.model_dump(mode="json").items()}
    if image.lambda_:
        metadata |= {"lambda": image.lambda_, "rank": image.rank}
    if image.residual is not None and not image.is_lazy:
        metadata["residual"] = float(np.mean(image.residual))
    style: dict[str, Any] = {
        "colormap": _DIVERGING if signed else "inferno",
        "contrast_limits": (-top if signed else 0, top),
    }
    # napari's dask cache is global, and fails when a job computes while a layer is sliced. A series has its own.
    style["cache"] = bool(index)
    return data, {"name": inert(name), "metadata": metadata, "rgb": False, **where, **style}, "image"


def contrast_layers(image: Image, name: str, opened: Any = None, basis: Settings | None = None) -> list[LayerData]:
    """A layer for each contrast of a scan's ``image``."""
    layers = []
    for index, contrast in enumerate(image.contrasts):
        title = f"{contrast.contrast} · {name}" if image.others else name
        layers.append(image_layer(contrast, title, f"{IMAGE} {index}" if index else IMAGE, opened, basis=basis))
        if image.others:
            layers[-1][1].update(colormap=_CONTRAST_COLOURS[index % len(_CONTRAST_COLOURS)], blending="additive")
    return layers


def angle_layer(projections: dict[float, Image], opened: Any) -> LayerData:
    """One square layer of `Pipeline.projections`, with a row for each angle; its ``source`` is ``projections``.

    The rows are spread over the height of the view, since napari wants one unit on an axis for all layers.
    """
    first, angles = next(iter(projections.values())), list(projections)
    rows = np.concatenate([image.data for image in projections.values()], axis=2)
    thickness, _, step = first.grid.spacing
    grid = Grid(rows.shape[1:], (thickness, float(first.grid.extent[2]) / len(angles), step))
    name = f"data by angle (↑ {angles[0]:g}° to {angles[-1]:g}°) · {opened.name}"
    data, keywords, kind = image_layer(replace(first, data=rows, grid=grid, contrast=""), name, BY_ANGLE, opened)
    keywords["metadata"] |= {KEY: replace(keywords["metadata"][KEY], source=projections), "angles": angles}
    return data, keywords | {"axis_labels": ("angle", "position"), "colormap": "viridis"}, kind


def metres_per_unit(units: Any) -> Array | None:
    """The length in metres of each of the last three ``units``; None for a layer in pixels."""
    import pint

    quantities = [pint.get_application_registry().Quantity(1, str(unit)) for unit in units[-3:]]
    if not all(quantity.check("[length]") for quantity in quantities[-2:]):
        return None
    return np.array([item.to("m").magnitude if item.check("[length]") else np.nan for item in quantities])


def spatial_axes(count: int, units: Any) -> int:
    """How many of a layer's ``count`` axes, the last, lie in space."""
    factor = metres_per_unit(units)
    return 2 if factor is not None and np.isnan(factor[0]) else min(count, 3)


def _is_mirrored(state: dict[str, Any]) -> bool:
    """Whether the layer is a picture that was mirrored to stay upright where y rises."""
    return metres_per_unit(state["units"]) is None and bool(state["affine"][-3][-3] == -1)


def image_of_layer(data: Any, state: dict[str, Any], width_mm: float = PICTURE_WIDTH_MM) -> Image:
    """The inverse of `image_layer`, for any image or labels layer; one in pixels is centred and ``width_mm`` wide."""
    name, tag = state["name"], state["metadata"].get(KEY)
    if isinstance(tag, Tag) and tag.role.endswith(BY_ANGLE):
        raise ChebMPIError(f"The layer {name} holds data by angle (a sinogram), not an image of the tracer.")
    if state.get("multiscale"):
        data = data[0]
    if state.get("rgb"):
        data = np.asarray(data, float)
        data = data[..., :3].mean(axis=-1) * (data[..., 3] if data.shape[-1] == 4 else 1)
    affine = np.array(state["affine"])
    linear = np.abs(affine[:-1, :-1]) if _is_mirrored(state) else affine[:-1, :-1]
    upright = all(np.allclose(matrix, np.eye(len(matrix))) for matrix in (state["rotate"], linear))
    if not upright or np.any(state["shear"]) or min(state["scale"]) <= 0:
        raise ChebMPIError(f"The layer {name} is rotated, sheared or mirrored; reset its transform first.")
    known = tag.image_to_write() if isinstance(tag, Tag) else None
    factor = metres_per_unit(state["units"])
    count = spatial_axes(data.ndim, state["units"])
    shape = data.shape[-count:]
    spacing, centre = np.array([SLICE_THICKNESS] * 3), np.zeros(3)
    if known:
        spacing, centre = np.array(known.grid.spacing), np.array(known.grid.centre)
    scale = np.array(state["scale"][-count:])
    if factor is None:
        spacing[-count:] = scale / scale[-1] * width_mm * 1e-3 / shape[-1]
    else:
        spacing[-count:] = scale * factor[-count:]
        origin = (state["translate"] + affine[:-1, -1])[-count:]
        centre[-count:] = (origin + scale * (np.array(shape) - 1) / 2) * factor[-count:]
    grid = Grid((1, *shape)[-3:], tuple(spacing.tolist()), tuple(centre.tolist()))
    if (
        known
        and grid.shape == known.grid.shape
        and np.allclose([spacing, centre], [known.grid.spacing, known.grid.centre])
    ):
        grid = known.grid
    data = (data if hasattr(data, "dask") else np.asarray(data)).reshape(-1, *grid.shape)
    if known and data.shape == known.data.shape:
        return replace(
            known, data=known.data if hasattr(data, "strongest") else data / np.float32(tag.factor), grid=grid
        )
    return Image(data, grid, inputs=known.inputs, notes=known.notes) if known else Image(data, grid)


def picture_of_layer(layer: Any, y_up: bool, width_mm: float = PICTURE_WIDTH_MM) -> Image:
    """`image_of_layer` with y rising: pixels are taken as on the screen, or for a picture file as in the file."""
    data, state, _ = layer.as_layer_data_tuple()
    image = image_of_layer(data, state, width_mm)
    if metres_per_unit(layer.units) is None and (layer.source.path or y_up == _is_mirrored(state)):
        return replace(image, data=image.data[:, :, ::-1])
    return image
