"""Vector AMP (Rangan, Schniter and Fletcher)."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import abs2
from ..messages import Denoised, Look, Prediction, Problem, State
from .base import damp, present, scaled
from .belief import Belief, divide_out, odds_of, raised, with_belief
from .spectral import Fit, Spectral, System


class VAMP(Spectral):
    """For ill-conditioned, orthogonal or nonzero-mean matrices.

    Its belief about x is Gaussian, with one variance for all entries once their columns are normalized; under
    `Blocks`, with one for each block.

    Args:
        measured: Measure the belief's variance from the residual, instead of taking the denoiser's word for it.
            By default that is done for any denoiser but the paper's.
    """

    name = "vamp"
    remedy = 'more damping, or linear="ep" if the columns are coherent'

    def __init__(self, measured: bool | None = None) -> None:
        super().__init__()
        self.measured = measured

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        problem, spectrum = self._with_system(problem), problem.prepared
        step, unknowns = problem.constants.step, problem.constants.unknowns
        variance = ((step > 0) * spectrum.cut(state.variance) / torch.where(step > 0, step, 1.0)).sum(-1, keepdim=True)
        belief = Belief(
            spectrum.cut(mean),
            (variance / unknowns).clamp(min=spectrum.for_each_block(problem.floor)),
            torch.zeros_like(problem.floor),
        )
        return state._replace(stage=belief), problem

    def decouple(self, state: State, problem: Problem) -> Look:
        (z, believed, least), spectrum = present(state.stage), problem.prepared
        system, noise = self._observed(state, problem, least)
        miss = system.y - spectrum.operator(z)
        tau = _measured(system, miss, noise, problem) if self.measured else believed
        fit = self._fit(problem, miss, noise / tau)
        u = torch.addcmul(z, spectrum.operator.adjoint(fit.weights * (system.unknowns / fit.resolved)), system.step)
        unmeasured = (system.unknowns - system.counts.sum(-1, keepdim=True)).clamp(min=0)
        beta, new_noise = tau * ((unmeasured + fit.slack) / fit.resolved), None
        if self.tunes_noise and self.measured:
            # Against the measured variance, noise shows only where the eigenvalues differ. Against the believed one,
            # a denoiser's overconfidence passes for noise. Too little noise does no harm, so the lesser estimate wins.
            fits = fit, self._fit(problem, miss, noise / believed)
            lesser = torch.minimum(*(spectrum.over_blocks(self._misfit(system, f)) / _free(problem, f) for f in fits))
            new_noise = lesser.clamp(*(spectrum.over_blocks(noise) * bound for bound in (0.25, 4)))
        elif self.tunes_noise:
            new_noise = spectrum.over_blocks(self._misfit(system, fit) + fit.resolved * noise) / spectrum.rows
        elif not self.measured and state.likelihood is None:
            free, mean_noise = _free(problem, fit), spectrum.over_blocks(noise)
            surprise = spectrum.over_blocks(self._misfit(system, fit)) / (mean_noise * free)
            least = raised(problem, least, mean_noise, surprise, free / spectrum.rows)
        work = u, beta, tau, new_noise, least
        if spectrum.blocks is None:
            return Look(u, torch.addcmul(problem.blind, beta, problem.step), work)
        return Look(spectrum.join(u), spectrum.join(beta.expand(u.shape)), work)

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old, spectrum, (u, beta, tau, new_noise, least) = state.stage, problem.prepared, look.work
        beta = scaled(beta, look.scale)
        slope = spectrum.cut(posterior.variance / look.noise).sum(-1, keepdim=True) / problem.constants.unknowns
        # At a fixed point 1 - slope is beta / (beta + tau). Far below that, dividing by it throws z far off.
        room = beta / (beta + tau)
        odds = odds_of(slope.clamp(max=1 - (room / 5).clamp(min=1e-3)).clamp(min=1e-6), scale)
        z = damp(divide_out(spectrum.cut(posterior.mean), u, odds), old.mean, damping)
        new_tau = (odds * beta).clamp(min=1e-3 * spectrum.for_each_block(problem.floor))
        if damping is not None:
            new_tau = damp(new_tau.sqrt(), tau.sqrt(), damping).square()
        return with_belief(state, problem, posterior.mean, Belief(z, new_tau, least), new_noise)

    def predict(self, state: State, problem: Problem) -> Prediction:
        (z, tau, least), spectrum = state.stage, problem.prepared
        system, noise = self._observed(state, problem, least)
        miss = system.y - spectrum.operator(z)
        tau = _measured(system, miss, noise, problem) if self.measured else tau
        fit, y = self._fit(problem, miss, noise / tau), state.measurements(problem)[0]
        # The residual of the posterior mean, enlarged by the share of it that each measurement has had itself.
        free = _free(problem, fit)
        residual = spectrum.unrotated(fit.ratio * fit.weights)
        if system.y.shape[-1] < spectrum.rows:
            residual = residual + y - spectrum.unrotated(system.y)
        return Prediction(y - residual * (spectrum.rows / free), spectrum.over_blocks(noise * fit.resolved) / free)


def _free(problem: Problem, fit: Fit) -> Tensor:
    """The degrees of freedom that the posterior mean leaves to the residual."""
    spectrum, measured = problem.prepared, problem.constants.counts.sum(-1, keepdim=True)
    return spectrum.over_blocks(fit.slack + (spectrum.rows - measured).clamp(min=0))


def _measured(system: System, miss: Tensor, noise: Tensor, problem: Problem) -> Tensor:
    """The variance of the belief's error that explains `miss`, beside the noise."""
    squares, gain = abs2(miss), (system.counts * system.eigenvalues).sum(-1, keepdim=True)
    # Where y is all zero its floor is too small to divide the noise by.
    power, least = squares.sum(-1, keepdim=True), problem.prepared.for_each_block(problem.floor) + 1e-9 * noise
    tau = ((power - system.counts.sum(-1, keepdim=True) * noise).maximum(power / 20) + least) / gain.clamp(min=1e-30)
    if problem.prepared.rotation is None:
        return tau
    # A few strong directions would have the whole say. This step towards the likeliest value hears all alike.
    total = system.eigenvalues * tau + noise
    heard = system.counts * system.eigenvalues * tau / total
    factor = (heard * squares / total).sum(-1, keepdim=True) / heard.sum(-1, keepdim=True).clamp(min=1e-30)
    return tau * factor.clamp(min=1e-3)
