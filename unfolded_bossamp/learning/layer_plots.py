"""Pictures of what a network's layers have learned, for TensorBoard and for reports."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..operators import Operator
from ..solver import BOSSAMP
from ..structures import Joint, Neighborhood
from ..utilities.values import HasValues

_MOST_LAYERS_SHOWN = 10
_PANELS_IN_A_ROW = 4
_MOST_ENTRIES_FOR_QUANTILES = 10**5
_RANGE_FOR_LOG_COLORS = 100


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


def grid_known_to(net: Any, operator: Operator) -> tuple[int, ...] | None:
    """The signals' shape, if the operator or a part of the network tells it."""
    candidates = [operator.grid]
    if isinstance(net, BOSSAMP):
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
    """A panel for each value. One that differs by entry shows its median and a band."""
    columns = min(_PANELS_IN_A_ROW, len(values))
    rows = math.ceil(len(values) / columns)
    figure = Figure(figsize=(2.7 * columns, 2.2 * rows), layout="constrained")
    for place, (name, value) in enumerate(values.items(), 1):
        entries = value.reshape(len(value), -1)
        stride = 1 + entries.shape[1] // _MOST_ENTRIES_FOR_QUANTILES
        low, median, high = entries[:, ::stride].quantile(torch.tensor([0.1, 0.5, 0.9]), dim=1)
        layers = range(1, len(value) + 1)
        title = name.replace("_", " ")

        axes = figure.add_subplot(rows, columns, place)
        axes.plot(layers, median, marker="o", markersize=3)
        if entries.shape[1] > 1:
            axes.fill_between(layers, low, high, alpha=0.2, linewidth=0)
            title += " (10 to 90%)"
        axes.set(title=title, xlabel="layer")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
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
