"""A seeded family of tracers that lag far behind the field, with calibrations of them at a few places.

They obey rate equations that the package has no code for, so no pattern of theirs is in any bank. In a plane, each
tracer is solved once on a lattice, which takes seconds and is kept in a temporary folder.
"""

import itertools
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import chebmpi
from chebmpi.data.scan import CalibrationGrid
from chebmpi.operators.interpolation import local_interpolation
from chebmpi.settings import GeometrySettings
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.simulation.simulator import empty_scanner
from chebmpi.workflows.sample_positions import proposed_positions
from support import family, relaxing
from support.realistic import resonant_chain

SAMPLE_MOMENT, SAMPLE_SIZE = 5e-7, 2e-3
#: β in 1/T, then for two states the barrier α, and for a fluid the relaxation time in µs.
TRACERS = {
    "bound": ("all axes", 800, 9), "stuck": ("all axes", 1100, 13), "loose": ("all axes", 600, 5),
    "aligned": ("one axis", 700, 5), "viscous": ("fluid", 900, 5), "quick": ("fluid", 450, 0.5),
    "free": ("fluid", 900, 0.3),
}  # fmt: skip
_LATTICE = np.linspace(-16.5e-3, 16.5e-3, 45)
_FOLDER = Path(tempfile.gettempdir()) / "chebmpi-lagging"
_ATTEMPT = 2e-8
#: Steps of 0.4 µs after which the start is forgotten.
_SETTLING = 400


def _easy_axes(kind):
    if kind == "one axis":
        return np.array([[0.8, 0.6, 0]], np.float32)
    angles, heights = np.meshgrid(np.pi * (np.arange(12) + 0.5) / 12, [1 / 6, 1 / 2, 5 / 6])
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], -1).reshape(-1, 3).astype(np.float32)


def _two_states(fields, kind, barrier, step):
    """Moments that hop along an easy axis, over a barrier that the field lowers, and lean a little across it."""
    axes, state = _easy_axes(kind), 0
    for field in fields:
        along, square = field @ axes.T, (field**2).sum(axis=1, keepdims=True)
        height = barrier * np.maximum(1 - np.sqrt(np.maximum(square - along**2, 0)) / (2 * barrier), 0) ** 2
        rate = np.exp(np.minimum(np.abs(along) - height, 20)) * np.float32(step / _ATTEMPT)
        state = state + (np.tanh(along) - state) * (rate / (1 + rate))
        lean = 1 / np.sqrt(4 * barrier**2 + square)
        yield (state - lean * along) @ axes / len(axes) + lean * field


def _fluid(fields, time, step):
    """A Langevin moment with a relaxation time that falls with the field."""
    moment = 0
    for field in fields:
        size = np.linalg.norm(field, axis=1, keepdims=True).astype(float) + 1e-4
        share = -np.expm1(-step / time * np.sqrt(1 + 0.126 * size**1.72))
        moment = moment + ((1 / np.tanh(size) - 1 / size) * field / size - moment) * share
        yield moment


def point_spectra(tracer, positions, **sequence):
    """Voltage spectra (points, 3, bins) of unit moments at ``positions`` (points, 3), under a cosine drive."""
    settings, (kind, beta, value) = chebmpi.SimulationSettings(**sequence), TRACERS[tracer]
    samples, step = empty_scanner(settings).acquisition.samples, 1e-3 / settings.base_frequency_khz
    drive = np.cos(2 * np.pi * np.arange(-_SETTLING, samples)[:, None] / settings.dividers) * settings.amplitudes_mt
    fields = ((beta * (positions * settings.gradient + 1e-3 * now)).astype(np.float32) for now in drive)
    moments = _fluid(fields, value * 1e-6, step) if kind == "fluid" else _two_states(fields, kind, value, step)
    spectra = np.fft.rfft(np.array(list(itertools.islice(moments, _SETTLING, None)), np.float32), axis=0)
    return (spectra.transpose(1, 2, 0) * 2j * np.pi * np.arange(len(spectra))).astype(np.complex64)


@cache
def _lattice_spectra(tracer):
    path = _FOLDER / f"{tracer}.npy"
    if not path.exists():
        _FOLDER.mkdir(exist_ok=True)
        np.save(path, point_spectra(tracer, np.array([(x, y, 0) for y in _LATTICE for x in _LATTICE])))
    return np.load(path).reshape(len(_LATTICE), len(_LATTICE), 3, -1)


@dataclass
class Scanner(family.Scanner):
    """The default 2D sequence with a hidden chain and ``cross_talk``. Its field-free point is off by ``shift``."""

    cross_talk: tuple = (0, 0)
    shift: tuple = (0, 0)

    @classmethod
    def drawn(cls, random, **fixed):
        values = {
            "delay": random.uniform(-1e-6, 2.5e-6),
            "phase": random.uniform(-0.6, 0.6),
            "stored": random.random() < 0.5,
            "cross_talk": random.uniform(-0.07, 0.07, 2) * (random.random() < 0.4),
        }
        scanner = cls(random, {"amplitudes_mt": (12, 12, 0), "gradient": (-1, -1, 2)}, [], **(values | fixed))
        scanner.template = replace(empty_scanner(chebmpi.SimulationSettings()), metadata={})
        return scanner

    def signal(self, phantom, tracer):
        """``tracer`` is one of `TRACERS`, or the diameter and anisotropy of a fluid with Néel relaxation."""
        phantom = family.moved(phantom, (-self.shift[0], -self.shift[1], 0))

        def on(lattice):
            down, across = (local_interpolation(lattice, phantom.grid.coordinates(axis), 6) for axis in (1, 2))
            return (down.T @ phantom.mean()[0] @ across).astype(np.float32)

        if tracer in TRACERS:
            spectrum = np.tensordot(on(_LATTICE), _lattice_spectra(tracer), 2).astype(complex)
        else:
            ideal = chebmpi.simulate(phantom, core_diameter_nm=tracer[0], anisotropy=tracer[1])
            spectrum = np.fft.rfft(ideal.source.data[0, 0].astype(float))
            lag = np.tensordot(relaxing.lattice_spectra(*tracer), on(np.linspace(-16.5e-3, 16.5e-3, 23)), 2)
            spectrum[:2] += 2j * np.pi * np.arange(817) * 1632 * lag
        spectrum[:2] += np.array(self.cross_talk)[:, None] * spectrum[1::-1]
        frequencies = np.arange(817) / self.template.acquisition.cycle
        self.chain = resonant_chain(frequencies)
        return np.fft.irfft(spectrum * self.chain * np.exp(1j * (self.phase - 2 * np.pi * frequencies * self.delay)))

    def places(self, count=20):
        return proposed_positions(imaging_geometry(self.template, GeometrySettings()), count)

    def calibration(self, tracer, places, noise=0.01, stated=None):
        """A sample at ``places`` (places, 3), or on that grid, in a file that may have ``stated`` others."""
        grid = places if isinstance(places, chebmpi.Grid) else None
        places = grid.positions() if grid else places
        samples = (chebmpi.Grid((1, 4, 4), (1e-3, *[SAMPLE_SIZE / 4] * 2), (0, y, x)) for x, y, _ in places)
        values = np.full((1, 1, 4, 4), SAMPLE_MOMENT / 16)
        scan = self.scan([self.signal(chebmpi.Image(values, item), tracer) for item in samples], noise)
        layout = CalibrationGrid(
            grid,
            grid and 4 + np.arange(len(places)).reshape(grid.shape),
            sample_moment=SAMPLE_MOMENT,
            sample_size=(SAMPLE_SIZE, SAMPLE_SIZE, 0),
            scattered=None if grid else places if stated is None else stated,
        )
        return replace(scan, calibration=layout)
