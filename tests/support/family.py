"""A broad, seeded family of simulated scans: objects, sequences, tracers, chains and noise all vary."""

import copy
from dataclasses import dataclass, replace

import numpy as np

import chebmpi
from chebmpi.data.scan import MemorySource
from support.realistic import resonant_chain

#: Dividers and drive amplitudes in mT by number of driven axes. The volumes have short cycles, to be quick.
SEQUENCES = {
    1: [((102, 96, 99), (12, 0, 0)), ((100, 96, 99), (0, 14, 0))],
    2: [((102, 96, 99), (12, 12, 0)), ((102, 96, 99), (14, 14, 0)), ((95, 100, 99), (13, 10, 0)),
        ((102, 96, 99), (12, 0, 12))],
    3: [((102, 96, 99), (12, 12, 12)), ((105, 90, 98), (10, 10, 10))],
}  # fmt: skip
KINDS = ("bars", "discs", "blobs", "filled", "dot")
#: What is true of some clean scans: they lack a transfer function, their tracer changes, and their background drifts.
NO_ALARM = {"arbitrary-unit", "polarity-unknown", "changes-over-time", "background-drift"}
_POINTS = {1: 120, 2: 56, 3: 16}


def random_object(random, half_widths, kind, points=None):
    """A phantom inside a field of view of ``half_widths`` (x, y, z) in metres, 0 where an axis is not driven."""
    driven = np.asarray(half_widths) > 0
    counts = np.where(driven, points or _POINTS[driven.sum()], 1)
    grid = chebmpi.Grid.from_extent(counts[::-1], 2 * np.asarray(half_widths)[::-1], np.zeros(3))
    units = grid.positions()[:, driven] / np.asarray(half_widths)[driven]
    values = np.zeros(len(units))
    for _ in range(1 if kind in ("filled", "dot") else random.integers(2, 5)):
        centre = random.uniform(-0.6, 0.6, driven.sum()) * (0.3 if kind == "filled" else 1)
        local = (units - centre) @ np.linalg.qr(random.standard_normal((driven.sum(),) * 2))[0]
        radius = np.linalg.norm(local, axis=1)
        if kind == "bars":
            inside = (np.abs(local[:, 0]) < random.uniform(0.3, 0.7)) & (np.abs(local[:, 1:]) < 0.12).all(axis=1)
        elif kind == "blobs":
            inside = np.exp(-((radius / random.uniform(0.15, 0.4)) ** 2)) * (radius < 0.8)
        else:
            low, high = {"discs": (0.13, 0.3), "filled": (0.4, 0.7), "dot": (0.11, 0.13)}[kind]
            inside = radius < random.uniform(low, high)
        values = np.maximum(values, inside * random.uniform(0.4, 1))
    values *= (np.abs(units) < 0.92).all(axis=1) * 300 * np.prod(grid.spacing)
    return chebmpi.Image(values.reshape(1, *grid.shape), grid, "A m²")


def moved(phantom, shift):
    """``phantom`` shifted by (x, y, z) in metres."""
    return replace(phantom, grid=replace(phantom.grid, centre=tuple(np.add(phantom.grid.centre, shift[::-1]))))


@dataclass
class Scanner:
    """One set-up. ``signal`` gives the noise-free period (3, samples) of a phantom, and ``scan`` records periods."""

    random: np.random.Generator
    sequence: dict
    tracers: list
    delay: float = 0.0
    phase: float = 0.0
    relaxation: float = 0.0
    stored: bool = True

    @classmethod
    def drawn(cls, random, axes=2, **fixed):
        dividers, amplitudes = SEQUENCES[axes][random.integers(len(SEQUENCES[axes]))]
        phases = (np.pi / 2,) * 3 if random.random() < 0.7 else tuple(random.uniform(-3, 3, 3))
        strength = random.choice([1, 1.25])
        sequence = {
            "dividers": dividers,
            "amplitudes_mt": amplitudes,
            "phases": phases,
            "gradient": (-strength, -strength, 2 * strength),
        }
        diameter, spread, anisotropy = random.uniform(18, 25), random.uniform(0, 0.15), random.uniform(800, 3200)
        tracers = [{"core_diameter_nm": diameter * (1 + side * spread), "anisotropy": anisotropy} for side in (-1, 1)]
        hidden = {
            "delay": random.uniform(-1e-6, 2.5e-6),
            "phase": random.uniform(-0.6, 0.6),
            "relaxation": random.uniform(0, 0.5e-6),
            "stored": random.random() < 0.7,
        }
        return cls(random, **({"sequence": sequence, "tracers": tracers} | hidden | fixed))

    def drawing(self, random):
        """The same scanner with other noise."""
        other = copy.copy(self)
        other.random = random
        return other

    @property
    def half_widths(self):
        return np.abs(np.divide(self.sequence["amplitudes_mt"], self.sequence["gradient"])) * 1e-3

    def phantom(self, kind=None):
        return random_object(self.random, self.half_widths, kind or self.random.choice(KINDS))

    def signal(self, phantom, offset_mt=(0, 0, 0)):
        scans = [chebmpi.simulate(phantom, offset_mt=offset_mt, **self.sequence, **tracer) for tracer in self.tracers]
        self.template = scans[0]
        acquisition = self.template.acquisition
        frequencies = np.arange(acquisition.bin_count) / acquisition.cycle
        self.chain, omega = resonant_chain(frequencies), 2 * np.pi * frequencies
        hidden = np.exp(1j * (self.phase - omega * self.delay)) / (1 + 1j * omega * self.relaxation)
        spectrum = np.fft.rfft(np.mean([scan.source.data[0, 0] for scan in scans], axis=0).astype(float))
        return np.fft.irfft(spectrum * self.chain * hidden, acquisition.samples)

    def scan(self, periods, noise=0.01, empty=(4, 4), feed_through=1.0, offsets_mt=None, integers=True):
        """``periods`` (frames, [periods,] 3, samples) between ``empty`` frames, with a drifting feed-through.

        ``noise`` and ``feed_through`` are relative to the RMS of the strongest period above 80 kHz.
        """
        random, acquisition = self.random, self.template.acquisition
        periods = np.asarray(periods)
        periods = periods if periods.ndim == 4 else periods[:, None]
        driven = np.array(self.sequence["amplitudes_mt"]) > 0
        in_band = np.arange(acquisition.bin_count) / acquisition.cycle > 80e3
        level = np.fft.irfft(np.fft.rfft(periods[:, :, driven]) * in_band).std(axis=(2, 3)).max()
        data = np.pad(periods, [empty, (0, 0), (0, 0), (0, 0)])
        angles = 2 * np.pi * np.arange(acquisition.samples) / acquisition.dividers
        harmonics = sum(np.cos(n * angles + random.uniform(0, 7, (3, 1))) / n for n in range(1, 12)) * driven[:, None]
        data += feed_through * level * np.linspace(1, 1.03, len(data))[:, None, None, None] * harmonics
        data += noise * level * random.standard_normal(data.shape, np.float32)
        gain = np.abs(data).max() / 25000 if integers else 1.0
        offsets = acquisition.offset if offsets_mt is None else np.asarray(offsets_mt, float)[:, None] * 1e-3
        return replace(
            self.template,
            acquisition=replace(acquisition, periods=data.shape[1], offset=offsets),
            source=MemorySource(np.rint(data / gain).astype(np.int16) if integers else data.astype(np.float32)),
            is_background=np.pad(np.zeros(len(periods), bool), empty, constant_values=True),
            acquired=np.arange(len(data)),
            gain=np.full(3, gain),
            transfer_function=self.chain if self.stored else None,
        )


def clean_scan(seed, axes=2):
    """A scan with nothing wrong in it, and the mean of its phantom: still, a bolus or a moving object."""
    random = np.random.default_rng(seed)
    scanner = Scanner.drawn(random, axes)
    phantom, course = scanner.phantom(), random.choice(["still", "still", "bolus", "moving"])
    count = int(random.choice([1, 2, 5, 12])) if course == "still" else 8 if axes == 3 else 30
    if course == "moving":
        step = scanner.half_widths * random.uniform(-0.06, 0.06, 3)
        places = [scanner.signal(moved(phantom, step * index)) for index in (-1, 0, 1)]
        periods = [places[index * 3 // count] for index in range(count)]
    else:
        peak, width = random.uniform(0.2, 0.8) * count, random.uniform(0.6, 5)
        amounts = np.exp(-(((np.arange(count) - peak) / width) ** 2)) if course == "bolus" else np.ones(count)
        periods = amounts[:, None, None] * scanner.signal(phantom)
        phantom = replace(phantom, data=phantom.data * amounts.mean())
    empty = [(0, 0), (1, 0), (4, 4), (10, 0), (3, 3)][random.integers(5)]
    noise = 10 ** random.uniform(-2.7, -0.9)
    return scanner.scan(periods, noise, empty, feed_through=random.uniform(0, 4) * any(empty)), phantom
