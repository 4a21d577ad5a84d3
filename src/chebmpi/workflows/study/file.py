"""A study as one TOML file. Paths are relative to it, and points are (x, y, z) in the scanner's millimetres."""

import base64
import math
import os
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, no_effect
from chebmpi.common.runtime import require_memory
from chebmpi.data.labels import Labels
from chebmpi.data.units import unit_named
from chebmpi.data.volume import Volume
from chebmpi.figures.style import COLOURS, colour_map
from chebmpi.io.exchange.record import StoredNotice
from chebmpi.io.files import PathLike, as_path, atomic_output, decode, read_text
from chebmpi.io.provenance import source_record
from chebmpi.io.suffixes import require_suffix, without_suffix
from chebmpi.io.toml.settings import anchored, settings_from_text, settings_to_text
from chebmpi.io.toml.text import check_version, parse_toml, plain_key, toml_text, with_plain_keys
from chebmpi.pipeline.choice import FITTING_METHOD
from chebmpi.settings import PATH_KEYS, Settings
from chebmpi.workflows.alignment import from_millimetres, in_millimetres
from chebmpi.workflows.region_rules import RULES, kind_of
from chebmpi.workflows.study.animals import COLUMNS, Entries, checked_entries, natural_key
from chebmpi.workflows.study.parts import (
    Display,
    Member,
    NamedRule,
    PlacedAnatomy,
    RegionSet,
    Shape,
    ShapeKind,
    listed,
    scopes_named,
)
from chebmpi.workflows.study.study import Study

FORMAT, FORMAT_VERSION = "chebmpi study", 3
#: The format is named at the top, so no more than this is read of a file to tell whether it is a study.
_HEAD_BYTES = 2**16
#: Its format however it is typed, or a heading that only a study has.
_MARK_OF_A_STUDY = re.compile(
    r"^[^\w#\n]*(format\W+chebmpi[\W_]*study|\[\[\s*(scans|regions|anatomies)\b)", re.IGNORECASE | re.MULTILINE
)
_Row = tuple[float, float, float, float]
_Matrix = tuple[_Row, _Row, _Row, _Row]
_Limits = tuple[float, float] | None
_Colour = Annotated[str, Field(pattern="^#[0-9a-fA-F]{6}$")]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, table: Any) -> Any:
        return with_plain_keys(table) if isinstance(table, dict) else table


class _Scan(_Table):
    file: str
    name: str = ""
    digest: str = ""  # Since version 3.
    is_image: bool = False
    moved: _Matrix | None = None
    limits: _Limits = None
    animal: dict[str, str | float] = {}
    settings: dict[str, Any] = {}


class _Shape(_Table):
    name: str
    kind: ShapeKind = "polygon"
    colour: _Colour = COLOURS[0]
    through: bool = True
    corners_mm: Annotated[list[tuple[float, float, float]], Field(min_length=3)]


class _Rule(_Table):
    """Its other keys are the arguments of its kind of rule."""

    model_config = ConfigDict(extra="allow")
    name: str
    kind: Literal["threshold", "sphere", "box"]
    colour: _Colour = COLOURS[0]


class _Labels(_Table):
    """``values`` are little-endian int32 of ``shape`` (frames, k, j, i), packed by zlib, in Base64."""

    shape: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=4, max_length=4)]
    affine: _Matrix
    through: bool = False
    names: dict[int, str] = {}
    colours: dict[int, _Colour] = {}
    values: str


class _Regions(_Table):
    name: str = "regions"
    scans: str = ""
    anatomy: str | None = None
    warnings: list[StoredNotice] = []
    shapes: list[_Shape] = []
    rules: list[_Rule] = []
    labels: _Labels | None = None


class _Anatomy(_Table):
    file: str
    scans: str = ""
    alignment: _Matrix | None = None
    limits: _Limits = None


class _Display(_Table):
    unit: str = Display.unit
    colormap: str | Annotated[tuple[_Colour, ...], Field(min_length=2)] = Display.colormap
    gamma: Annotated[float, Field(gt=0)] = Display.gamma
    one_scale: bool = Display.one_scale
    limits: _Limits = None


class _Study(_Table):
    format: Literal["chebmpi study"]
    format_version: Any = FORMAT_VERSION
    folder: str | None = None
    left_out: list[str] = []
    display: _Display = _Display()
    scans: list[_Scan] = []
    regions: list[_Regions] = []
    anatomies: list[_Anatomy] = []
    settings: dict[str, Any] = {}


def is_study(path: Path) -> bool:
    """Whether the file at ``path`` is meant as a study, even if it is mistyped or damaged."""
    try:
        with path.open("rb") as file:
            text = decode(file.read(_HEAD_BYTES)).replace("\r", "\n")
        if _MARK_OF_A_STUDY.search(text):
            return True
        if path.name.lower() == "study.toml":
            settings_from_text(text)  # Only settings may have that name without being a study.
    except (OSError, ChebMPIError):
        return path.name.lower() == "study.toml" and path.is_file()
    return False


def _relative(path: Path, folder: Path) -> str:
    """Links are kept inside ``folder``, and resolved on a way that leads out of it, where ".." would follow them."""
    path, folder = Path(os.path.normpath(path.absolute())), Path(os.path.normpath(folder.absolute()))
    if path.is_relative_to(folder):
        return path.relative_to(folder).as_posix()
    with suppress(ValueError):  # Windows has no relative path to another drive.
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    return path.as_posix()


def _absolute(text: str, folder: Path) -> Path:
    path = folder.absolute() / as_path(text)
    return path.resolve() if ".." in path.parts else path


def _with_paths(table: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(changed, value))
        return change(value) if isinstance(value, str) and value else value

    return {key: changed(value) if key in PATH_KEYS else value for key, value in table.items()}


def _settings_table(settings: Settings, folder: Path) -> dict[str, Any]:
    table = parse_toml(settings_to_text(anchored(settings, Path.cwd())))
    return _with_paths(table, lambda text: _relative(Path(text), folder))


def _stored_matrix(transform: Array) -> Any:
    return None if np.allclose(transform, np.eye(4), rtol=0, atol=1e-12) else in_millimetres(transform)


def _stored_scan(member: Member, entries: Entries, shared: dict[str, Any], folder: Path) -> _Scan:
    """Only the settings that differ from the study's; "" stands for none."""
    own = dict.fromkeys(shared, "") | _settings_table(member.settings, folder) if member.settings else {}
    return _Scan(
        file=_relative(member.path, folder),
        name=member.name,
        digest=member.digest,
        is_image=member.settings is None,
        moved=_stored_matrix(member.moved),
        limits=member.limits,
        animal=dict(entries),
        settings={key: value for key, value in own.items() if value != shared.get(key)},
    )


def _stored_rule(named: NamedRule) -> _Rule:
    """With every argument, so that a later change of a default changes no saved study."""
    arguments = {name: value for name, value in asdict(named.rule).items() if value is not None}
    return _Rule.model_validate({"name": named.name, "kind": kind_of(named.rule), "colour": named.colour} | arguments)


def _stored_regions(regions: RegionSet, folder: Path) -> _Regions:
    shapes = [
        _Shape(
            **{name: getattr(shape, name) for name in ("name", "kind", "colour", "through")},
            corners_mm=((shape.corners[:, ::-1] * 1e3).round(9) + 0.0).tolist(),
        )
        for shape in regions.shapes
    ]
    labels: Any = regions.labels and _Labels(
        shape=list(regions.labels.volume.data.shape),
        affine=in_millimetres(regions.labels.volume.affine, of_indices=True),
        through=regions.labels.is_flat,
        names=dict(regions.label_names),
        colours=dict(regions.label_colours),
        values=base64.b64encode(zlib.compress(regions.labels.volume.data.astype("<i4").tobytes())).decode(),
    )
    return _Regions(
        name=regions.name,
        scans=regions.scope,
        anatomy=_relative(regions.anatomy, folder) if regions.anatomy else None,
        warnings=[StoredNotice(**notice.as_dict()) for notice in regions.placing],
        shapes=shapes,
        rules=list(map(_stored_rule, regions.rules)),
        labels=labels,
    )


def study_text(study: Study, folder: Path) -> str:
    """The file that stands in ``folder``."""
    shared = _settings_table(study.settings, folder)
    anatomies = [
        _Anatomy(
            file=_relative(item.path, folder),
            scans=item.scope,
            alignment=_stored_matrix(item.alignment),
            limits=item.limits,
        )
        for item in study.anatomies
    ]
    stored = _Study(
        format="chebmpi study",
        folder=_relative(study.folder, folder) if study.folder else None,
        left_out=[_relative(path, folder) for path in study.left_out],
        scans=[_stored_scan(member, study.entries.get(member.name, {}), shared, folder) for member in study.members],
        regions=[_stored_regions(regions, folder) for regions in study.regions],
        anatomies=anatomies,
    )
    display = {name: value for name, value in vars(study.display).items() if value is not None}
    values = {"format": FORMAT, "format_version": FORMAT_VERSION, "display": display}
    return toml_text(values | stored.model_dump(mode="json", exclude_defaults=True) | {"settings": shared})


def save_study(study: Study, path: PathLike, overwrite: bool) -> None:
    """Atomically, and never over one of its inputs."""
    require_suffix(path, (".toml",), "a study")
    members = (replace(item, digest=source_record(item.path).digest or item.digest) for item in study.members)
    try:
        text = study_text(replace(study, members=tuple(members)), as_path(path).parent).encode()
    except (UnicodeError, ValueError) as error:
        raise ChebMPIError(f"{path}: the study cannot be written as TOML ({error}).") from None
    with atomic_output(path, overwrite, study.inputs) as temporary:
        temporary.write_bytes(text)


def _read_labels(stored: _Labels) -> Labels:
    size = 4 * math.prod(stored.shape)
    require_memory(2.0 * size, "The labels")
    raw = zlib.decompressobj().decompress(base64.b64decode(stored.values), size + 1)
    values = np.frombuffer(raw, "<i4").reshape(stored.shape)
    return Labels.of(Volume(values, from_millimetres(stored.affine, of_indices=True)), stored.through)


def _read_rule(stored: _Rule) -> NamedRule:
    kind, arguments = RULES[stored.kind], stored.model_extra or {}
    known = [item.name for item in fields(kind)]
    if "point_mm" not in arguments or not {*arguments} <= {*known}:
        raise ChebMPIError(f"The rule {stored.name!r} has {', '.join(arguments)}, but takes {', '.join(known)}.")
    return NamedRule(stored.name, kind(**arguments), stored.colour)


def _read_regions(stored: _Regions, folder: Path) -> RegionSet:
    if any(shape.kind != "polygon" and len(shape.corners_mm) != 4 for shape in stored.shapes):
        raise ChebMPIError("A rectangle or an ellipse needs the four corners of its box.")
    shapes = (
        Shape(shape.name, shape.kind, np.array(shape.corners_mm)[:, ::-1] * 1e-3, shape.through, shape.colour)
        for shape in stored.shapes
    )
    try:
        labels = _read_labels(stored.labels) if stored.labels else None
    except (ValueError, zlib.error):
        raise ChebMPIError(f"The labels of {stored.name!r} are damaged.") from None
    return RegionSet(
        stored.name,
        stored.scans,
        tuple(shapes),
        labels,
        stored.labels.names if stored.labels else {},
        stored.labels.colours if stored.labels else {},
        tuple(item.notice() for item in stored.warnings),
        _absolute(stored.anatomy, folder) if stored.anatomy else None,
        tuple(map(_read_rule, stored.rules)),
    )


def _read_settings(table: dict[str, Any], folder: Path) -> Settings:
    text = toml_text(_with_paths(table, lambda text: str(_absolute(text, folder))))
    return anchored(settings_from_text(text), folder)


def _read_matrix(rows: _Matrix | None) -> Array:
    return np.eye(4) if rows is None else from_millimetres(rows)


def _read_members(stored: _Study, shared: Settings, folder: Path) -> tuple[Member, ...]:
    members: dict[str, Member] = {}
    for scan in stored.scans:
        path = _absolute(scan.file, folder)
        base = _absolute(stored.folder or ".", folder)
        name = scan.name or without_suffix(path.relative_to(base).as_posix() if base in path.parents else path.name)
        # Files are exported under these names, so none may lead out of a folder or stand for another's.
        if name.lower() in members or {"", ".", ".."} & {*re.split(r"[/\\]", name)} or Path(name).drive:
            raise ChebMPIError(f"The name {name!r} of a scan is given twice, or is not a relative path.")
        if scan.is_image and scan.settings:
            raise ChebMPIError(f"{name} is a saved image, so its settings cannot change it. Remove them.")
        own = _read_settings(stored.settings | with_plain_keys(scan.settings), folder) if scan.settings else shared
        settings = None if scan.is_image else own
        members[name.lower()] = Member(name, path, settings, _read_matrix(scan.moved), scan.limits, scan.digest)
    return tuple(members.values())


def _read_entries(table: dict[str, str | float]) -> Entries:
    """The user's further columns keep their spelling."""
    return checked_entries({plain_key(key) if plain_key(key) in COLUMNS else key: table[key] for key in table})


def _migrated(stored: _Study, version: int) -> _Study:
    """Version 1 listed a folder's scans letter by letter, with day14 before day7. An order of the user's own stays."""
    files = [Path(scan.file) for scan in stored.scans]
    if version > 1 or files != sorted(files):
        return stored
    return stored.model_copy(update={"scans": sorted(stored.scans, key=lambda scan: natural_key(scan.file))})


def _line_of(key: str, text: str) -> str:
    """A sentence that quotes the line with ``key``, if there is just one."""
    lines = enumerate(text.split("\n"), start=1)
    found = [(number, line) for number, line in lines if plain_key(line.partition("=")[0].strip("[] ")) == key]
    return f" Line {found[0][0]} is: {found[0][1].strip()[:80]}" if len(found) == 1 else ""


def _read(text: str, folder: Path) -> Study:
    values = with_plain_keys(parse_toml(text))
    if re.sub(r"[\W_]", "", str(values.get("format")).lower()) != FORMAT.replace(" ", ""):
        raise ChebMPIError(f'This is no study: its first line must be format = "{FORMAT}".{_line_of("format", text)}')
    version = check_version(values.get("format_version", FORMAT_VERSION), FORMAT_VERSION, "The study")
    try:
        stored = _migrated(_Study.model_validate(values | {"format": FORMAT}), version)
    except ValidationError as error:
        problem = error.errors()[0]
        entry = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
        if problem["type"] == "extra_forbidden":
            raise ChebMPIError(f"The entry {entry} is unknown.{_line_of(str(problem['loc'][-1]), text)}") from None
        raise ChebMPIError(f"The entry {entry} cannot be read: {problem['msg']}.") from None
    all_limits = [stored.display.limits, *(item.limits for item in stored.scans), *(i.limits for i in stored.anatomies)]
    if any(limits[0] >= limits[1] for limits in all_limits if limits):
        raise ChebMPIError("The lower limit of a colour scale must be below the upper one.")
    colour_map(stored.display.colormap)
    stored.settings = ({"method": FITTING_METHOD} if version > 1 else {}) | with_plain_keys(stored.settings)
    settings = _read_settings(stored.settings, folder)
    members = _read_members(stored, settings, folder)
    entries = {member.name: _read_entries(scan.animal) for member, scan in zip(members, stored.scans, strict=True)}
    return Study(
        members,
        settings,
        None if stored.folder is None else _absolute(stored.folder, folder),
        tuple(_absolute(text, folder) for text in stored.left_out),
        tuple(_read_regions(regions, folder) for regions in stored.regions),
        tuple(
            PlacedAnatomy(_absolute(item.file, folder), _read_matrix(item.alignment), item.scans, item.limits)
            for item in stored.anatomies
        ),
        replace(Display(**dict(stored.display)), unit=unit_named(stored.display.unit)),
        entries={name: own for name, own in entries.items() if own},
    )


def load_study(path: PathLike) -> Study:
    """The inverse of `save_study`. No file that it names is opened."""
    text = read_text(path)
    try:
        return _read(text, as_path(path).parent)
    except ChebMPIError as error:
        raise ChebMPIError(f"{path}: {error}") from None


def with_scopes_matched(study: Study) -> Study:
    """With regions and anatomies for the `scopes_named` that a user typed, once the study has all its scans.

    What matches no scan is kept for scans to come, with a warning.
    """
    names, notices = [member.name for member in study.members], list(study.warnings)

    def matched(part: Any, subject: str) -> list[Any]:
        if not (scopes := scopes_named(part.scope, names)):
            message = (
                f"{subject} is for scans = {part.scope!r}, which matches no scan or folder of the study, so it was not "
                f"used. A scan without regions is measured as a whole image. The scans are {listed(names)}."
            )
            notices.append(Notice("scans-unmatched", "warning", message))
        return [replace(part, scope=scope) for scope in scopes] or [part]

    regions = [item for part in study.regions for item in matched(part, f"The region set {part.name!r}")]
    anatomies = [item for part in study.anatomies for item in matched(part, f"The anatomy {part.path.name}")]
    files = {member.path for member in study.members}
    idle = [f"left_out = {path.name!r}" for path in study.left_out if path in files or not path.exists()]
    notices += no_effect(idle, "there is no such file, or it is also listed among the scans")
    if study.folder and not study.folder.is_dir():
        notices.append(Notice("file-missing", "warning", f"The study's folder is missing: {study.folder}"))
    return replace(study, regions=tuple(regions), anatomies=tuple(anatomies), warnings=tuple(notices))
