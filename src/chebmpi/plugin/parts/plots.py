"""A matplotlib canvas in napari's colours, which can be zoomed and saved."""

from collections.abc import Callable
from typing import Any

import qtpy  # noqa: F401  # Matplotlib must find napari's Qt binding already imported.
from cycler import cycler
from matplotlib import rc_context
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import QPoint, QRect
from qtpy.QtWidgets import QHBoxLayout, QPushButton, QRubberBand, QWidget

from chebmpi.figures.panels import save_figure
from chebmpi.figures.style import COLOURS
from chebmpi.plugin.hooks.writer import with_suffix
from chebmpi.plugin.parts.dialogs import ask_path, guarded
from chebmpi.plugin.parts.jobs import one_shot_timer

#: Drawing takes longer than a change of λ, so it waits until the user pauses.
_PAUSE_MILLISECONDS = 200
#: A mouse that moves fewer screen pixels than this has clicked, not dragged.
CLICK_PIXELS = 4
_SAVED_INCHES = 5.5

Painter = Callable[[Figure], object]


class Plot(FigureCanvasQTAgg):
    """Hidden until it is given something to draw. A drag zooms, and a click calls ``on_click(panel, x, y)``."""

    def __init__(self, viewer: Any, height: int, on_click: Callable[[int, float, float], object] | None = None) -> None:
        super().__init__(Figure(layout="constrained"))
        self.setFixedHeight(height)
        self.setMinimumWidth(200)
        self.setToolTip("Drag to zoom, and double-click to see all.")
        self.hide()
        self._theme, self._on_click = viewer.theme, on_click
        self._painter: Painter | None = None
        self._zoom: dict[int, tuple[Any, Any]] = {}
        self._press: Any = None
        self._cursors: list[Any] = []
        self._cursor_position: float | None = None
        self._timer = one_shot_timer(self, self._redraw)
        self._band = QRubberBand(QRubberBand.Shape.Rectangle, self)
        self._add_buttons()
        viewer.events.theme.connect(self._on_theme)
        self.mpl_connect("button_press_event", self._on_press)
        self.mpl_connect("motion_notify_event", self._on_move)
        self.mpl_connect("button_release_event", self._on_release)

    def _add_buttons(self) -> None:
        """They show only under the mouse, so that they take no room."""
        self._buttons = QWidget(self)
        self.all_button, self.save_button = QPushButton("Show all"), QPushButton("Save…")
        layout = QHBoxLayout(self._buttons)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for item, action in ((self.all_button, self.show_all), (self.save_button, guarded(self._save))):
            item.setStyleSheet("font-size: 8pt; padding: 1px 4px;")
            item.clicked.connect(lambda *_, action=action: action())
            layout.addWidget(item)
        self._buttons.hide()

    def enterEvent(self, event: Any) -> None:
        self._buttons.adjustSize()
        self._buttons.move(self.width() - self._buttons.width(), self.height() - self._buttons.height())
        self._buttons.show()

    def leaveEvent(self, event: Any) -> None:
        self._buttons.hide()

    def wheelEvent(self, event: Any) -> None:
        """The wheel scrolls the panel."""
        event.ignore()

    def plot(self, painter: Painter | None, soon: bool = False, keep_zoom: bool = False) -> None:
        """Draw with ``painter``, now or ``soon``, and again whenever the theme changes. None clears the plot."""
        self._painter, self._zoom = painter, self._zoom if keep_zoom else {}
        if soon:
            self._timer.start(_PAUSE_MILLISECONDS)
        else:
            self._redraw()

    def mark(self, position: float | None) -> None:
        """Put a vertical line at ``position``, if any, in every panel. It is no part of a saved plot."""
        self._cursor_position = position
        if self._cursors and position is not None:
            for cursor in self._cursors:
                cursor.set_xdata([position, position])
            self.draw_idle()

    def show_all(self) -> None:
        """Undo the zoom."""
        self.plot(self._painter)

    def _paint(self, figure: Figure) -> None:
        if self._painter:
            self._painter(figure)
        for panel, (horizontal, vertical) in self._zoom.items():
            if panel < len(figure.axes):
                figure.axes[panel].set(xlim=horizontal, ylim=vertical)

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
        style |= {"axes.facecolor": background, "axes.prop_cycle": cycler(color=COLOURS), "font.size": 8}
        style |= {"legend.fontsize": 7, "legend.framealpha": 0.7, "legend.edgecolor": "none", "axes.titlesize": 8}
        with rc_context(style):
            self.figure.clear()
            self.figure.set_facecolor(background)
            self._cursors = []
            if self._painter:
                self._paint(self.figure)
                if self._cursor_position is not None:
                    self._cursors = [
                        axes.axvline(self._cursor_position, color=text, linewidth=0.8) for axes in self.figure.axes
                    ]
                self.draw()

    def _point(self, event: Any) -> QPoint:
        return QPoint(
            round(event.x / self.device_pixel_ratio), round(self.height() - event.y / self.device_pixel_ratio)
        )

    def _on_press(self, event: Any) -> None:
        self._press = event if event.inaxes and not event.dblclick else None
        if event.dblclick:
            self.show_all()

    def _on_move(self, event: Any) -> None:
        if self._press:
            self._band.setGeometry(QRect(self._point(self._press), self._point(event)).normalized())
            self._band.show()

    def _on_release(self, event: Any) -> None:
        start, self._press = self._press, None
        self._band.hide()
        if start is None or start.inaxes not in self.figure.axes:
            return
        panel, moves = self.figure.axes.index(start.inaxes), (abs(event.x - start.x), abs(event.y - start.y))
        if min(moves) >= CLICK_PIXELS:
            corners = start.inaxes.transData.inverted().transform([(start.x, start.y), (event.x, event.y)])
            self._zoom[panel] = (sorted(corners[:, 0]), sorted(corners[:, 1]))
            self._redraw()
        elif max(moves) < CLICK_PIXELS and self._on_click:
            self._on_click(panel, start.xdata, start.ydata)

    def _save(self) -> None:
        """Drawn anew on white, as zoomed."""
        if path := ask_path(self, "Save the plot", "Figures (*.png *.pdf *.svg)", "plot.png"):
            height = _SAVED_INCHES * max(self.height() / self.width(), 0.55)
            with rc_context({"axes.prop_cycle": cycler(color=COLOURS)}):
                self._paint(figure := Figure((_SAVED_INCHES, height), layout="constrained"))
            target = with_suffix(path, ".png")
            save_figure(figure, target, overwrite=target == path, dpi=300)  # The dialog asked about that name only.
