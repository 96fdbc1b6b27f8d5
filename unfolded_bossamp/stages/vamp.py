"""Vector AMP (Rangan, Schniter and Fletcher)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoisers import Denoiser
from ..denoisers.entrywise import Tuning
from ..messages import Denoised, Look, Prediction, Problem, State
from ..structures import Structure
from ..utilities.tensors import abs2
from .base import damp, present, scaled
from .cavity import Cavity, NoiseUpdate, divide_out, next_raised_noise, odds_of, with_cavity
from .spectral import Fit, Spectral, SpectralSystem

_MOST_NOISE_STEP = 4  # A factor, up or down.

# The cavity is divided by 1 - divergence, which is beta / (beta + tau) at a fixed point. Far less throws it off.
_LEAST_SHARE_OF_ROOM = 0.2
_LEAST_ROOM = 1e-3
_LEAST_DIVERGENCE = 1e-6

_LEAST_SHARE_ABOVE_NOISE = 0.05  # Of the residual's power, however much of it the noise would explain.


class _Solved(NamedTuple):
    """The linear step under the cavity N(z, tau)."""

    system: SpectralSystem
    noise: Tensor
    residual: Tensor  # y - A z
    tau: Tensor
    fit: Fit


class _Decoupled(NamedTuple):
    """Under `Blocks`, of each block."""

    u: Tensor
    beta: Tensor
    tau: Tensor
    noise: NoiseUpdate


class VAMP(Spectral):
    """For ill-conditioned, orthogonal or nonzero-mean matrices.

    Its cavity about x is Gaussian, with one variance for all entries once their columns are normalized; under
    `Blocks`, with one for each block.

    Args:
        measured: Measure the cavity's variance from the residual, instead of taking the denoiser's word for it.
            By default that is done for any denoiser but the paper's.
    """

    name = "vamp"
    remedy = 'more damping, or linear="ep" if the columns are coherent'
    usual_damping = 0.3
    heavy_damping = 0.7

    def __init__(self, measured: bool | None = None) -> None:
        super().__init__()
        self.measured = measured

    def build_denoiser(self, prior: Any, structure: Structure, tuning: Tuning | None, immediate: bool) -> Denoiser:
        if self.measured is None:
            self.measured = isinstance(prior, Denoiser)
        return super().build_denoiser(prior, structure, tuning, immediate)

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        problem = self._with_system(problem)
        spectrum, system = problem.prepared, problem.constants
        is_seen = system.step > 0
        of_unit_columns = is_seen * spectrum.cut(state.variance) / torch.where(is_seen, system.step, 1.0)
        tau = of_unit_columns.sum(-1, keepdim=True) / system.unknowns
        tau = tau.clamp(min=spectrum.for_each_block(problem.floor))
        return state._replace(stage=Cavity(spectrum.cut(mean), tau, torch.zeros_like(problem.floor))), problem

    def decouple(self, state: State, problem: Problem) -> Look:
        spectrum = problem.prepared
        solved = self._solved(state, problem)
        system, fit = solved.system, solved.fit
        back_projection = spectrum.operator.adjoint(fit.weights * (system.unknowns / fit.resolved))
        u = torch.addcmul(state.stage.mean, back_projection, system.step)
        unmeasured = (system.unknowns - system.counts.sum(-1, keepdim=True)).clamp(min=0)
        beta = solved.tau * ((unmeasured + fit.slack) / fit.resolved)
        work = _Decoupled(u, beta, solved.tau, self._noise_update(state, problem, solved))
        if spectrum.blocks is None:
            return Look(u, torch.addcmul(problem.blind, beta, problem.step), work)
        return Look(spectrum.join(u), spectrum.join(beta.expand(u.shape)), work)

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        spectrum, work = problem.prepared, look.work
        beta = scaled(work.beta, look.scale)
        divergence = spectrum.cut(posterior.variance / look.noise).sum(-1, keepdim=True) / problem.constants.unknowns
        room = beta / (beta + work.tau)
        least_room = (_LEAST_SHARE_OF_ROOM * room).clamp(min=_LEAST_ROOM)
        divergence = divergence.clamp(max=1 - least_room).clamp(min=_LEAST_DIVERGENCE)
        odds = odds_of(divergence, scale)

        z = divide_out(spectrum.cut(posterior.mean), work.u, odds)
        z = damp(z, state.stage.mean, damping)
        tau = (odds * beta).clamp(min=1e-3 * spectrum.for_each_block(problem.floor))
        if damping is not None:
            tau = damp(tau.sqrt(), work.tau.sqrt(), damping).square()
        return with_cavity(state, problem, posterior.mean, Cavity(z, tau, work.noise.raised), work.noise.tuned)

    def predict(self, state: State, problem: Problem) -> Prediction:
        spectrum = problem.prepared
        system, noise, _, _, fit = self._solved(state, problem)
        y, _ = state.measurements(problem)
        # The residual of the posterior mean, enlarged by the share of it that each measurement has had itself.
        free = _free_rows(problem, fit)
        residual = spectrum.unrotated(fit.ratio * fit.weights)
        if system.y.shape[-1] < spectrum.rows:
            residual = residual + y - spectrum.unrotated(system.y)
        return Prediction(y - residual * (spectrum.rows / free), spectrum.over_blocks(noise * fit.resolved) / free)

    def _solved(self, state: State, problem: Problem) -> _Solved:
        cavity = present(state.stage)
        system, noise = self._observed(state, problem, cavity.raised_noise)
        residual = system.y - problem.prepared.operator(cavity.mean)
        tau = _measured_variance(system, residual, noise, problem) if self.measured else cavity.variance
        return _Solved(system, noise, residual, tau, self._fit(problem, residual, noise / tau))

    def _noise_update(self, state: State, problem: Problem, solved: _Solved) -> NoiseUpdate:
        spectrum, cavity = problem.prepared, state.stage
        system, noise, residual, _, fit = solved

        def misfit_of_a_free_row(fit: Fit) -> Tensor:
            return spectrum.over_blocks(self._misfit(system, fit)) / _free_rows(problem, fit)

        mean_noise = spectrum.over_blocks(noise)
        if self.tunes_noise and self.measured:
            # Against the measured variance, noise shows only where the eigenvalues differ. Against the believed one,
            # a denoiser's overconfidence passes for noise. Too little noise does no harm, so the lesser estimate wins.
            believed_fit = self._fit(problem, residual, noise / cavity.variance)
            lesser = misfit_of_a_free_row(fit).minimum(misfit_of_a_free_row(believed_fit))
            tuned = lesser.clamp(mean_noise / _MOST_NOISE_STEP, mean_noise * _MOST_NOISE_STEP)
            return NoiseUpdate(tuned, cavity.raised_noise)
        if self.tunes_noise:
            tuned = spectrum.over_blocks(self._misfit(system, fit) + fit.resolved * noise) / system.noisy_rows
            return NoiseUpdate(tuned, cavity.raised_noise)
        if self.measured or state.likelihood is not None:
            return NoiseUpdate(None, cavity.raised_noise)
        surprise = misfit_of_a_free_row(fit) / mean_noise
        relevance = _free_rows(problem, fit) / spectrum.rows
        return NoiseUpdate(None, next_raised_noise(problem, cavity.raised_noise, mean_noise, surprise, relevance))


def _free_rows(problem: Problem, fit: Fit) -> Tensor:
    """The degrees of freedom that the posterior mean leaves to the residual."""
    spectrum = problem.prepared
    rank = problem.constants.counts.sum(-1, keepdim=True)
    return spectrum.over_blocks(fit.slack + (spectrum.rows - rank).clamp(min=0))


def _measured_variance(system: SpectralSystem, residual: Tensor, noise: Tensor, problem: Problem) -> Tensor:
    """The variance of the cavity's error that explains `residual`, beside the noise."""
    squares = abs2(residual)
    power = squares.sum(-1, keepdim=True)
    gain = (system.counts * system.eigenvalues).sum(-1, keepdim=True)
    of_noise = system.counts.sum(-1, keepdim=True) * noise
    above_noise = (power - of_noise).maximum(_LEAST_SHARE_ABOVE_NOISE * power)
    # Where y is all zero its floor is too small to divide the noise by.
    least = problem.prepared.for_each_block(problem.floor) + 1e-9 * noise
    tau = (above_noise + least) / gain.clamp(min=1e-30)
    if problem.prepared.rotation is None:
        return tau
    # A few strong directions would decide alone. This step towards the likeliest value weights all alike.
    total = system.eigenvalues * tau + noise
    weights = system.counts * system.eigenvalues * tau / total
    factor = (weights * squares / total).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp(min=1e-30)
    return tau * factor.clamp(min=1e-3)
