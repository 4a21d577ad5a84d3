"""Crosstalk between tracers: how much of one a reconstruction assigns to another, found from test objects."""

import itertools
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from chebmpi.common.arrays import Array, divide, row_norms
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.image import Image
from chebmpi.pipeline.series import Reconstructor, TypicalImage
from chebmpi.solvers.solve import solve

#: Test objects are Gaussian, with these centres along the diagonal and widths, in half widths of the image.
_OBJECTS = ((0.0, 0.25), (0.45, 0.12), (-0.35, 0.18))
#: Shares from which a pair is hard to tell apart, and from which the two images say little. Equal tracers give half.
_ALIKE, _SAME = 0.15, 0.3
#: A tracer is faint if the residual is this share of its signal.
_FAINT = 0.5
#: The cap on that ratio, which keeps the range of an absent tracer finite.
_MOST_HIDDEN = 100.0


def _test_objects(shape: tuple[int, ...], margin: tuple[int, ...]) -> Array:
    """Gaussian blobs (objects, *shape), which are zero in the ``margin``."""
    units = [(np.arange(size) - (size - 1) / 2) / (size / 2 - width) for size, width in zip(shape, margin, strict=True)]

    def blob(centre: float, width: float) -> Array:
        along = (np.exp(-(((axis - centre) / width) ** 2) / 2) * (np.abs(axis) < 1) for axis in units)
        return reduce(np.multiply.outer, along)

    return np.array([blob(*item) for item in _OBJECTS], np.float32)


def _crosstalk_shares(reconstructor: Reconstructor, spectra: Array) -> Array:
    """(true tracer, seen tracer): the amount that the image shows, as a share of the true one.

    Test objects of each tracer are reconstructed as a scan with these ``spectra`` (patches, channels, bins) would be.
    """
    problem, readout = reconstructor.problem, reconstructor.readout
    count, *shape = problem.operator.input_shape
    objects = np.einsum("ab,o...->aob...", np.eye(count, dtype=np.float32), _test_objects(tuple(shape), readout.margin))
    objects = objects.reshape(-1, count, *shape)
    norm = row_norms(problem.data(spectra * reconstructor.inverse_chain).astype(float)).max()
    penalties = replace(problem.penalties(np.full(len(objects), norm), reconstructor.settings), have_tracers=True)
    found = solve(problem.operator, problem.operator.forward(objects), penalties, reconstructor.settings).images
    true, seen = (
        np.abs(readout(item)).reshape(count, len(_OBJECTS), count, -1).sum(axis=3) for item in (objects, found)
    )
    return divide(seen, true.sum(axis=2, keepdims=True)).mean(axis=1)


@dataclass(frozen=True, eq=False)
class TracerCrosstalk:
    """The ``shares`` (true tracer, seen tracer) of amounts, for the tracers of these ``names``."""

    names: tuple[str, ...]
    shares: Array

    @classmethod
    def of(cls, names: tuple[str, ...], reconstructor: Reconstructor, spectra: Array) -> "TracerCrosstalk":
        """The crosstalk under ``reconstructor``, at the λ of a scan with ``spectra`` (patches, channels, bins)."""
        return cls(names, _crosstalk_shares(reconstructor, spectra))

    @property
    def notes(self) -> Notices:
        """The shares in words, with a warning for each pair that cannot be told apart."""
        names, shares = self.names, self.shares
        pairs = itertools.permutations(range(len(names)), 2)
        listed = "; ".join(f"{shares[true, seen]:.1%} of {names[true]} as {names[seen]}" for true, seen in pairs)
        notes = [
            Notice("cross-booking", "note", f"Crosstalk between the tracers, from simulated test objects: {listed}.")
        ]
        for first, second in itertools.combinations(range(len(names)), 2):
            share, pair = max(shares[first, second], shares[second, first]), f"{names[first]} and {names[second]}"
            reason = (
                f"{share:.0%} of one appears in the image of the other. Separation needs tracers that relax "
                "differently, a non-negative solver and little noise."
            )
            if share > _SAME:
                notes.append(Notice("tracers-inseparable", "do not trust", f"{pair} cannot be told apart: {reason}"))
            elif share > _ALIKE:
                notes.append(Notice("tracers-alike", "warning", f"{pair} are hard to tell apart: {reason}"))
        return tuple(notes)

    def applied(self, image: Image, tracer: int, reconstructor: Reconstructor, typical: TypicalImage) -> Image:
        """The ``image`` of one ``tracer`` with its name, and with the warnings and uncertainty that the others add.

        It may have gained from them and lost to them, and it may be off by as much signal as the residual holds.
        """
        operator, unknowns = reconstructor.problem.operator, typical.unknowns
        alone = unknowns * (np.arange(len(unknowns)) == tracer).reshape(-1, *[1] * (unknowns.ndim - 1))
        own, whole = row_norms(operator.forward(np.array([alone, unknowns], np.float32)).astype(float))
        hidden = min(float(typical.residual * whole / own), _MOST_HIDDEN) if own else _MOST_HIDDEN
        notes = image.notes + self.notes
        if hidden > _FAINT:
            message = (
                f"The signal of {self.names[tracer]} hardly stands out from the residual of the fit. It may be absent, "
                "or much of it may be hidden by the other tracer. Go by the range of its amount, not by the value."
            )
            notes += (Notice("tracer-faint", "warning", message),)
        if limits := image.amount_range:
            foreign, amounts = self.shares * (1 - np.eye(len(self.names))), typical.by_tracer.sum(axis=(1, 2, 3))
            gained, lost = float(divide(amounts @ foreign[:, tracer], amounts[tracer])), float(foreign[tracer].sum())
            low = limits.low * float(np.clip(1 - gained, 0, 1)) / (1 + hidden**2)
            high = limits.high * (1 + hidden) / max(1 - lost, 1 / len(self.names))
            limits = replace(limits, low=round(low, 3), high=round(high, 3))
        return replace(image, contrast=self.names[tracer], notes=notes, amount_range=limits)
