"""What a study is made of. Points are (z, y, x) in metres, and transforms (4, 4) are for (z, y, x, 1).

A *scope* says which scans a part is for: "" is all, and otherwise it is the name of a scan or of a folder of scans.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Literal

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.labels import Labels
from chebmpi.data.volume import Volume, grid_affine, transformed
from chebmpi.figures.style import COLOURS, Mark, distinct_colours, palette
from chebmpi.io.labels import read_labels
from chebmpi.io.suffixes import without_suffix
from chebmpi.physics.grid import Grid
from chebmpi.settings import Settings
from chebmpi.workflows.alignment import load_alignment
from chebmpi.workflows.region_rules import Rule, rule_regions
from chebmpi.workflows.regions import Region, ellipse_outline, label_regions, outline_region, whole_image

ShapeKind = Literal["rectangle", "ellipse", "polygon"]


def free_name(name: str, taken: Iterable[str]) -> str:
    """``name``, numbered if any letter case of it is ``taken``."""
    lowered = {other.lower() for other in taken}
    candidates = (name, *(f"{name} ({count})" for count in range(2, len(lowered) + 2)))
    return next(candidate for candidate in candidates if candidate.lower() not in lowered)


def scopes_of(name: str) -> list[str]:
    """Those that hold the scan ``name``, from the widest to the narrowest."""
    parts = PurePosixPath(name).parts
    return ["/".join(parts[:count]) for count in range(len(parts) + 1)]


def _plain_path(text: str) -> str:
    """With a slash before each part, so that ends are compared by whole parts."""
    parts = re.split(r"[/\\]", unicodedata.normalize("NFKC", text).casefold())
    return "".join(f"/{part.strip()}" for part in parts if part.strip() not in ("", "."))


def scopes_named(text: str, names: Iterable[str]) -> list[str]:
    """The scopes of the scans ``names`` that a user means by ``text``; there may be none.

    Case, the kind of slash and a file's suffix do not matter. ``text`` is a scope; or else a longer path that ends in
    one, as on the user's disk; or else the end of several, as "day7" is of mouse1/day7 and mouse2/day7.
    """
    scopes = {_plain_path(scope): scope for name in ("", *names) for scope in scopes_of(name)}
    paths = (path := _plain_path(text), without_suffix(path))
    if exact := [scopes[path] for path in paths if path in scopes]:
        return exact[:1]
    if ends := [plain for plain in scopes if plain and any(path.endswith(plain) for path in paths)]:
        return [scopes[max(ends, key=len)]]
    return [scope for plain, scope in scopes.items() if plain.endswith(paths)]


def listed(items: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(items[:8]) + f" and {len(items) - 8} more" * (len(items) > 8)


def scope_named(text: str, names: Sequence[str]) -> str:
    """The one of the `scopes_named`; none or several are refused."""
    if len(scopes := scopes_named(text, names)) > 1:
        raise ChebMPIError(f"{text!r} may be {scopes[0]} or {scopes[1]}. Give its folder too.")
    if not scopes:
        raise ChebMPIError(f"The study has no scan or folder {text!r}. It has {listed(names)}.")
    return scopes[0]


@dataclass(frozen=True, eq=False)
class Member:
    """A scan with its ``settings``, or without them a saved image. Its ``name`` is its path in the study's folder.

    Regions lie over it as if it were ``moved``. Its own colour ``limits``, if it has any, are in its image's unit.
    """

    name: str
    path: Path
    settings: Settings | None
    moved: Array = field(default_factory=lambda: np.eye(4))
    limits: tuple[float, float] | None = None
    #: Of its file's content when it joined or the study was saved, by which it is found under another name.
    digest: str = ""


@dataclass(frozen=True, eq=False)
class Shape:
    """A flat region with ``corners`` (n, 3); those of an ellipse are its box. It may go ``through`` all slices."""

    name: str
    kind: ShapeKind
    corners: Array
    through: bool = True
    colour: str = COLOURS[0]

    @property
    def across(self) -> int:
        """The axis across the slice that it was drawn on: 0 for z, and 1 or 2 for a side view."""
        return int(np.ptp(self.corners, axis=0).argmin())

    def outline(self, moved: Array) -> Array:
        """As a polygon, on an image that is shown ``moved``."""
        corners = transformed(np.linalg.inv(moved), self.corners)
        return ellipse_outline(corners) if self.kind == "ellipse" else corners


@dataclass(frozen=True)
class NamedRule:
    """A region that ``rule`` finds anew in each image."""

    name: str
    rule: Rule
    colour: str = COLOURS[0]


@dataclass(frozen=True, eq=False)
class RegionSet:
    """``shapes``, ``rules`` or ``labels``, the last with ``label_names`` and ``label_colours`` by value.

    ``placing`` holds the warnings about their position. Labels that were drawn on an ``anatomy`` move with it.
    """

    name: str
    scope: str = ""
    shapes: tuple[Shape, ...] = ()
    labels: Labels | None = None
    label_names: Mapping[int, str] = field(default_factory=dict)
    label_colours: Mapping[int, str] = field(default_factory=dict)
    placing: Notices = ()
    anatomy: Path | None = None
    rules: tuple[NamedRule, ...] = ()

    @classmethod
    def of_file(cls, path: Path, alignment: Path | None = None) -> "RegionSet":
        """The labels in a file, moved by the ``alignment`` of the anatomy that they were drawn on."""
        labels = read_labels(path)
        if not labels.volume.data.any():
            raise ChebMPIError(f"{path}: There is no region to measure: the labels are empty.")
        volume = labels.volume.moved(load_alignment(alignment)) if alignment else labels.volume
        return cls(path.name, labels=replace(labels, volume=volume), placing=volume.notes)

    @classmethod
    def of_rules(cls, rules: Mapping[str, Rule], scope: str = "") -> "RegionSet":
        """Each in a colour of its own."""
        if others := [name for name, rule in rules.items() if not isinstance(rule, Rule)]:
            raise ChebMPIError(f"The region {others[0]} must be a ThresholdRegion, a SphereRegion or a BoxRegion.")
        named = (
            NamedRule(str(name), rule, colour) for (name, rule), colour in zip(rules.items(), palette(), strict=False)
        )
        return cls("rules", scope, rules=tuple(named))

    def _named_values(self) -> dict[int, str]:
        values = self.labels.values if self.labels else []
        return {value: self.label_names.get(value, f"label {value}") for value in values}

    def names(self) -> list[str]:
        """Those of the shapes, the labels and the rules."""
        drawn = [*(shape.name for shape in self.shapes), *self._named_values().values()]
        return [*drawn, *(item.name for item in self.rules)]

    def on(self, grid: Grid, moved: Array) -> list[Region]:
        """The shapes and then the labels, on an image on ``grid`` that is shown ``moved``."""
        regions = [outline_region(shape.name, grid, shape.outline(moved), shape.through) for shape in self.shapes]
        if self.labels:
            affine = self.labels.volume.affine.copy()
            if self.labels.is_flat:
                affine[0] = grid_affine(grid)[0]
            labels = replace(self.labels, volume=Volume(self.labels.volume.data, np.linalg.inv(moved) @ affine))
            named = zip(label_regions(labels, grid), self._named_values().values(), strict=True)
            regions += [replace(region, name=name) for region, name in named]
        return [replace(region, position_warnings=self.placing) for region in regions]

    def colours(self) -> list[str]:
        """One for each of `names`."""
        painted = (self.label_colours.get(value, COLOURS[(value - 1) % len(COLOURS)]) for value in self._named_values())
        return [*(shape.colour for shape in self.shapes), *painted, *(item.colour for item in self.rules)]

    def marks(self, moved: Array) -> list[Mark]:
        """The shapes and the labels, to draw."""
        marks = [Mark(shape.name, shape.colour, shape.through, shape.outline(moved)) for shape in self.shapes]
        if self.labels:
            volume = self.labels.volume.moved(np.linalg.inv(moved))
            for (value, name), colour in zip(self._named_values().items(), self.colours()[len(marks) :], strict=False):
                mask = Volume((volume.data == value).any(axis=0, keepdims=True).view("u1"), volume.affine)
                marks.append(Mark(name, colour, self.labels.is_flat, mask=mask))
        return marks


def sets_for(name: str, sets: Iterable[RegionSet]) -> list[RegionSet]:
    """Those of ``sets`` that are for the scan ``name``."""
    return [item for item in sets if item.scope in scopes_of(name)]


def region_names(sets: Iterable[RegionSet]) -> list[str]:
    """Those of all ``sets``, numbered where they repeat."""
    names: list[str] = []
    for name in (name for item in sets for name in item.names()):
        names.append(free_name(name, names))
    return names


def region_colours(sets: Iterable[RegionSet]) -> list[str]:
    """One for each of `region_names`: the region's own colour, unless an earlier region has that."""
    return distinct_colours(colour for item in sets for colour in item.colours())


def regions_on(image: Image, moved: Array, sets: Sequence[RegionSet]) -> list[Region]:
    """Those of all ``sets`` under their `region_names`, or the whole image if there are none."""
    ruled = iter(rule_regions([(own.name, own.rule) for item in sets for own in item.rules], image, moved))
    regions = [region for item in sets for region in (*item.on(image.grid, moved), *islice(ruled, len(item.rules)))]
    named = zip(regions, region_names(sets), strict=True)
    return [replace(region, name=name) for region, name in named] or [whole_image(image.grid)]


def marks_on(image: Image, moved: Array, sets: Sequence[RegionSet]) -> list[Mark]:
    """The `regions_on` an image, to draw. Those that have no outline across z are drawn as the voxels that count."""
    needs_voxels = any(item.rules or any(shape.across for shape in item.shapes) for item in sets)
    regions, marks = regions_on(image, moved, sets) if needs_voxels else [], list[Mark]()
    for item in sets:
        own = [*item.marks(moved), *(Mark(named.name, named.colour, False) for named in item.rules)]
        for index, mark in enumerate(own):
            is_through = index < len(item.shapes) and item.shapes[index].across and mark.through
            if is_through or (mark.corners is None and mark.mask is None):
                mask = Volume(regions[len(marks)].voxels[None].view("u1"), grid_affine(image.grid))
                mark = Mark(mark.name, mark.colour, False, mask=mask)
            marks.append(mark)
    return [replace(mark, colour=colour) for mark, colour in zip(marks, region_colours(sets), strict=True)]


@dataclass(frozen=True, eq=False)
class PlacedAnatomy:
    """The NIfTI file at ``path``, moved by ``alignment``, in grey within ``limits``."""

    path: Path
    alignment: Array = field(default_factory=lambda: np.eye(4))
    scope: str = ""
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Display:
    """The ``unit`` of quantitative images, and their colours as in `Style`.

    With ``one_scale`` all share the ``limits``, which are in the images' own unit; or else 0 and their highest value.
    """

    unit: str = MOMENT_UNIT
    colormap: str | tuple[str, ...] = "inferno"
    gamma: float = 1.0
    one_scale: bool = False
    limits: tuple[float, float] | None = None
