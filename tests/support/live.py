"""Scanners that write their files while they are followed."""

import subprocess
import sys
from functools import cache

import numpy as np

import chebmpi
from support import courses
from support.files import write_bruker

#: Appends the frames of one MDF file to another in single-writer mode, as many as each line of its input says.
_WRITER = """
import sys, h5py
with h5py.File(sys.argv[1]) as source, h5py.File(sys.argv[2], "w", libver="latest") as file:
    for name in source:
        source.copy(name, file)
    frames = source["measurement/data"]
    del file["measurement/data"]
    shape = frames.shape[1:]
    data = file.create_dataset("measurement/data", (0, *shape), frames.dtype, maxshape=(None, *shape))
    file.swmr_mode = True
    print(flush=True)
    for line in sys.stdin:
        start = len(data)
        data.resize(start + int(line), axis=0)
        data[start:] = frames[start : len(data)]
        data.flush()
        print(flush=True)
"""

#: Opens its file anew for each frame, as MPIMeasurements.jl does, and at the end prints how often that failed.
_REOPENING_WRITER = """
import sys, time, h5py
whole, path, layout, pause = sys.argv[1:]
DATA, MARKS, COUNT = "measurement/data", "measurement/isBackgroundFrame", "acquisition/numFrames"
with h5py.File(whole) as source, h5py.File(path, "w") as file:
    for name in source:
        source.copy(name, file)
    frames, marks = source[DATA][()], source[MARKS][()]
    del file[DATA]
    size = {"shape": frames.shape} if layout == "filled" else {"shape": (0, *frames.shape[1:])}
    file.create_dataset(DATA, dtype=frames.dtype, **size, maxshape=None if layout == "filled" else frames.shape)
print(flush=True)
failures = 0
for index, frame in enumerate(frames):
    while True:
        try:
            file = h5py.File(path, "r+")
            break
        except OSError:
            failures += 1
            time.sleep(0.01)
    with file:
        if layout == "counted":
            del file[MARKS]
            file[MARKS], file[COUNT][...] = marks[: index + 1], index + 1
        if layout != "filled":
            file[DATA].resize(index + 1, axis=0)
        file[DATA][index, ..., :800] = frame[..., :800]
        file.flush()  # Half a frame is now on the disk.
        time.sleep(float(pause) / 10)
        file[DATA][index] = frame
    time.sleep(float(pause))
print(failures)
"""


def reopening_writer(path, scan, layout, pause):
    """A process that has begun to write ``scan``: into room that is "filled", "appended" to a plan, or "counted"."""
    chebmpi.save_scan(scan, whole := path.with_name(".whole.mdf"))
    arguments = [sys.executable, "-c", _REOPENING_WRITER, whole, path, layout, str(pause)]
    process = subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True)
    process.stdout.readline()
    return process


@cache
def swinging_frames(count=120, empty=0):
    """int16 frames (count, 1, 3, samples) of a dot that goes from x = -4 to 4 mm at y = 3 mm, after ``empty`` ones."""
    random = np.random.default_rng(0)
    scanner = courses.plain_scanner(random)
    periods = courses.swinging(scanner, (0, 3, 0), (4, 0, 0))(np.linspace(-1, 1, count))
    return scanner.scan(periods, 0.02, (empty, 0), feed_through=0)


class BrukerWriter:
    """A folder whose parameters plan all of ``raw``, and whose data grow by `write`."""

    def __init__(self, folder, raw, **parameters):
        self.folder, self.path = write_bruker(folder, raw, **parameters), folder / "rawdata.job0"
        self._bytes, self._frame_bytes, self._written = raw.tobytes(), raw[0].nbytes, 0
        self.path.unlink()

    def write(self, frames):
        """Any number of them, such as a half."""
        end = self._written + round(frames * self._frame_bytes)
        with self.path.open("ab") as file:
            file.write(self._bytes[self._written : end])
        self._written = end


class MdfWriter:
    """The same for an MDF file of ``scan``, from another process."""

    def __init__(self, path, scan):
        chebmpi.save_scan(scan, path.with_name("whole.mdf"))
        self.path, pipe = path, subprocess.PIPE
        arguments = [sys.executable, "-c", _WRITER, path.with_name("whole.mdf"), path]
        self._process = subprocess.Popen(arguments, stdin=pipe, stdout=pipe, text=True)
        self._process.stdout.readline()

    def write(self, frames):
        print(frames, file=self._process.stdin, flush=True)
        self._process.stdout.readline()

    def close(self):
        self._process.communicate()
