"""How quickly the widgets answer in a real viewer."""

import shutil
import time

import numpy as np

from benchmarks.measure import row
from chebmpi.plugin.hooks.display import window_problem


def responsiveness(folder):
    if window_problem():
        yield row("Viewer", f"skipped: {window_problem()}")
        return
    import napari
    from qtpy.QtCore import QEventLoop, QTimer
    from qtpy.QtWidgets import QApplication, QOpenGLWidget
    from support.window import PLUGIN, click, open_dock, pause, settle

    for method in ("dcr-eqanis", "chebfit"):
        viewer = napari.Viewer()
        viewer.open_sample(PLUGIN, "letter")
        dock = open_dock(viewer)
        stage = dock.stages["Reconstruct"]
        stage.controls["method"].value = method
        settle(stage)
        dock.workbench.current.release()
        canvas = max(dock.native.window().findChildren(QOpenGLWidget), key=lambda item: item.width() * item.height())
        pause(0.5)

        def until_drawn(action, stage=stage, canvas=canvas):
            start = time.perf_counter()
            action()
            loop = QEventLoop()
            while stage.job.busy:
                loop.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
            QApplication.processEvents()
            canvas.repaint()
            return time.perf_counter() - start

        first = until_drawn(lambda stage=stage: click(stage.run_button))
        pause(0.5)
        later = np.median(
            [until_drawn(lambda s=stage, v=value: setattr(s.slider, "value", v)) for value in np.linspace(-4, -2, 15)]
        )
        measured = f"{later / first:.3f} ({later * 1e3:.0f} ms of {first:.2f} s)"
        yield row(
            f"λ change over first reconstruction, to the redrawn canvas, `{method}`",
            measured,
        )
        if method == "chebfit":
            viewer.open_sample(PLUGIN, "volume")
            dock.workbench.current.release()
            pause(0.5)
            ticks, timer = [], QTimer(interval=10)
            timer.timeout.connect(lambda ticks=ticks, stage=stage: stage.job.busy and ticks.append(time.perf_counter()))
            timer.start()
            seconds = until_drawn(lambda stage=stage: click(stage.run_button))
            timer.stop()
            gap = np.diff(ticks).max()
            measured = f"{len(ticks)} ticks in {seconds:.1f} s; longest gap {gap * 1e3:.0f} ms"
            yield row("A 10 ms timer during a 3D reconstruction", measured)
        viewer.close()
    yield from _series(folder)


def _longest_gap(action):
    """The longest wait of a 10 ms timer during ``action``, and the seconds that it took."""
    from qtpy.QtCore import QTimer

    ticks, timer = [time.perf_counter()], QTimer(interval=10)
    timer.timeout.connect(lambda: ticks.append(time.perf_counter()))
    timer.start()
    action()
    timer.stop()
    return f"longest gap {np.diff(ticks).max() * 1e3:.0f} ms in {ticks[-1] - ticks[0]:.1f} s"


def _series(folder):
    import napari
    from support.series import write_series, write_volumes
    from support.window import PLUGIN, measured, open_dock, pause

    for name, path in (
        ("frames", write_series(folder / "long.mdf", 20000)),
        ("volumes", write_volumes(folder / "3d.mdf", 40)),
    ):
        viewer = napari.Viewer()
        dock = open_dock(viewer)
        dock.workbench.settings = dock.workbench.settings.replace(method="chebfit", frames="all")
        viewer.open(path, plugin=PLUGIN)
        pause(1)

        def drag(viewer=viewer):
            for step in range(0, 40, 2):
                viewer.dims.set_current_step(0, step)
                pause(0.05)

        if name == "volumes":
            yield row("A 10 ms timer while the slider is dragged through volumes", _longest_gap(drag))
        else:
            yield row(
                "A 10 ms timer while 20,000 frames are measured",
                _longest_gap(lambda dock=dock: measured(dock.open_stage("Measure"))),
            )
            start = time.perf_counter()
            viewer.layers.save(str(folder / "napari.tif"), selected=True, plugin="napari")
            yield row("napari's own TIFF export of those frames", f"{time.perf_counter() - start:.1f} s")
        viewer.close()


def fifty_scans(folder):
    """A wait is also given in processor time of the window's thread, which other work does not lengthen."""
    if window_problem():
        yield row("Viewer", f"skipped: {window_problem()}")
        return
    from qtpy.QtCore import QTimer
    from support.cohort import BOXES, NAMES, TRACER, write_cohort
    from support.window import click, draw_box, drop, measured, new_viewer, open_dock, pause, pick, settle

    import chebmpi

    def waits(action):
        ticks, timer = [(time.perf_counter(), time.thread_time())], QTimer(interval=10)
        timer.timeout.connect(lambda: ticks.append((time.perf_counter(), time.thread_time())))
        timer.start()
        action()
        timer.stop()
        waited, worked = np.diff(ticks, axis=0).max(axis=0) * 1e3
        return f"longest wait {waited:.0f} ms ({worked:.0f} ms of work) in {ticks[-1][0] - ticks[0][0]:.1f} s"

    write_cohort(folder / "four")
    (scans := folder / "fifty").mkdir()
    for number in range(50):
        shutil.copy(folder / "four" / f"{NAMES[number % 4]}.mdf", scans / f"scan-{number:02}.mdf")
    viewer = new_viewer()
    dock = open_dock(viewer)
    dock.workbench.settings = chebmpi.Settings(method="chebfit", **TRACER)
    drop(viewer, scans)
    pause(1)
    yield row("Reconstruct all, 50 scans", waits(lambda: (click(dock.study_bar.run_button), settle(dock.study_bar))))
    measured(stage := dock.open_stage("Measure"))
    click(stage.tools.draw_button)
    pause(1)
    yield row("A new region in all", waits(lambda: (draw_box(viewer, *BOXES["liver"]), measured(stage), pause(0.5))))

    def visit(numbers):
        for number in numbers:
            pick(dock.scans, f"scan-{number:02}")
            pause(0.6)

    yield row("The first three other scans, which get a layer each", waits(lambda: visit(range(1, 4))))
    yield row("Ten further scans", waits(lambda: visit(range(4, 14))) + f"; {len(viewer.layers)} layers")
    viewer.close()
