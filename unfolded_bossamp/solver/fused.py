"""Real AMP on one matrix, without the generality that costs time: under the paper's prior, or under `recover`'s.

It is `Layer.forward` with the constants worked out once and the temporaries reused in place, so it has no
gradient. The tests hold the two equal. Read the layer, not this, for the algorithm.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.modules import module as all_modules

from ..denoisers import SparseDenoiser
from ..denoisers.tuning import density_for
from ..likelihoods import Gaussian
from ..messages import Problem, State
from ..operators import Dense
from ..priors import Slab, SparseGaussian, SparseMixture, centered
from ..priors.base import l_value_of
from ..priors.components import LEAST_WEIGHT, components_first, components_last
from ..priors.tally import INERTIA
from ..stages import AMP
from ..stages.amp import tuned_noise
from ..stages.base import present
from ..structures import Groups, Joint, OverlappingGroups
from ..structures.base import Unstructured
from ..utilities.tensors import has_hooks, is_built_in, is_plain, modules_of
from .layer import Layer

# Another structure might return a view of the evidence, which is overwritten here.
_STRUCTURES = (Unstructured, Groups, OverlappingGroups, Joint)


def is_unwatched(layer: Layer, problem: Problem) -> bool:
    """Whether only this package's own code sees an iteration's tensors: no hook, transform or part of the user's."""
    operator = problem.operator
    if not (isinstance(operator, Dense) and isinstance(layer.denoiser, SparseDenoiser)):
        return False
    if not (is_plain(problem.y) and is_plain(operator.matrix)):
        return False
    if all_modules._global_forward_hooks or all_modules._global_forward_pre_hooks:
        return False
    if torch.autograd.forward_ad._current_level >= 0:
        return False
    return all(is_built_in(part) and not has_hooks(part) for part in (operator, *modules_of(layer)))


def can_fuse(layer: Layer, state: State, problem: Problem) -> bool:
    """For a layer that `is_unwatched`, and so has no part of the user's."""
    matrix = problem.operator.to_dense()
    if not (isinstance(layer.linear, AMP) and isinstance(layer.likelihood, Gaussian)):
        return False
    if matrix.ndim > 2 or problem.y.is_complex() or state.prior:
        return False
    prior = _PRIORS.get(type(layer.prior))
    if prior is None or not prior.fits(layer.denoiser, problem):
        return False
    if not all(isinstance(part, _STRUCTURES) for part in modules_of(layer.structure)):
        return False
    if not all(layer.stored_value(name).idle for name in layer.value_names if name != "damping"):
        return False
    tensors = (problem.y, matrix, *layer.parameters())
    return not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


class FusedLayer:
    def __init__(self, layer: Layer, problem: Problem) -> None:
        self.prior = _PRIORS[type(layer.prior)](layer.denoiser, problem.y.dtype)
        self.matrix = problem.operator.to_dense()
        self.transposed = self.matrix.T
        self.damping = layer.active_value("damping", problem.y.dtype)
        self.tunes_noise = layer.linear.tunes_noise
        self.group_update = layer.structure.pass_messages
        self.immediate = layer.denoiser.immediate

    def __call__(self, state: State, problem: Problem) -> State:
        y, step = problem.y, problem.step
        old = present(state.residual)
        m = y.shape[-1]

        if step.shape[-1] == 1 and old.ndim == 2:
            u = torch.addmm(state.x, old * step, self.matrix)
        else:
            u = torch.addcmul(state.x, old @ self.matrix, step)
        size = torch.linalg.vector_norm(old, dim=-1, keepdim=True)
        power = torch.addcmul(problem.floor, size, size, value=1 / m)
        noise = torch.addcmul(problem.blind, power, step)

        log_odds, l_value, (evidence, mean, spread, parts) = self.prior.slab(u, noise, state.prior)
        extrinsic, messages = self.group_update(evidence, l_value, state.denoiser)
        nonzero = torch.sub(log_odds, evidence, out=evidence)
        nonzero.sub_(extrinsic if self.immediate else state.extrinsic).sigmoid_()
        x = nonzero * mean
        variance = mean.sub_(x).mul_(x).addcmul_(nonzero, spread)

        if noise.shape[-1] == 1:
            slopes = variance.sum(-1, keepdim=True).div_(noise)
        else:
            slopes = (variance / noise).sum(-1, keepdim=True)
        residual = _subtract_product(torch.addcmul(y, old, slopes, value=1 / m), x, self.transposed)
        if self.damping is not None:
            x.lerp_(state.x, self.damping)
            residual.lerp_(old, self.damping)
        noise_variance = tuned_noise(power, slopes, m) if self.tunes_noise else state.noise_variance
        tuned = self.prior.tuned(parts, nonzero)
        return State(x, variance, nonzero, extrinsic, residual, noise_variance, tuned, None, messages)


class _FixedGaussian:
    @staticmethod
    def fits(denoiser: SparseDenoiser, problem: Problem) -> bool:
        return denoiser.tuning is None and denoiser.prior.stored_value("mean").idle

    def __init__(self, denoiser: SparseDenoiser, dtype: torch.dtype) -> None:
        density, parameters = denoiser.prior.parameters_at(dtype)
        self.variance = parameters["variance"]
        self.l_value = l_value_of(density)
        self.log_odds = -self.l_value
        self.minus_half = density.new_full((), -0.5)

    def slab(self, u: Tensor, noise: Tensor, tuned: dict[str, Tensor]) -> tuple[Tensor, Tensor, Slab]:
        """With the prior's log odds of a nonzero, and their negative."""
        total = noise + self.variance
        rest = noise / total
        mean = u * (self.variance / total)
        evidence = u.mul_(mean).mul_(self.minus_half / noise).add_(rest.log(), alpha=-0.5)
        return self.log_odds, self.l_value, Slab(evidence, mean, rest.mul_(self.variance))

    def tuned(self, parts: Any, nonzero: Tensor) -> dict[str, Tensor]:
        return {}


class _TunedMixture:
    @staticmethod
    def fits(denoiser: SparseDenoiser, problem: Problem) -> bool:
        values = [denoiser.prior.stored_value(name) for name in denoiser.prior.value_names]
        if denoiser.tuning is None or denoiser.tuning.bands or denoiser.has_sure_entries:
            return False
        if problem.step.shape[-1] > 1 or "means" in denoiser.prior.value_names:
            return False
        return all(value.shift is None and value.start.ndim == value.components for value in values)

    def __init__(self, denoiser: SparseDenoiser, dtype: torch.dtype) -> None:
        density, parameters = denoiser.prior.parameters_at(dtype)
        self.first = parameters | {"density": density}
        self.structure = denoiser.structure
        self.inertia = density.new_full((), INERTIA)
        self.tiny = torch.finfo(dtype).tiny

    def slab(self, u: Tensor, noise: Tensor, tuned: dict[str, Tensor]) -> tuple[Tensor, Tensor, Slab]:
        values = tuned or self.first
        log_odds = values["density"].logit()
        weights = components_first(values["weights"], u)
        variances = components_first(values["variances"], u)
        return log_odds, -log_odds, centered.slab(u, noise, weights, variances)

    def tuned(self, parts: Any, nonzero: Tensor) -> dict[str, Tensor]:
        shares, gain, noise, squares, expected, weights = parts
        count = nonzero.sum(-1, keepdim=True)
        counts = shares.mul_(nonzero).sum(-1, keepdim=True)
        weights = counts.add(weights, alpha=INERTIA).div_(count + self.inertia).clamp_min_(LEAST_WEIGHT)
        power = shares.mul_(squares).sum(-1, keepdim=True).add_(expected, alpha=INERTIA).div_(counts.add_(self.inertia))
        return {
            "density": density_for(count, nonzero.shape[-1], nonzero.shape[-1], self.structure),
            "weights": components_last(weights),
            "variances": components_last(torch.addcmul(noise, gain, power).mul_(gain).clamp_min_(self.tiny)),
        }


_PRIORS: dict[type, Any] = {SparseGaussian: _FixedGaussian, SparseMixture: _TunedMixture}


def _subtract_product(total: Tensor, vectors: Tensor, matrix: Tensor) -> Tensor:
    if total.ndim == 2:
        return total.addmm_(vectors, matrix, alpha=-1)
    return total.add_(vectors @ matrix, alpha=-1)
