"""A sweep's figure. Methods differ by marker and sizes by panel or dashes, so it reads without color."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .sweep import Sweep
from .trials import STRUCTURE_BLIND, series_of

_NAMES = {
    "bossamp": "BOSSAMP",
    "hgamp": "HGAMP",
    "group_lasso": "group lasso, paper's penalty",
    "best_group_lasso": "group lasso, best penalty",
    "bamp": "BAMP",
    "amp": "AMP",
}
_MARKERS = "ox^vsD*P<>"
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#7a5195", "#000000", "#888888", "#cc79a7")
_DASHES = (":", "--", "-", "-.")
_PANELS = {"nmse_mean_db": "mean NMSE (dB)", "fanmse_mean_db": "mean FANMSE (dB)", "iterations": "iterations"}
_LOWEST_DB = -60

Rows = list[dict[str, Any]]


def sweep_figure(sweep: Sweep, rows: Rows) -> Figure:
    styles = {
        name: {"marker": marker, "color": color, "markerfacecolor": "none", "markersize": 5, "linewidth": 1}
        for name, marker, color in zip(sweep.methods, cycle(_MARKERS), cycle(_COLORS))
    }
    figure, more = (_phase if sweep.vary == "phase" else _curves)(sweep, rows, styles)
    # A dollar sign in a user's name for a method would start a formula.
    labels = [_NAMES.get(name, name).replace("$", r"\$") for name in styles]
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend([*handles, *more.values()], [*labels, *more], loc="outside upper center", ncols=3, frameon=False)
    return figure


def _column(rows: Rows, name: str, size: int, key: str) -> np.ndarray:
    return np.array(
        [row[key] for row in rows if row["method"] == name and row.get("group_size", row.get("blocks")) in (size, None)]
    )


def _size_name(sweep: Sweep, size: int) -> str:
    return f"{size} blocks" if sweep.blocks else f"groups of {size}"


def _curves(sweep: Sweep, rows: Rows, styles: dict[str, Any]) -> tuple[Figure, dict[str, Line2D]]:
    figure = Figure(figsize=(max(6.5, 3.1 * len(sweep.sizes)), 7.2), layout="constrained")
    grid = figure.subplots(3, len(sweep.sizes), sharex=True, sharey="row", squeeze=False, height_ratios=[3, 2, 1.6])
    for column, size in zip(grid.T, sweep.sizes, strict=True):
        for axes, (key, label) in zip(column, _PANELS.items(), strict=True):
            for order, (name, style) in enumerate(styles.items()):
                values = _column(rows, name, size, key).clip(min=_LOWEST_DB)
                dashes = "--" if name in STRUCTURE_BLIND else "-"
                axes.plot(sweep.axis, values, linestyle=dashes, zorder=20 - order, **style)
            axes.grid(alpha=0.25)
            axes.set_ylabel(label)
        column[0].set_title(_size_name(sweep, size))
        column[-1].set_xlabel("SNR (dB)" if sweep.vary == "snr" else "measurements M")
    for axes in grid.flat:
        axes.label_outer()
    return figure, {}


def _phase(sweep: Sweep, rows: Rows, styles: dict[str, Any]) -> tuple[Figure, dict[str, Line2D]]:
    from contourpy import contour_generator

    figure = Figure(figsize=(6.2, 5.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "undersampling M/N", "ylabel": "sparsity K/M"})
    dashes = dict(zip(sweep.sizes, cycle(_DASHES if len(sweep.sizes) > 1 else "-"), strict=False))
    for name, size in series_of(sweep):
        success = _column(rows, name, size, "success").reshape(len(sweep.axis), -1).T
        for line in contour_generator(sweep.axis, sweep.axis, success).lines(0.5):
            style = "-" if name in STRUCTURE_BLIND else dashes[size]
            axes.plot(*np.asarray(line).T, linestyle=style, markevery=0.06, **styles[name])
    axes.set(xlim=(0, 1), ylim=(0, 1), title="Half of the problems succeed on a curve, and more below it")
    axes.title.set_fontsize(10)
    axes.grid(alpha=0.25)
    return figure, {
        _size_name(sweep, size): Line2D([], [], color="0.3", linestyle=style) for size, style in dashes.items()
    }
