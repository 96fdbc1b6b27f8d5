"""Gaussian nonzeros, and mixtures of them."""

from typing import Any, Self

import torch
from torch import Tensor

from ..utilities.checks import check_count
from ..utilities.tensors import abs2, inner, normal_like
from . import centered, components
from .base import Prior, Slab
from .components import components_first, components_last
from .fitting import LEAST_FITTED_WEIGHT, Examples
from .tally import Tally, positive

_EM_ROUNDS = 100
_MOST_VALUES_FITTED = 100_000
_LEAST_FITTED_VARIANCE = 1e-4  # Over the nonzeros' power. Equal values would otherwise give a variance of zero.


def gaussian_slab(u: Tensor, noise: Tensor, variance: Tensor, mean: Tensor | None = None) -> Slab:
    """The slab N(mean, variance), circular if `u` is complex."""
    total = variance + noise
    gain = variance / total
    rest = noise / total  # 1 - gain, without cancellation.
    # What is explained is u^2 - noise (u - mean)^2 / total, arranged so that nothing cancels.
    if mean is None:
        estimate = gain * u
        explained = inner(estimate, u)
    else:
        pull = rest * mean
        estimate = torch.addcmul(pull, gain, u)
        explained = inner(estimate + pull, u) - inner(pull, mean)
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
        mean = examples.mean(examples.values)
        power = examples.mean(abs2(examples.values))
        variance = (power - abs2(mean)).clamp(min=_LEAST_FITTED_VARIANCE * power)
        return cls(examples.density(), variance, mean)

    def slab(self, u: Tensor, noise: Tensor, variance: Tensor, mean: Tensor | None) -> Slab:
        return gaussian_slab(u, noise, variance, mean)

    def sample_slab(
        self, like: Tensor, generator: torch.Generator | None, variance: Tensor, mean: Tensor | None
    ) -> Tensor:
        return normal_like(like, generator) * variance.sqrt() + _or_zeros(mean, variance)

    def as_mixture(self, like: Tensor, variance: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        return like.new_ones(1), variance.unsqueeze(-1), _or_zeros(mean, variance).unsqueeze(-1)

    def _slab_moments(self, like: Tensor, variance: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        return _or_zeros(mean, variance), variance

    def tuning_step(self, slab: Slab, nonzero: Tally, variance: Tensor, mean: Tensor | None) -> dict[str, Tensor]:
        new_mean = nonzero.mean(slab.mean, _or_zeros(mean, variance))
        new_variance = nonzero.mean(slab.variance + abs2(slab.mean - new_mean), variance)
        return {"variance": positive(new_variance), "mean": new_mean}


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
        listed = {name: getattr(self, name) for name in self.value_names if name != "density"}
        self.numbers_per_entry = components.check_counts(**listed)
        has_complex_means = means is not None and self.means.is_complex()
        self.field = "complex" if has_complex_means else "either"

    @classmethod
    def fit(cls, signals: Any, per_entry: bool = False, *, components: int = 3, threshold: float = 0.0) -> Self:
        """The prior of `signals` (..., N), by expectation-maximization.

        With `per_entry`, each entry has its own density and weights over the shared components.
        """
        examples = Examples(signals, per_entry, threshold)
        values = examples.values[examples.nonzero]
        stride = 1 + len(values) // _MOST_VALUES_FITTED
        mass, means, variances = _fit_mixture(values[::stride], check_count(components, "components"))
        shares = _responsibilities(examples.values, mass, means, variances)
        weights = torch.stack([examples.mean(share) for share in shares], -1)
        return cls(examples.density(), weights.clamp(min=LEAST_FITTED_WEIGHT), variances, means)

    def slab(self, u: Tensor, noise: Tensor, weights: Tensor, variances: Tensor, means: Tensor | None = None) -> Slab:
        has_one_noise = u.ndim > 0 and noise.shape[-1:] == (1,)
        if means is None and has_one_noise and _is_for_all_entries(weights) and _is_for_all_entries(variances):
            return centered.slab(u, noise, weights, variances)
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

    def as_mixture(
        self, like: Tensor, weights: Tensor, variances: Tensor, means: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        return weights, variances, _or_zeros(means, variances)

    def _slab_moments(
        self, like: Tensor, weights: Tensor, variances: Tensor, means: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return components.mixture_moments(weights, _or_zeros(means, variances), variances)

    def tuning_step(
        self, slab: Slab, nonzero: Tally, weights: Tensor, variances: Tensor, means: Tensor | None = None
    ) -> dict[str, Tensor]:
        if isinstance(slab.components, centered.Parts):
            return centered.tuning_step(slab.components, nonzero, weights)
        shares, offset, variance = slab.components
        each = nonzero.among(shares)
        tuned = {"weights": components.tuned_weights(nonzero, each, weights)}
        if means is not None:
            centers = each.mean(offset, components_first(means, nonzero.weights))
            tuned["means"] = components_last(centers)
            offset = offset - centers
        new_variances = each.mean(variance + abs2(offset), components_first(variances, nonzero.weights))
        tuned["variances"] = components_last(positive(new_variances))
        return tuned


def _or_zeros(mean: Tensor | None, like: Tensor) -> Tensor:
    """A mean that is fixed at zero is passed as None, to save work."""
    return torch.zeros_like(like) if mean is None else mean


def _is_for_all_entries(parameter: Tensor) -> bool:
    """Whether a mixture's parameter (..., K) is the same for all entries of a vector."""
    return parameter.shape[-2:-1] in ((), (1,))


def _fit_mixture(values: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The unnormalized weights, the means and the variances of `count` Gaussians, by expectation-maximization."""
    least_variance = _LEAST_FITTED_VARIANCE * abs2(values).mean()
    # Starting from slices of the sorted values separates the modes, if there are any.
    rank = values.real.argsort().argsort()
    first_component = rank * count // len(values)
    shares = (first_component == torch.arange(count)[:, None]).double() + 1e-3
    for _ in range(_EM_ROUNDS):
        mass = shares.sum(-1) + 1e-9
        means = (shares * values).sum(-1) / mass
        variances = (shares * abs2(values - means[:, None])).sum(-1) / mass
        variances = variances.clamp(min=least_variance)
        shares = _responsibilities(values, mass, means, variances)
    return mass, means, variances


def _responsibilities(values: Tensor, mass: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """The probability (K, ...) that each value comes from each component."""
    mass, means, variances = (components_first(parameter, values) for parameter in (mass, means, variances))
    half = 1.0 if values.is_complex() else 0.5
    log_likelihood = -half * (variances.log() + abs2(values - means) / variances)
    return (mass.log() + log_likelihood).softmax(0)
