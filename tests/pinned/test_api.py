"""What was released keeps working. Additions are free."""

from pathlib import Path

import pytest

from pinned import api


def test_nothing_released_is_lost():
    present, releases = api.surface(Path(__file__).parents[2]), api.stored()
    assert releases
    lost = [f"{name}, {loss}" for name, released in releases.items() for loss in api.losses(released, present)]
    assert not lost, "\n".join(lost)


@pytest.mark.parametrize(
    ("present", "is_compatible"),
    [
        (lambda scan, grid=21, *, quiet=False: None, True),
        (lambda scan=None, grid=21, quiet=False, *, more=1: None, True),
        (lambda source, grid=21, *, quiet=False: None, False),
        (lambda scan, grid=31, *, quiet=False: None, False),
        (lambda scan, grid, *, quiet=False: None, False),
        (lambda scan, more=1, grid=21, *, quiet=False: None, False),
        (lambda scan, *, grid=21, quiet=False: None, False),
        (lambda scan, grid=21: None, False),
        (lambda scan, grid=21, *, more, quiet=False: None, False),
    ],
)
def test_a_signature_may_only_grow(present, is_compatible):
    def surface(function):
        return {"python": {"image": api.parameters(function)}}

    released = surface(lambda scan, grid=21, *, quiet=False: None)
    assert (not api.losses(released, surface(present))) == is_compatible
