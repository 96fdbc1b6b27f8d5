"""Pictures of signals and their estimates."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

_MOST_IMAGES, _MOST_CURVES = 10, 4


def signals_figure(signals: dict[str, Tensor], shape: tuple[int, ...] | None, spread: Tensor | None = None) -> Figure:
    """The first few vectors of each named batch: as images with a `shape`, else as curves with a band of `spread`.

    Complex values are shown by their magnitude.
    """
    rows = {name: _vectors(values) for name, values in signals.items()}
    if shape is not None and len(shape) > 1:
        return _images(rows, shape)
    return _curves(rows, None if spread is None else _vectors(spread))


def _vectors(values: Tensor) -> Tensor:
    values = values.detach().cpu().reshape(-1, values.shape[-1])[:_MOST_IMAGES]
    return (values.abs() if values.is_complex() else values).float()


def _images(rows: dict[str, Tensor], shape: tuple[int, ...]) -> Figure:
    first = next(iter(rows.values()))
    side = 0.95 if len(first) > 3 else 3.0
    figure = Figure(figsize=(side * len(first) + 0.9, side * len(rows) + 0.1), layout="constrained")
    grid = figure.subplots(len(rows), len(first), squeeze=False)
    for row, (name, images) in zip(grid, rows.items(), strict=True):
        for axes, image, reference in zip(row, images, first, strict=True):
            levels = ((image - reference.min()) / (reference.max() - reference.min())).nan_to_num(0.0).clamp(0, 1)
            picture = levels.reshape(shape if shape[2:] == (3,) else (-1, shape[-1]))
            axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
            axes.grid(False)
        row[0].set_ylabel(name.replace(", ", ",\n"), rotation=0, ha="right", va="center")
    return figure


def _curves(rows: dict[str, Tensor], spread: Tensor | None) -> Figure:
    count = min(_MOST_CURVES, len(next(iter(rows.values()))))
    figure = Figure(figsize=(9, 1.6 * count + 0.8), layout="constrained")
    for index, axes in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
        for order, (name, vectors) in enumerate(rows.items()):
            style = {"color": "0.75", "linewidth": 3} if name == "truth" else {"linewidth": 0.9, "zorder": 9 - order}
            axes.plot(vectors[index], label=None if index else name, linestyle="-", marker="", **style)
        if spread is not None:
            low, high = vectors[index] - 2 * spread[index], vectors[index] + 2 * spread[index]
            label = None if index else "two standard deviations"
            axes.fill_between(torch.arange(len(low)), low, high, alpha=0.3, linewidth=0, label=label)
    axes.set_xlabel("entry")
    figure.legend(loc="outside upper center", ncols=len(rows) + 1, frameon=False)
    return figure
