"""Units in which an image can be shown or exported."""

import math
import re

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, has_code
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.settings import Settings

IRON_UNIT, CONCENTRATION_UNIT = "µg Fe per voxel", "mg Fe/mL"
UNITS = (MOMENT_UNIT, IRON_UNIT, CONCENTRATION_UNIT)
_UNIT_UNKNOWN = ("arbitrary-unit", "stale-record")
#: Spellings, once case, spaces and "Fe" are gone.
_SPELLINGS = {
    **dict.fromkeys(("am2", "moment"), MOMENT_UNIT),
    **dict.fromkeys(("ug", "ugpervoxel", "ug/voxel"), IRON_UNIT),
    **dict.fromkeys(("mg/ml", "mgperml"), CONCENTRATION_UNIT),
}


def unit_named(text: str) -> str:
    """The one of `UNITS` that ``text`` means, such as "ug", "mg/ml" or "Am2" in any usual spelling."""
    plain = re.sub(r"fe|[\s^*·()]", "", text.lower()).translate(str.maketrans("µμ²", "uu2"))
    if plain not in _SPELLINGS:
        raise ChebMPIError(f"Unknown unit {text!r}. Choose ug (of iron per voxel), mg/ml or Am2.")
    return _SPELLINGS[plain]


def why_no_amount(image: Image) -> Notice | None:
    """Why ``image`` gives no iron mass, or None if it does."""
    if image.unit == MOMENT_UNIT:
        return None
    if notice := next((notice for notice in image.warnings if notice.code in _UNIT_UNKNOWN), None):
        return notice
    if image.settings and not has_code(image.warnings, "uncoded"):  # An older file may hold the reason as text.
        message = (
            f"The method {image.settings.method} is not quantitative, so this image gives no iron mass. For amounts, "
            "reconstruct with chebfit."
        )
        return Notice("not-quantitative", "note", message, {"method": "chebfit"})
    return Notice("no-unit", "note", "The file states no known unit, so the image gives no iron mass.")


def unit_factor(image: Image, unit: str) -> float:
    """The factor from the values of ``image`` to ``unit``. An axis that the scan does not resolve counts as 1 mm."""
    if unit == image.unit:
        return 1.0
    if reason := why_no_amount(image):
        raise ChebMPIError(f"The image cannot be converted to {unit}. {reason}")
    kilograms = 1 / (image.settings or Settings()).magnetisation_per_iron
    return kilograms * 1e9 if unit == IRON_UNIT else kilograms / math.prod(image.grid.spacing)
