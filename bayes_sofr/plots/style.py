"""Figures, colours and labels that all plots share. Nothing here changes rcParams."""

import io
import math
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar, TypeVarTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.container import Container
from matplotlib.figure import Figure

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError

# The `ax=` of a public plot. Its static type there admits a Figure, which `new_figure` refuses.
AxesArgument: TypeAlias = Axes | Sequence[Axes] | Array | Figure | None
Name = TypeVar("Name", bound=Hashable)
DrawArguments = TypeVarTuple("DrawArguments")

# Okabe and Ito's palette, which readers with a colour-vision deficiency can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN, ORANGE = COLOURS[0], COLOURS[1], COLOURS[2], COLOURS[4]
GREY, LIGHT_GREY, PALE = "#555555", "#BBBBBB", "#E6E6E6"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
# Width and height in inches: of a panel in a grid, and of one that is a figure by itself.
PANEL_SIZE = (4.4, 3.2)
LARGE_PANEL_SIZE = (5.6, 3.8)


class NotebookFigure(Figure):
    """A figure that a notebook shows once, whether it is a cell's value or is left open."""

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG image, for a notebook."""
        return png(self, dpi=100)

    def _ipython_display_(self) -> None:
        """Display the figure in a notebook, and stop pyplot from displaying it again."""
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


def user_axes_or_pyplot_figure(figure: Figure, ax: AxesArgument) -> AxesArgument:
    """Return the user's axes if any were given, and otherwise the figure, registered with pyplot.

    Registering it lets `plt.show()` show it.
    """
    if ax is not None:
        return ax
    # Windows belong to the main thread.
    if threading.current_thread() is threading.main_thread():
        from matplotlib import pyplot

        # pyplot cannot adopt a figure in every version that we support, but it can "make" ours.
        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    return figure


@dataclass(frozen=True)
class Panel:
    """One plot, not yet drawn. `title` is plain text, and `caption` says how to read the plot.

    A plot that may share its y axis with others has the `y_range` of its values. `y_limits`, if
    given, are those of the axis.
    """

    title: str
    draw: Callable[[Axes], None]
    caption: str = ""
    y_range: tuple[float, float] | None = None
    y_limits: tuple[float, float] | None = None

    @classmethod
    def of(
        cls,
        title: str,
        draw: Callable[[Axes, *DrawArguments], Axes],
        *arguments: *DrawArguments,
        x: str | None = None,
        y: str | None = None,
        caption: str = "",
    ) -> Self:
        """Return the panel that calls `draw(ax, *arguments)` and labels its axes `x` and `y`."""
        return cls(title, lambda ax: set_labels(draw(ax, *arguments), x, y), caption)


def new_figure(
    count: int = 1,
    columns: int | None = None,
    size: tuple[float, float] = PANEL_SIZE,
    ax: AxesArgument = None,
) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its `count` empty axes, row by row, each of `size` inches.

    If the user gave `ax`, return those axes and their figure instead.
    """
    if ax is not None:
        return _figure_and_list_of(ax, count)
    default_columns = 2 if count in (2, 4) else 3
    columns = min(count, columns or default_columns)
    rows = math.ceil(count / columns)
    figure = NotebookFigure((size[0] * columns, size[1] * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[divmod(position, columns)]) for position in range(count)]
    for panel_axes in axes:
        panel_axes.spines[["top", "right"]].set_visible(False)
        panel_axes.tick_params(labelsize=9)
        panel_axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
        panel_axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    return figure, axes


def _figure_and_list_of(ax: AxesArgument, count: int) -> tuple[Figure, list[Axes]]:
    """Return the figure of the user's axes and a flat list of them. Raise unless `count` axes."""
    given = list(np.ravel(np.asarray(ax)))
    if len(given) != count or not all(isinstance(item, Axes) for item in given):
        message = f"This plot has {count} panel(s), so ax= takes that many Matplotlib axes."
        if count > 1:
            message += " Pass them as a list, or name one term and its parameter."
        raise InputError(message)
    return given[0].figure, given


def figure_of(
    panels: Sequence[Panel],
    columns: int | None = None,
    ax: AxesArgument = None,
    size: tuple[float, float] = PANEL_SIZE,
) -> Figure:
    """Draw the panels on a new figure, or on the user's `ax`, and return the figure."""
    figure, axes = new_figure(len(panels), columns, size, ax)
    for panel, panel_axes in zip(panels, axes, strict=True):
        panel.draw(panel_axes)
        set_labels(panel_axes, title=panel.title)
        if panel.y_limits:
            panel_axes.set_ylim(panel.y_limits)
    return figure


def png(figure: Figure, dpi: float) -> bytes:
    """Return the figure as a PNG image. It is drawn once, where `savefig` would draw it twice."""
    stream = io.BytesIO()
    original_canvas = figure.canvas
    original_dpi = figure.dpi
    try:
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None})
    finally:
        figure.set_canvas(original_canvas)
        figure.set_dpi(original_dpi)
    return stream.getvalue()


def literal_text(name: object, max_length: int = 48) -> str:
    """Return a name as one line that Matplotlib prints literally, cut in the middle if too long."""
    text = " ".join(str(name).split())
    if len(text) > max_length:
        half = max_length // 2
        text = f"{text[:half]}…{text[1 - half :]}"
    return text.replace("$", r"\$")


def set_labels(
    ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None
) -> None:
    """Set those of the axis labels and the title that are given, as literal text."""
    if x is not None:
        ax.set_xlabel(literal_text(x), fontsize=10)
    if y is not None:
        ax.set_ylabel(literal_text(y, 40), fontsize=10)
    if title is not None:
        ax.title.set(text=literal_text(title), fontsize=10.5)


def add_legend(
    ax: Axes, entries: Mapping[Name, Artist | Container], title: Hashable = None, **options: Any
) -> None:
    """Add a legend that names each artist by its key. `options` go to `Axes.legend`."""
    defaults: dict[str, Any] = {
        "fontsize": 8,
        "title_fontsize": 8,
        "framealpha": 0.8,
        "edgecolor": "none",
    }
    box = ax.legend(
        list(entries.values()),
        ["?"] * len(entries),
        title=None if title is None else literal_text(title, 28),
        **(defaults | options),
    )
    # Set afterwards, because Matplotlib 3.9 drops the entries that start with an underscore.
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set_text(literal_text(name, 32))


def add_top_legend(ax: Axes, entries: Mapping[Name, Artist | Container]) -> None:
    """Add a one-line legend between the title and the plot, unless there are no entries."""
    if not entries:
        return
    add_legend(
        ax,
        entries,
        ncols=len(entries),
        frameon=False,
        columnspacing=1,
        handlelength=1.3,
        handletextpad=0.4,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderaxespad=0,
    )
    ax.set_title(ax.get_title(), pad=19, y=1)


def colour(position: int) -> str:
    """Return the palette's colour for the series at this position, repeating after the last."""
    return COLOURS[position % len(COLOURS)]


def draw_zero_line(ax: Axes, vertical: bool = False) -> None:
    """Draw a dashed grey line at y = 0, or at x = 0 if `vertical`."""
    draw_line = ax.axvline if vertical else ax.axhline
    draw_line(0, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
