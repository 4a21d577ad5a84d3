"""An estimate that is kept brings along the doubts about its scan."""

from dataclasses import replace

import pytest
from support import sequences
from support.window import click, drop, open_dock, press

import chebmpi
from chebmpi.data.scan import MemorySource


def tracer_page(viewer, scan, path):
    chebmpi.save_scan(scan, path)
    drop(viewer, path)
    return press(open_dock(viewer).open_stage("Tracer"))


def test_the_estimate_of_a_field_free_line_is_shown_and_kept_with_its_doubts(viewer, tmp_path):
    line = sequences.turning_line(angles=8, harmonics=16)
    scan = sequences.record(line, sequences.letter(line.radius), noise=0.5)
    stage = tracer_page(viewer, scan, tmp_path / "line.mdf")
    assert "Noise dominates" in stage.status.value

    click(stage.keep_button)
    origin = stage.workbench.settings.tracer_origin
    assert (origin.scan, origin.doubts[0].code) == ("line.mdf", "noisy")


def test_the_estimate_of_a_clipped_scan_is_not_kept(viewer, tmp_path, scanner_letter):
    data = scanner_letter.source.data
    clipped = replace(scanner_letter, source=MemorySource(data.clip(-0.6 * data.max(), 0.6 * data.max())))
    stage = tracer_page(viewer, clipped, tmp_path / "clipped.mdf")
    with pytest.raises(chebmpi.ChebMPIError, match=r"cannot be kept.*\[clipping\]"):
        stage._keep()
    assert stage.workbench.settings.wants_estimate
