"""The paper's own case, without the generality that costs time: real AMP, one matrix, a zero-mean Gaussian prior.

It is `Layer.forward` with the constants worked out once and the temporaries reused in place, so it has no
gradient. The tests hold the two equal. Read the layer, not this, for the algorithm.
"""

import torch
from torch import Tensor
from torch.nn.modules import module as all_modules

from .._tensors import is_plain
from ..denoisers import SparseDenoiser
from ..likelihoods import Gaussian
from ..messages import Problem, State
from ..operators import Dense
from ..priors import SparseGaussian
from ..priors.base import l_value_of
from ..stages import AMP
from ..stages.base import present
from ..structures import Groups, Joint, OverlappingGroups
from ..structures.base import Unstructured
from .layer import Layer


def can_fuse(layer: Layer, state: State, problem: Problem) -> bool:
    y, operator, prior = problem.y, problem.operator, layer.prior
    return (
        is_plain(y)
        and (type(layer.linear), type(layer.denoiser), type(layer.likelihood)) == (AMP, SparseDenoiser, Gaussian)
        and type(prior) is SparseGaussian
        and type(operator) is Dense
        and operator.matrix.ndim == 2
        and is_plain(operator.matrix)
        and not (y.is_complex() or state.prior or layer.denoiser.tuning or layer.linear.tunes_noise)
        and prior.stored_value("mean").idle
        # Another structure might return a view of the evidence, which is overwritten here.
        and all(type(part) in (Unstructured, Groups, OverlappingGroups, Joint) for part in layer.structure.modules())
        and all(layer.stored_value(name).idle for name in layer.value_names if name != "damping")
        and not any(part._forward_hooks or part._forward_pre_hooks for part in (layer, operator))
        and not (all_modules._global_forward_hooks or all_modules._global_forward_pre_hooks)
        and torch.autograd.forward_ad._current_level < 0
        and not (torch.is_grad_enabled() and any(t.requires_grad for t in (y, operator.matrix, *layer.parameters())))
    )


class FusedLayer:
    def __init__(self, layer: Layer, problem: Problem) -> None:
        density, parameters = layer.prior.parameters_at(problem.y.dtype)
        self.matrix = problem.operator.to_dense()
        self.transposed = self.matrix.T
        self.variance, self.prior_l_value = parameters["variance"], l_value_of(density)
        self.log_odds, self.minus_half = -self.prior_l_value, density.new_full((), -0.5)
        self.damping = layer.active_value("damping", problem.y.dtype)
        self.exchange, self.immediate = layer.structure.pass_messages, layer.denoiser.immediate

    def __call__(self, state: State, problem: Problem) -> State:
        y, step, old = problem.y, problem.step, present(state.residual)
        per_row = 1 / y.shape[-1]

        if step.shape[-1] == 1 and old.ndim == 2:
            u = torch.addmm(state.x, old * step, self.matrix)
        else:
            u = torch.addcmul(state.x, old @ self.matrix, step)
        size = torch.linalg.vector_norm(old, dim=-1, keepdim=True)
        noise = torch.addcmul(problem.blind, torch.addcmul(problem.floor, size, size, value=per_row), step)

        total = noise + self.variance
        rest = noise / total
        mean = u * (self.variance / total)
        evidence = u.mul_(mean).mul_(self.minus_half / noise).add_(rest.log(), alpha=-0.5)
        extrinsic, messages = self.exchange(evidence, self.prior_l_value, state.denoiser)
        nonzero = torch.sub(self.log_odds, evidence, out=evidence)
        nonzero.sub_(extrinsic if self.immediate else state.extrinsic).sigmoid_()
        x = nonzero * mean
        variance = mean.sub_(x).mul_(x).addcmul_(nonzero, rest.mul_(self.variance))

        if noise.shape[-1] == 1:
            slopes = variance.sum(-1, keepdim=True).div_(noise)
        else:
            slopes = (variance / noise).sum(-1, keepdim=True)
        residual = _subtract_product(torch.addcmul(y, old, slopes, value=per_row), x, self.transposed)
        if self.damping is not None:
            x, residual = x.lerp_(state.x, self.damping), residual.lerp_(old, self.damping)
        return State(x, variance, nonzero, extrinsic, residual, state.noise_variance, state.prior, None, messages)


def _subtract_product(total: Tensor, vectors: Tensor, matrix: Tensor) -> Tensor:
    if total.ndim == 2:
        return total.addmm_(vectors, matrix, alpha=-1)
    return total.add_(vectors @ matrix, alpha=-1)
