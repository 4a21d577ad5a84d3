"""The way from a scan to a prepared scan, which is the same for every method."""

from chebmpi.pipeline.prepared import PreparedScan
from chebmpi.pipeline.steps import Steps


def prepare(steps: Steps) -> PreparedScan:
    """Take the scan of ``steps`` through every step, once and in order.

    A step gets the results of earlier steps as arguments, and is cached by them and by the settings that it reads.
    """
    reading = steps.read()
    examination = steps.check(reading)

    spectrum = steps.gate(steps.subtract_background(examination))
    band = steps.cut_to_band(spectrum, examination)
    strong = steps.remove_wandering_lines(band, spectrum, examination)

    stated = steps.read_chain(band)
    phased = steps.find_drive_phase(strong, stated)
    trial = steps.find_receive_chain(strong, phased)
    trial = steps.remove_steady_lines(trial, band, stated, examination)
    signal = steps.apply_calibration(trial, band, stated, examination)

    estimate = steps.find_tracer(signal)
    return steps.judge(reading, examination, spectrum, signal, estimate)
