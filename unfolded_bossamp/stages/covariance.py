"""The covariance stage, which finds more active users than there are rows, and the denoiser that goes with it."""

from typing import Any

import torch
from torch import Tensor

from ..denoisers import Denoiser, SparseDenoiser
from ..denoisers.entrywise import GroupUpdate, Tuning, Work
from ..messages import Denoised, Look, Problem, State
from ..operators import Operator
from ..priors import Prior, Slab, SparseMixture
from ..priors.base import check_prior, l_value_of
from ..priors.components import combine, components_first
from ..structures import Structure
from ..structures.sharing import Sharing
from ..utilities.tensors import abs2, with_precision
from .base import damp, drowning_noise, present, scaled
from .cavity import narrowing
from .pooled import Pooled, common_noise, shared, sharing_of

# The levels of power that `recover` starts from, over the mean one. Fewer or narrower ones ranked weak users worse.
_LEVELS = [10 ** (third / 3) for third in range(-6, 4)]

# The share of a tuned level's weight that goes to each neighbor. Users too weak to be seen would otherwise lose their
# level, and count as surely silent.
_DIFFUSION = 0.25

# A tuned noise falls about as the damped cavity narrows. If it fell first, false weak users would take its place.
_LEAST_NOISE_STEP = 0.7

_NARROWING = 0.12  # In one iteration, which keeps a problem going. Where users outnumber rows, the noise creeps on.


class Covariance(Pooled):
    """For many blocks on few rows, such as antennas and pilots. Use it with `Joint` and a damping of about 0.5.

    The blocks' covariance has M^2 entries, and so tells of more than M active columns. An active column has one power
    in all blocks: the variance of a `SparseGaussian`, or one of those of a `SparseMixture`, without means. List those
    of a tuned mixture in order.

    Its share of the state is each column's expected power. Unfolded with "structure", each layer learns a weight on
    the evidence.
    """

    name = "covariance"
    usual_damping = 0.5
    tolerance_factor = 100.0  # The support has long settled when x stops moving.
    onnx_obstacle = "it factorizes in every layer"

    @staticmethod
    def first_prior(usual: Prior) -> Prior:
        """As many active columns as rows, with powers over 30 dB."""
        if not _is_centered_mixture(usual):
            return usual
        _, power = usual.entry_moments(*usual.parameters_at(usual.density.dtype))
        density = min(4 * float(usual.density), 0.5)
        return SparseMixture(density, [1] * len(_LEVELS), [level * float(power) / density for level in _LEVELS])

    def build_denoiser(self, prior: Any, structure: Structure, tuning: Tuning | None, immediate: bool) -> Denoiser:
        if not isinstance(prior, Denoiser):
            check_prior(prior)
        if isinstance(prior, Denoiser) or not _is_centered_mixture(prior):
            raise ValueError(
                'linear="covariance" takes a SparseGaussian or a SparseMixture, without means. For a '
                f'{type(prior).__name__} like this one, use linear="ep" or "vamp".'
            )
        return CommonPower(prior, structure, tuning, immediate=True)

    def workspace(self, operator: Operator) -> int:
        return 0  # The blocks share it.

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        state, problem = super().start(state, problem, mean)
        return state._replace(stage=shared(state.variance, problem)), problem

    def decouple(self, state: State, problem: Problem) -> Look:
        look = self._look(state, problem, present(state.stage), everywhere=True, dtype=state.x.dtype)
        noise = look.noise.clamp(max=drowning_noise(problem.floor.dtype))
        return look._replace(noise=with_precision(noise, state.x.dtype))

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        power = shared(scaled(posterior.work.power, scale), problem)
        noise = self._next_noise(state, problem, look.work, state.stage)
        if self.tunes_noise:
            noise = present(noise).maximum(_LEAST_NOISE_STEP * present(state.noise_variance))
        tau = damp(power, state.stage, damping)
        old = _cavity_and_noise(state.stage, state.noise_variance, problem)
        new = _cavity_and_noise(tau, noise, problem)
        unsettled = narrowing(old, new, sharing_of(problem).mean_over_blocks(problem.power)) > _NARROWING
        return state._replace(x=posterior.mean, noise_variance=noise, stage=tau, unsettled=unsettled)


class CommonPower(SparseDenoiser):
    """The paper's denoiser, where an entry comes from the same component of the mixture in all blocks.

    Then only its energy over the blocks counts. So the slab, the group update and the tuning work on one block.
    """

    blocks_share_unit = True

    def denoise(self, u: Tensor, noise: Tensor, state: Any = None, weight: Tensor | None = None) -> Denoised:
        sharing = Sharing.of(self.structure)
        density, parameters = self.prior.parameters_at(noise.dtype, state.prior, state.learned)
        weights, levels, _ = present(self.prior.as_mixture(density, **parameters))
        squares = abs2(u)
        mean_square = sharing.mean_over_blocks(squares)
        blocks = u.shape[-2] if sharing.is_joint else 1

        # What the blocks say of each level of power, and the power that x then has.
        samples = blocks if u.is_complex() else blocks / 2
        levels = components_first(levels, mean_square)
        total = levels + noise
        gain = levels / total
        rest = noise / total
        evidence = -samples * (rest.log() + gain * mean_square / noise)
        power = gain * torch.addcmul(noise, gain, mean_square)
        slab = combine(components_first(weights, mean_square), Slab(evidence, torch.zeros_like(noise), power))

        l_value = l_value_of(density)
        update = GroupUpdate(*self.structure.pass_messages(slab.evidence, l_value, state.denoiser))
        nonzero = (l_value + scaled(slab.evidence + update.extrinsic, weight)).neg().sigmoid()

        # Each block's estimate is its u times a gain that depends on the level, and is zero for a silent entry.
        shares = nonzero * slab.components[0]
        mean_gain = (shares * gain).sum(0)
        gain_variance = (shares * (gain - mean_gain).square()).sum(0) + (1 - nonzero) * mean_gain.square()
        variance = torch.addcmul(mean_gain * noise, gain_variance, squares)
        update = update._replace(extrinsic=update.extrinsic.expand(u.shape))
        work = Work(slab, parameters, l_value, update, power=nonzero * slab.variance)
        return Denoised(mean_gain * u, variance, nonzero.expand(u.shape), work)

    def prior_update(self, state: State, posterior: Denoised) -> State:
        nonzero = Sharing.of(self.structure).of_first_block(present(posterior.support_probability))
        state = super().prior_update(state, posterior._replace(support_probability=nonzero))
        if self.tuning is None or "weights" not in state.prior:
            return state
        weights = state.prior["weights"]
        padded = torch.cat([weights[..., :1], weights, weights[..., -1:]], -1)
        from_neighbors = padded[..., :-2] + padded[..., 2:]
        weights = (1 - 2 * _DIFFUSION) * weights + _DIFFUSION * from_neighbors
        return state._replace(prior=state.prior | {"weights": weights})

    def learn(self, names: tuple[str, ...]) -> None:
        super().learn(names)
        if "mean" in self.prior.value_names:
            self.prior.stored_value("mean").forget()


def _cavity_and_noise(tau: Tensor, noise: Tensor | None, problem: Problem) -> Tensor:
    total = tau * shared(problem.energy, problem) + common_noise(noise, problem)
    return sharing_of(problem).without_block_axis(total)


def _is_centered_mixture(prior: Prior) -> bool:
    density, parameters = prior.parameters_at(prior.density.dtype)
    mixture = prior.as_mixture(density, **parameters)
    return mixture is not None and "means" not in parameters and not mixture[2].any()
