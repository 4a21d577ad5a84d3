"""Follows docs/tutorial.md in a real window, finding each control by the name that the page gives it."""

import re
import threading
from pathlib import Path

import npe2
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QApplication, QComboBox, QDialog, QLabel, QTabBar, QWidget

import chebmpi
from chebmpi.plugin.parts.jobs import Job
from support import grafts, window

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")
PARTS = ("Reconstruct an image", "Follow a bolus over time", "Measure iron in many scans", "Separate two tracers")
#: Left, bottom, right and top in mm.
BOXES = {"vessel": (-10.3, -10.8, -2, 10.8), "organ": (0, -4.5, 10.3, 8.5), "liver": (-11, -4.5, 1, 8.5)}
#: In seconds; longer than a widget waits before it looks at a finished job or starts the next.
_MOMENT = 0.15
_BOLD, _CODE = r"\*\*([^*]+)\*\*", r"`([^`]+)`"
#: What the page can ask for, and the method of `Reader` that does it. Any other bold word must be on the screen.
_PHRASES = {
    r"Choose \*\*File > Open Sample > ChebMPI > ([^*]+)\*\*": "open_sample",
    rf"Drag the folder {_CODE} onto napari, and pick ChebMPI": "drop_folder",
    rf"Open the {_BOLD} tab": "open_tab",
    rf"press {_BOLD} and (?:select|save it as) {_CODE}": "press_for_file",
    rf"press {_BOLD}": "press",
    rf"set {_BOLD} to {_BOLD}": "set_choice",
    rf"type {_CODE} into {_BOLD}( and press Enter)?": "type_into",
    rf"type {_CODE} into the (name|margin) box": "type_into_box",
    rf"name it {_CODE}": "name_region",
    r"Drag a box around the (\w+)": "draw_box",
    r"Click on the graft": "click_graft",
    r"time slider to frame (\d+)": "move_slider",
    r"!\[[^\]]*\]\(images/(\w+)\.png\)": "picture",
    _BOLD: "look_for",
}


def steps_of(heading):
    """The numbered steps under ``heading``, each as one line with its pictures."""
    section = re.search(rf"^## {heading}\n(.*?)(?=^## |\Z)", PAGE, re.DOTALL | re.MULTILINE)[1]
    return [" ".join(step.split()) for step in re.findall(r"^\d+\. (.*(?:\n(?: .*)?$)*)", section, re.MULTILINE)]


def write_scans(folder):
    """What the part on many scans needs. Returns the true µg of iron by (scan, region)."""
    chebmpi.save_scan(grafts.sample_scan(), folder / "sample.mdf")
    return grafts.write_animals(folder / "scans")


class Reader:
    """A person who does what the page says, with all files in ``folder``.

    ``actions`` lists each click, drag, typed entry and answered dialog. ``on_picture`` gets each picture's name.
    """

    def __init__(self, viewer, folder, monkeypatch, on_picture=lambda name: None):
        self.viewer, self.folder, self.monkeypatch, self.on_picture = viewer, folder, monkeypatch, on_picture
        self.actions = []

    @property
    def dock(self):
        (dock,) = self.viewer.window.dock_widgets.values()
        return dock

    @property
    def dialog(self):
        return next((item for item in self.dock.native.findChildren(QDialog) if item.isVisible()), None)

    def follow(self, steps):
        for text in steps:
            while found := [(match, name) for key, name in _PHRASES.items() if (match := re.search(key, text, re.I))]:
                match, name = min(found, key=lambda item: item[0].start())
                getattr(self, name)(*match.groups())
                self.actions += [match[0]] * (name not in ("picture", "look_for"))
                self._wait()
                text = text[match.end() :]
        return self

    def _wait(self):
        """Until no job has run for a moment, since the end of one may start another."""

        def is_idle():
            return not any(isinstance(thread, Job) for thread in threading.enumerate())

        window.pause(_MOMENT)
        while not is_idle():
            window.wait_until(is_idle)
            window.pause(_MOMENT)

    def _visible(self, kind):
        return [item for item in (self.dialog or self.dock.native).findChildren(kind) if item.isVisible()]

    def _named(self, kind, name):
        found = [item for item in self._visible(kind) if item.text().removesuffix(" *") == name]
        assert len(found) == 1, f"{name!r} is not once among {[item.text() for item in self._visible(kind)]}"
        return found[0]

    def _beside(self, label):
        return self._named(QLabel, label).buddy()

    def look_for(self, name):
        tabs = [bar.tabText(index) for bar in self._visible(QTabBar) for index in range(bar.count())]
        texts = [item.text() for kind in (QLabel, QAbstractButton) for item in self._visible(kind)]
        assert name in [*tabs, *texts], f"{name} is not on the screen"

    def picture(self, name):
        self.on_picture(name)

    def open_sample(self, name):
        samples = npe2.PluginManager.instance().get_manifest(window.PLUGIN).contributions.sample_data
        (key,) = (sample.key for sample in samples if sample.display_name.startswith(name))
        self.viewer.open_sample(window.PLUGIN, key)
        window.open_dock(self.viewer)

    def drop_folder(self, name):
        window.drop(self.viewer, (self.folder / name).absolute())
        self.actions.append("napari's choice of reader")

    def open_tab(self, name):
        (bar,) = self._visible(QTabBar)
        index = [bar.tabText(index) for index in range(bar.count())].index(name)
        QTest.mouseClick(bar, Qt.MouseButton.LeftButton, pos=bar.tabRect(index).center())

    def press(self, name):
        button = self._named(QAbstractButton, name)
        assert button.isEnabled(), name
        assert not button.visibleRegion().isEmpty(), f"{name} needs scrolling"
        QTest.mouseClick(button, Qt.MouseButton.LeftButton)

    def press_for_file(self, name, file):
        window.choose_file(self.monkeypatch, self.folder / file)
        self.press(name)
        self.actions.append("the file dialog")

    def set_choice(self, label, choice):
        control: QWidget = self._beside(label)
        window.pick(control if isinstance(control, QComboBox) else control.findChild(QComboBox), choice)

    def type_into(self, text, label, with_enter):
        QTest.keyClicks(self._beside(label), text)
        if with_enter:
            QTest.keyClick(self._beside(label), Qt.Key.Key_Return)

    def type_into_box(self, text, box):
        tools = self.dock.stages["Measure"].tools
        window.type_text(tools.name if box == "name" else tools.rule_form.margin, text)

    def name_region(self, name):
        window.type_on(self.viewer, name)

    def draw_box(self, name):
        QApplication.processEvents()
        window.draw_box(self.viewer, *BOXES[name])

    def click_graft(self):
        window.click_at(self.viewer, *grafts.GRAFT)

    def move_slider(self, frame):
        self.viewer.dims.set_current_step(0, int(frame))
