"""The way of a call, for the solver and the baselines: from `y` to a first state, and from the last to a result."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..messages import Problem, State
from ..utilities.tensors import abs2, real_type, without_autocast
from .frame import Change, Measured, Recovered
from .inputs import noise_for, with_batch_axes
from .ledger import Outcome
from .prepared import Prepared
from .result import ConvergenceWarning, Result, Status


class Frame(NamedTuple):
    """The changes of variables that a call has made so far, and its measurements after them."""

    measured: Measured
    steps: list[tuple[Change, Measured]]
    half: torch.dtype | None  # The type that a real `x` goes back to, if the call came in half precision.
    grid: tuple[int, ...]

    @staticmethod
    def entering(y: Tensor, noise: Tensor | None, prepared: Prepared) -> "Frame":
        given = torch.promote_types(y.dtype, prepared.source.dtype or y.dtype)
        y = with_batch_axes(y, prepared.source)
        noise = None if noise is None else noise_for(noise, y, real_type(prepared.recipe.dtype))
        half = given if given in (torch.float16, torch.bfloat16) else None
        frame = Frame(Measured(y, noise), [], half, prepared.source.grid)
        for change in prepared.changes:
            frame = frame.then(change)
        return frame

    def then(self, change: Change) -> "Frame":
        return Frame(change.enter(self.measured), [*self.steps, (change, self.measured)], self.half, self.grid)

    def leave(self, x: Tensor, *rest: Any) -> Recovered:
        answer = Recovered(x, *rest)
        with without_autocast(x.device):
            for change, before in reversed(self.steps):
                answer = change.leave(answer, before)
        if self.half is None or answer.x.is_complex():
            return answer
        return answer._replace(x=answer.x.to(self.half))

    def result(self, outcome: Outcome, linear: str = "amp", with_prior: bool = False) -> Result:
        estimate = outcome.estimate
        prior = estimate.prior if with_prior else {}
        answer = self.leave(estimate.x, estimate.variance, estimate.noise_variance, prior)
        history = None
        if outcome.history is not None:
            history = self.leave(outcome.history.movedim(outcome.status.ndim, 0)).x
        return Result(
            x=answer.x,
            variance=answer.variance,  # type: ignore[arg-type]
            support_probability=estimate.support_probability,
            iterations=outcome.iterations,
            status=outcome.status,
            noise_variance=None if answer.noise is None else answer.noise.squeeze(-1),
            history=history,
            prior=answer.prior or {},
            linear=linear,
            coefficients=answer.coefficients,
            intercept=answer.intercept,
            grid=self.grid,
        )


def blank(measured: Measured, prepared: Prepared) -> tuple[State, Problem]:
    """The state before any part has added its share: `x` is zero, with a variance that explains `y`."""
    y, operator = measured.y, prepared.operator
    m, n = operator.shape
    batch = y.shape[:-1]
    power = abs2(y.detach()).mean(-1, keepdim=True)
    limits = torch.finfo(power.dtype)
    problem = Problem(
        y,
        operator,
        energy=prepared.energy.expand(*batch, -1),
        step=prepared.step.expand(*batch, -1),
        blind=prepared.blind.expand(*batch, -1),
        floor=(power * limits.eps**2).clamp(limits.tiny, limits.max),
        prepared=prepared.value,
    )
    variance = power / prepared.energy.detach().mean(-1, keepdim=True).clamp(min=1e-30) * (m / n)
    state = State(
        x=y.new_zeros(()).expand(*batch, n),
        variance=variance.expand(*batch, n),
        support_probability=power.new_ones(()).expand(*batch, n),
        extrinsic=power.new_zeros(()).expand(*batch, n),
        residual=None,
        noise_variance=measured.noise,
        prior={},
    )
    return state, problem


def warn_of_divergence(outcome: Outcome, remedy: str, stacklevel: int) -> None:
    diverged = outcome.status.flatten().tolist().count(Status.DIVERGED)
    if diverged:
        message = f"{diverged} of {outcome.status.numel()} problems diverged, and return their best iterate. {remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
