"""A `torch.distributions` object as plain tensors, which move between devices, compile and save."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

_SAMPLES = 200_000
_MOST_ATOMS = 1024
_KNOTS_A_CELL = 128
_LEAST_LOG_DENSITY = -1e15  # It stands for a density of zero.
_LEAST_LOG_MASS = -60  # Less likely atoms are left out.

# Cells end at these quantiles of a tail, and at every sixteenth between the tails.
_TAIL_LEVELS = (0, 3e-5, 2e-4, 1e-3, 4e-3, 0.012, 0.03)
# Past the outermost sample they end at these multiples of its distance from the median.
_OUTER_REACHES = (1.3, 1.8, 2.5, 4, 8, 30, 200, 1e4)


class Table(NamedTuple):
    """The log density at `knots`, and every 128th knot as the `edges` of cells of similar shape.

    A distribution of atoms has their log probabilities instead, and no edges.
    """

    knots: Tensor
    log_density: Tensor
    edges: Tensor


def tabulate(distribution: Distribution) -> Table:
    if not isinstance(distribution, Distribution):
        raise TypeError(f"distribution must come from torch.distributions, not be a {type(distribution).__name__}.")
    if math.prod(distribution.batch_shape) != 1 or distribution.event_shape:
        raise ValueError(
            f"distribution must be scalar, but it has batch shape {tuple(distribution.batch_shape)} and event "
            f"shape {tuple(distribution.event_shape)}. For a spread that differs by entry, pass scale."
        )
    distribution = _on_cpu(distribution)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)  # torch.manual_seed would seed every GPU too.
        samples = distribution.sample((_SAMPLES,)).flatten().sort().values
        if distribution.support is not None and distribution.support.is_discrete:
            return _atoms(distribution, samples)
        return _curve(distribution, samples)


def _on_cpu(distribution: Distribution) -> Distribution:
    """A distribution has no `.to()`, so it is copied with its tensors replaced."""
    replacements = {id(tensor): tensor.detach().cpu() for tensor in _tensors_in(distribution) if not tensor.is_cpu}
    return copy.deepcopy(distribution, replacements) if replacements else distribution


def _tensors_in(part: object) -> Iterator[Tensor]:
    if isinstance(part, Tensor):
        yield part
    elif isinstance(part, list | tuple):
        for inner in part:
            yield from _tensors_in(inner)
    elif isinstance(part, Distribution | Transform):
        yield from _tensors_in(list(vars(part).values()))


def _log_density(distribution: Distribution, points: Tensor, samples: Tensor) -> Tensor:
    points = points.to(samples.device)
    support = distribution.support
    inside = torch.ones_like(points, dtype=torch.bool) if support is None else support.check(points).flatten()
    median = samples[_SAMPLES // 2]  # In place of points outside the support, which log_prob would refuse.
    values = distribution.log_prob(torch.where(inside, points, median)).flatten().double()
    values = torch.where(inside & values.isfinite(), values, _LEAST_LOG_DENSITY)
    return values.clamp(min=_LEAST_LOG_DENSITY).cpu()


def _atoms(distribution: Distribution, samples: Tensor) -> Table:
    low = int(samples[0])
    high = int(samples[-1])
    if high - low > _MOST_ATOMS:
        raise ValueError(f"distribution spreads over more than {_MOST_ATOMS} values. Use a continuous one.")
    margin = (high - low) // 2 + 1
    atoms = torch.arange(low - margin, high + margin + 1, dtype=torch.float64)
    log_mass = _log_density(distribution, atoms, samples)
    possible = log_mass > _LEAST_LOG_MASS
    return Table(atoms[possible], log_mass[possible].log_softmax(0), atoms.new_empty(0))


def _curve(distribution: Distribution, samples: Tensor) -> Table:
    edges = _cell_edges(distribution, samples)
    # Knots crowd toward the ends of each cell, where a bounded support may have a pole.
    steps = (1 - torch.cos(torch.arange(_KNOTS_A_CELL).double() * math.pi / _KNOTS_A_CELL)) / 2
    knots = torch.cat([(edges[:-1, None] + edges.diff()[:, None] * steps).flatten(), edges[-1:]])
    knots = knots.float().unique().double()  # They must stay distinct in float32.
    if len(knots) < _KNOTS_A_CELL:
        raise ValueError("distribution is too narrow for its position. Use SparseDiscrete for single values.")
    log_density = _log_density(distribution, knots, samples)
    # The outermost knots may sit on an open end of the support, where the density is undefined.
    for end, neighbor in ((0, 1), (-1, -2)):
        if log_density[end] == _LEAST_LOG_DENSITY:
            log_density[end] = log_density[neighbor]
    return Table(knots, log_density, edges.float().unique().double())


def _cell_edges(distribution: Distribution, samples: Tensor) -> Tensor:
    tail = torch.tensor(_TAIL_LEVELS, dtype=torch.float64)
    body = torch.arange(1, 16, dtype=torch.float64) / 16
    levels = torch.cat([tail, body, 1 - tail.flip(0)])
    quantiles = samples.double().cpu()[(levels * (_SAMPLES - 1)).long()]
    median = quantiles[len(quantiles) // 2]
    below = _beyond(quantiles[0], median, getattr(distribution.support, "lower_bound", -math.inf))
    above = _beyond(quantiles[-1], median, getattr(distribution.support, "upper_bound", math.inf))
    return torch.cat([below, quantiles, above]).unique()


def _beyond(last: Tensor, median: Tensor, bound: Tensor | float) -> Tensor:
    """Edges past the outermost sample: the bound of the support, or ever wider cells."""
    if math.isfinite(bound):
        return last.new_tensor([float(bound)])
    return median + (last - median) * last.new_tensor(_OUTER_REACHES)
