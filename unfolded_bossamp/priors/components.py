"""Slabs that are mixtures. Parameters list their components last; the arithmetic puts them first, which is faster."""

import torch
from torch import Tensor

from ..utilities.tensors import abs2, uniform_like
from .base import Slab
from .tally import Tally

LEAST_WEIGHT = 1e-6  # Tuning leaves a component this much, so that it can come back.
_LEAST_LOG_SHARE = -60  # Further below the largest term, exp() gives subnormal numbers, which are slow and add nothing.


def components_first(parameter: Tensor, like: Tensor) -> Tensor:
    """From (..., K) to (K, ...), lined up with the axes of `like`."""
    missing = like.ndim + 1 - parameter.ndim
    if missing:
        parameter = parameter[(None,) * missing]
    return parameter.movedim(-1, 0)


def components_last(parameter: Tensor) -> Tensor:
    return parameter.movedim(0, -1)


def combine(weights: Tensor, parts: Slab) -> Slab:
    """One slab from those of its components."""
    terms = weights.log() - parts.evidence
    largest = terms.detach().amax(0)
    shares = (terms - largest).clamp(min=_LEAST_LOG_SHARE).exp()
    total = shares.sum(0)
    shares = shares / total
    mean = (shares * parts.mean).sum(0)
    variance = (shares * (parts.variance + abs2(parts.mean - mean))).sum(0)
    evidence = -largest - total.log()
    return Slab(evidence, mean, variance, (shares, parts.mean, parts.variance))


def tuned_weights(nonzero: Tally, each: Tally, weights: Tensor) -> Tensor:
    """The share of the `nonzero` entries that `each` component has."""
    shares = nonzero.per_entry(each.count, components_first(weights, nonzero.weights))
    return components_last(shares.clamp(min=LEAST_WEIGHT))


def draw(weights: Tensor, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """For each entry of `like`, the index (..., 1) of a component."""
    boundaries = weights.cumsum(-1)[..., :-1]
    uniform = uniform_like(like, generator).unsqueeze(-1)
    return (uniform >= boundaries).sum(-1, keepdim=True)


def pick(parameter: Tensor, index: Tensor) -> Tensor:
    """For each entry, the parameter of the component that `draw` gave it."""
    return parameter.expand(*index.shape[:-1], -1).gather(-1, index).squeeze(-1)


def mixture_moments(weights: Tensor, means: Tensor, variances: Tensor | float) -> tuple[Tensor, Tensor]:
    mean = (weights * means).sum(-1, keepdim=True)
    variance = (weights * (variances + abs2(means - mean))).sum(-1)
    return mean.squeeze(-1), variance


def check_counts(**parameters: Tensor) -> int:
    """The number of components, which must be the same for all `parameters`."""
    counts = {name: value.shape[-1] for name, value in parameters.items()}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{count} {name}" for name, count in counts.items())
        raise ValueError(f"Give one value for each component on the last axis; there are {found}.")
    return max(counts.values())
