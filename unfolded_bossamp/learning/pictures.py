"""Pictures of what a network has learned, for TensorBoard and for reports."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..solver import BOSSAMP
from ..structures import Joint, Neighborhood

_MOST_LAYERS_SHOWN = 10


def learned_values(net: BOSSAMP) -> dict[str, Tensor]:
    """Each learned value by name, with the layers on the first axis. Complex ones as their magnitude."""
    rows: dict[str, list[Tensor]] = {}
    for layer in net.layer_sequence(len(net.layers)):
        for owner in (layer, layer.prior):
            for name in owner.value_names:
                if owner.stored_value(name).shift is not None and owner.stored_value(name).domain != "network":
                    value = getattr(owner, name).detach().cpu()
                    value = value.abs() if value.is_complex() else value
                    if owner.stored_value(name).components:
                        for index, component in enumerate(value.unbind(-1), 1):
                            rows.setdefault(f"{name} {index}", []).append(component)
                    else:
                        rows.setdefault(name, []).append(value)
    return {name: torch.stack(values).float() for name, values in rows.items()}


def learned_figures(net: BOSSAMP, shape: tuple[int, ...] | None = None) -> dict[str, Figure]:
    """Values by layer, and where there are any, per-entry maps and kernels. `shape` is an image's."""
    values, figures = learned_values(net), {}
    structures = [layer.structure for layer in net.layer_sequence(len(net.layers))]
    inner = [structure.groups if isinstance(structure, Joint) else structure for structure in structures]
    grids = [structure for structure in inner if isinstance(structure, Neighborhood)]
    if values:
        figures["layers"] = _by_layer(values)
    if maps := {name: value for name, value in values.items() if value[0].numel() > 1}:
        figures["maps"] = _maps(maps, shape or (grids[0].shape if grids else None))
    if grids and "structure" in net.learned:
        figures["kernels"] = _maps({"kernel": torch.stack([grid.kernel.detach().cpu() for grid in grids])}, None)
    return figures


def _by_layer(values: dict[str, Tensor]) -> Figure:
    columns = min(4, len(values))
    rows = math.ceil(len(values) / columns)
    figure = Figure(figsize=(2.7 * columns, 2.2 * rows), layout="constrained")
    for index, (name, value) in enumerate(values.items(), 1):
        axes, flat, layers = (
            figure.add_subplot(rows, columns, index),
            value.reshape(len(value), -1),
            range(1, len(value) + 1),
        )
        low, middle, high = flat[:, :: 1 + flat.shape[1] // 10**5].quantile(torch.tensor([0.1, 0.5, 0.9]), dim=1)
        axes.plot(layers, middle, marker="o", markersize=3)
        if flat.shape[1] > 1:
            axes.fill_between(layers, low, high, alpha=0.2, linewidth=0)
        axes.set(title=name.replace("_", " ") + (" (10 to 90%)" if flat.shape[1] > 1 else ""), xlabel="layer")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _maps(values: dict[str, Tensor], shape: tuple[int, ...] | None) -> Figure:
    depth = len(next(iter(values.values())))
    shown = torch.linspace(0, depth - 1, min(depth, _MOST_LAYERS_SHOWN)).round().long().tolist()
    figure = Figure(figsize=(1.1 * len(shown) + 1.3, 1.2 * len(values) + 0.4), layout="constrained")
    grid = figure.subplots(len(values), len(shown), squeeze=False)
    for row, (name, value) in zip(grid, values.items(), strict=True):
        style: dict[str, Any] = {"vmin": float(value.min()), "vmax": float(value.max())}
        if style["vmin"] < 0:
            reach = float(value.abs().max())
            style = {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
        elif style["vmax"] > 100 * style["vmin"] > 0 and name.startswith("variance"):
            style["norm"] = "log"
        for axes, layer in zip(row, shown, strict=True):
            image = axes.imshow(_as_image(value[layer], shape), aspect="auto", interpolation="nearest", **style)
            axes.set(xticks=[], yticks=[])
            axes.grid(False)
        row[0].set_ylabel(name)
        figure.colorbar(image, ax=row, aspect=8, pad=0.01)
    for axes, layer in zip(grid[0], shown, strict=True):
        axes.set_title(f"layer {layer + 1}", fontsize=9)
    return figure


def _as_image(value: Tensor, shape: tuple[int, ...] | None) -> Tensor:
    """Blocks, and the slices of a volume, are stacked one above the other."""
    width = shape[-1] if shape and value.shape[-1] == math.prod(shape) else value.shape[-1]
    return value.reshape(-1, width)
