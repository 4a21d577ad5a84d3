"""Iron in regions, by scan and in time."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QComboBox

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import has_code
from chebmpi.data.image import Image
from chebmpi.data.units import UNITS, why_no_amount
from chebmpi.figures.courses import Course
from chebmpi.figures.curves import regions_of
from chebmpi.io.summary import amount_caveat
from chebmpi.pipeline.choice import for_measuring
from chebmpi.plugin.hooks.writer import with_suffix
from chebmpi.plugin.parts.amounts import (
    COLUMNS,
    TABLE_TOOLTIP,
    amount_cells,
    paint_course,
    paint_curves,
    plot_height,
    relative_cell,
    short_names,
)
from chebmpi.plugin.parts.dialogs import ask_table, button, guarded
from chebmpi.plugin.parts.forms import row
from chebmpi.plugin.parts.jobs import JobBar, one_shot_timer
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.parts.plots import Plot
from chebmpi.plugin.parts.tables import ResultTable
from chebmpi.plugin.parts.verdict import NO_WARNINGS, OPEN, Verdict, level_of
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.counted import hide_counted, remove_counted, show_counted
from chebmpi.plugin.state.geometry import displacement
from chebmpi.plugin.state.layers import IMAGE, KEY, MAP, image_layer
from chebmpi.plugin.state.opened_scan import OpenedScan
from chebmpi.plugin.state.regions import holds_regions, region_keys, region_set
from chebmpi.plugin.state.subject import Subject, region_geometry
from chebmpi.plugin.widgets.animals import AnimalsDialog
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.drawing import RegionTools
from chebmpi.plugin.widgets.perfusion import PerfusionPanel
from chebmpi.plugin.widgets.study_bar import finished_study, outcomes, pending
from chebmpi.workflows.comparison import format_cell
from chebmpi.workflows.measuring import Measurements
from chebmpi.workflows.runner import for_each
from chebmpi.workflows.study.course import QUANTITIES
from chebmpi.workflows.study.parts import Member, region_colours, region_names, sets_for
from chebmpi.workflows.study.sharing import changing_all
from chebmpi.workflows.study.study import Study
from chebmpi.workflows.study.table import StudyTable

#: napari announces a stroke before it is in the data, and a drag announces many.
_EDIT_MILLISECONDS = 120
_SLIDER_MILLISECONDS = 30
#: While many scans are measured, the table and the plot are made anew this often.
_PARTIAL_MILLISECONDS = 700
_PLOT_PIXELS = 170
#: A study's table scrolls from this height on, which keeps its plot in view on a small screen.
_STUDY_TABLE_PIXELS = 165


def _short_unit(limit: Image) -> str:
    """A limit is the iron of a whole source, and not of one voxel."""
    return limit.unit.removesuffix(" per voxel")


class MeasureWidget(StageWidget):
    """While it is in view, the table and the plot follow the images, the regions and the time slider.

    They are of all scans, unless a compared image or a duplicate is selected.
    """

    def build(self) -> None:
        self._subjects: dict[str, Subject] = {}
        self._results: dict[Hashable, Measurements] = {}
        self._awaited: set[Hashable] = set()
        self._shown: object = None
        self._rows: list[tuple[str, int]] = []
        self._course: Course | None = None
        self._outlined: Hashable = None
        self._edit_timer = one_shot_timer(self.native, guarded(self._catch_up))
        self._slider_timer = one_shot_timer(self.native, self._show_frame)
        self._partial_timer = one_shot_timer(self.native, self._show)
        appearance, viewer = self.workbench.appearance, self.workbench.viewer
        self.tools, self.verdict = RegionTools(self, self.update, with_rules=True), Verdict(self.remedy_for)
        self.unit = ComboBox(choices=UNITS, value=appearance.unit, tooltip="The unit in which images are shown.")
        self.one_scale = CheckBox(value=appearance.one_scale, text="One colour scale", tooltip="Same for all scans.")
        self.save_button = button("Save table…", "Save a CSV row for each scan, region and frame.", self._save)
        self.maps_button = button("Time maps", "Add maps of time to peak and area under the curve.", self._add_maps)
        self.noise_button = button("Noise map", "Add a map of the noise's standard deviation.", self._add_noise)
        self.limit_button = button("Limit map", "Add a map of the detection limit for a point source.", self._add_limit)
        tooltip = "Enter each scan's animal, time point, group and dose."
        self.animals_button, self.quantity = button("Animals…", tooltip, self._open_animals), QComboBox()
        self.quantity.setToolTip("What the plot and the table show. For % of dose or cells, fill in Animals first.")
        self.quantity.activated.connect(lambda _: self._show())
        self._study_row = row(self.animals_button)
        self._study_row.native.layout().addWidget(self.quantity, 1)
        self._study_row.native.hide()
        self.animals: AnimalsDialog | None = None
        self.remaking = JobBar()
        self.table = ResultTable(TABLE_TOOLTIP)
        self.table.native.cellClicked.connect(lambda line, _: self._on_row(line))
        self.plot = Plot(viewer, _PLOT_PIXELS, self._on_click)
        self.unit.changed.connect(self._set_unit)
        self.one_scale.changed.connect(appearance.set_one_scale)
        viewer.dims.events.current_step.connect(self._on_slider)
        self.add(self.verdict, self.tools.row, self.tools.rule_form.row, self.table, self._study_row, self.plot)
        self.perfusion = PerfusionPanel(self, self._show_maps)
        self.add(self.status, self.perfusion)
        buttons = row(self.save_button, self.maps_button, self.noise_button, self.limit_button)
        self.add_foot(self.remaking, buttons, row(self.unit, self.one_scale))

    def _set_unit(self, unit: str) -> None:
        self.workbench.appearance.set_unit(unit)
        self.workbench.canvas.fit()
        self.perfusion.show(self.result)

    def _make_quantitative(self) -> None:
        """Numbers need amounts, so the default method gives way, unless the user or a study's file has chosen it."""
        workbench, opened = self.workbench, self.workbench.scan
        if workbench.has_chosen_method or workbench.file or not (opened and opened.image):
            return
        settings, reason = for_measuring(opened.settings), why_no_amount(opened.image)
        if (
            self._chosen == opened.name
            and settings != opened.settings
            and reason
            and has_code([reason], "not-quantitative")
        ):
            workbench.study = changing_all(workbench.study, for_measuring)
            show_info(f"Method is now {settings.method}, since the default method gives no amounts of iron.")
            self.remaking.stream(partial(outcomes, [opened]), lambda item: workbench.take(*item), lambda: None)

    def _open_animals(self) -> None:
        self.animals = self.animals or AnimalsDialog(self.workbench, self.native)
        self.animals.follow()
        self.animals.show()

    @property
    def _quantity(self) -> str:
        return str(self.quantity.currentData() or "iron_ug")

    def _offer_quantities(self, table: StudyTable) -> None:
        self._study_row.native.setHidden(len(self.workbench.scans) < 2)
        if (offered := table.quantities) != [self.quantity.itemData(n) for n in range(self.quantity.count())]:
            chosen = self._quantity
            self.quantity.clear()
            for name in offered:
                self.quantity.addItem(QUANTITIES[name][0], name)
            self.quantity.setCurrentIndex(max(self.quantity.findData(chosen), 0))

    def _outline(self, result: Measurements | None) -> None:
        """Show the voxels of rules, and of regions that go through the slices of another view than this."""
        subject, across = self._subjects.get(self._chosen), self.tools.across
        if (outlined := subject and (subject.key, across, result is None)) == self._outlined:
            return
        self._outlined = outlined
        if not (subject and result):
            hide_counted(self.workbench)
            return
        wanted, colours = [], region_colours(subject.sets)
        for item in subject.sets:
            wanted += [shape.through and shape.across != across for shape in item.shapes]
            wanted += [across > 0 and item.labels.is_flat] * len(item.labels.values) if item.labels else []
            wanted += [True] * len(item.rules)
        regions, colours = list(compress(result.regions, wanted)), list(compress(colours, wanted))
        if regions or any(item.rules for other in self._subjects.values() for item in other.sets):
            show_counted(self.workbench, regions, colours, subject.image.grid, subject.moved)
        else:
            remove_counted(self.workbench)

    def _hide_if_outdated(self) -> None:
        """While the tab is out of view nothing is measured, so no outline may stay on a new image."""
        subject = self._subjects.get(self._chosen)
        if self._outlined and not (subject and subject.image is self.selected_image()):
            self._outlined = None
            hide_counted(self.workbench)

    def come_into_view(self) -> None:
        self.workbench.bring_into_view()
        self._awaited = self._awaited if self.job.busy else set()  # What was cancelled is taken up again.
        self._catch_up()

    def switch(self) -> None:
        """Clear the numbers of the previous scan, so that none is taken for this one's."""
        self._outlined = None
        hide_counted(self.workbench)
        if self.native.isVisible():
            self._show()
        self.update()

    def update(self) -> None:
        if not self._edit_timer.isActive():
            self._edit_timer.start(_EDIT_MILLISECONDS)

    @property
    def _chosen(self) -> str:
        """The name under which the selected image is measured."""
        layer, opened = self.workbench.image_layer, self.workbench.current
        if layer is not None and layer.metadata[KEY].family != IMAGE:
            return str(layer.name)
        return opened.name if opened else ""

    @property
    def result(self) -> Measurements | None:
        """The measurements of the selected image."""
        return self._table().scans.get(self._chosen)

    def _gather(self) -> dict[str, Subject]:
        workbench, layer = self.workbench, self.workbench.image_layer
        sets = {item: region_geometry(item) for item in map(region_set, filter(holds_regions, workbench.viewer.layers))}

        def subject(opened: OpenedScan | None, image: Image, moved: Array) -> Subject:
            own = [
                item
                for item in sets_for(opened.name if opened else "", sets)
                if item.shapes or item.labels or item.rules
            ]
            return Subject(opened, image, moved, own, (image, moved.tobytes(), *(sets[item] for item in own)))

        if layer is not None and (tag := layer.metadata[KEY]).family != IMAGE:
            return {self._chosen: subject(tag.opened, tag.image, displacement(layer, tag.image.grid))}
        workbench.remember(*workbench.viewer.layers)
        return {item.name: subject(item, item.image, item.member.moved) for item in workbench.subjects if item.image}

    def _missing(self) -> dict[str, Subject]:
        """The selected one first."""
        chosen = self._chosen
        ordered = sorted(self._subjects.items(), key=lambda item: item[0] != chosen)
        return {name: subject for name, subject in ordered if subject.key not in self._results}

    def _take_stock(self) -> None:
        self._subjects = self._gather()
        keys = {subject.key for subject in self._subjects.values()}
        self._results = {key: result for key, result in self._results.items() if key in keys}

    def _catch_up(self) -> None:
        """Measure in the background. What was shown goes first, so that no old number stands for a new region."""
        if not self.is_docked:
            return
        if self.animals and self.animals.isVisible():
            self.animals.follow()
        if not self.native.isVisible():
            self._hide_if_outdated()
            return
        self._make_quantitative()
        appearance = self.workbench.appearance
        for control, value in ((self.unit, appearance.unit), (self.one_scale, appearance.one_scale)):
            with control.changed.blocked():
                control.value = value
        self.tools.follow()
        self._take_stock()
        missing = self._missing()
        if (keys := {subject.key for subject in missing.values()}) - self._awaited:
            self._awaited, work = keys, {name: subject.measure for name, subject in missing.items()}
            self.job.stream(partial(for_each, work), lambda item: self._take(missing[item[0]], item[1]), self._finish)
        self._show()

    def _take(self, subject: Subject, result: Measurements | ChebMPIError) -> None:
        if isinstance(result, ChebMPIError):
            raise result
        self._results[subject.key] = result
        self._awaited.discard(subject.key)
        if not self._partial_timer.isActive():
            self._partial_timer.start(_PARTIAL_MILLISECONDS)

    def _finish(self) -> None:
        self._partial_timer.stop()
        self._show()

    def _table(self) -> StudyTable:
        done = ((name, subject) for name, subject in self._subjects.items() if subject.key in self._results)
        results, study = (
            {name: subject.named(self._results[subject.key]) for name, subject in done},
            self.workbench.study,
        )
        # A scan that has no numbers yet is still its animal's first.
        is_of_study = any(subject.opened and subject.opened.name == name for name, subject in self._subjects.items())
        waiting = [name for name in study.names if is_of_study and name not in results]
        return StudyTable(results, entries=study.entries, waiting=tuple(waiting))

    def _show(self) -> None:
        table, chosen = self._table(), self._chosen
        result, waiting = table.scans.get(chosen), len(pending(self.workbench))
        notices = (*table.shared_warnings, *(result.warnings if result else ()))
        if stale := self.staleness():
            self.verdict.show(OPEN, stale, notices)
        elif waiting and len(self.workbench.scans) > 1:
            self.verdict.show(OPEN, f"{waiting} of the scans lack a current image. Press Reconstruct all.", notices)
        elif level_of(notices) != NO_WARNINGS:
            self.verdict.judge(notices, "", "these amounts")
        else:
            self.verdict.show(notices=notices)
        self.maps_button.native.setVisible(bool(result and len(result.times) > 1))
        subjects = [self._subjects[name] for name in table.scans]
        names = [
            (*item.names, subject.opened and subject.opened.is_done)
            for item, subject in zip(table.scans.values(), subjects, strict=True)
        ]
        self.perfusion.show(result)
        self._outline(result)
        self._offer_quantities(table)
        shown = (chosen, *(subject.key for subject in subjects), *names, table.visits, self._quantity)
        if shown == self._shown:
            return
        self._shown = shown
        self._show_frame()
        self._course = None
        if table.has_series and self._quantity == "iron_ug":
            curves = {name: item.curves() for name, item in table.scans.items()}
            painter = partial(paint_curves, curves, self._colours(subjects[0]), chosen, table.warnings)
            self.plot.setFixedHeight(plot_height(len(regions_of(curves))) if len(curves) > 1 else _PLOT_PIXELS)
            self.plot.plot(painter, soon=len(curves) > 1)
        elif len(table.scans) > 1:
            self._course = table.course(self._quantity)
            self.plot.setFixedHeight(plot_height(len(self._course.regions)))
            self.plot.plot(partial(paint_course, self._course, chosen, table.warnings), soon=True)
        else:
            self.plot.plot(None)

    @staticmethod
    def _colours(subject: Subject) -> dict[str, str]:
        return dict(zip(region_names(subject.sets), region_colours(subject.sets), strict=True))

    def _on_slider(self) -> None:
        if self.is_docked and self.native.isVisible() and not self._slider_timer.isActive():
            self._slider_timer.start(_SLIDER_MILLISECONDS)

    def _show_frame(self) -> None:
        """Other series are shown at the time nearest to that of the selected one."""
        table, chosen, layer = self._table(), self._chosen, self.workbench.image_layer
        scans, quantity = table.scans, self._quantity
        result, time, lines = scans.get(chosen), 0.0, []
        if result and len(result.times) > 1 and layer is not None:
            frame = min(self.workbench.shown_frame(layer), len(result.times) - 1)
            lines.append(f"Frame {frame}, at {(time := float(result.times[frame])):.4g} s.")
        if result and not why_no_amount(result.image):
            caveat = amount_caveat(result.image.grid)
            lines.append(f"Amounts rest on {result.image.iron_range().rests_on}" + (f", {caveat}." if caveat else "."))
        self.say(" ".join(lines))
        self.plot.mark(time if table.has_series and quantity == "iron_ug" else None)
        self._rows, titles, entries, short = [], [], [], short_names(table.visits)
        frames = {name: int(np.abs(item.times - time).argmin()) for name, item in scans.items()}
        for name, rows in table.rows_by_scan(frames).items():
            opened = self._subjects[name].opened
            is_stale = opened is not None and opened.name == name and not opened.is_done
            for index, entry in enumerate(rows):
                parts = ("STALE" * is_stale, short[name] * (len(scans) > 1), entry["region"], entry["contrast"])
                self._rows.append((name, index % len(scans[name].regions)))
                titles.append(" · ".join(map(str, filter(None, parts))))
                entries.append(entry)
        if not any(entry["rests_on"] for entry in entries):
            columns, cells = (
                ["sum", COLUMNS[-1]],
                [[format_cell(entry["sum"]), amount_cells(entry)[-1]] for entry in entries],
            )
        elif quantity != "iron_ug":
            columns = [QUANTITIES[quantity][0].replace(" time point", "")]
            cells = [[relative_cell(entry, quantity)] for entry in entries]
        else:
            count = len(COLUMNS) if len(scans) == 1 else 4
            columns, cells = list(COLUMNS[:count]), [amount_cells(entry)[:count] for entry in entries]
        self.table.show_cells(titles, columns, cells)
        if len(scans) > 1:
            self.table.native.setFixedHeight(min(self.table.native.maximumHeight(), _STUDY_TABLE_PIXELS))
        self.table.highlight([line for line, (name, _) in enumerate(self._rows) if name == chosen and len(scans) > 1])

    def _select(self, name: str) -> None:
        if name != self._chosen and (opened := self._subjects[name].opened) in self.workbench.scans:
            self.workbench.select(opened)

    def _on_row(self, line: int) -> None:
        name, index = self._rows[line]
        self._select(name)
        regions = [(layer, key) for layer in self.tools.layers for key in region_keys(layer)]
        if index < len(regions):
            self.tools.choose(*regions[index])

    def _on_click(self, panel: int, position: float, value: float) -> None:
        """A click on the plot goes to the nearest scan, or to that time in a series."""
        course, layer = self._course, self.workbench.image_layer
        if course:
            points = [point for point in course.points if point.region == course.regions[panel]]
            positions = [(position, value), *((course.drawn_position(point), point.value) for point in points)]
            pixels = self.plot.figure.axes[panel].transData.transform(positions)
            self._select(points[int(np.linalg.norm(pixels[1:] - pixels[0], axis=1).argmin())].scan)
        elif self.result and layer is not None and layer.ndim == 4:
            frame = int(np.abs(self.result.times - position).argmin())
            self.workbench.viewer.dims.set_point(-4, layer.data_to_world([frame, 0, 0, 0])[0])

    def _measured(self) -> Measurements:
        """The `result`, measured behind a dialog if it is still missing."""
        self._take_stock()
        if subject := self._missing().get(self._chosen):
            self._take(subject, wait_for("Measuring", subject.measure))
        return self._table().scans[self._chosen]

    def _save(self) -> None:
        """Save the study's own table. A compared image or a duplicate is measured as a study of that image alone."""
        workbench = self.workbench
        is_of_study = workbench.current is not None and self._chosen == workbench.current.name
        layer = None if is_of_study else workbench.require_image()
        path, marks = ask_table(self, "regions.csv")
        if path is None:
            return
        if layer is None:
            study, images, failed = finished_study(workbench)
        else:
            (name, subject), *_ = self._gather().items()
            regions = tuple(replace(item, scope="") for item in subject.sets)
            study = Study((Member(name, Path(name), None, subject.moved),), regions=regions)
            images, failed = {name: layer.metadata[KEY].image_to_write()}, {}
        self._take_stock()
        measured = self._table().scans if layer is None else {}
        table = wait_for("Measuring", partial(study.table, images, measured))
        table = replace(table, failed={**failed, **table.failed})
        if not table.scans:
            raise ChebMPIError(f"There is nothing to measure. {next(iter(table.failed.values()), '')}")
        target = with_suffix(path, ".csv")
        self.save(target, lambda: table.save(target, overwrite=target == path, **marks))
        announce(target.name, [notice for notice in table.warnings if notice.code in ("scan-failed", "tracers-differ")])

    def _show_maps(self, opened: Any, maps: dict[str, Image]) -> None:
        """Show ``maps`` side by side under their names, each with a colour bar."""
        layers = [image_layer(image, name, f"{MAP} {name}", opened) for name, image in maps.items()]
        for _, keywords, _ in layers:
            keywords["colormap"], metadata = "viridis", keywords["metadata"]
            metadata[KEY] = replace(metadata[KEY], source=tuple(maps))  # Maps that came together are shown together.
        self.workbench.show(opened, MAP, layers, focus=True)
        for layer in self.workbench.layers(opened, MAP):
            layer.colorbar.visible = True

    def _add_maps(self) -> None:
        tag, maps = self.workbench.require_image().metadata[KEY], dict[str, Image]()
        for result in self._measured().contrasts:
            if not (result.time_to_peak and (area := result.area_under_curve)):
                raise ChebMPIError("These maps need a series. Under Reconstruct, set Frames to “Each, as a series”.")
            of = f"{result.image.contrast}: " * bool(result.image.contrast)
            maps |= {f"{of}time to peak (s)": result.time_to_peak, f"{of}area under curve ({area.unit})": area}
        self._show_maps(tag.opened, maps)

    def _add_limit(self) -> None:
        tag = self.workbench.require_image().metadata[KEY]
        parts = self._measured().contrasts
        limits = wait_for("Computing the detection limit", lambda: [part.detection_limit_map() for part in parts])
        names = (
            f"{f'{image.contrast}: ' * bool(image.contrast)}detection limit ({_short_unit(image)})" for image in limits
        )
        self._show_maps(tag.opened, dict(zip(names, limits, strict=True)))

    def _add_noise(self) -> None:
        tag, unit = self.workbench.require_image().metadata[KEY], self.workbench.appearance.unit
        opened = self.workbench.require_scan()
        noise = wait_for("Computing the noise map", lambda: opened.noise_map(tag.image.settings, unit))
        self._show_maps(opened, {f"noise ({noise.unit})": noise})
