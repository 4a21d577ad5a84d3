"""Settings of the stages from a file to a calibrated spectrum."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from chebmpi.common.notices import Notice, Notices
from chebmpi.settings.base import Auto, SettingsModel, Vector, as_text, setting
from chebmpi.settings.scanner import Factors, ScannerProfile

MAX_FRAMES = 10**9
_FRAME_RANGE = re.compile(r"(\d{0,12}):(\d{0,12})")
_AXIS_SEPARATORS = re.compile(r"[\s,;+\[\]()]")


def _axis_letters(value: Any) -> Any:
    """Axes as one word, however they were listed: "x, y" and ["X", "Y"] are "xy"."""
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        value = "".join(value).lower()
    return _AXIS_SEPARATORS.sub("", value) if isinstance(value, str) else value


class FrameSettings(SettingsModel):
    """Which frames are read, and what is subtracted from them."""

    frames: str = setting(
        "mean", "Frames", "mean: one image of all frames. all: one image per frame. 5 is one frame, and 10:20 "
        "frames 10 to 19, counted from 0 without the background frames."
    )  # fmt: skip
    average: int = setting(
        1, "Average", "Frames that are averaged into each image, when the setting frames is all or a range.", ge=1,
        le=MAX_FRAMES,
    )  # fmt: skip
    gate: int = setting(
        0, "Gate", "Number of images over one cycle of a periodic motion, such as the heartbeat or breathing. 0: no "
        "gating.", ge=0, le=1000,
    )  # fmt: skip
    gate_rate_hz: Auto | Annotated[float, Field(ge=0.01, le=1000)] = setting(
        "auto", "Gate rate", "Approximate rate of the motion to gate on. auto: the strongest motion in the scan.", "Hz",
        advanced=True,
    )  # fmt: skip
    background: Path | None = setting(
        None, "Background", "A background measurement: a scan of the empty scanner, to subtract instead of the scan's "
        "own background frames.",
    )  # fmt: skip
    subtract_background: bool = setting(
        True, "Subtract background", "Subtract the scan's background frames, or the background measurement."
    )
    background_drift: Auto | Annotated[float, Field(ge=0, le=100)] = setting(
        "auto", "Background drift", "auto: allow for the drift that the scan and its background frames show. A "
        "number: also for a drift by this fraction of the background. 0: assume no drift.", advanced=True,
    )  # fmt: skip
    check_scan: bool = setting(
        True, "Check scan", "Look for clipping, faulty frames and interference, and repair them or leave them out "
        "where that is safe.", advanced=True,
    )  # fmt: skip
    leakage_correction: bool = setting(
        False, "Leakage correction", "Reduce spectral leakage by blending each period with its neighbours under a "
        "Hann window.", advanced=True,
    )  # fmt: skip

    @field_validator("frames", mode="before")
    @classmethod
    def _check_frames(cls, value: Any) -> str:
        text = re.sub(r"\s*:\s*", ":", str(value))
        if re.fullmatch(r"\d{1,11}", text):
            return f"{int(text)}:{int(text) + 1}"
        if text not in ("mean", "all") and not _FRAME_RANGE.fullmatch(text):
            raise ValueError("write mean, all, one frame such as 5, or a range such as 10:20")
        return text

    @field_validator("gate")
    @classmethod
    def _check_gate(cls, value: int) -> int:
        if value == 1:
            raise ValueError("give the number of images over one cycle, at least 2, or 0 for no gating")
        return value

    def notes(self) -> Notices:
        """Warnings about values that have no effect."""
        if self.average in (1, MAX_FRAMES) or (self.frames != "mean" and not self.gate):
            return ()
        if self.gate:
            message = f"average = {self.average} has no effect, since gating averages each phase over all cycles."
            return (Notice("average-unused", "note", message),)
        return (
            Notice(
                "average-unused",
                "note",
                f"average = {self.average} has no effect, since frames = mean gives one image of all frames. For one "
                f"image per {self.average} frames, also set frames to all (--frames all).",
                {"frames": "all"},
            ),
        )


class GeometrySettings(SettingsModel):
    """Corrections to the geometry that a file states."""

    scanner: ScannerProfile | Path | None = setting(
        None, "Scanner profile", "The scanner's true drive and selection fields, as fitted to a system matrix "
        "(fit-scanner).",
    )  # fmt: skip
    flip: str = setting("", "Flip axes", "Axes to mirror about the scanner centre, such as x or xy.")
    gradient: Vector | None = setting(
        None, "Gradient", "Diagonal (x, y, z) of the selection field's gradient. It replaces the file's.", "T/m",
        advanced=True,
    )  # fmt: skip
    gradient_scale: Factors = setting(
        (1.0, 1.0, 1.0), "Gradient scale", "Factor on the gradient: one, or one each for x, y and z.", advanced=True
    )
    drive_sign: Auto | Vector = setting(
        "auto", "Drive sign", "Factor 1 or -1 on the drive field (x, y, z) that the file states. auto: -1,-1,1 for "
        "Bruker scans, or what a system matrix or the scanner profile shows.", advanced=True,
    )  # fmt: skip
    drive_phase: Vector | None = setting(
        None, "Drive phase", "Phase (x, y, z) of the sine drive, where 1.5708 is a cosine. It replaces the file's.",
        "rad", advanced=True,
    )  # fmt: skip
    offset_sign: Auto | Vector = setting(
        "auto", "Offset sign", "Factor 1 or -1 on the offset field (x, y, z), which sets the patches' positions. "
        "auto: as stored.", advanced=True,
    )  # fmt: skip
    receive_axes: str = setting(
        "auto", "Receive axes", "The axis of each stored receive channel in order, such as xz. auto: from the file.",
        advanced=True,
    )  # fmt: skip

    @field_validator("flip", mode="before")
    @classmethod
    def _check_flip(cls, value: Any) -> str:
        letters = _axis_letters(value)
        if not isinstance(letters, str) or not set(letters) <= set("xyz"):
            raise ValueError("name the axes to mirror by the letters x, y and z, such as x or xy")
        return letters

    @field_validator("receive_axes", mode="before")
    @classmethod
    def _check_receive_axes(cls, value: Any) -> str:
        letters = _axis_letters(value)
        if not isinstance(letters, str) or not re.fullmatch("auto|[xyz]{1,3}", letters):
            raise ValueError("write auto, or one of the letters x, y and z for each channel, such as xz")
        return letters

    @field_validator("drive_sign", "offset_sign")
    @classmethod
    def _check_signs(cls, value: Any) -> Any:
        if value != "auto" and any(abs(sign) != 1 for sign in value):
            raise ValueError("give 1 or -1 for each of x, y and z, such as -1,-1,1")
        return value

    @property
    def scanner_profile(self) -> ScannerProfile | None:
        """``scanner``, once `with_scanner_read` has read its file."""
        assert not isinstance(self.scanner, Path)
        return self.scanner


class SignalSettings(SettingsModel):
    """The band and the receive chain."""

    min_frequency_khz: float = setting(80.0, "Band from", "Lowest frequency used.", "kHz", ge=0, le=1e5)
    max_frequency_khz: float = setting(450.0, "Band to", "Highest frequency used.", "kHz", ge=0, le=1e5)
    band_from_scan: bool = setting(
        True, "Band from scan", "Adapt any limit of the band that is not given to the scan's drive frequency. The "
        "default limits suit a Lissajous scan at 25 kHz.", advanced=True,
    )  # fmt: skip
    self_calibrate: bool = setting(
        True, "Self-calibrate", "Estimate the receive chain's delay, phase, polarity and gain from the scan."
    )
    transfer_function: tuple[Path, ...] = setting(
        (), "Transfer function", "The receive chain's transfer function: an .h5 file, one Touchstone file per "
        "channel, or a system matrix to fit it to. It replaces the scan's own.",
    )  # fmt: skip
    transfer_convention: Literal["voltage", "moment", "rate"] = setting(
        "voltage", "Transfer convention", "What dividing by the transfer function gives: the coil's voltage, the "
        "moment, or its rate of change per second.", advanced=True,
    )  # fmt: skip
    volts_per_count: Auto | Annotated[float, Field(ge=1e-15, le=1e15)] = setting(
        "auto", "Volts per count", "Voltage of one step of the ADC, for samples that are stored as counts. auto: as "
        "the file states.", "V", advanced=True,
    )  # fmt: skip
    transfer_scale: float = setting(
        1.0, "Transfer scale", "Factor on the transfer function, such as R/(N A) of a test coil.", advanced=True,
        ge=1e-15, le=1e15,
    )  # fmt: skip
    touchstone_angles: Literal["degrees", "radians"] = setting(
        "degrees", "Touchstone angles", "Unit of the angles in Touchstone MA files.", advanced=True
    )

    @classmethod
    def _normalise(cls, values: dict[str, Any]) -> dict[str, Any]:
        """A limit that differs from its default is plainly given. One that is named at its default must say so."""
        result, limits = super()._normalise(values), ("min_frequency_khz", "max_frequency_khz")
        is_named = any(as_text(result.get(name)) == as_text(cls.model_fields[name].default) for name in limits)
        return {"band_from_scan": False} | result if is_named else result

    @field_validator("transfer_function", mode="before")
    @classmethod
    def _accept_one_path(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [item for item in value if not isinstance(item, str) or item.strip()]
        return (value,) if isinstance(value, str | Path) else value or ()

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.min_frequency_khz >= self.max_frequency_khz:
            raise ValueError("the band is empty, since min_frequency_khz is not below max_frequency_khz")
        return self
