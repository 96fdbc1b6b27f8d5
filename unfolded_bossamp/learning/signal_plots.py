"""Pictures of signals and their estimates."""

from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

_MOST_IMAGES = 10
_MOST_CURVES = 4

# Inches for each image: a few are drawn large.
_FEW_IMAGES = 3
_LARGE_SIDE = 3.0
_SMALL_SIDE = 0.95


def signals_figure(signals: dict[str, Tensor], shape: tuple[int, ...] | None, spread: Tensor | None = None) -> Figure:
    """The first few vectors of each named batch: as images with a `shape`, else as curves with a band of `spread`.

    If any are complex, all are shown by their magnitude, and the figure says so.
    """
    is_complex = any(values.is_complex() for values in signals.values())
    rows = {name: _first_vectors(values, is_complex) for name, values in signals.items()}
    if shape is not None and len(shape) > 1:
        figure = _images(rows, shape)
    else:
        figure = _curves(rows, None if spread is None else _first_vectors(spread, spread.is_complex()))
    if is_complex:
        figure.supxlabel("The values are complex, and their magnitude is shown.", fontsize="small")
    return figure


def _first_vectors(values: Tensor, as_magnitude: bool) -> Tensor:
    vectors = values.detach().cpu().reshape(-1, values.shape[-1])[:_MOST_IMAGES]
    if as_magnitude:
        vectors = vectors.abs()
    return vectors.float()


def _images(rows: dict[str, Tensor], shape: tuple[int, ...]) -> Figure:
    """Each column has the gray scale of its image in the first row."""
    references = next(iter(rows.values()))
    side = _LARGE_SIDE if len(references) <= _FEW_IMAGES else _SMALL_SIDE
    figure = Figure(figsize=(side * len(references) + 0.9, side * len(rows) + 0.1), layout="constrained")
    panels = figure.subplots(len(rows), len(references), squeeze=False)
    for row, (name, images) in zip(panels, rows.items(), strict=True):
        for axes, image, reference in zip(row, images, references, strict=True):
            levels = (image - reference.min()) / (reference.max() - reference.min())
            picture = _as_picture(levels.nan_to_num(0.0).clamp(0, 1), shape)
            axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
            axes.grid(False)
        row[0].set_ylabel(name.replace(", ", ",\n"), rotation=0, ha="right", va="center")
    return figure


def _as_picture(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(H, W, 3) is in color. The slices of any other volume are stacked one above the other."""
    if shape[2:] == (3,):
        return values.reshape(shape)
    return values.reshape(-1, shape[-1])


def _curves(rows: dict[str, Tensor], spread: Tensor | None) -> Figure:
    """A panel for each vector. The band lies around the last row."""
    *_, last = rows.values()
    count = min(_MOST_CURVES, len(last))
    figure = Figure(figsize=(9, 1.6 * count + 0.8), layout="constrained")
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for index, axes in enumerate(panels):
        for order, (name, vectors) in enumerate(rows.items()):
            axes.plot(vectors[index], label=name, linestyle="-", marker="", **_curve_style(name, order))
        if spread is not None:
            low = last[index] - 2 * spread[index]
            high = last[index] + 2 * spread[index]
            axes.fill_between(range(len(low)), low, high, alpha=0.3, linewidth=0, label="two standard deviations")
    panels[-1].set_xlabel("entry")
    lines, names = panels[0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def _curve_style(name: str, order: int) -> dict[str, Any]:
    """The truth is a broad gray line behind the others, of which the first lies on top."""
    if name == "truth":
        return {"color": "0.75", "linewidth": 3}
    return {"linewidth": 0.9, "zorder": 9 - order}
