"""The scans of the study in a window, and the settings that they share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices
from chebmpi.pipeline.choice import for_measuring
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.settings import Settings
from chebmpi.workflows.study.animals import Entries
from chebmpi.workflows.study.masks import scope_of_file
from chebmpi.workflows.study.opening import member_name
from chebmpi.workflows.study.parts import PlacedAnatomy, free_name
from chebmpi.workflows.study.sharing import OF_ONE_SCAN, differences, following, taking, with_whole_tracer
from chebmpi.workflows.study.study import helper_test


@dataclass
class Roster:
    """As in `Study`. New scans get the ``shared`` settings.

    Anatomies that are ``absent`` could not be opened, and stay in the study. ``file`` is where it was last saved.
    ``has_chosen_method`` tells the default method that the user has picked from the one that was merely left.
    """

    scans: list[OpenedScan] = field(default_factory=list)
    shared: Settings = field(default_factory=Settings)
    folder: Path | None = None
    left_out: list[Path] = field(default_factory=list)
    absent: list[PlacedAnatomy] = field(default_factory=list)
    file: Path | None = None
    entries: Mapping[str, Entries] = field(default_factory=dict)
    has_chosen_method: bool = False

    @property
    def subjects(self) -> list[OpenedScan]:
        """The scans but for those that only serve others, as an empty scan does."""
        is_helper = helper_test(opened.settings for opened in self.scans if not opened.is_saved)
        return [opened for opened in self.scans if not (opened.path and is_helper(opened.path))]

    def at(self, path: Path) -> OpenedScan | None:
        """The scan of this file, if it is listed."""
        return next((opened for opened in self.scans if opened.path == path.absolute()), None)

    def scope_of_file(self, path: Path) -> tuple[str, Notices]:
        """The scans that labels or an anatomy at ``path`` are for. Scans that came one by one go by their paths."""
        if self.folder:
            return scope_of_file(path, self.folder, (opened.name for opened in self.scans))
        files = {opened.path: opened.name for opened in self.scans if opened.path}
        common = (folder for folder in path.absolute().parents if all(folder in file.parents for file in files))
        folder = next(common, None)
        names = {member_name(file, folder, ()): name for file, name in files.items()}
        scope, doubts = scope_of_file(path, folder, names)
        return names.get(scope, ""), doubts

    def add(self, opened: OpenedScan) -> None:
        """List ``opened``, under a name of its own."""
        opened.name = free_name(opened.name, (other.name for other in self.scans))
        self.scans.append(opened)
        self.left_out = [path for path in self.left_out if path != opened.path]

    def remove(self, opened: OpenedScan) -> None:
        """It does not come back when the study is opened again."""
        self.scans.remove(opened)
        self.entries = {name: own for name, own in self.entries.items() if name != opened.name}
        if opened.path and self.folder in opened.path.parents and not self.at(opened.path):
            self.left_out.append(opened.path)

    def own_settings(self, opened: OpenedScan) -> set[str]:
        """Those in which ``opened`` differs from the study."""
        return opened.changes_since(self.shared)

    def change(self, opened: OpenedScan, settings: Settings, alone: bool) -> None:
        """Give ``opened`` these settings. The others follow, but not ``alone``, and not in what is one scan's own."""
        if opened.is_saved:
            raise ChebMPIError(f"{opened.name} is a saved image. Open its scan to change the settings.")
        self.has_chosen_method |= settings.method != opened.settings.method
        own = OF_ONE_SCAN | with_whole_tracer(self.own_settings(opened))
        if not alone and (names := differences(opened.settings, settings) - own):
            shared = taking(self.shared, settings, names)
            self._assign(shared, [following(other.settings, self.shared, shared) for other in self.scans])
        opened.settings = settings

    def spread(self, source: Settings, names: set[str]) -> None:
        """Give these values of ``source`` to the study and to every scan."""
        changed = [taking(opened.settings, source, names) for opened in self.scans]
        self._assign(taking(self.shared, source, names), changed)

    def make_quantitative(self) -> None:
        """Give `for_measuring` to the study and to every scan."""
        self._assign(for_measuring(self.shared), [for_measuring(opened.settings) for opened in self.scans])

    def _assign(self, shared: Settings, all_settings: list[Settings]) -> None:
        """Only once all are known to be valid."""
        self.shared = shared
        for opened, settings in zip(self.scans, all_settings, strict=True):
            opened.settings = opened.settings if opened.is_saved else settings
