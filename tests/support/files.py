"""Editing MDF files, and writing Bruker folders, without the code under test."""

import h5py
import numpy as np

import chebmpi

DATA = "measurement/data"
DRIVE = "acquisition/drivefield/"
RECEIVER = "acquisition/receiver/"
TRANSFER = RECEIVER + "transferFunction"


def read(path, name):
    with h5py.File(path) as file:
        return file[name][()]


def edit(path, changes):
    """Set datasets by path: None deletes one, and a function maps the old value to the new."""
    with h5py.File(path, "r+") as file:
        for name, value in changes.items():
            value = value(file[name][()]) if callable(value) else value
            if file.get(name, getlink=True) is not None:
                del file[name]
            if value is not None:
                file[name] = value
    return path


def distance(values, expected):
    values, expected = (
        np.asarray(item.data if isinstance(item, chebmpi.Image) else item) for item in (values, expected)
    )
    assert values.shape == expected.shape
    return float(np.linalg.norm((values - expected).astype(complex)) / np.linalg.norm(expected.astype(complex)))


def moments(scan, **changes):
    """All that a method gets from a scan: its sequence, patch centres, and the moment's spectrum in the band."""
    pipeline, settings = (
        chebmpi.Pipeline(scan),
        chebmpi.Settings(self_calibrate=False, estimate_tracer=False, **changes),
    )
    spectrum = pipeline.spectrum(settings).in_band(settings)
    return (
        spectrum.geometry.sequence,
        spectrum.geometry.centres,
        spectrum.values * pipeline.receive_chain(settings).inverse,
    )


def assert_same_signal(first, second, tolerance=1e-4):
    for name in ("amplitudes", "harmonics", "phases", "gradient", "cycle"):
        np.testing.assert_allclose(getattr(first[0], name), getattr(second[0], name), atol=1e-9)
    np.testing.assert_allclose(first[1], second[1], atol=1e-9)
    assert distance(first[2], second[2]) < tolerance


def jcamp(parameters):
    lines = ["##TITLE=Parameter List", "##JCAMPDX=4.24", "$$ written by a test, 25 °C"]
    for key, value in parameters.items():
        if isinstance(value, list):
            lines += [f"##${key}=( {len(value)} )", " ".join(map(str, value[:2])), " ".join(map(str, value[2:]))]
        elif value is not None:
            lines += [f"##${key}={value}", "$$ @vis= a comment"]
    return "\n".join([*lines, "##END=", ""])


def write_bruker(folder, raw, repeats=1, **changes):
    """A 2D scan from ``raw`` (N, J, C, R·V), int16 or int32; ``changes`` are parameters."""
    folder.mkdir(parents=True)
    acqp = {
        "ACQ_scan_name": "( 64 )\n<Größe (test)>",
        "ACQ_time": "<2021-03-04T05:06:07,089+0100>",
        "ACQ_size": [raw.shape[-1]],
        "NA": 1,
        "ACQ_ReceiverSelect": ["Yes", "Yes", "Yes", "No"],
        "ACQ_jobs": f"( 1 )\n({raw.shape[-1]}, 0, 1, 1, 101, 5000000, 1, {raw.shape[0] * raw.shape[1]}, <job0>)",
        "ACQ_MPI_drive_field_strength": [12, 12, 0],
        "ACQ_MPI_selection_field_gradient": 2,
    }
    method = {
        "PVM_MPI_Bandwidth": 1.25,
        "PVM_MPI_ChannelSelect": ["Yes", "Yes", "Yes" if repeats > 1 else "No"],
        "PVM_MPI_DriveFieldCycle": 0.6528 * repeats,
    }
    for key, value in changes.items():
        (acqp if key.startswith(("ACQ", "NA")) else method)[key] = value
    (folder / "acqp").write_text(jcamp(acqp), encoding="latin-1")
    (folder / "method").write_text(jcamp(method), encoding="latin-1")
    raw.tofile(folder / "rawdata.job0")
    return folder
