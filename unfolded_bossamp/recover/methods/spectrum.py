"""`prior="spectrum"`: a stationary signal, whose spectrum is learned from the measurements."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...solver import Result
from ...stationary import Solution, Stationary
from ...utilities.tensors import abs2
from ..problem import InverseProblem
from ..validation import Evidence
from .base import Method

Move = Callable[[Result, torch.Generator], Tensor]

_LOUDNESS_STEPS = 6  # Along each axis: enough to follow a decay, and too few to follow a gap.
_SHARPENINGS = 4  # With one, the bootstrap's error on tones was three times the true one.
_DELAY = 0.7  # In frames. A gap then falls on other samples of the same sound.


class Spectrum(Method):
    name = 'prior="spectrum"'
    uses = frozenset({"prior", "joint", "real"})

    def solve(self) -> Result:
        problem = self.problem
        if problem.origin.whitening is not None:
            raise ValueError(
                'prior="spectrum" takes neither intercept nor noise_covariance. It learns an offset of the signal by '
                "itself. For noise that differs by measurement, divide A's rows and y by its standard deviation."
            )
        self.problem = problem._replace(grid=problem.signal_shape)
        self.solver = self.make_solver(operator=None).to(problem.y.device)
        self.solution = self.solver.solution(problem.y, problem.operator, problem.noise)
        self.notes += _notes(self.solution)
        return self.solution.result

    def again(self, problem: InverseProblem) -> Result:
        return self.solver.solution(problem.y, problem.operator, problem.noise, self.solution.smoothing).result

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
        return _move(self.solution, self.problem)(result, generator)

    def evidence(self, result: Result) -> Evidence:
        return _evidence(self.solution, self.problem)


def _noise_for_a_solver(noise: Tensor | None) -> Tensor | None:
    """One number if that is what was given, so that the solver takes a batch of any shape."""
    if noise is None:
        return None
    return noise.amax() if noise.amax() == noise.amin() else noise.squeeze(-1)


def _evidence(solution: Solution, problem: InverseProblem) -> Evidence:
    """From the leave-one-out error."""
    levels = solution.levels
    rows = (~problem.y.isnan()).sum(-1, keepdim=True).clamp(min=1).to(levels.error.dtype)
    if problem.y.is_complex():
        rows = 2 * rows
    if problem.likelihood is None:
        power = abs2(problem.y).mean(-1, keepdim=True)
    else:  # The readings need not have the size of what they measure.
        power = abs2(problem.operator(solution.result.x)).mean(-1, keepdim=True) + levels.noise
    return Evidence(levels.error, levels.expected, levels.noise, power, torch.zeros_like(power), rows)


def _move(solution: Solution, problem: InverseProblem) -> Move:
    if solution.frame is None:
        return _new_phases(problem.grid, problem.axes)
    return _delay(problem.grid, solution.frame)


def _new_phases(grid: tuple[int, ...], problem_axes: int) -> Move:
    """A signal with the spectrum that was found, random phases, and the answer's slow changes of loudness.

    The answer's own DFT would hold the seam between its ends. Every problem of a batch gets the same phases.
    """
    axes = tuple(range(-len(grid), 0))

    def apply(result: Result, generator: torch.Generator) -> Tensor:
        x = result.x
        white = torch.randn(x.shape[-problem_axes:], dtype=x.dtype, generator=generator, device="cpu").to(x.device)
        phases = torch.fft.fftn(white.unflatten(-1, grid), dim=axes).sgn()
        amplitudes = _sharpened(result.prior["spectrum"].unflatten(-1, grid), axes).sqrt()
        moved = torch.fft.ifftn(amplitudes * phases, dim=axes, norm="ortho").flatten(axes[0])
        moved = moved * _local_power(x, grid).sqrt()
        return moved if x.is_complex() else moved.real

    return apply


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


def _delay(grid: tuple[int, ...], frame: tuple[int, ...]) -> Move:
    """For a signal whose spectrum changes from frame to frame, which random phases would smear over all of it.

    It is mirrored at its start, so that no seam appears.
    """

    def apply(result: Result, generator: torch.Generator) -> Tensor:
        moved = result.x.unflatten(-1, grid)
        for axis in range(-len(grid), 0):
            index = torch.arange(grid[axis], device=moved.device) - math.floor(_DELAY * frame[axis])
            moved = moved.index_select(axis, index.abs())
        return moved.flatten(-len(grid))

    return apply


def _notes(solution: Solution) -> tuple[str, ...]:
    if solution.frame is None:
        return ("Solved with a spectrum learned from y.",)
    if not solution.result.iterations.any():
        return ("No sample is missing or spoiled, so y is returned as it is. To denoise it, pass noise_variance.",)
    sides = " x ".join(map(str, solution.frame))
    return (f"Solved in overlapping frames of {sides}, each with a spectrum learned from y.",)
