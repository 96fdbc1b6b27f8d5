"""Figures: errors, signals beside their estimates, and what the layers have learned.

Matplotlib's global settings are left as they were.
"""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..files.atomic import whole_file
from ..files.sources import StrPath
from ..files.writing import write_table
from ..metrics import db, nmse
from ..operators import Operator
from ..solver import BOSSAMP
from ..structures import Joint, Neighborhood
from ..utilities.values import HasValues
from .network import Network

# Okabe and Ito's colors. Each comes with a marker of its own, so that a figure reads in gray as well.
_COLORS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_MARKERS = ("o", "x", "s", "^", "v", "D", "+", "*")
_DASHES = ("-", "--", ":", "-.")
_DOTS_PER_INCH = 130

MOST_IMAGES = 10
_MOST_CURVES = 4
_LEAST_ERROR_SHOWN = 0.003  # Over the range of the truth: about one gray level in 256.

# Inches for each image: a few are drawn large.
_FEW_IMAGES = 3
_LARGE_SIDE = 3.0
_SMALL_SIDE = 0.95

_MOST_LAYERS_SHOWN = 10
_PANELS_IN_A_ROW = 4
_MOST_ENTRIES_FOR_QUANTILES = 10**5
_RANGE_FOR_LOG_COLORS = 100
_CAPTION_WIDTH = 40  # Letters.
_LEGEND_COLUMNS = 6
_NEUTRAL = ("noise_scale", "onsager_scale", "extrinsic_weight")  # The classical solver has them at 1.

_MEANINGS = {
    "damping": "the share of the old value that is kept",
    "noise_scale": "a factor on the noise that the denoiser is told",
    "onsager_scale": "a factor on the Onsager correction",
    "extrinsic_weight": "a factor on what an entry's group or neighbors say of it",
    "density": "the chance that an entry is nonzero",
    "variance": "the variance of a nonzero entry",
    "mean": "the mean of a nonzero entry",
    "weights": "the chance of each component of a nonzero entry",
    "variances": "the variance of each component",
    "means": "the mean of each component",
    "values": "the size of each symbol",
}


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


def write_report(folder: Path, rows: Sequence[Mapping[str, Any]], figures: Mapping[str, Figure]) -> list[Path]:
    """Write results.csv, and each figure under its file name."""
    write_table(folder / "results.csv", rows)
    for name, figure in figures.items():
        save_figure(figure, folder / name)
    return [folder / name for name in ("results.csv", *figures)]


def errors_figure(points: Sequence[Mapping[str, Any]], quantity: str, label: str, methods: Sequence[str]) -> Figure:
    """Each method's error against a quantity.

    Args:
        points: Rows with "method", "nmse_db", the quantity and perhaps "nmse_db_std", which is drawn as a band. A
            method whose quantity is None is a level line.
        quantity: The key of the horizontal axis.
        label: Its label.
        methods: All of them, so that each has one color in all figures.
    """
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    lines = {}
    for series, method in enumerate(methods):
        own = [point for point in points if point["method"] == method]
        if not own:
            continue
        places = [point[quantity] for point in own]
        errors = torch.tensor([point["nmse_db"] for point in own])
        if places == [None]:
            level = line_style(series, variant=1 + series % 3) | {"marker": ""}
            lines[method] = axes.axhline(float(errors), **level)
            continue
        [lines[method]] = axes.plot(places, errors, **line_style(series))
        spread = torch.tensor([point.get("nmse_db_std") or 0.0 for point in own])
        axes.fill_between(places, errors - spread, errors + spread, color=lines[method].get_color(), alpha=0.15, lw=0)
    axes.set(xlabel=label, ylabel="mean NMSE (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    figure.legend(lines.values(), lines, loc="outside right upper", frameon=False)
    return figure


def signals_figure(signals: dict[str, Tensor], shape: tuple[int, ...] | None, spread: Tensor | None = None) -> Figure:
    """The first few vectors of each named batch: as images with a `shape`, else as curves with a band of `spread`.

    If one is named "truth", each other one's error is shown too. If any are complex, all are shown by their
    magnitude, and the figure says so.
    """
    is_complex = any(values.is_complex() for values in signals.values())
    vectors = {name: _first_vectors(values) for name, values in signals.items()}
    rows = {name: values.abs().float() if is_complex else values.float() for name, values in vectors.items()}
    estimates = {name: values for name, values in vectors.items() if name != "truth" and "truth" in vectors}
    errors = {name: (values - vectors["truth"]).abs().float() for name, values in estimates.items()}
    if shape is not None and len(shape) > 1:
        errors_db = {name: db(nmse(values, vectors["truth"])) for name, values in estimates.items()}
        figure = _images(rows, errors, errors_db, shape)
    else:
        figure = _curves(rows, errors, None if spread is None else _first_vectors(spread).abs().float())
    if is_complex:
        figure.supxlabel("The values are complex, and their magnitude is shown.", fontsize="small")
    return figure


def _first_vectors(values: Tensor) -> Tensor:
    return values.detach().cpu().reshape(-1, values.shape[-1])[:MOST_IMAGES]


def _images(
    rows: dict[str, Tensor], errors: dict[str, Tensor], errors_db: dict[str, Tensor], shape: tuple[int, ...]
) -> Figure:
    """Each column has the gray scale of its image in the first row. Below each estimate is the size of its error."""
    references = next(iter(rows.values()))
    low, high = references.aminmax(dim=1, keepdim=True)
    side = _LARGE_SIDE if len(references) <= _FEW_IMAGES else _SMALL_SIDE
    height = len(rows) + len(errors)
    figure = Figure(figsize=(side * len(references) + 1.8, side * height + 0.1), layout="constrained")
    panels = iter(figure.subplots(height, len(references), squeeze=False))
    error_panels = []
    for name, images in rows.items():
        _draw_row(next(panels), name, (images - low) / (high - low), shape, cmap="gray", vmin=0, vmax=1)
        if name not in errors:
            continue
        row = next(panels)
        sizes = errors[name] / (high - low)
        if shape[2:] == (3,):
            sizes = sizes.unflatten(1, (-1, 3)).mean(-1)
        sizes = sizes.clamp(min=_LEAST_ERROR_SHOWN)
        colors = {"cmap": "magma", "norm": "log", "vmin": _LEAST_ERROR_SHOWN, "vmax": 1}
        image = _draw_row(row, "its error", sizes, shape[:2] if shape[2:] == (3,) else shape, **colors)
        for axes, error_db in zip(row, errors_db[name], strict=True):
            axes.text(
                0.03, 0.02, f"{error_db:.0f} dB", color="white", fontsize=8, va="bottom", transform=axes.transAxes
            )
        error_panels += list(row)
    if error_panels:
        figure.colorbar(image, ax=error_panels, aspect=40, pad=0.01, label="size of the error, over the truth's range")
    return figure


def _draw_row(row: Any, name: str, levels: Tensor, shape: tuple[int, ...], **colors: Any) -> Any:
    for axes, values in zip(row, levels.nan_to_num(0.0).clamp(0, 1), strict=True):
        image = axes.imshow(_as_picture(values, shape).numpy(), interpolation="nearest", **colors)
        axes.set(xticks=[], yticks=[])
        axes.grid(False)
    row[0].set_ylabel(name.replace(", ", ",\n"), rotation=0, ha="right", va="center")
    return image


def _as_picture(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(H, W, 3) is in color. The slices of any other volume are stacked one above the other."""
    if shape[2:] == (3,):
        return values.reshape(shape)
    return values.reshape(-1, shape[-1])


def _curves(rows: dict[str, Tensor], errors: dict[str, Tensor], spread: Tensor | None) -> Figure:
    """A panel for each vector, with one for its errors beside it. The band lies around the last row."""
    *_, last = rows.values()
    count = min(_MOST_CURVES, len(last))
    figure = Figure(figsize=(12 if errors else 9, 1.6 * count + 0.8), layout="constrained")
    panels = figure.subplots(count, 2 if errors else 1, sharex=True, squeeze=False)
    for index, (axes, *beside) in enumerate(panels):
        for order, (name, vectors) in enumerate(rows.items()):
            [line] = axes.plot(vectors[index], label=name, linestyle="-", marker="", **_curve_style(name, order))
            if name in errors:
                beside[0].plot(errors[name][index], marker="", color=line.get_color(), **_curve_style(name, order))
        if spread is not None:
            low = last[index] - 2 * spread[index]
            high = last[index] + 2 * spread[index]
            axes.fill_between(range(len(low)), low, high, alpha=0.3, linewidth=0, label="two standard deviations")
        if errors:
            beside[0].set_ylabel("size of the error")
    for axes in panels[-1]:
        axes.set_xlabel("entry")
    lines, names = panels[0, 0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def _curve_style(name: str, order: int) -> dict[str, Any]:
    """The truth is a broad gray line behind the others, of which the first lies on top."""
    if name == "truth":
        return {"color": "0.75", "linewidth": 3}
    return {"linewidth": 0.9, "zorder": 9 - order}


def learned_values(net: BOSSAMP) -> dict[str, Tensor]:
    """Each learned value by name, with the layers on the first axis. Complex ones count as their magnitude."""
    by_layer: dict[str, list[Tensor]] = {}
    for layer in net.layer_sequence(len(net.layers)):
        for owner in (layer, layer.linear, layer.prior):
            for name, value in _learned_in(owner):
                by_layer.setdefault(name, []).append(value)
    return {name: torch.stack(values).float() for name, values in by_layer.items()}


def learned_figures(net: BOSSAMP, shape: tuple[int, ...] | None = None) -> dict[str, Figure]:
    """Values by layer and, where there are any, per-entry maps and kernels. `shape` is an image's."""
    values = learned_values(net)
    maps = {name: value for name, value in values.items() if value[0].numel() > 1}
    neighborhoods = _neighborhoods(net)
    if shape is None and neighborhoods:
        shape = neighborhoods[0].shape

    figures = {}
    if values:
        figures["layers"] = _by_layer(values)
    if maps:
        figures["maps"] = _maps(maps, shape)
    if neighborhoods and "structure" in net.learned:
        kernels = torch.stack([neighborhood.kernel.detach().cpu() for neighborhood in neighborhoods])
        figures["kernels"] = _maps({"kernel": kernels}, None)
    return figures


def grid_known_to(network: Network, operator: Operator | None) -> tuple[int, ...] | None:
    """The signals' shape, if the operator or a part of the network tells it."""
    if operator is None:
        return None
    candidates = [operator.grid]
    net = network.solver
    if net is not None:
        candidates.append(getattr(net.prior, "shape", None) or ())
        if net.basis is None:
            candidates += [neighborhood.shape for neighborhood in _neighborhoods(net)]
        else:
            candidates.append(net.basis.grid)
    for grid in candidates:
        if grid and math.prod(grid) == operator.shape[1]:
            return tuple(grid)
    return None


def _learned_in(owner: Any) -> Iterator[tuple[str, Tensor]]:
    """A mixture's components are numbered. A context's weights are left out."""
    if not isinstance(owner, HasValues):
        return
    for name in owner.value_names:
        stored = owner.stored_value(name)
        if stored.shift is None or stored.domain == "network":
            continue
        value = getattr(owner, name).detach().cpu()
        if value.is_complex():
            value = value.abs()
        if not stored.components:
            yield name, value
            continue
        for number, component in enumerate(value.unbind(-1), 1):
            yield f"{name} {number}", component


def _neighborhoods(net: BOSSAMP) -> list[Neighborhood]:
    """That of each layer, if they have one."""
    found = []
    for layer in net.layer_sequence(len(net.layers)):
        structure = layer.structure
        if isinstance(structure, Joint):
            structure = structure.groups
        if isinstance(structure, Neighborhood):
            found.append(structure)
    return found


def _by_layer(values: dict[str, Tensor]) -> Figure:
    """A captioned panel for each value, with a line for each component. One that differs by entry has a band."""
    components: dict[str, list[Tensor]] = {}
    for name, value in values.items():
        components.setdefault(name.partition(" ")[0], []).append(value)
    columns = min(_PANELS_IN_A_ROW, len(components))
    rows = math.ceil(len(components) / columns)
    figure = Figure(figsize=(max(6, 3 * columns), 2.5 * rows + 0.3), layout="constrained")
    for place, (name, parts) in enumerate(components.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        for number, value in enumerate(parts, 1):
            entries = value.reshape(len(value), -1)
            stride = 1 + entries.shape[1] // _MOST_ENTRIES_FOR_QUANTILES
            low, median, high = entries[:, ::stride].quantile(torch.tensor([0.1, 0.5, 0.9]), dim=1)
            layers = range(1, len(value) + 1)
            [line] = axes.plot(layers, median, marker="o", markersize=3, label=f"component {number}")
            axes.fill_between(layers, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        if name in _NEUTRAL:
            axes.axhline(1, color="0.5", linestyle=":", linewidth=1)
        if len(parts) > 1 and not figure.legends:
            columns_of_legend = min(len(parts), _LEGEND_COLUMNS)
            figure.legend(handles=axes.lines, loc="outside upper center", ncols=columns_of_legend, frameon=False)
        caption = textwrap.fill(_MEANINGS.get(name, ""), _CAPTION_WIDTH)
        axes.set_title(f"{name}\n{caption}".strip(), fontsize=9)
        axes.set_xlabel("layer")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend = "Dotted: the classical solver. A value for each entry shows its median, in a band from 10% to 90%."
    figure.supxlabel(legend, fontsize=8)
    return figure


def _maps(values: dict[str, Tensor], shape: tuple[int, ...] | None) -> Figure:
    """A row of images for each value, from evenly spaced layers."""
    depth = len(next(iter(values.values())))
    shown = torch.linspace(0, depth - 1, min(depth, _MOST_LAYERS_SHOWN)).round().long().tolist()
    figure = Figure(figsize=(1.1 * len(shown) + 1.3, 1.2 * len(values) + 0.4), layout="constrained")
    panels = figure.subplots(len(values), len(shown), squeeze=False)
    for row, (name, value) in zip(panels, values.items(), strict=True):
        colors = _colors_for(name, value)
        for axes, layer in zip(row, shown, strict=True):
            image = axes.imshow(_as_image(value[layer], shape), aspect="auto", interpolation="nearest", **colors)
            axes.set(xticks=[], yticks=[])
            axes.grid(False)
        row[0].set_ylabel(name)
        figure.colorbar(image, ax=row, aspect=8, pad=0.01)
    for axes, layer in zip(panels[0], shown, strict=True):
        axes.set_title(f"layer {layer + 1}", fontsize=9)
    return figure


def _colors_for(name: str, value: Tensor) -> dict[str, Any]:
    """Arguments of `imshow`, the same for all layers."""
    low = float(value.min())
    high = float(value.max())
    if low < 0:
        reach = max(-low, high)
        return {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
    if name.startswith("variance") and high > _RANGE_FOR_LOG_COLORS * low > 0:
        return {"vmin": low, "vmax": high, "norm": "log"}
    return {"vmin": low, "vmax": high}


def _as_image(value: Tensor, shape: tuple[int, ...] | None) -> Tensor:
    """Blocks, and the slices of a volume, are stacked one above the other."""
    width = value.shape[-1]
    if shape and width == math.prod(shape):
        width = shape[-1]
    return value.reshape(-1, width)
