"""Choosing chebfit where the default method cannot image a scan or give its amounts."""

from contextlib import suppress

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.methods import method_named
from chebmpi.settings import Settings
from chebmpi.signal.geometry import Geometry, as_raster, imaging_geometry, is_raster

#: It images every sequence, and its values are amounts.
FITTING_METHOD = "chebfit"


def for_measuring(settings: Settings, insists: bool = False) -> Settings:
    """``settings`` with chebfit in place of the default method, unless the user ``insists`` on that.

    The values of the default method do not follow the amount of tracer.
    """
    return settings if insists or settings.method != Settings().method else settings.replace(method=FITTING_METHOD)


def with_default_method(scan: Scan, settings: Settings) -> Settings:
    """``settings``, with chebfit in place of the default method for a scan that DCR cannot image."""
    with suppress(ChebMPIError):  # The step that reads the scan gives the reason.
        if settings.method == Settings().method and as_raster(imaging_geometry(scan, settings), scan, settings).periods:
            return settings.replace(method=FITTING_METHOD)
    return settings


def unsuited_notes(geometry: Geometry, settings: Settings) -> Notices:
    """A warning if a method that solves each patch alone is given a raster."""
    if not is_raster(geometry) or method_named(settings.method).joins_patches(settings):
        return ()
    message = (
        "This scan is a raster, and each of its lines was reconstructed alone, which gives a poor image. Use the "
        f"method {FITTING_METHOD}, which fits one image to all lines."
    )
    return (Notice("raster-by-lines", "do not trust", message, {"method": FITTING_METHOD, "patches": "together"}),)
