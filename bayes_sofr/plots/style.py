"""Figures, colours and labels that all plots share. Nothing here changes rcParams."""

import io
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bayes_sofr.errors import InputError

# Okabe and Ito's palette, which readers with a colour-vision deficiency can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, ORANGE = COLOURS[0], COLOURS[1], COLOURS[4]
GREY, LIGHT_GREY, PALE = "#555555", "#BBBBBB", "#E6E6E6"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
PANEL_SIZE = (4.4, 3.2)


class OurFigure(Figure):
    """A notebook shows it once, whether it is a cell's value or is left open."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)
        if self.canvas.manager is not None:
            from matplotlib import pyplot

            if "inline" in pyplot.get_backend():  # which would show it again as the cell ends
                pyplot.close(self)

    def show(self, warn: bool = True) -> None:
        """Show the figure in a window, or in the notebook."""
        from matplotlib import pyplot

        if self.canvas.manager is None or not pyplot.fignum_exists(self.canvas.manager.num):
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()


def handed_over(figure: Any, ax: Any) -> Any:
    """The user's own axes, or else our figure, given to pyplot so that `plt.show()` shows it."""
    # Windows belong to the main thread.
    if ax is None and threading.current_thread() is threading.main_thread():
        from matplotlib import pyplot

        # pyplot cannot adopt a figure in every version that we support, but it can "make" ours.
        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    return figure if ax is None else ax


@dataclass(frozen=True)
class Panel:
    """One plot, not yet drawn. `title` is plain text, and `reading` says how to read the plot."""

    title: str
    draw: Callable[[Axes], Any]
    reading: str = ""

    @classmethod
    def of(
        cls,
        title: str,
        draw: Callable[..., Any],
        *tables: Any,
        x: Any = None,
        y: Any = None,
        reading: str = "",
    ) -> "Panel":
        """The panel that calls `draw(ax, *tables)` and labels the axes."""
        return cls(title, lambda ax: label(draw(ax, *tables), x, y), reading)


def new_figure(
    count: int = 1,
    columns: int | None = None,
    size: tuple[float, float] = PANEL_SIZE,
    ax: Any = None,
) -> tuple[Any, list[Axes]]:
    """A figure with `count` axes, row by row, each of `size` inches; or the user's `ax`."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count or not all(isinstance(x, Axes) for x in given):
            raise InputError(
                f"This plot has {count} panel(s), so ax= takes that many Matplotlib axes."
                + " Pass them as a list, or name one term and its parameter." * (count > 1)
            )
        return given[0].figure, given
    columns = min(count, columns or (2 if count in (2, 4) else 3))
    rows = -(-count // columns)
    figure = OurFigure((size[0] * columns, size[1] * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[divmod(position, columns)]) for position in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
        ax.ticklabel_format(scilimits=(-3, 5), useOffset=False)
        ax.locator_params(nbins=6, steps=[1, 2, 5, 10])
    return figure, axes


def figure_of(
    panels: Sequence[Panel],
    columns: int | None = None,
    ax: Any = None,
    size: tuple[float, float] = PANEL_SIZE,
) -> Figure:
    figure, axes = new_figure(len(panels), columns, size, ax)
    for panel, own in zip(panels, axes, strict=True):
        panel.draw(own)
        label(own, title=panel.title)
    return figure


def png(figure: Figure, dpi: float) -> bytes:
    """Drawn once, where `savefig` would draw twice."""
    stream, canvas, own_dpi = io.BytesIO(), figure.canvas, figure.dpi
    try:
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None})
    finally:
        figure.set_canvas(canvas)
        figure.set_dpi(own_dpi)
    return stream.getvalue()


def plain(name: Any, most: int = 48) -> str:
    """A name from the data, such that Matplotlib prints it as it is, on one line."""
    text = " ".join(str(name).split())
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


def label(ax: Axes, x: Any = None, y: Any = None, title: Any = None) -> None:
    """Set those of the labels that are given, as plain text."""
    if x is not None:
        ax.set_xlabel(plain(x), fontsize=10)
    if y is not None:
        ax.set_ylabel(plain(y, 40), fontsize=10)
    if title is not None:
        ax.title.set(text=plain(title), fontsize=10.5)


def legend(ax: Axes, entries: dict[Any, Any], title: Any = None, **options: Any) -> None:
    """A legend of artists by name."""
    defaults: dict[str, Any] = {
        "fontsize": 8,
        "title_fontsize": 8,
        "framealpha": 0.8,
        "edgecolor": "none",
    }
    box = ax.legend(
        list(entries.values()),
        ["?"] * len(entries),
        title=None if title is None else plain(title, 28),
        **(defaults | options),
    )
    # Set afterwards, because Matplotlib 3.9 drops the entries that start with an underscore.
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set_text(plain(name, 32))


def key(ax: Axes, entries: dict[str, Any]) -> None:
    """A legend in one line under the title, where it hides nothing."""
    if entries:
        spacing = {"columnspacing": 1, "handlelength": 1.3, "handletextpad": 0.4}
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
        legend(ax, entries, ncols=len(entries), frameon=False, **spacing, **place)
        ax.set_title(ax.get_title(), pad=19, y=1)


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def zero_line(ax: Axes, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
