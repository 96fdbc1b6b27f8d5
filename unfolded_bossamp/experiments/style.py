"""How figures look, and how they are written. Matplotlib's global settings are left as they were."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.text import Text

from ..files.atomic import whole_file
from ..files.sources import StrPath

# Okabe and Ito's colors. Each comes with a marker of its own, so that a figure reads in gray as well.
_COLORS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_MARKERS = ("o", "x", "s", "^", "v", "D", "+", "*")
_DASHES = ("-", "--", ":", "-.")
_DOTS_PER_INCH = 130


def line_style(series: int, variant: int = 0) -> dict[str, Any]:
    """Arguments of `plot`: a color and marker for each series, and a dash for each variant of it."""
    return {
        "color": _COLORS[series % len(_COLORS)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "linestyle": _DASHES[variant % len(_DASHES)],
        "linewidth": 1.1,
        "markersize": 4.5,
        "markerfacecolor": "none",
    }


def save_figure(figure: Figure, path: StrPath) -> None:
    """Write `figure` whole, in the format that the suffix names. Dollar signs in its text stay dollar signs."""
    suffix = Path(path).suffix[1:].lower()
    if suffix not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"Cannot tell a picture's format from the name {path}. End it in .png, .pdf or .svg.")
    for text in set(figure.findobj(Text)) - _mathtext_ticks(figure):
        text.set_parse_math(False)
    with whole_file(path) as temporary:
        figure.savefig(temporary, format=suffix, dpi=_DOTS_PER_INCH)


def _mathtext_ticks(figure: Figure) -> set[Text]:
    """The tick labels of logarithmic axes, which Matplotlib itself writes as mathtext."""
    ticks: set[Text] = set()
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":
                ticks |= set(axis.findobj(Text)) - {axis.label}
    return ticks
