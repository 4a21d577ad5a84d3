"""Images of different scans in one row, as ``chebmpi demo --measured`` draws them."""

from matplotlib.figure import Figure

from chebmpi.common.errors import printable
from chebmpi.data.image import Image
from chebmpi.figures.panels import add_warnings, draw_image


def side_by_side_figure(images: dict[str, Image], title: str) -> Figure:
    """A panel for each named image, scaled from 0 to its own maximum, with ``title`` above and any warnings below."""
    figure = Figure((3.8 * len(images), 4.5), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(images), squeeze=False)[0], images.items(), strict=True):
        draw_image(axes, image.mean(), image.grid)
        axes.set_title(printable(name), parse_math=False)
    figure.suptitle(title, fontsize="medium", parse_math=False)
    add_warnings(figure, (notice.about(name) for name, image in images.items() for notice in image.warnings))
    return figure
