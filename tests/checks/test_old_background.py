"""A background that has changed since it was measured is named, and not taken for a fault of the scanner."""

from dataclasses import replace

import numpy as np
from support.realistic import error

import chebmpi
from chebmpi.data.scan import MemorySource


def test_an_old_background_is_named(letter, tmp_path):
    random, signal, bins = np.random.default_rng(3), letter.source.data[:1], np.arange(817)
    level = np.abs(np.fft.rfft(signal))[..., :2, 53:294].mean()
    feed_through = (
        6 * level * np.isin(bins, np.outer([16, 17], range(3, 11))) * np.exp(2j * np.pi * random.random((3, 817)))
    )

    def recorded(samples, time):
        data = samples + 0.015 * signal.std() * random.standard_normal((4, 1, 3, 1632))
        frames = {"is_background": np.zeros(4, bool), "acquired": np.arange(4), "background_corrected": False}
        metadata = letter.metadata | {"acquisition/startTime": time}
        return replace(letter, source=MemorySource(data), metadata=metadata, **frames)

    chebmpi.save_scan(recorded(np.fft.irfft(feed_through), "2025-03-01T09:00:00.000"), tmp_path / "empty.mdf")
    scan = recorded(signal + np.fft.irfft(feed_through * np.exp(1.3j)), "2025-03-21T10:00:00.000")
    image = chebmpi.Pipeline(scan).image(background=tmp_path / "empty.mdf", estimate_tracer=False)
    notes = {note.code: note for note in image.warnings}
    assert notes.keys() == {"background-old", "feed-through"}
    assert "20 days before" in notes["background-old"]
    assert "background has changed" in notes["feed-through"]
    assert error(image, "letter") < error(chebmpi.reconstruct(letter, estimate_tracer=False), "letter") + 0.1
