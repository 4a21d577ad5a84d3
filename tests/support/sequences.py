"""Scans of field-free lines and rasters, summed in the time domain with none of the package's operators.

The tracer is Langevin's with a spread of sizes, each of which lags by Debye's law. `family` draws scanners, tracers
and objects at random; the defaults for these sequences were chosen on its seeds below 20000.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

import chebmpi
from chebmpi.data.scan import Acquisition, MemorySource, Scan
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.periods import periods_operator
from chebmpi.operators.signal_model import as_complex
from chebmpi.physics.grid import Grid
from chebmpi.settings import ParticleSettings
from chebmpi.signal.geometry import as_raster, imaging_geometry

BETA_PER_NM3 = 474e3 * np.pi / 6 * 1e-27 / (1.380649e-23 * 293)


@dataclass(frozen=True)
class Scanner:
    """``tones`` are (axis, tesla, oscillations in a period). ``turns`` (periods, 3, 3) rotate the drive."""

    tones: tuple
    samples: int
    cycle: float
    gradients: np.ndarray
    offsets: np.ndarray
    receive: str
    radius: float
    turns: np.ndarray | None = None

    def drive(self, phases=0):
        """(periods, samples, 3)."""
        field = np.zeros((self.samples, 3))
        for (axis, amplitude, count), phase in zip(self.tones, np.broadcast_to(phases, len(self.tones)), strict=True):
            field[:, axis] += amplitude * np.sin(2 * np.pi * count * np.arange(self.samples) / self.samples + phase)
        return field @ self.rotations.mT

    @property
    def rotations(self):
        return np.broadcast_to(np.eye(3), self.gradients.shape) if self.turns is None else self.turns

    def acquisition(self):
        vectors = np.array([np.eye(3)[axis] * amplitude for axis, amplitude, _ in self.tones]).T
        counts = np.array([count for *_, count in self.tones])
        return Acquisition(
            topology="FFL" if np.linalg.matrix_rank(self.gradients[0], tol=1e-6) == 2 else "FFP",
            base_frequency=np.lcm.reduce(counts) * self.samples / self.cycle,
            dividers=np.tile(np.lcm.reduce(counts) * self.samples // counts, (3, 1)),
            strength=self.rotations @ vectors,
            phase=np.zeros((1, 3, len(counts))),
            waveforms=np.full((3, len(counts)), "sine"),
            cycle=self.cycle,
            gradient=self.gradients[:, None],
            offset=self.offsets[:, None],
            samples=self.samples,
            channels=len(self.receive),
            periods=len(self.offsets),
            receive_axes=self.receive,
        )


def about_z(angles):
    cosine, sine, zero = np.cos(angles), np.sin(angles), 0 * angles
    return np.moveaxis(np.array([[cosine, -sine, zero], [sine, cosine, zero], [zero, zero, zero + 1]]), -1, 0)


def turning_line(angles=16, strength=3.0, tones=((0.02, 12), (0.006, 1)), shifts=(0.0,), frequency=12e3, harmonics=32):
    """H_z = g n·r and H_n = g z, with the tones and the ``shifts`` (T) along z."""
    turns = about_z(np.repeat(np.arange(angles) * np.pi / angles, len(shifts)))
    gradients = turns @ (strength * np.array([[0, 0, 1], [0, 0, 0], [1.0, 0, 0]])) @ turns.mT
    offsets, fast = np.outer(np.tile(shifts, angles), [0, 0, 1]), tones[0][1]
    radius = (sum(amplitude for amplitude, _ in tones) + np.abs(shifts).max()) / strength
    along_z = tuple((2, *tone) for tone in tones)
    return Scanner(along_z, 2 * harmonics * fast, fast / frequency, gradients, offsets, "z", radius)


def swept_line(angles=14, strength=2.5, amplitude=0.009, reach=0.022, steps=17, frequency=25e3):
    return turning_line(angles, strength, ((amplitude, 1),), np.linspace(-reach, reach, steps), frequency)


def line_with_turning_drive(angles=18, strength=1.5, amplitude=0.02, frequency=25e3):
    """H_n = g n·r and H_z = −g z, with the drive along n and coils along x and y."""
    turns = about_z(np.arange(angles) * np.pi / angles)
    gradients = turns @ np.diag([strength, 0, -strength]) @ turns.mT
    offsets = np.zeros((angles, 3))
    return Scanner(((0, amplitude, 1),), 96, 1 / frequency, gradients, offsets, "xy", amplitude / strength, turns)


def raster(amplitude=0.008, reach=(0.008, 0.013), steps=(9, 24), strength=1.0, receive="xy", frequency=25e3, slant=0):
    """A field-free point with one tone along x. With ``slant``, x also moves on within each column."""
    x, y = np.meshgrid(*(np.linspace(-far, far, count) for far, count in zip(reach, steps, strict=True)))
    x = x + slant * y * 2 * reach[0] / max(steps[0] - 1, 1) / (2 * reach[1])
    offsets = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    gradients = np.broadcast_to(np.diag([-strength, -strength, 2 * strength]), (len(offsets), 3, 3))
    radius = min(reach[0] + amplitude, reach[1]) / strength
    return Scanner(((0, amplitude, 1),), 64, 1 / frequency, gradients, offsets, receive, radius)


def turned_lissajous(degrees=30):
    """The Bruker figure under a gradient that is turned about z."""
    turn = about_z(np.radians([degrees]))
    gradients = turn @ np.diag([-1.0, -1.4, 2.4]) @ turn.mT
    return Scanner(((0, 0.012, 16), (1, 0.012, 17)), 1632, 652.8e-6, gradients, np.zeros((1, 3)), "xy", 0.0095)


def langevin_moment(field, diameter_nm):
    """(..., 3) for ``field`` (..., 3) in tesla."""
    scaled = BETA_PER_NM3 * diameter_nm**3 * field
    size = np.maximum(np.sqrt(np.einsum("...i,...i", scaled, scaled)), 1e-3)[..., None]
    return scaled * ((1 / np.tanh(size) - 1 / size) / size)


def exact_spectra(scanner, positions, diameter_nm):
    """The moment's coefficients (periods, points, 3, bins) of unit points, by brute force."""
    static = positions @ scanner.gradients.mT + scanner.offsets[:, None]
    moment = langevin_moment(static[:, :, None] + scanner.drive()[:, None], diameter_nm)
    return np.fft.rfft(moment, axis=2).mT / scanner.samples


@dataclass(frozen=True)
class Fluid:
    """Cores of ``diameter_nm`` lag by ``lag`` seconds, and others by more or less, as their volume is.

    With a ``hastening`` s, a field ξ shortens the lag by √(1 + s·ξ²), which no receive chain can stand for.
    Only one with ``anisotropy`` (J/m³ at 17 mT) is summed by the package's own operator.
    """

    diameter_nm: float = 21.0
    spread: float = 0.0
    lag: float = 0.0
    hastening: float = 0.0
    anisotropy: float = 0.0


def _lagging(moment, field, diameter_nm, lag, hastening):
    """dm/dt = (``moment`` − m)/τ over one period (points, samples, 3), with ``lag`` in samples."""
    rates = np.sqrt(1 + hastening * (BETA_PER_NM3 * diameter_nm**3) ** 2 * (field**2).sum(axis=-1)) / lag
    rates = (rates + np.roll(rates, 1, axis=1)).T[..., None] / 2
    kept, moment = np.exp(-rates), moment.swapaxes(0, 1)
    pushes = (np.roll(moment, 1, axis=0) - moment) * (1 - kept) / rates
    behind = np.zeros(moment.shape)
    for time in range(-min(int(8 * lag) + 2, len(moment) - 1), len(moment)):
        behind[time] = behind[time - 1] * kept[time] + pushes[time]
    return (moment + behind).swapaxes(0, 1)


def _anisotropic_moments(scanner, phantom, fluid, phases):
    acquisition = replace(scanner.acquisition(), phase=np.broadcast_to(phases, (1, 3, len(scanner.tones))))
    scan = Scan(None, "", acquisition, MemorySource(np.zeros(0)), *[np.zeros(0)] * 4)
    geometry = as_raster(imaging_geometry(scan, chebmpi.Settings()), scan, chebmpi.Settings())
    particles = ParticleSettings(
        core_diameter_nm=fluid.diameter_nm, size_spread=fluid.spread, anisotropy=fluid.anisotropy
    )
    values, bins = phantom.data.ravel(), np.arange(scanner.samples // 2 + 1)
    kernel = Kernel(geometry.sequence, particles, (0, 1, 2), derivative=False)
    operator = periods_operator(kernel, geometry.periods, phantom.grid.positions()[values > 0], bins)
    moments = as_complex(operator.forward(values[None, values > 0] / values.max()))[0] * float(values.max())
    return moments[geometry.patch_of_period] / (1 + 2j * np.pi * bins / scanner.cycle * fluid.lag)


def _moments(scanner, phantom, fluid, phases, thickness):
    """(periods, 3, bins). Points of nearly one static field are merged, which makes a line's sum short."""
    if fluid.anisotropy:
        return _anisotropic_moments(scanner, phantom, fluid, phases)
    values = phantom.data[0].ravel().astype(float)
    points = phantom.grid.positions()[values > 0]
    points = np.concatenate(
        [points + np.array([0, 0, side * thickness / 12**0.5]) for side in ({-1, 1} if thickness else {0})]
    )
    values = np.resize(values[values > 0], len(points)) / (2 if thickness else 1)
    nodes, shares = np.polynomial.hermite_e.hermegauss(4 if fluid.spread else 1)
    sizes, bins = np.exp(fluid.spread * nodes), np.arange(scanner.samples // 2 + 1)
    lags = fluid.lag * sizes**3 / scanner.cycle
    spectra = np.zeros((len(scanner.offsets), 3, len(bins)), complex)
    for period, drive in enumerate(scanner.drive(phases)):
        static = points @ scanner.gradients[period].T + scanner.offsets[period]
        keys = np.round(static / 2.5e-4) @ [1, 1e4, 1e8]
        group = np.unique(keys, return_inverse=True)[1]
        amounts = np.bincount(group, values)
        static = np.column_stack([np.bincount(group, values * part) for part in static.T]) / amounts[:, None]
        field = static[:, None] + drive
        for diameter, share, lag in zip(fluid.diameter_nm * sizes, shares / shares.sum(), lags, strict=True):
            moment, debye = langevin_moment(field, diameter), 1 + 2j * np.pi * bins * lag
            if fluid.hastening:
                moment, debye = _lagging(moment, field, diameter, lag * scanner.samples, fluid.hastening), 1
            spectra[period] += share * np.fft.rfft(np.tensordot(amounts, moment, 1).T) / scanner.samples / debye
    return spectra


def record(
    scanner, phantom, fluid=Fluid(), *, noise=0.0, phases=0.0, delay=0.0, chain=None, stores_chain=True,
    thickness=0.0, amounts=(1.0,), seed=0,
):  # fmt: skip
    """One frame for each of ``amounts``, between two empty frames if there is ``noise``.

    ``noise`` is relative to the RMS from the second harmonic on. ``phases`` (rad) and ``delay`` (s) are not stated.
    """
    random, fast = np.random.default_rng(seed), max(count for *_, count in scanner.tones)
    bins, channels = np.arange(scanner.samples // 2 + 1), ["xyz".index(name) for name in scanner.receive]
    transfer = np.ones((len(channels), len(bins)), complex) * (1 if chain is None else chain(bins / fast))
    spectra = _moments(scanner, phantom, fluid, phases, thickness)[:, channels] * 2j * np.pi * bins * transfer
    spectra *= np.exp(-2j * np.pi * bins / scanner.cycle * delay) * (bins < bins[-1])
    frames = np.multiply.outer(np.pad(amounts, 1) if noise else amounts, np.fft.irfft(spectra * scanner.samples))
    level = np.sqrt(2 * (np.abs(spectra[..., bins > 1.5 * fast]) ** 2).sum(axis=-1).mean())
    if noise:
        harmonics = np.arange(1, 6)[:, None] * fast * np.arange(scanner.samples) / scanner.samples
        frames += level * random.uniform(0.2, 1, 5) @ np.sin(2 * np.pi * harmonics + random.uniform(0, 6, (5, 1)))
        frames += noise * level * random.standard_normal(frames.shape)
    return Scan(
        path=None,
        format="simulation",
        acquisition=scanner.acquisition(),
        source=MemorySource(frames.astype(np.float32)),
        is_background=np.pad(np.zeros(len(amounts), bool), 1 if noise else 0, constant_values=True),
        acquired=np.arange(len(frames)),
        gain=np.ones(len(channels)),
        induction=np.ones(len(channels)),
        transfer_function=transfer if stores_chain else None,
        metadata={"experiment/isSimulation": np.int8(1)},
    )


def band_pass(corner=2.5, top=20.0, gain=1.0):
    """A receive chain over multiples of the drive frequency, which filters the fundamental."""
    return lambda harmonic: gain * (1j * harmonic / (corner + 1j * harmonic)) ** 2 / (1 + 1j * harmonic / top)


def as_phantom(values, radius, moment=2e-5):
    grid = Grid((1, *values.shape), (1e-3, *(2 * radius / size for size in values.shape)))
    return chebmpi.Image((values * moment / values.sum())[None, None].astype(np.float32), grid, "A m²")


def letter(radius, pixels=48):
    """An F that reads upright with x to the right and y up."""
    y, x = (np.indices((pixels, pixels)) + 0.5) * 2 / pixels - 1
    stem = (np.abs(x + 0.3) < 0.1) & (np.abs(y) < 0.6)
    bars = (x > -0.3) & (((np.abs(y - 0.5) < 0.1) & (x < 0.45)) | ((np.abs(y) < 0.1) & (x < 0.2)))
    return as_phantom((stem | bars) * 1.0, radius)


def dot(radius, x, y, size=1e-3, moment=4e-7):
    """A square sample about (``x``, ``y``), on a grid that also covers the view."""
    pixels = 2 * round(radius / size * 4)
    rows, columns = (np.indices((pixels, pixels)) + 0.5 - pixels / 2) * size / 4
    return as_phantom(1.0 * (np.maximum(np.abs(columns - x), np.abs(rows - y)) < size / 2), pixels * size / 8, moment)


def random_object(random, radius, pixels=56):
    """Strokes, discs or smooth blobs within four fifths of ``radius``."""
    y, x = (np.indices((pixels, pixels)) + 0.5) * 2 / pixels - 1
    kind, values = random.choice(["strokes", "strokes", "discs", "blobs"]), np.zeros((pixels, pixels))
    point = random.uniform(-0.5, 0.5, 2)
    for _ in range(random.integers(2, 5)):
        start, point, width = point, random.uniform(-0.55, 0.55, 2), random.uniform(0.06, 0.13)
        if kind == "strokes":
            step = point - start
            along = np.clip(((x - start[0]) * step[0] + (y - start[1]) * step[1]) / (step @ step), 0, 1)
            values[np.hypot(x - start[0] - along * step[0], y - start[1] - along * step[1]) < width] = 1
        else:
            values += random.uniform(0.4, 1) * (np.hypot(x - point[0], y - point[1]) < width * random.uniform(0.8, 2.2))
    values = ndimage.gaussian_filter(values, pixels / 28) if kind == "blobs" else values
    return as_phantom(values * (np.hypot(x, y) < 0.85) * (values > 0.01), radius), kind


def tubes(random, radius, pixels=72):
    """A thin tube that is bent into a figure, as phantoms of real scanners are."""
    y, x = (np.indices((pixels, pixels)) + 0.5) * 2 / pixels - 1
    angles = random.uniform(0, 7) + np.cumsum(random.uniform(1.0, 2.6, random.integers(4, 7)))
    corners = random.uniform(0.25, 0.55, len(angles))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    values, width = np.zeros((pixels, pixels)), random.uniform(0.045, 0.08)
    for start, step in zip(corners[:-1], np.diff(corners, axis=0), strict=True):
        along = np.clip(((x - start[0]) * step[0] + (y - start[1]) * step[1]) / (step @ step), 0, 1)
        values[np.hypot(x - start[0] - along * step[0], y - start[1] - along * step[1]) < width] = 1
    return as_phantom(values, radius), "tubes"


def random_scanner(random, kind):
    if kind in ("tones", "export", "tubes"):
        fast, slow = random.uniform(0.014, 0.032), random.uniform(0.003, 0.008)
        tones = ((fast, int(random.integers(14, 24))), (slow, 1))
        return turning_line(
            int(random.integers(12, 28)), random.uniform(2, 5), tones, frequency=random.uniform(6e3, 2e4)
        )
    if kind == "slow":
        tones = ((random.uniform(0.004, 0.008), 64), (random.uniform(0.012, 0.02), 1))
        return turning_line(int(random.integers(12, 20)), random.uniform(2, 4), tones, frequency=2e4, harmonics=16)
    if kind == "swept":
        amplitude, reach = random.uniform(0.006, 0.012), random.uniform(0.018, 0.035)
        steps = int(2 * reach / random.uniform(0.002, 0.0035))
        return swept_line(int(random.integers(12, 22)), random.uniform(2, 4), amplitude, reach, steps)
    if kind == "drive":
        return line_with_turning_drive(int(random.integers(16, 32)), random.uniform(1, 3), random.uniform(0.015, 0.025))
    reach, steps = (random.uniform(0.006, 0.011), random.uniform(0.011, 0.015)), random.integers((8, 20), (18, 40))
    receive = "xy" if random.random() < 0.7 else "x"
    return raster(random.uniform(0.005, 0.011), reach, steps, random.uniform(1, 2), receive, slant=random.integers(2))


KINDS = ("tones", "swept", "raster", "drive", "slow", "export", "tubes")


def family(kind, seed):
    """A scan of ``kind`` as a real scanner would give it, its phantom, and what was drawn."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    scanner = random_scanner(random, kind)
    frequency = max(count for *_, count in scanner.tones) / scanner.cycle
    fluid = Fluid(random.uniform(17, 26), random.uniform(0.04, 0.2), random.uniform(0, 0.06) / (2 * np.pi * frequency))
    phantom, shape = random_object(random, scanner.radius * random.uniform(0.75, 1))
    options = {
        "noise": np.exp(random.uniform(np.log(0.005), np.log(0.12))),
        "phases": np.radians(random.uniform(-25, 25, len(scanner.tones))),
        "delay": random.uniform(0, 0.06) / frequency,
        "stores_chain": random.random() < 0.6,
        "thickness": random.uniform(0, 0.003) / np.abs(scanner.gradients).max(),
    }
    polarity = 1 if options["stores_chain"] else random.choice([-1, 1])
    chain = band_pass(random.uniform(1, 4), random.uniform(8, 40), polarity * random.uniform(1, 100))
    true = scanner
    if kind == "tubes":
        phantom, shape = tubes(random, scanner.radius)
        options |= {
            "noise": options["noise"] / 2,
            "thickness": random.uniform(0.002, 0.006) / np.abs(scanner.gradients).max(),
        }
    if kind in ("export", "tubes"):  # A wide mix of sizes, and drives that are off by a few per cent.
        fluid, options["stores_chain"] = replace(fluid, spread=random.uniform(0.1, 0.33)), False
        true = replace(
            scanner, tones=tuple((axis, size * random.normal(1, 0.04), k) for axis, size, k in scanner.tones)
        )
    elif seed % 4 == 2:
        fluid = replace(fluid, anisotropy=random.uniform(700, 3500))
    if seed % 2:  # No model describes these exactly.
        fluid = replace(fluid, lag=3 * fluid.lag, hastening=random.uniform(0.03, 0.2))
        true = replace(
            true, offsets=scanner.offsets + random.normal(0, 2e-4, 3) + random.normal(0, 1e-4, scanner.offsets.shape)
        )
    scan = replace(record(true, phantom, fluid, chain=chain, seed=seed, **options), acquisition=scanner.acquisition())
    scan = as_exported(scan) if kind in ("export", "tubes") else scan
    return scan, phantom, options | {"fluid": fluid, "object": shape, "chain": chain}


def as_exported(scan, first=3, last=12, sidebands=4):
    """Only the spectrum around the harmonics ``first`` to ``last`` without its background, and no empty frames."""
    acquisition, frames = scan.acquisition, scan.source.data
    fast = round(acquisition.cycle * acquisition.base_frequency / acquisition.dividers.min())
    near = np.arange(-sidebands, sidebands + 1) if fast > 1 else 0
    bins = np.ravel(fast * np.arange(first, last + 1)[:, None] + near)
    spectra = np.fft.rfft(frames[~scan.is_background] - frames[scan.is_background].mean(axis=0))[..., bins]
    marks = {"is_background": np.zeros(len(spectra), bool), "acquired": np.arange(len(spectra))}
    return replace(scan, source=MemorySource(spectra), stored_bins=bins, background_corrected=True, **marks)


def with_scanner(scan, **changes):
    """``scan`` with other stated fields."""
    return replace(scan, acquisition=replace(scan.acquisition, **changes))


def score(image, phantom):
    """The error at the best scale, and the amount over the truth."""
    truth, shown = phantom.resampled(image.grid).astype(float), np.maximum(image.mean(), 0).astype(float)
    cosine = np.vdot(truth, shown) / np.linalg.norm(truth) / np.linalg.norm(shown)
    return float(np.sqrt(max(1 - cosine**2, 0))), float(image.mean().sum() / truth.sum())
