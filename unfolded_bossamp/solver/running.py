"""The way of a call, for the solver and the baselines: from `y` to a first state, and from the last to a result."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2, real_type, without_autocast
from ..messages import Problem, State
from .frame import Answer, Change, Measured
from .inputs import noise_for, with_batch_axes
from .ledger import Outcome
from .prepared import Prepared
from .result import ConvergenceWarning, Result, Status


class Frame(NamedTuple):
    """The changes of variables that a call has made so far, and its measurements after them."""

    measured: Measured
    steps: list[tuple[Change, Measured]]
    half: torch.dtype | None  # The type that a real `x` goes back to, if the call came in half precision.

    @staticmethod
    def entering(y: Tensor, noise: Tensor | None, prepared: Prepared) -> "Frame":
        given = torch.promote_types(y.dtype, prepared.source.dtype or y.dtype)
        y = with_batch_axes(y, prepared.source)
        noise = None if noise is None else noise_for(noise, y, real_type(prepared.recipe.dtype))
        frame = Frame(Measured(y, noise), [], given if given in (torch.float16, torch.bfloat16) else None)
        for change in prepared.changes:
            frame = frame.then(change)
        return frame

    def then(self, change: Change) -> "Frame":
        return Frame(change.enter(self.measured), [*self.steps, (change, self.measured)], self.half)

    def leave(self, x: Tensor, *rest: Any) -> Answer:
        answer = Answer(x, *rest)
        with without_autocast(x.device):
            for change, before in reversed(self.steps):
                answer = change.leave(answer, before)
        return answer if self.half is None or answer.x.is_complex() else answer._replace(x=answer.x.to(self.half))

    def result(self, outcome: Outcome, linear: str = "amp", with_prior: bool = False) -> Result:
        (x, variance, support_probability, noise, prior), iterations, status, history = outcome
        answer = self.leave(x, variance, noise, prior if with_prior else {})
        return Result(
            x=answer.x,
            variance=answer.variance,  # type: ignore[arg-type]
            support_probability=support_probability,
            iterations=iterations,
            status=status,
            noise_variance=None if answer.noise is None else answer.noise.squeeze(-1),
            history=None if history is None else self.leave(history.movedim(status.ndim, 0)).x,
            prior=answer.prior or {},
            linear=linear,
            coefficients=answer.coefficients,
            intercept=answer.intercept,
        )


def blank(measured: Measured, prepared: Prepared) -> tuple[State, Problem]:
    """The state before any part has added its share: `x` is zero, with a variance that explains `y`."""
    y, operator = measured.y, prepared.operator
    lead, power = y.shape[:-1], abs2(y.detach()).mean(-1, keepdim=True)
    shape, limits = (*lead, operator.shape[1]), torch.finfo(power.dtype)
    energy, step, blind = (value.expand(*lead, -1) for value in (prepared.energy, prepared.step, prepared.blind))
    floor = (power * limits.eps**2).clamp(limits.tiny, limits.max)
    problem = Problem(y, operator, energy, step, blind, floor, prepared.value)
    zeros = power.new_zeros(()).expand(shape)
    variance = power / prepared.energy.detach().mean(-1, keepdim=True).clamp(min=1e-30) * (y.shape[-1] / shape[-1])
    return State(
        y.new_zeros(()).expand(shape),
        variance.expand(shape),
        power.new_ones(()).expand(shape),
        zeros,
        None,
        measured.noise,
        {},
    ), problem


def warn_of_divergence(outcome: Outcome, remedy: str, stacklevel: int) -> None:
    if diverged := outcome.status.flatten().tolist().count(Status.DIVERGED):
        message = f"{diverged} of {outcome.status.numel()} problems diverged, and return their best iterate. {remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
