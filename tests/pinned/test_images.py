"""An image changes only on purpose. docs/development.md says how to renew a pin."""

import pytest

from chebmpi.settings import METHOD_NAMES
from pinned import images


@pytest.mark.parametrize("name", images.PINS)
def test_the_image_is_as_pinned(name, tmp_path):
    values, facts = images.computed(name, tmp_path)
    pinned_values, pinned_facts = images.stored(name)
    assert values.shape == pinned_values.shape
    assert images.distance(values, pinned_values) < 1e-3
    for key in ("spacing_mm", "centre_mm", "times_s", "tracer"):
        assert facts.pop(key) == pytest.approx(pinned_facts.pop(key), rel=1e-4, abs=1e-6), key
    assert facts == pinned_facts


def test_every_method_and_every_stored_file_has_a_pin():
    assert {settings.get("method", "dcr-eqanis") for _, settings in images.PINS.values()} == set(METHOD_NAMES)
    assert {path.stem for path in images.FOLDER.glob("*.npy")} == set(images.PINS)
