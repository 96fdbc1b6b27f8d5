"""Sparse Bayesian learning (Tipping; Wipf and Rao): the stage, and the prior that goes with it."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..denoisers import Denoiser
from ..denoisers.entrywise import Tuning
from ..messages import Denoised, Look, Problem, State
from ..operators import Dense, Operator
from ..priors.base import Prior, check_prior
from ..structures import Structure
from ..structures.sharing import Sharing
from ..utilities.checks import check_number
from ..utilities.tensors import abs2, eigh, with_precision
from .base import columns_of, damp, present, scaled
from .pooled import (
    BlockFit,
    Pooled,
    common_noise,
    fit_blocks,
    for_all_blocks,
    matrix_of,
    shaped_like,
    shared,
    sharing_of,
)
from .selection import (
    SupportModel,
    allow_for_other_supports,
    allow_for_swaps,
    inclusion,
    select,
)

_NEGLIGIBLE = 1e-7  # Groups below this share of the largest variance leave.


class SBL(Pooled):
    """For coherent columns, above all with several blocks.

    It comes with a prior of its own, in which each group is Gaussian with a tuned variance: pass None as the solver's.

    Args:
        select: At the end, keep only the groups of the most probable model. Without that it keeps many weak ones,
            which predicts better where the signal is not truly sparse.
        pull: Draws the variances together, as if each group had this many more entries of the mean variance.
    """

    name = "sbl"
    has_own_prior = True
    tolerance_factor = 30.0  # Its variances creep for long, and its selection refits them anyway.
    export_obstacle = 'it chooses among models. Use linear="ep"'

    def __init__(self, select: bool = True, pull: float = 0.0) -> None:
        super().__init__()
        self.select = bool(select)
        self.pull = check_number(pull, "pull", least=0)

    @staticmethod
    def first_prior(usual: Prior) -> None:
        return None

    def build_denoiser(self, prior: Any, structure: Structure, tuning: Tuning | None, immediate: bool) -> Denoiser:
        if isinstance(prior, Denoiser):
            raise ValueError(f'linear="sbl" is its own prior, and cannot take a {type(prior).__name__}.')
        if not Sharing.is_possible(structure) or (tuning is not None and tuning.bands is not None):
            raise ValueError('linear="sbl" takes Groups, Joint or both, and no bands. For others, use linear="ep".')
        if prior is not None:
            check_prior(prior)
            warnings.warn(
                f'linear="sbl" tunes a Gaussian prior of its own, so the {type(prior).__name__} is not used. '
                'Pass None in its place, or use linear="ep".',
                stacklevel=4,
            )
        return Relevance(structure, self.pull, prior)

    def preparation_key(self) -> Any:
        return SBL if type(self).prepare is SBL.prepare else self

    def prepare(self, operator: Operator, energy: Tensor, dtype: torch.dtype) -> Any:
        matrices = super().prepare(operator, energy, dtype)
        matrix = (matrices.square or matrices.whole).matrix.detach()
        gram = (matrix * columns_of(abs2(matrix).sum(-2, keepdim=True)).step) @ matrix.mH
        return matrices._replace(directions=Dense(eigh(gram)[1].mH.resolve_conj()))

    def decouple(self, state: State, problem: Problem) -> Look:
        tau = shared(state.prior["variance"], problem)
        return self._look(state, problem, tau, everywhere=False, dtype=problem.constants.y.dtype)

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old = shared(state.prior["variance"], problem)
        tau = damp(scaled(shared(posterior.work, problem), scale), old, damping)
        strength = tau * shared(problem.energy, problem)
        tau = tau * (strength > _NEGLIGIBLE * strength.amax(-1, keepdim=True))

        noise = self._next_noise(state, problem, look.work, old)
        prior = {"variance": shaped_like(state.variance, tau, problem)}
        return state._replace(x=posterior.mean, noise_variance=noise, prior=prior)

    def finish(self, estimate: State, problem: Problem) -> State:
        sharing = sharing_of(problem)
        tau = shared(estimate.prior["variance"], problem)
        noise = common_noise(estimate.noise_variance, problem)
        if self.select:
            model = self._model(problem, tau)
            tau, noise, score = select(model, tau, tau * shared(problem.energy, problem), noise)

        fit = fit_blocks(problem, tau, noise, everywhere=True, dtype=problem.constants.y.dtype)
        nonzero, variance = _support_and_variance(fit, tau, sharing)
        if self.select and sharing.groups is None:
            nonzero, variance = allow_for_swaps(fit.white, fit.score, tau, nonzero, variance)
        x = tau * fit.score
        if self.select:
            directions = for_all_blocks(problem.prepared.directions.matrix, problem)
            variance = allow_for_other_supports(model, directions, x, variance, noise, score)

        noise_variance = estimate.noise_variance
        if self.tunes_noise:
            noise_variance = shaped_like(present(noise_variance), noise, problem)
        return estimate._replace(
            x=shaped_like(estimate.x, x, problem),
            variance=shaped_like(estimate.variance, variance, problem),
            support_probability=shaped_like(estimate.variance, nonzero, problem),
            noise_variance=noise_variance,
            prior={"variance": shaped_like(estimate.variance, tau, problem)},
        )

    def _model(self, problem: Problem, tau: Tensor) -> SupportModel:
        sharing, system = sharing_of(problem), problem.constants
        labels, group_count = sharing.labels(tau)
        y = sharing.with_block_axis(system.y)
        unexplained = sharing.with_block_axis(system.unexplained).mean(-2, keepdim=True)
        return SupportModel(matrix_of(problem), y, unexplained, system.rows, labels, group_count, self.tunes_noise)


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


def _support_and_variance(fit: BlockFit, tau: Tensor, sharing: Sharing) -> tuple[Tensor, Tensor]:
    limits = torch.finfo(tau.dtype)
    unresolved = (1 - tau * fit.precision).clamp(min=limits.eps)
    # What the measurements say of an entry once its own prior is divided out: 1 / beta, and |u|^2 / beta.
    sharpness = fit.precision / unresolved + limits.tiny**0.5
    strength = abs2(fit.score / unresolved).mean(-2, keepdim=True) / sharpness
    sizes = sharing.sum_over_group(torch.ones_like(tau))
    group_strength = sharing.sum_over_group(strength) / sizes
    _, group_count = sharing.labels(tau)
    nonzero = inclusion(group_strength, sizes, fit.score.shape[-2], group_count, fit.score.is_complex())
    variance_if_left_out = nonzero * (strength - 1).clamp(min=0) / sharpness
    return nonzero, torch.where(tau > 0, tau * unresolved, variance_if_left_out)
