"""Grids and borders that are too large are refused before they are built, and by name."""

import tracemalloc

import pytest

import chebmpi

METHODS = ("dcr-eqanis", "dcr-eq", "chebfit", "sm-eqanis", "sm-eq")


@pytest.fixture(scope="module")
def line():
    return chebmpi.simulate("dot", amplitudes_mt=(12, 0, 0), offset_mt=(0, 6, 0))


@pytest.mark.parametrize("method", METHODS)
def test_a_huge_grid_is_refused_before_it_is_used(letter, method):
    stages = []
    with pytest.raises(chebmpi.ChebMPIError, match="memory limit of 4 GB"):
        chebmpi.reconstruct(letter, method=method, grid="2000x2000", progress=lambda step: stages.append(step.stage))
    assert not stages


@pytest.mark.parametrize(("scan", "grid"), [("line", "20000"), ("letter", "4000x4")])
def test_a_long_axis_stays_within_the_limit(request, scan, grid):
    pipeline = chebmpi.Pipeline(request.getfixturevalue(scan))
    tracemalloc.start()
    try:
        image = pipeline.image(method="dcr-eq", grid=grid, self_calibrate=False, memory_limit_gb=0.2)
        assert tracemalloc.get_traced_memory()[1] < 0.2e9
    finally:
        tracemalloc.stop()
    if scan == "line":
        assert image.grid.positions()[image.data.argmax(), 0] == pytest.approx(6e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("scan", "method", "name", "width"),
    [
        ("letter", "dcr-eqanis", "padding", 5000),
        ("letter", "dcr-eqanis", "padding", 500),
        ("letter", "chebfit", "margin", 5000),
        ("letter", "sm-eqanis", "margin", 500),
        ("line", "dcr-eqanis", "padding", 5000),
        ("line", "dcr-eq", "margin", 100_000),
        ("line", "chebfit", "margin", 5000),
        ("line", "sm-eqanis", "margin", 5000),
    ],
)
def test_a_wide_border_is_named(request, scan, method, name, width):
    with pytest.raises(chebmpi.ChebMPIError, match=f"setting {name}|{name} of {width}") as refusal:
        chebmpi.reconstruct(request.getfixturevalue(scan), method=method, **{name: width})
    assert "particles" not in str(refusal.value)
