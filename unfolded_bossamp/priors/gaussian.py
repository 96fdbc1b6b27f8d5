"""Gaussian nonzeros, and mixtures of them."""

from typing import Any, Self

import torch
from torch import Tensor

from .._checks import check_count
from .._tensors import abs2, inner, normal_like
from . import centered, components
from .base import Prior, Slab
from .components import components_first, components_last
from .fitting import Examples
from .tally import Tally, positive

_EM_ROUNDS = 100
_MOST_VALUES_FITTED = 100_000


def gaussian_slab(u: Tensor, noise: Tensor, variance: Tensor, mean: Tensor | None = None) -> Slab:
    """The slab N(mean, variance), circular if `u` is complex."""
    total = variance + noise
    gain, rest = variance / total, noise / total
    estimate = gain * u
    # This is u^2 - noise (u - mean)^2 / total, arranged so that nothing cancels.
    explained = inner(estimate, u)
    if mean is not None:
        explained = explained + rest * inner(mean, 2 * u - mean)
        estimate = estimate + rest * mean
    half = 1.0 if u.is_complex() else 0.5
    evidence = (explained / noise).add_(rest.log()).mul_(-half)
    return Slab(evidence, estimate, variance * rest)


class SparseGaussian(Prior):
    """Nonzeros are N(mean, variance); circular when the problem is complex."""

    def __init__(self, density: Any, variance: Any = 1.0, mean: Any = 0.0) -> None:
        super().__init__(density)
        self.add_value("variance", variance, "variance")
        self.add_value("mean", mean, "location", neutral=0.0, unit=self.variance.sqrt())
        self.field = "complex" if self.mean.is_complex() else "either"

    @classmethod
    def fit(cls, signals: Any, per_entry: bool = False, *, threshold: float = 0.0) -> Self:
        """The prior of `signals` (..., N), whose entries count as nonzero above `threshold`."""
        examples = Examples(signals, per_entry, threshold)
        mean, power = examples.mean(examples.values), examples.mean(abs2(examples.values))
        return cls(examples.density(), (power - abs2(mean)).clamp(min=1e-4 * power), mean)

    def slab(self, u: Tensor, noise: Tensor, variance: Tensor, mean: Tensor | None) -> Slab:
        return gaussian_slab(u, noise, variance, mean)

    def sample_slab(
        self, like: Tensor, generator: torch.Generator | None, variance: Tensor, mean: Tensor | None
    ) -> Tensor:
        return normal_like(like, generator) * variance.sqrt() + (0 if mean is None else mean)

    def _slab_moments(self, like: Tensor, variance: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(variance) if mean is None else mean, variance

    def tuning_step(self, slab: Slab, nonzero: Tally, variance: Tensor, mean: Tensor | None) -> dict[str, Tensor]:
        old = torch.zeros_like(variance) if mean is None else mean
        mean = nonzero.mean(slab.mean, old)
        return {"variance": positive(nonzero.mean(slab.variance + abs2(slab.mean - mean), variance)), "mean": mean}


class SparseMixture(Prior):
    """Nonzeros come from a Gaussian mixture. Each parameter lists the components on its last axis.

    `weights` are normalized to sum to one. Without `means`, every component stays centered on zero.
    """

    def __init__(self, density: Any, weights: Any, variances: Any, means: Any = None) -> None:
        super().__init__(density)
        self.add_value("weights", weights, "weights", components=True)
        self.add_value("variances", variances, "variance", components=True)
        if means is not None:
            self.add_value("means", means, "location", components=True, unit=self.variances.sqrt())
        self.numbers_per_entry = components.check_counts(**{name: getattr(self, name) for name in self.value_names[1:]})
        self.field = "complex" if means is not None and self.means.is_complex() else "either"

    @classmethod
    def fit(cls, signals: Any, per_entry: bool = False, *, components: int = 3, threshold: float = 0.0) -> Self:
        """The prior of `signals` (..., N), by expectation-maximization.

        With `per_entry`, each entry has its own density and weights over the shared components.
        """
        examples = Examples(signals, per_entry, threshold)
        values = examples.values[examples.nonzero]
        values = values[:: 1 + len(values) // _MOST_VALUES_FITTED]
        count, power = check_count(components, "components"), abs2(values).mean()
        # Starting from slices of the sorted values separates the modes, if there are any.
        rank = values.real.argsort().argsort() * count // len(values)
        shares = (rank == torch.arange(count)[:, None]).double() + 1e-3
        for _ in range(_EM_ROUNDS):
            mass = shares.sum(-1) + 1e-9
            means = (shares * values).sum(-1) / mass
            variances = ((shares * abs2(values - means[:, None])).sum(-1) / mass).clamp(min=1e-4 * power)
            shares = _responsibilities(values, mass, means, variances)
        each = _responsibilities(examples.values, mass, means, variances)
        weights = torch.stack([examples.mean(share) for share in each], -1).clamp(min=1e-4)
        return cls(examples.density(), weights, variances, means)

    def slab(self, u: Tensor, noise: Tensor, weights: Tensor, variances: Tensor, means: Tensor | None = None) -> Slab:
        if (
            means is None
            and noise.shape[-1:] == (1,)
            and all(p.shape[-2:-1] in ((), (1,)) for p in (weights, variances))
        ):
            return centered.slab(u, noise, components_first(weights, u), components_first(variances, u))
        centers = None if means is None else components_first(means, u)
        parts = gaussian_slab(u, noise, components_first(variances, u), centers)
        return components.combine(components_first(weights, u), parts)

    def sample_slab(
        self,
        like: Tensor,
        generator: torch.Generator | None,
        weights: Tensor,
        variances: Tensor,
        means: Tensor | None = None,
    ) -> Tensor:
        index = components.draw(weights, like, generator)
        centers = 0 if means is None else components.pick(means, index)
        return normal_like(like, generator) * components.pick(variances, index).sqrt() + centers

    def _slab_moments(
        self, like: Tensor, weights: Tensor, variances: Tensor, means: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return components.mixture_moments(weights, torch.zeros_like(variances) if means is None else means, variances)

    def tuning_step(
        self, slab: Slab, nonzero: Tally, weights: Tensor, variances: Tensor, means: Tensor | None = None
    ) -> dict[str, Tensor]:
        each = nonzero.among(slab.components[0])
        tuned = {"weights": components.tuned_weights(nonzero, each, weights)}
        if isinstance(slab.components, centered.Parts):
            spreads = slab.components.tuned_variances(each)
        else:
            _, mean, variance = slab.components
            if means is not None:
                centers = each.mean(mean, components_first(means, nonzero.weights))
                mean, tuned["means"] = mean - centers, components_last(centers)
            spreads = each.mean(variance + abs2(mean), components_first(variances, nonzero.weights))
        return {**tuned, "variances": components_last(positive(spreads))}


def _responsibilities(values: Tensor, mass: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    mass, means, variances = (components_first(parameter, values) for parameter in (mass, means, variances))
    half = 1.0 if values.is_complex() else 0.5
    return (mass.log() - half * (variances.log() + abs2(values - means) / variances)).softmax(0)
