"""Rows of small charts, as SVG."""

import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
_MARKERS = "osDP^v<>"
_DASHES = ("-", "--", ":")

Series = Mapping[str, tuple[Sequence[float], Sequence[float]]]


def lines(panels: Mapping[str, Series], x_label: str, y_label: str = "") -> bytes:
    """A panel for each key, and in it a line for each series."""
    figure = _figure(len(panels))
    for axes, series in _panels(figure, panels):
        for index, (name, (x, y)) in enumerate(series.items()):
            style = {"color": _COLOURS[index], "linestyle": _DASHES[index % 3], "marker": "." if len(x) < 12 else ""}
            axes.plot(x, y, label=name, **style)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=max(x) > 1))
        axes.set(xlabel=x_label, ylabel=y_label)
    return _svg(figure)


def points(panels: Mapping[str, Mapping[str, tuple[float, float]]], x_label: str, y_label: str) -> bytes:
    """A panel for each key, and in it a point for each name, over a logarithmic axis."""
    figure = _figure(len(panels))
    for axes, named in _panels(figure, panels):
        for index, (name, (x, y)) in enumerate(named.items()):
            axes.plot(x, y, _MARKERS[index % len(_MARKERS)], label=name, color=_COLOURS[index % len(_COLOURS)])
        axes.set(xlabel=x_label, ylabel=y_label, xscale="log")
    return _svg(figure)


def stacked_bars(panels: Mapping[str, Mapping[str, Mapping[str, float]]], x_label: str) -> bytes:
    """A panel for each key, in it a bar for each name, and in that a stretch for each part."""
    figure = _figure(len(panels), 1.5 + 0.3 * max(map(len, panels.values())))
    for axes, bars in _panels(figure, panels):
        left = np.zeros(len(bars))
        for colour, part in zip(_COLOURS, next(iter(bars.values())), strict=False):
            widths = [parts[part] for parts in bars.values()]
            axes.barh(list(bars), widths, left=left, label=part, color=colour, height=0.6)
            left = left + widths
        axes.bar_label(axes.containers[-1], [f"{end:.3g}" if end < 100 else f"{end:,.0f}" for end in left], padding=3)
        axes.invert_yaxis()
        axes.set(xlabel=x_label, xlim=(0, 1.2 * left.max()))
    return _svg(figure)


def _figure(panels: int, height: float = 3.0) -> Figure:
    return Figure(figsize=(min(10.5, 3.5 + 3.2 * panels), height), layout="constrained")


def _panels(figure: Figure, panels: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    for index, (title, content) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), index)
        axes.set_title(title, fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        yield axes, content


def _svg(figure: Figure) -> bytes:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if len(labels) > 1:
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    data = io.BytesIO()
    figure.savefig(data, format="svg", metadata={"Date": None})
    return data.getvalue()
