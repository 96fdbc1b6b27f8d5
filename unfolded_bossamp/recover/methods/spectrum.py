"""`prior="spectrum"`: a stationary signal, whose spectrum is learned from the measurements."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...operators import Mask
from ...solver import Result
from ...stationary import Stationary
from ...stationary.iteration import SMOOTHINGS
from ...utilities.tensors import abs2
from ..problem import InverseProblem, noise_of
from ..validation import Evidence
from .base import Method

_LOUDNESS_STEPS = 6  # Along each axis: enough to follow a decay, and too few to follow a gap.
_SHARPENINGS = 4  # With one, the bootstrap's error on tones was three times the true one.
_BEYOND_A_GAP = 11  # In samples. A delay by so much more than its length puts a gap on others of the same sound.
_MOST_ERROR_IN_GAPS = 0.4  # Of silence's. Answers that gained under 1 dB lay above it, on speech and resonances.


class Spectrum(Method):
    name = 'prior="spectrum"'
    uses = frozenset({"prior", "joint", "real"})

    def solve(self) -> Result:
        problem = self.problem
        if problem.origin.whitening is not None:
            raise ValueError(
                'prior="spectrum" takes neither intercept nor noise_covariance. It finds an offset of the signal by '
                "itself. For noise that differs by measurement, divide A's rows and y by its standard deviation."
            )
        self.problem = problem._replace(grid=problem.signal_shape)
        self.solver = self.make_solver(operator=None).to(problem.y.device)
        result = self.again(problem)
        self.found = result.prior
        self.frame = int(self.found["frame"].max()) if problem.y.numel() else 0
        if not self.frame:  # Frames choose for themselves.
            self.solver.smoothing = {name: self.found[name] for name in SMOOTHINGS}
        self.notes.append(self._note(result))
        return replace(result, prior={name: self.found[name] for name in ("spectrum", "width")})

    def again(self, problem: InverseProblem) -> Result:
        return self.solver.solve_quietly(problem.y, problem.operator, problem.noise)

    def make_solver(self, **posed: Any) -> Stationary:
        problem = self.problem
        return Stationary(
            shape=problem.grid,
            joint=self.options.joint,
            noise_variance=_noise_for_a_solver(problem.noise),
            likelihood=problem.likelihood,
            real=self.options.real,
            **posed,
        )

    def moved(self, result: Result, generator: torch.Generator) -> Tensor:
        offset = self.found["offset"]
        renewed = offset + self._with_new_phases(result.x - offset, generator)
        return torch.where(self.found["frame"] > 0, self._delayed(result.x), renewed) if self.frame else renewed

    def evidence(self, result: Result) -> Evidence:
        """From the leave-one-out error."""
        problem = self.problem
        noise = noise_of(result)
        rows = (~problem.y.isnan()).sum(-1, keepdim=True).clamp(min=1).to(noise.dtype)
        error, expected = self.found["prediction_error"], self.found["expected_error"]
        if problem.y.is_complex():
            rows = 2 * rows
            if not result.x.is_complex():  # The solver has predicted each part on its own.
                error, expected = 2 * error, 2 * expected
        if problem.likelihood is None:
            power = abs2(problem.y).mean(-1, keepdim=True)
        else:  # The readings need not have the size of what they measure.
            power = abs2(problem.operator(result.x)).mean(-1, keepdim=True) + noise
        return Evidence(error, expected, noise, power, torch.zeros_like(power), rows)

    def leaves_unfilled(self, result: Result) -> Tensor:
        """Beside the whole signal the error of a gap is always small. So it is set against that of silence there."""
        own_axes = self.problem.own_axes
        is_lost = self._is_lost()
        error = (result.variance * is_lost).sum(own_axes)
        of_silence = error + (abs2(result.x - self.found["offset"]) * is_lost).sum(own_axes)
        return error > _MOST_ERROR_IN_GAPS * of_silence

    def _with_new_phases(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """A signal with the spectrum that was found, random phases, and the slow changes of loudness of `x`.

        The DFT of `x` itself would hold the seam between its ends. Every problem of a batch gets the same phases.
        """
        grid = self.problem.grid
        axes = tuple(range(-len(grid), 0))
        white = torch.randn(x.shape[-self.problem.axes :], dtype=x.dtype, generator=generator, device="cpu")
        phases = torch.fft.fftn(white.to(x.device).unflatten(-1, grid), dim=axes).sgn()
        spectrum = self.found["spectrum"].clone()
        spectrum[..., :1] *= self.found["offset"] == 0
        amplitudes = _sharpened(spectrum.unflatten(-1, grid), axes).sqrt()
        moved = torch.fft.ifftn(amplitudes * phases, dim=axes, norm="ortho").flatten(axes[0])
        moved = moved * _local_power(x, grid).sqrt()
        return moved if x.is_complex() else moved.real

    def _delayed(self, x: Tensor) -> Tensor:
        """For a signal whose spectrum changes from frame to frame, which random phases would smear over all of it.

        It is mirrored at its start, so that no seam appears.
        """
        grid = self.problem.grid
        is_lost = self._is_lost().unflatten(-1, grid)
        x = x.unflatten(-1, grid)
        for axis in range(-len(grid), 0):
            index = torch.arange(grid[axis], device=x.device).view(-1, *(1,) * (-axis - 1))
            gaps = index - torch.where(is_lost, -1, index).cummax(axis).values
            longest = gaps.amax(tuple(range(-len(grid), 0)), keepdim=True).clamp(max=self.frame // 2)
            x = x.gather(axis, (index - longest - _BEYOND_A_GAP).abs().clamp(max=grid[axis] - 1).expand_as(x))
        return x.flatten(-len(grid))

    def _is_lost(self) -> Tensor:
        """The entries (..., N) that have no sample of their own."""
        problem = self.problem
        if not isinstance(problem.operator, Mask):
            return torch.ones_like(self.found["spectrum"], dtype=torch.bool)
        return problem.operator.adjoint((~problem.y.isnan()).to(problem.y.real.dtype)) == 0

    def _note(self, result: Result) -> str:
        if self.frame:
            sides = " x ".join(str(min(self.frame, side)) for side in self.problem.grid)
            return f"Solved in overlapping frames of up to {sides}, each with a spectrum learned from y."
        if result.iterations.numel() and not result.iterations.any() and self.problem.y.any():
            return "No sample is missing or spoiled, so y is returned as it is. To denoise it, pass noise_variance."
        return "Solved with a spectrum learned from y."


def _noise_for_a_solver(noise: Tensor | None) -> Tensor | None:
    """One number if that is what was given, so that the solver takes a batch of any shape."""
    if noise is None:
        return None
    return noise.amax() if noise.amax() == noise.amin() else noise.squeeze(-1)


def _sharpened(spectrum: Tensor, axes: tuple[int, ...]) -> Tensor:
    """With a mean of one. Smoothing has spread a tone over its neighbors, which new phases would make three tones."""
    for axis in axes * _SHARPENINGS:
        nearby = spectrum.roll(1, axis) + spectrum + spectrum.roll(-1, axis)
        spectrum = spectrum * (spectrum / nearby).nan_to_num(0.0)
    return (spectrum / spectrum.mean(axes, keepdim=True)).nan_to_num(0.0)


def _local_power(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    height, width = (1, *grid)[-2:]
    power = abs2(x).reshape(-1, 1, height, width)
    coarse = functional.adaptive_avg_pool2d(power, (min(height, _LOUDNESS_STEPS), min(width, _LOUDNESS_STEPS)))
    return functional.interpolate(coarse, (height, width), mode="bilinear").reshape(x.shape)
