"""A series as a movie."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.extras import install_command
from chebmpi.common.runtime import report
from chebmpi.figures.images import Look, image_figure
from chebmpi.figures.panels import wrapped

_PICTURE_SECONDS = 0.08
#: A GIF file packs poorly, so it gets fewer pixels.
_GIF_DPI, _MP4_DPI = 80, 160


def _pictures(series: list[Array], look: Look, titles: list[str], dpi: int) -> Iterator[Array]:
    """(rows, columns, 3) for each frame of the `Look.parts` of a series, with one of ``titles`` each."""
    figure, (*panels, title) = image_figure([part[0] for part in series], look, max(titles, key=len))
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    holders = [panel.axes for panel in panels if look.cuts]
    over = [item for axes in holders for item in (*axes.lines, *axes.collections, *axes.texts, *axes.artists)]
    changing = [*panels, *over, title]
    for artist in changing:
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for index, text in enumerate(titles):
        report("Drawing", index, len(titles))
        for artist, part in zip(panels, series, strict=True):
            (artist.set_data if look.cuts else artist.set_ydata)(part[index])
        title.set_text(wrapped(text, figure.get_figwidth()))
        canvas.restore_region(background)
        for artist in changing:
            figure.draw_artist(artist)
        yield np.array(canvas.buffer_rgba())[..., :3]


def write_gif(path: Path, series: list[Array], look: Look, titles: list[str]) -> None:
    """One palette, that of the first picture with its colour bar, keeps colours from flickering."""
    from PIL import Image as Pillow

    pictures = map(Pillow.fromarray, _pictures(series, look, titles, _GIF_DPI))
    first = next(pictures).quantize()
    others = [picture.quantize(palette=first, dither=Pillow.Dither.NONE) for picture in pictures]
    first.save(path, "GIF", save_all=True, append_images=others, duration=round(_PICTURE_SECONDS * 1e3), loop=0)


def write_mp4(path: Path, series: list[Array], look: Look, titles: list[str]) -> None:
    """H.264 in yuv420p, which slide programs and browsers play, and which needs even sizes."""
    try:
        from imageio_ffmpeg import write_frames
    except ImportError:
        raise ChebMPIError(
            f"An MP4 movie needs ffmpeg, which is not installed. Save a GIF instead, or run: {install_command('movie')}"
        ) from None
    writer = None
    try:
        for picture in _pictures(series, look, titles, _MP4_DPI):
            rows, columns = (size - size % 2 for size in picture.shape[:2])
            if writer is None:
                options = {"fps": 1 / _PICTURE_SECONDS, "quality": 8, "macro_block_size": 2}
                writer = write_frames(str(path.absolute()), (columns, rows), **options)
                writer.send(None)
            writer.send(np.ascontiguousarray(picture[:rows, :columns]))
    finally:
        if writer is not None:
            writer.close()
    # The library does not report a program that fails after the last picture. A whole file ends with its index.
    before, _, index = path.read_bytes().rpartition(b"moov")
    if int.from_bytes(before[-4:]) != len(index) + 8:
        raise OSError("ffmpeg did not finish it; the disk may be full")
