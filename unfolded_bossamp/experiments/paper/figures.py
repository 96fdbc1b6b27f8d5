"""A sweep's figure. Methods differ by marker, and kinds of signal by panel or dashes, so it reads without color."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...learning.plots import line_style
from .methods import METHODS, UNSTRUCTURED, cases_for
from .settings import Case, Sweep, cases_of

Rows = list[dict[str, Any]]

_PANELS = {
    "nmse_db": "mean NMSE (dB)",
    "median_nmse_db": "median NMSE (dB)",
    "fanmse_db": "mean FANMSE (dB)",
    "iterations": "iterations",
}
_LOWEST_DB = -60  # An exact recovery is drawn here.


def sweep_figure(sweep: Sweep, rows: Rows) -> Figure:
    # A built-in method looks the same in every figure.
    built_in = [name for name, _ in METHODS.values()]
    measured = [row["method"] for row in rows]
    names = list(dict.fromkeys(built_in + measured))
    methods = {name: names.index(name) for name in measured}
    legend = {name: Line2D([], [], **line_style(series)) for name, series in methods.items()}
    if sweep.sparsity is None:
        figure = _curves(sweep, rows, methods)
    else:
        figure = _phase_transition(sweep, rows, methods)
        if len(cases := cases_of(sweep)) > 1:
            for variant, case in enumerate(cases):
                legend[_describe(case)] = Line2D([], [], color="0.5", linestyle=line_style(0, variant)["linestyle"])
    columns = int(figure.get_figwidth() / 1.5)
    figure.legend(legend.values(), list(legend), loc="outside upper center", ncols=columns, frameon=False)
    return figure


def _curves(sweep: Sweep, rows: Rows, methods: dict[str, int]) -> Figure:
    cases = cases_of(sweep)
    varies_snr = len(sweep.snr_db or ()) > 1
    across, label = ("snr_db", "SNR (dB)") if varies_snr else ("measurements", "measurements M")
    figure = Figure(figsize=(max(5.0, 3.1 * len(cases)), 8), layout="constrained")
    grid = figure.subplots(4, len(cases), sharex=True, sharey="row", squeeze=False, height_ratios=[3, 3, 3, 2])
    for column, case in zip(grid.T, cases, strict=True):
        column[0].set_title(_describe(case))
        for axes, (key, quantity) in zip(column, _PANELS.items(), strict=True):
            for name, series in methods.items():
                curve = _curve(rows, name, case)
                axes.plot(curve[across], curve[key].clip(min=_LOWEST_DB), zorder=99 - series, **line_style(series))
            axes.set(xlabel=label, ylabel=quantity)
            axes.grid(alpha=0.25)
            axes.label_outer()
    return figure


def _phase_transition(sweep: Sweep, rows: Rows, methods: dict[str, int]) -> Figure:
    figure = Figure(figsize=(5.5, 5.5), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "undersampling M / N", "ylabel": "sparsity K / M"})
    undersampling = np.array(sweep.measurements) / sweep.n
    sparsity = np.array(sweep.sparsity)
    for name, series in methods.items():
        for variant, case in enumerate(cases_for(name, sweep)):
            success = _curve(rows, name, case)["success"].reshape(len(undersampling), -1).T
            contour = axes.contour(undersampling, sparsity, success, levels=[0.5])
            contour.remove()  # Drawn again as lines, which can have markers.
            for line in contour.get_paths()[0].to_polygons(closed_only=False):
                axes.plot(*np.transpose(line), markevery=2, **line_style(series, variant))
    axes.set(xlim=(0, max(1, undersampling[-1])), ylim=(0, max(1, sparsity[-1])))
    axes.set_title("Half of the recoveries succeed on a curve, and more below it", fontsize=10)
    axes.grid(alpha=0.25)
    return figure


def _curve(rows: Rows, name: str, case: Case) -> dict[str, np.ndarray]:
    own = [row for row in rows if row["method"] == name]
    if name not in UNSTRUCTURED:
        own = [row for row in own if Case(row["group_size"], row["blocks"]) == case]
    return {key: np.array([row[key] for row in own]) for key in own[0]}


def _describe(case: Case) -> str:
    parts = []
    if case.group_size > 1:
        parts.append(f"groups of {case.group_size}")
    if case.blocks > 1:
        parts.append(f"{case.blocks} blocks")
    return ", ".join(parts) or "no groups"
