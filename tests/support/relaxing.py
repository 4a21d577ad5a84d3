"""A broad, seeded family of 2D scans of relaxing tracers with a spread of sizes, on which defaults are chosen.

Relaxation is solved once for each core size on a lattice, which takes about ten minutes in all and is kept in a
temporary folder. Tracers are then mixtures of these sizes, and objects cost almost nothing.
"""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import chebmpi
from chebmpi.common.arrays import along_axes
from chebmpi.operators.interpolation import local_interpolation
from chebmpi.operators.kernel import Kernel
from chebmpi.settings import GeometrySettings, ParticleSettings
from chebmpi.signal.geometry import imaging_geometry
from chebmpi.simulation.relaxation import relaxation_spectra
from chebmpi.simulation.simulator import empty_scanner
from support import family
from support.realistic import resonant_chain

DIAMETERS = np.array([10, 13, 16, 19, 22, 25, 28, 31])
ANISOTROPIES = (1500, 2800, 4200)
SAMPLE_MOMENT = 5e-7
_LATTICE = np.linspace(-16.5e-3, 16.5e-3, 23)
_BINS = np.arange(817)
_FOLDER = Path(tempfile.gettempdir()) / "chebmpi-relaxation"


@cache
def lattice_spectra(diameter, anisotropy):
    """What relaxation adds for a unit moment, (channels, bins, y, x), under the default sequence."""
    path = _FOLDER / f"{diameter}-{anisotropy}.npy"
    if not path.exists():
        sequence = imaging_geometry(empty_scanner(chebmpi.SimulationSettings()), GeometrySettings()).sequence
        kernel = Kernel(sequence, ParticleSettings(core_diameter_nm=diameter, anisotropy=anisotropy), (0, 1), False)
        fields = [(-x, -y, 0) for y in _LATTICE[11:] for x in _LATTICE]
        _FOLDER.mkdir(exist_ok=True)
        np.save(path, relaxation_spectra(kernel, 0.1, np.array(fields), _BINS).reshape(12, 23, 2, -1))
    upper = np.load(path)
    # Half a cycle later the y drive has the other sign and the x drive the same.
    lower = upper[:0:-1] * np.outer([1, -1], (-1.0) ** _BINS).astype(np.float32)
    return np.concatenate([lower, upper]).transpose(2, 3, 0, 1).copy()


@dataclass
class Scanner(family.Scanner):
    """Its coils see ``cross_talk`` (2, 2) of each axis, through a ``resonance`` (Hz, strength) that is not stated."""

    diameter: float = 22
    spread: float = 0.1
    anisotropy: int = 2800
    thickness: float = 0.0
    cross_talk: tuple = ((1, 0), (0, 1))
    resonance: tuple = (300e3, 0)
    gains: tuple = (1, 1)

    @classmethod
    def drawn(cls, random, **fixed):
        leaks = random.uniform(-0.07, 0.07, 2) * (random.random() < 0.4)
        values = {
            "diameter": random.uniform(14.5, 27),
            "spread": random.uniform(0.03, 0.25),
            "anisotropy": random.choice(ANISOTROPIES),
            "thickness": random.choice([0, 1e-3, 2e-3]),
            "delay": random.uniform(-1e-6, 2.5e-6),
            "phase": random.uniform(-0.6, 0.6),
            "relaxation": random.uniform(0, 0.4e-6) * (random.random() < 0.4),
            "stored": random.random() < 0.85,
            "cross_talk": ((1, leaks[0]), (leaks[1], 1)),
            "resonance": (random.uniform(200e3, 700e3), random.uniform(0.1, 0.4) * (random.random() < 0.3)),
            "gains": 1 + random.uniform(-0.05, 0.05, 2),
        }
        return cls(random, {"amplitudes_mt": (12, 12, 0), "gradient": (-1, -1, 2)}, [], **(values | fixed))

    @property
    def shares(self):
        """Of the moment, in each of `DIAMETERS`."""
        sizes = self.diameter * np.exp(self.spread * np.random.default_rng(0).standard_normal(2000))
        return np.array([np.interp(sizes, DIAMETERS, row).mean() for row in np.eye(len(DIAMETERS))])

    def signal(self, phantom):
        spread = [local_interpolation(_LATTICE, phantom.grid.coordinates(axis), 6).T for axis in (1, 2)]
        on_lattice, spectrum = along_axes(phantom.mean()[0], spread).astype(np.float32), 0
        slab = family.moved(phantom, (0, 0, self.thickness / np.sqrt(12)))
        for diameter, share in zip(DIAMETERS, self.shares, strict=True):
            if share > 4e-3:
                self.template = chebmpi.simulate(slab, core_diameter_nm=diameter, anisotropy=self.anisotropy)
                spectrum += share * np.fft.rfft(self.template.source.data[0, 0, :2].astype(float))
            if share > 4e-3 and diameter > 17:  # Smaller cores lag by less than 1.5 %.
                lag = np.tensordot(lattice_spectra(diameter, self.anisotropy), on_lattice, 2)
                spectrum += share * 2j * np.pi * _BINS * 1632 * lag
        frequencies = _BINS / self.template.acquisition.cycle
        self.chain, omega, ratio = resonant_chain(frequencies), 2 * np.pi * frequencies, frequencies / self.resonance[0]
        hidden = np.exp(1j * (self.phase - omega * self.delay)) / (1 + 1j * omega * self.relaxation)
        hidden *= 1 + self.resonance[1] * 0.4j * ratio / (1 + 0.4j * ratio - ratio**2)
        spectrum = np.pad(np.array(self.cross_talk) @ spectrum * np.array(self.gains)[:, None], [(0, 1), (0, 0)])
        return np.fft.irfft(spectrum * self.chain * hidden)

    def rods(self):
        """Two to six tubes of 1.5 to 3 mm, in any direction or along the axes, which span much of the field of view."""
        random, phantom = self.random, self.phantom("dot")
        points, values, is_upright = phantom.grid.positions()[:, :2] * 1e3, 0, random.random() < 0.5
        for _ in range(random.integers(2, 7)):
            angle = random.choice([0, np.pi / 2]) if is_upright else random.uniform(0, np.pi)
            along, across = (
                ((points - random.uniform(-8, 8, 2)) @ [np.exp(1j * angle), 1j * np.exp(1j * angle)])
                .view(float)
                .reshape(-1, 2)
                .T
            )
            values = np.maximum(
                values, (abs(along) < random.uniform(4, 11)) & (abs(across) < random.uniform(0.75, 1.5))
            )
        values = values * (np.abs(points) < 11).all(axis=1) * phantom.data.max()
        return replace(phantom, data=values.reshape(phantom.data.shape))

    def object_scan(self, kind=None):
        """The scan of a random object, a fifth of them with more tracer outside the field of view, and its phantom."""
        phantom = self.rods() if kind == "rods" else self.phantom(kind)
        phantom = replace(
            phantom,
            data=np.pad(phantom.data, [(0, 0), (0, 0), (9, 9), (9, 9)]),
            grid=replace(phantom.grid, shape=(1, 74, 74)),
        )
        if self.random.random() < 0.2:
            centre = self.random.permutation([self.random.choice([-14e-3, 14e-3]), self.random.uniform(-8e-3, 8e-3)])
            inside = np.linalg.norm(phantom.grid.positions()[:, :2] - centre, axis=1) < 2e-3
            phantom.data.reshape(-1)[inside] = phantom.data.max()
        return self.scan([self.signal(phantom)] * 6, 10 ** self.random.uniform(-2.3, -0.9)), phantom

    def sample_scan(self):
        """The scan of a 2 mm sample of `SAMPLE_MOMENT`, and its place (x, y) in mm."""
        place = self.random.uniform(4, 7.5, 2) * self.random.choice([-1, 1], 2)
        grid = chebmpi.Grid((1, 4, 4), (1e-3, 0.5e-3, 0.5e-3), (0, place[1] * 1e-3, place[0] * 1e-3))
        sample = chebmpi.Image(np.full((1, 1, 4, 4), SAMPLE_MOMENT / 16), grid, "A m²")
        return self.scan([self.signal(sample)] * 6, 10 ** self.random.uniform(-2.3, -1.5)), tuple(place)


def relaxing_scan(seed):
    """A scanner with its tracer, the scan of an object, and that object."""
    scanner = Scanner.drawn(np.random.default_rng(seed))
    return scanner, *scanner.object_scan(("bars", "discs", "blobs", "filled", "bars", "dot", "discs")[seed % 7])
