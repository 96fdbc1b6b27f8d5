"""The prior of sparse Bayesian learning, also known as automatic relevance determination."""

from typing import Any

import torch
from torch import Tensor, nn

from ..messages import Denoised, Problem, State
from ..priors import Prior
from ..structures import Structure
from ..structures.sharing import Sharing
from ..utilities.tensors import abs2, with_precision
from .base import Denoiser


class Relevance(Denoiser):
    """Each group is Gaussian with zero mean, and has one variance for all its entries and blocks.

    The variances are `state.prior["variance"]`. With the posterior it returns, as its `work`, the likelier ones of
    MacKay's fixed point.

    Args:
        structure: Which entries share a variance.
        pull: Draws the variances together, as if each group had this many more entries of the mean variance.
        prior: One that the solver was given. It only says whether the signal is real, and stays for stored solvers.
    """

    is_entrywise = True
    is_tuned = True
    blocks_share_unit = True

    def __init__(self, structure: Structure, pull: float, prior: Prior | None) -> None:
        super().__init__()
        self.structure = structure
        self.pull = pull
        self.prior = prior
        self.field = "either" if prior is None else prior.field
        self.problem_axes = structure.problem_axes

    def denoise(self, u: Tensor, noise: Tensor, state: Any = None, weight: Tensor | None = None) -> Denoised:
        variance = Sharing.of(self.structure).of_first_block(state.prior["variance"]).to(noise.dtype)
        gain = variance / (variance + noise)
        mean = gain * u
        posterior_variance = with_precision(gain * noise, state.x.dtype).expand(u.shape)
        return Denoised(mean.to(state.x.dtype), posterior_variance, work=self._likelier_variance(mean, gain))

    def check(self, n: int) -> None:
        self.structure.check(n)

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        """Each column explains an equal share of `y`."""
        sharing = Sharing.of(self.structure)
        power = sharing.mean_over_blocks(abs2(problem.y).sum(-1, keepdim=True))
        energy = problem.energy.expand(state.x.shape)
        group_energy = sharing.sum_over_group(energy) / sharing.sum_over_group(torch.ones_like(energy))
        variance = power * (energy > 0) / group_energy.clamp(min=torch.finfo(power.dtype).tiny) / energy.shape[-1]
        return state._replace(prior={"variance": variance}), state.x

    def learn(self, names: tuple[str, ...]) -> None:
        """Its variances are tuned to each problem, which leaves nothing to learn."""

    def shared_parts(self) -> list[nn.Module]:
        return []

    def _likelier_variance(self, mean: Tensor, gain: Tensor) -> Tensor:
        """A group's energy, over the degrees of freedom that the measurements give it."""
        sharing = Sharing.of(self.structure)
        tiny = torch.finfo(gain.dtype).tiny ** 0.5
        energy = sharing.mean_over_blocks(abs2(mean))
        group_energy = sharing.sum_over_group(energy)
        freedom = sharing.sum_over_group(gain)
        if self.pull:
            mean_variance = energy.sum(-1, keepdim=True) / (gain.sum(-1, keepdim=True) + tiny)
            group_energy = group_energy + self.pull * mean_variance
            freedom = freedom + self.pull
        return group_energy / (freedom + tiny)

    def __repr__(self) -> str:
        return "Relevance()"
