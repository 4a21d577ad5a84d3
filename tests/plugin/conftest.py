import gc
import sys

import pytest
from support.repeats import remember_drawing


@pytest.fixture(scope="session")
def _quick_drawing():
    with pytest.MonkeyPatch.context() as patch:
        remember_drawing(patch)
        yield


@pytest.fixture
def messages():
    """The notifications that appear."""
    from napari.utils.notifications import notification_manager

    notification_manager.records.clear()
    return lambda: [record.message for record in notification_manager.records]


@pytest.fixture
def viewer(monkeypatch, messages, tmp_path_factory, _quick_drawing):
    """A real window. An exception in a Qt callback, or an unexpected one in a job, fails the test."""
    from qtpy.QtCore import QCoreApplication, QEvent
    from support.window import new_viewer, pause

    monkeypatch.setenv("CHEBMPI_PROFILES", str(tmp_path_factory.mktemp("profiles")))
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda *details: errors.append(details[1]))
    # napari collects garbage whenever a layer goes, which takes half a second if it visits all that the run has made.
    gc.collect()
    gc.freeze()
    viewer = new_viewer()
    yield viewer
    pause(0.05)
    viewer.close()
    # On PySide6, a window that Qt deletes only during the next test still gets, and fails on, napari's progress events.
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    if errors:
        raise errors[0]
    assert not [text for text in messages() if "Unexpected" in text]


@pytest.fixture
def quick(viewer):
    """Settings for the scans to come, without the estimate of the tracer, which takes most of an opening's time."""
    from chebmpi import Settings
    from chebmpi.plugin.state.workbench import Workbench

    Workbench.of(viewer).settings = Settings(estimate_tracer=False)
    return Workbench.of(viewer).settings


@pytest.fixture
def dock(viewer, quick):
    """The workbench, with the simulated letter open."""
    from support.window import PLUGIN, open_dock

    viewer.open_sample(PLUGIN, "letter")
    return open_dock(viewer)
