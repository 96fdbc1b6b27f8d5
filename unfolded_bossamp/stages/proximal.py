"""Annealing that measures its own noise level, made to be unfolded around a network."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Denoised, Look, Prediction, Problem, State
from ..operators import Operator
from ..operators.blur import PeriodicExtension
from ..operators.coils import support_of
from ..utilities.checks import check_count, check_number
from ..utilities.tensors import abs2, median_of_positive
from .annealed import best_constant
from .base import Stage, damp, present, scaled
from .least_squares import conjugate_gradients, regularized_solution, weighted_solution
from .spectrum import Effort, Spectrum, spectrum_of

_MOST_STEPS = 40
_MISSING_ROW_STEPS = 10  # Of conjugate gradients, on the rows that a periodic blur lacks.

# The least regularization, over the mean eigenvalue. Below it, rounding in float32 would be amplified.
_LEAST_RATIO = 1e-5
_LEAST_ROW_RATIO = 1e-2  # Likewise where each row has its own noise, so that a few inner steps are enough.
_LEAST_EXTENDED_RATIO = 1e-6  # Over the largest eigenvalue, so that float32 can solve for a blur's missing rows.
_UNINFORMATIVE = 150  # A row's noise over the belief's variance, from which it counts as not measured.

# The least share of the directions from which the whole error is inferred. A wide blur resolves fewer, and holds most
# of the error in those. The level would then far exceed the picture's contrast, where a network draws a grid.
_LEAST_RESOLVED = 0.04

_PREDICTION_SHARE = 0.3  # Of the denoiser's level, as the variance of a prediction.

# Only the rough shape of the spectrum matters here, and a factorization would take longer than all the layers.
_EFFORT = Effort(most_entries_made_dense=2**17, lanczos_steps=16, lanczos_probes=1)

# Where the learned numbers start.
_STARTS = (
    ("contrast_weight", 1.0, "positive"),
    ("correction_weight", 0.15, "positive"),
    ("noise_weight", 0.25, "positive"),
    ("regularization", 1.0, "positive"),
    ("momentum", 0.6, "real"),
    ("overshoot", 0.0, "real"),
)


class _Correction(NamedTuple):
    """The step from a denoised picture `z` to the posterior mean given `y` and the belief N(z, variance)."""

    step: Tensor  # (..., N)
    belief_error: Tensor  # (..., 1): the variance of the error in `z` that a step of this size points to.
    noise_error: Tensor  # (..., 1): the variance of the noise, in the units of `x`.


class _ProximalState(NamedTuple):
    previous: Tensor  # (..., N): the estimate before this one.
    denoised: Tensor  # (..., N)
    correction: _Correction
    steps_taken: Tensor  # (..., 1)


class Proximal(Stage):
    """Half-quadratic splitting, for any operator: denoise, and then make the result agree with `y`.

    The denoiser's noise level has three parts: a share of the estimate's contrast that falls from step to step, the
    size of the last correction, and the noise in `y`. Momentum takes the place of the Onsager term. Unfolded with
    "damping", each layer learns the weights of those parts, its momentum and its regularization. Without a
    `noise_variance` it takes `y` as exact. The variance that comes out is not calibrated.

    Args:
        high: The first share of the contrast.
        low: The last one, reached at the solver's depth or after 40 steps.
        inner_steps: The most steps of conjugate gradients in a layer, where the operator has no direct solve.
    """

    name = "proximal"
    needs_slope = False
    needs_column_norms = False
    can_tune_noise = False
    agrees_with_y = True

    def __init__(self, high: float = 0.7, low: float = 0.04, inner_steps: int = 8) -> None:
        super().__init__()
        self.high = check_number(high, "high")
        self.low = check_number(low, "low")
        self.inner_steps = check_count(inner_steps, "inner_steps")
        if not 0 < low <= high:
            raise ValueError(f"Proximal needs 0 < low <= high, not {low} and {high}.")
        for name, start, domain in _STARTS:
            self.add_value(name, start, domain)

    def preparation_key(self) -> Any:
        return Proximal if type(self).prepare is Proximal.prepare else self

    def prepare(self, operator: Operator, energy: Tensor, dtype: torch.dtype) -> Spectrum:
        if (extension := PeriodicExtension.of(operator, dtype)) is not None:
            eigenvalues = extension.eigenvalues  # Those of the periodic blur stand for the operator's.
            return Spectrum(
                operator, None, eigenvalues, torch.full_like(eigenvalues, operator.shape[0] / eigenvalues.shape[-1])
            )
        return spectrum_of(operator, energy.new_ones(1), dtype, _EFFORT)

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        spectrum: Spectrum = problem.prepared
        problem = problem._replace(constants=spectrum.for_each_problem(problem.y.shape[:-1]))
        flat = best_constant(problem).expand(state.x.shape)
        misfit = abs2(problem.y - problem.operator(flat)).mean(-1, keepdim=True)
        variance = misfit / problem.power_of(torch.ones_like(state.variance)).clamp(min=1e-30)
        correction = self._correction(state, problem, flat, variance)
        x = flat + correction.step
        progress = _ProximalState(x, flat, correction, torch.zeros_like(problem.floor))
        return state._replace(x=x, variance=variance.expand(x.shape), stage=progress), problem

    def decouple(self, state: State, problem: Problem) -> Look:
        previous, _, correction, steps_taken = present(state.stage)
        x = state.x
        dtype = problem.floor.dtype

        elapsed = ((steps_taken + 0.5) / self._steps(problem)).clamp(max=1)
        share = self.high * (self.low / self.high) ** elapsed
        contrast = abs2(x - x.mean(-1, keepdim=True)).mean(-1, keepdim=True)
        noise = self.current("contrast_weight", dtype) * share.square() * contrast
        noise = noise + self.current("correction_weight", dtype) * correction.belief_error
        noise = noise + self.current("noise_weight", dtype) * correction.noise_error

        u = x + self.current("momentum", dtype) * (x - previous)
        u = u + self.current("overshoot", dtype) * correction.step
        return Look(u, noise + _least_variance(problem))

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        correction = self._correction(state, problem, posterior.mean, look.noise)
        x = damp(posterior.mean + correction.step, state.x, damping)
        steps_taken = state.stage.steps_taken
        unsettled = steps_taken < self._steps(problem)
        x = torch.where(unsettled, x, state.x)  # Standing still ends a solver with a tolerance.
        previous = x - scaled(x - state.x, scale)
        progress = _ProximalState(previous, posterior.mean, correction, steps_taken + 1)
        return state._replace(x=x, stage=progress, unsettled=unsettled)

    def update(
        self,
        state: State,
        problem: Problem,
        look: Look,
        posterior: Denoised,
        damping: Tensor | None,
        scale: Any,
        likelihood: Any,
    ) -> State:
        """The likelihood comes first here, since the correction is to agree with its newest measurements."""
        if state.likelihood is not None:
            variance = likelihood.proximal_variance_factor * state.variance
            belief = state._replace(variance=variance, stage=state.stage._replace(denoised=posterior.mean))
            answered = likelihood.answer(belief, problem, self.predict)
            state = state._replace(likelihood=answered.likelihood, noise_variance=answered.noise_variance)
        return self.onsager_residual(state, problem, look, posterior, damping, scale)

    def predict(self, state: State, problem: Problem) -> Prediction:
        """With a variance for each row, the likelihood answers with a noise for each."""
        variance = _PREDICTION_SHARE * problem.power_of(state.variance)
        return Prediction(problem.operator(state.stage.denoised), variance.expand(problem.y.shape))

    def finish(self, estimate: State, problem: Problem) -> State:
        if support_of(problem.operator) is None:
            return estimate
        is_inside = problem.energy > 0
        return estimate._replace(x=estimate.x * is_inside, variance=estimate.variance * is_inside)

    def _steps(self, problem: Problem) -> int:
        return min(problem.depth, _MOST_STEPS)

    def _correction(self, state: State, problem: Problem, z: Tensor, variance: Tensor) -> _Correction:
        y, noise = state.measurements(problem)
        noise = problem.floor if noise is None else noise
        eigenvalues, counts = problem.constants
        spectrum: Spectrum = problem.prepared
        tiny = torch.finfo(noise.dtype).tiny ** 0.5
        mean_eigenvalue = _total(counts * eigenvalues) / _total(counts).clamp(min=1)

        def ratio_for(noise: Tensor, least: float) -> Tensor:
            ratio = self.current("regularization", noise.dtype) * noise / (variance + _least_variance(problem))
            return ratio + least * mean_eigenvalue + tiny

        # The inner solves divide squares by squares, whose gradient overflows on an empty picture's residual.
        residual = y - problem.operator(z)
        unit = abs2(residual.detach()).mean(-1, keepdim=True).sqrt() + tiny
        residual = residual / unit
        if noise.shape[-1] == 1:
            ratio = ratio_for(noise, _LEAST_RATIO)
            if (extension := PeriodicExtension.of(problem.operator, residual.dtype)) is not None:
                ratio = ratio.maximum(_LEAST_EXTENDED_RATIO * eigenvalues.amax(-1, keepdim=True))
                step = _solution_by_extension(extension, residual, ratio)
            else:
                step = regularized_solution(spectrum, eigenvalues, residual, ratio, self.inner_steps)
        else:
            step = weighted_solution(problem.operator, residual, ratio_for(noise, _LEAST_ROW_RATIO), self.inner_steps)
            is_informative = noise < _UNINFORMATIVE * problem.power_of(variance.expand(z.shape))
            noise = median_of_positive((noise + tiny) * is_informative)
            ratio = ratio_for(noise, _LEAST_RATIO)

        step = step * unit

        # Each direction counts by how much of its error the step removes.
        resolved = counts * eigenvalues / (eigenvalues + ratio)
        resolved_share = (_total(resolved) / spectrum.operator.shape[1]).clamp(min=_LEAST_RESOLVED)
        resolved_eigenvalue = _total(resolved * eigenvalues) / (_total(resolved) + tiny) + tiny
        belief_error = abs2(step).mean(-1, keepdim=True) / resolved_share
        return _Correction(step, belief_error, noise / resolved_eigenvalue)


def _solution_by_extension(extension: PeriodicExtension, y: Tensor, ratio: Tensor) -> Tensor:
    """(A^H A + ratio)^-1 A^H y. The missing rows are given the values at which they have no weight."""
    inverse = extension.inverse_gram(ratio)
    known = extension.extended(y)
    is_missing = 1 - extension.extended(ratio.new_ones(y.shape[-1]))
    missing = conjugate_gradients(
        lambda rows: is_missing * inverse(rows),
        -is_missing * inverse(known),
        _MISSING_ROW_STEPS,
        extension.preconditioner(ratio),
    )
    return extension.adjoint(inverse(known + missing))


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def _least_variance(problem: Problem) -> Tensor:
    """Rounding, in the units of `x`."""
    return problem.floor * problem.step.amax(-1, keepdim=True) + torch.finfo(problem.floor.dtype).tiny
