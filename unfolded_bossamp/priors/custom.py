"""Nonzeros from any scalar distribution, by quadrature."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..utilities.tensors import uniform_like
from . import components
from .base import Prior, Slab
from .discrete import alphabet_slab
from .tables import Table, tabulate

_NODES, _WEIGHTS = (values.tolist() for values in np.polynomial.legendre.leggauss(4))

# Where cells are cut on each side of `u`, in standard deviations of the noise.
_REACHES = (0.7, 1.5, 2.4, 3.4, 4.6, 6.5, 10, 16, 28)
_WINDOW = [*(-reach for reach in _REACHES), *_REACHES, 0.0]

_TAIL = 1e-6  # The moments leave out this much probability on each side, since a heavy tail has no variance.


class SparseCustom(Prior):
    """Nonzeros are `scale` times a draw from a scalar `torch.distributions` object.

    The distribution is tabulated once. Training learns `density` and `scale`, and leaves its shape alone.
    """

    knots: Tensor
    log_density: Tensor
    edges: Tensor

    def __init__(self, density: Any, distribution: Distribution, scale: Any = 1.0) -> None:
        super().__init__(density)
        self.add_value("scale", scale, "scale")
        table = distribution if isinstance(distribution, Table) else tabulate(distribution)
        for name, values in table._asdict().items():
            self.register_buffer(name, values)
        if self._is_discrete():
            self.numbers_per_entry = len(self.knots)
        else:
            self.numbers_per_entry = (len(self.edges) + len(_WINDOW)) * len(_NODES)

    def slab(self, u: Tensor, noise: Tensor, scale: Tensor) -> Slab:
        u, noise = torch.broadcast_tensors(u / scale, noise / scale.square())
        if self._is_discrete():
            unit = alphabet_slab(u, noise, self.knots.to(u.dtype), self.log_density.to(u.dtype).exp())
        else:
            unit = self._integrate(u.unsqueeze(-1), noise.unsqueeze(-1))
        return Slab(unit.evidence, unit.mean * scale, unit.variance * scale.square())

    def sample_slab(self, like: Tensor, generator: torch.Generator | None, scale: Tensor) -> Tensor:
        starts, widths, mass = self._pieces(like.dtype)
        piece = torch.searchsorted(mass.cumsum(0)[:-1], uniform_like(like, generator))
        return (starts[piece] + widths[piece] * uniform_like(like, generator)) * scale

    def _slab_moments(self, like: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        starts, widths, mass = self._pieces(like.dtype)
        below = mass.cumsum(0)
        is_inner = (below > _TAIL) & (below - mass < 1 - _TAIL)
        mass = torch.where(is_inner, mass, 0.0)
        mean, variance = components.mixture_moments(mass, starts + widths / 2, 0.0)
        return mean * scale, variance * scale.square()

    def _is_discrete(self) -> bool:
        return not len(self.edges)

    def _pieces(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """The start, width and probability of each stretch between two knots, or of each atom."""
        knots = self.knots.to(dtype)
        density = self.log_density.to(dtype).exp()
        if self._is_discrete():
            return knots, torch.zeros_like(knots), density
        mass = knots.diff() * (density[:-1] + density[1:])
        return knots[:-1], knots.diff(), mass / mass.sum()

    def _integrate(self, u: Tensor, noise: Tensor) -> Slab:
        """Gauss-Legendre on cells that resolve both the distribution and the noise, whichever is narrower.

        Nodes are offsets from the point of the support nearest `u`, which float32 can tell apart at any noise.
        """
        edges = self.edges.to(u.dtype)
        center = u.detach().clamp(edges[0], edges[-1])
        gap = u - center
        deviation = noise.sqrt()

        # Outside the support the posterior hugs its end, falling off over noise / gap.
        width = (noise / (deviation + gap.abs())).detach()
        window = (width * u.new_tensor(_WINDOW)).clamp(edges[0] - center, edges[-1] - center)
        cuts = torch.cat([edges - center, window], -1).sort(-1).values
        offsets, weights = _nodes_between(cuts)

        # The log-likelihood at each node, less that at the center.
        reach = offsets / deviation
        log_likelihood = reach * (gap / deviation - reach / 2)
        terms = weights.log() + self._log_density_at(center + offsets) + log_likelihood

        shares = terms.softmax(-1)
        shift = (shares * offsets).sum(-1, keepdim=True)
        variance = (shares * (offsets - shift) * (offsets - shift)).sum(-1)
        center_over_zero = (center * (u - center / 2) / noise).squeeze(-1)  # The log-ratio of their likelihoods.
        evidence = -center_over_zero - terms.logsumexp(-1)
        return Slab(evidence, (center + shift).squeeze(-1), variance)

    def _log_density_at(self, points: Tensor) -> Tensor:
        """By linear interpolation in the table."""
        knots = self.knots.to(points.dtype)
        values = self.log_density.to(points.dtype)
        right = torch.searchsorted(knots, points).clamp(1, len(knots) - 1)
        along = (points - knots[right - 1]) / (knots[right] - knots[right - 1])
        return torch.lerp(values[right - 1], values[right], along.clamp(0, 1))


def _nodes_between(cuts: Tensor) -> tuple[Tensor, Tensor]:
    """The Gauss-Legendre nodes and weights of all cells between sorted `cuts`."""
    half_widths = cuts.diff().unsqueeze(-1) / 2
    nodes = cuts[..., :-1, None] + half_widths * (1 + cuts.new_tensor(_NODES))
    weights = half_widths * cuts.new_tensor(_WEIGHTS)
    return nodes.flatten(-2), weights.flatten(-2)
