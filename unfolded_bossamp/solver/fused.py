"""Real AMP on one matrix, without the generality that costs time: under the paper's prior, or under `recover`'s.

It is `Layer.forward` with the constants looked up once and the temporaries reused in place, so it has no gradient.
The prior, the group update and the tuning are the layer's own. The tests hold the two equal. Read the layer, not this,
for the algorithm.
"""

import torch
from torch import Tensor
from torch.nn.modules import module as all_modules

from ..denoisers import Denoiser, SparseDenoiser
from ..likelihoods import Gaussian
from ..messages import Problem, State
from ..operators import Dense
from ..priors import SparseGaussian, SparseMixture
from ..priors.base import l_value_of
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
    if not _can_overwrite_slab(layer.denoiser, problem):
        return False
    if not all(isinstance(part, _STRUCTURES) for part in modules_of(layer.structure)):
        return False
    if not all(layer.stored_value(name).idle for name in layer.value_names if name != "damping"):
        return False
    tensors = (problem.y, matrix, *layer.parameters())
    return not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


def _can_overwrite_slab(denoiser: Denoiser, problem: Problem) -> bool:
    """Whether the slab's mean and evidence are temporaries that no tuning reads later."""
    if not isinstance(denoiser, SparseDenoiser):
        return False
    prior = denoiser.prior
    if denoiser.tuning is None:
        return isinstance(prior, SparseGaussian)
    if not isinstance(prior, SparseMixture) or "means" in prior.value_names:
        return False
    if denoiser.tuning.bands or denoiser.has_sure_entries or problem.step.shape[-1] > 1:
        return False
    values = [prior.stored_value(name) for name in prior.value_names]
    return all(value.shift is None and value.start.ndim == value.components for value in values)


class FusedLayer:
    def __init__(self, layer: Layer, problem: Problem) -> None:
        dtype = problem.y.dtype
        self.matrix = problem.operator.to_dense()
        self.transposed = self.matrix.T
        self.damping = layer.active_value("damping", dtype)
        self.tunes_noise = layer.linear.tunes_noise
        self.prior = layer.prior
        self.structure = layer.structure
        self.tuning = layer.denoiser.tuning
        self.immediate = layer.denoiser.immediate
        density, parameters = self.prior.parameters_at(dtype)
        l_value = l_value_of(density)
        self.first_prior = (l_value, -l_value, parameters)

    def __call__(self, state: State, problem: Problem) -> State:
        y, step = problem.y, problem.step
        old = present(state.residual)
        m = y.shape[-1]

        # 1. Decouple.
        if step.shape[-1] == 1 and old.ndim == 2:
            u = torch.addmm(state.x, old * step, self.matrix)
        else:
            u = torch.addcmul(state.x, old @ self.matrix, step)
        size = torch.linalg.vector_norm(old, dim=-1, keepdim=True)
        power = torch.addcmul(problem.floor, size, size, value=1 / m)
        noise = torch.addcmul(problem.blind, power, step)

        # 2. Denoise, with the group update (4.), which needs the evidence before that is overwritten.
        l_value, log_odds, parameters = self._prior_of(state)
        slab = self.prior.slab(u, noise, **parameters)
        extrinsic, messages = self.structure.pass_messages(slab.evidence, l_value, state.denoiser)
        nonzero = torch.sub(log_odds, slab.evidence, out=slab.evidence)
        nonzero.sub_(extrinsic if self.immediate else state.extrinsic).sigmoid_()
        x = torch.mul(nonzero, slab.mean, out=u)
        variance = slab.mean.sub_(x).mul_(x).addcmul_(nonzero, slab.variance)

        # 3. Onsager residual.
        if noise.shape[-1] == 1:
            slopes = variance.sum(-1, keepdim=True).div_(noise)
        else:
            slopes = (variance / noise).sum(-1, keepdim=True)
        residual = _subtract_product(torch.addcmul(y, old, slopes, value=1 / m), x, self.transposed)
        if self.damping is not None:
            x.lerp_(state.x, self.damping)
            residual.lerp_(old, self.damping)
        noise_variance = tuned_noise(power, slopes, m) if self.tunes_noise else state.noise_variance

        # 5. Prior update.
        tuned = {}
        if self.tuning is not None:
            tuned = self.tuning.forward(self.prior, parameters, self.structure, slab, nonzero)
        return State(x, variance, nonzero, extrinsic, residual, noise_variance, tuned, None, messages)

    def _prior_of(self, state: State) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The prior's L-value, its negative, and the slab's parameters."""
        if not state.prior:
            return self.first_prior
        parameters = dict(state.prior)
        log_odds = parameters.pop("density").logit()
        return -log_odds, log_odds, parameters


def _subtract_product(total: Tensor, vectors: Tensor, matrix: Tensor) -> Tensor:
    if total.ndim == 2:
        return total.addmm_(vectors, matrix, alpha=-1)
    return total.add_(vectors @ matrix, alpha=-1)
