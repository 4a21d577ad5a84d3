"""A matplotlib canvas in napari's colours."""

from collections.abc import Callable
from typing import Any

import qtpy  # noqa: F401  # Matplotlib must find napari's Qt binding already imported.
from cycler import cycler
from matplotlib import rc_context
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme

from chebmpi.plugin.parts.jobs import one_shot_timer

_COLOURS = ("#3d9be9", "#f28e2b", "#4cb963", "#e15759", "#b07aa1", "#d4b106", "#17becf", "#999999")
#: Drawing takes longer than a change of λ, so it waits until the user pauses.
_PAUSE_MILLISECONDS = 200


class Plot(FigureCanvasQTAgg):
    """Hidden until it is given something to draw."""

    def __init__(self, viewer: Any, height: int) -> None:
        super().__init__(Figure(layout="constrained"))
        self.setFixedHeight(height)
        self.setMinimumWidth(200)
        self.hide()
        self._theme = viewer.theme
        self._painter: Callable[[Figure], object] | None = None
        self._timer = one_shot_timer(self, self._redraw)
        viewer.events.theme.connect(self._on_theme)

    def plot(self, painter: Callable[[Figure], object] | None, soon: bool = False) -> None:
        """Draw with ``painter``, now or ``soon``, and again whenever the theme changes. None clears the plot."""
        self._painter = painter
        if soon:
            self._timer.start(_PAUSE_MILLISECONDS)
        else:
            self._redraw()

    def _on_theme(self, event: Any) -> None:
        self._theme = event.value
        self._redraw()

    def _redraw(self) -> None:
        self.setVisible(self._painter is not None)
        theme = get_theme(self._theme)
        background, text = theme.background.as_hex(), theme.text.as_hex()
        style: Any = dict.fromkeys(
            ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), text
        )
        style |= {"axes.facecolor": background, "axes.prop_cycle": cycler(color=_COLOURS), "font.size": 8}
        style |= {"legend.fontsize": 7, "legend.framealpha": 0.7, "legend.edgecolor": "none", "axes.titlesize": 8}
        with rc_context(style):
            self.figure.clear()
            self.figure.set_facecolor(background)
            if self._painter:
                self._painter(self.figure)
                self.draw()
