"""From a frame's last byte in a Bruker folder to the redrawn canvas. CHEBMPI_LIVE_SECONDS shortens the scans."""

import os
import subprocess
import sys
import time

import numpy as np
from support.files import write_bruker
from support.series import moving_tracer, turning_volumes

from benchmarks.measure import row
from chebmpi.plugin.hooks.display import window_problem

SECONDS = float(os.environ.get("CHEBMPI_LIVE_SECONDS", 300))
#: Appends the frames of a loop at the scanner's rate, and says after each write when it was and how many there are.
_SCANNER = """
import sys, time, numpy as np
loop, duration, done, start = np.load(sys.argv[1]), float(sys.argv[3]), 0, time.monotonic()
with open(sys.argv[2], "wb", buffering=0) as file, open(sys.argv[4], "w", buffering=1) as log:
    while True:
        time.sleep(0.005)
        if (due := int((time.monotonic() - start) / duration)) > done:
            file.write(loop[np.arange(done, due) % len(loop)])
            print(done := due, time.monotonic(), file=log)
"""


def _loop(periods, first_bin):
    level = 0.02 * np.fft.irfft(np.fft.rfft(periods) * (np.arange(periods.shape[-1] // 2 + 1) > first_bin)).std()
    periods = np.repeat(periods, 8, axis=0)
    noisy = periods + level * np.random.default_rng(0).standard_normal(periods.shape, np.float32)
    return np.rint(noisy * (25000 / np.abs(noisy).max())).astype("<i2")[:, None]


def _follow(folder, loop, duration, parameters):
    """Seconds into the scan, latency and megabytes, for each redraw that shows a new frame."""
    import psutil
    from qtpy.QtCore import QEventLoop, QTimer
    from support.window import canvas_of, new_viewer, open_dock

    from chebmpi.plugin.state.regions import shapes_layer
    from chebmpi.workflows.study.parts import Shape

    jobs = f"( 1 )\n({loop.shape[-1]}, 0, 1, 1, 101, 5000000, 1, {round(2 * SECONDS / duration)}, <job0>)"
    scan = write_bruker(folder / "scan", loop[:1], ACQ_jobs=jobs, **parameters)
    np.save(folder / "loop.npy", loop)
    viewer, drawn = new_viewer(), {}
    dock = open_dock(viewer)
    dock.workbench.apply({"method": "chebfit", "drive_sign": (1, 1, 1)})
    stage, corners = dock.open_stage("Follow"), np.array([(0, -8, -8), (0, -8, 0), (0, 8, 0), (0, 8, -8)]) * 1e-3
    data, keywords, _ = shapes_layer("regions", 2, "", [Shape("left", "rectangle", corners)])
    viewer.add_shapes(data, **keywords)

    def note():
        if stage._shown is not None:
            frame = round(stage._shown.times[0] / duration)
            drawn.setdefault(frame, (time.monotonic(), psutil.Process().memory_info().rss / 1e6))

    canvas_of(viewer).frameSwapped.connect(note)
    arguments = (folder / "loop.npy", scan / "rawdata.job0", duration, folder / "log")
    with subprocess.Popen([sys.executable, "-c", _SCANNER, *map(str, arguments)]) as scanner:
        stage.follow(scan)
        events = QEventLoop()
        QTimer.singleShot(round(SECONDS * 1e3), events.quit)
        events.exec()
        stage.job.cancel()
        scanner.kill()
    viewer.close()
    (scan / "rawdata.job0").unlink()
    counts, written = np.loadtxt(folder / "log").T
    times, megabytes = np.transpose(list(drawn.values()))
    return times - written[0], times - written[np.searchsorted(counts, np.array(list(drawn)) + 1)], megabytes


def _latency(folder, name, loop, duration, **parameters):
    if window_problem():
        yield row("Live", f"skipped: {window_problem()}")
        return
    times, latencies, megabytes = _follow(folder / name, loop, duration, parameters)
    fifths = [np.floor(5 * times / SECONDS).clip(max=4) == fifth for fifth in range(5)]
    by_fifth = ", ".join(f"{np.percentile(latencies[part], 95):.2f}" if part.any() else "–" for part in fifths)
    yield row(
        f"Last byte to canvas, {name}, `chebfit`, {SECONDS:.0f} s",
        f"95 % within {np.percentile(latencies, 95):.2f} s (by fifth of the scan: {by_fifth}); first image after "
        f"{times[0]:.1f} s, then {len(times) / np.ptp(times):.0f} a second; {np.median(megabytes[fifths[1]]):.0f} MB "
        f"in the second fifth and {np.median(megabytes[fifths[4]]):.0f} MB in the last",
    )


def live_plane(folder):
    yield from _latency(folder, "2D", _loop(moving_tracer()[0], 52), 652.8e-6)


def live_volume(folder):
    drive = {"ACQ_MPI_drive_field_strength": [12] * 3, "PVM_MPI_ChannelSelect": ["Yes"] * 3}
    loop = _loop(turning_volumes()[0], 1723)
    yield from _latency(folder, "3D", loop, 21.5424e-3, PVM_MPI_DriveFieldCycle=21.5424, **drive)
