"""From an operator and its measurements to the data that the iteration takes, and on to the way that solves them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators import Dense, Mask, Operator
from ..operators.composed import stack_parts
from ..solver.batches import concatenate, map_leaves, select
from .data import Findings, Observations
from .frames import solve_in_frames
from .iteration import Iteration
from .plans import FramePlan, plan_for_matrix, plans_for_masks
from .readings import are_exact, typical_values
from .traces import solve_traces
from .whole import solve_whole


@dataclass(frozen=True)
class Setup:
    """Everything about a call but its measurements."""

    operator: Operator
    shape: tuple[int, ...]
    joint: bool
    is_stacked: bool  # Whether a real signal is measured by complex rows, each of which counts as two.
    likelihood: Likelihood | None
    frame: int | None

    @property
    def takes_samples(self) -> bool:
        """Whether the measurements can be put on the signal's grid."""
        if not isinstance(self.operator, Mask):
            return False
        return self.likelihood is None or _treats_rows_alike(self.likelihood, self.operator.shape[0])

    def plans(self) -> tuple[list[FramePlan], Tensor]:
        """The distinct plans and, on the CPU, which of them each problem of the operator's batch has."""
        if self.takes_samples:
            key = ("stationary", self.shape, self.joint, self.frame, self.likelihood is None)
            return self.operator.remembered(key, self._plans_for_masks)
        if self.frame is not None:
            raise ValueError("frame needs a Mask, and a likelihood, if any, that treats all rows alike. Leave it out.")
        m = self.operator.shape[0]
        plan = plan_for_matrix(2 * m if self.is_stacked else m, self.shape)
        return [plan], torch.zeros((), dtype=torch.long, device="cpu")

    def frame_shape(self) -> tuple[int, ...] | None:
        """Of the smallest frames that any problem is cut into."""
        plans, _ = self.plans()
        frames = [plan.piece for plan in plans if plan.complete_axis is None and plan.piece != self.shape]
        return min(frames, default=None)

    def solve(self, y: Tensor, noise: Tensor | None, given: dict[str, Tensor]) -> Findings:
        """For `y` (..., blocks, M), with one block unless they are joint. The findings have one axis of problems."""
        batch = y.shape[:-2]
        plans, labels = self.plans()
        data = self._measured(y, noise, given)
        data = self._on_grid(data) if self.takes_samples else self._with_matrix(data)
        data = select(data, batch, 2, None)
        if len(plans) == 1:
            return self._solve_by(plans[0], data)

        labels = labels.expand(batch).flatten()
        groups = [(labels == label).nonzero().flatten().to(y.device) for label in range(len(plans))]
        parts = [
            self._solve_by(plan, select(data, labels.shape, 2, rows)) for plan, rows in zip(plans, groups, strict=True)
        ]
        order = torch.cat(groups).argsort()
        return map_leaves(lambda values: values[order], concatenate(parts))

    def _solve_by(self, plan: FramePlan, data: Observations) -> Findings:
        is_complex = data.y.is_complex()
        has_noise = self.likelihood is None or self.likelihood.needs_noise
        finds_noise = has_noise and data.noise is None
        if data.matrix is not None:
            iteration = Iteration(plan.grid(is_complex), data.y.shape[-1], self.likelihood, finds_noise)
            return solve_whole(data, iteration, self.is_stacked)

        most_known = min(self.operator.shape[0], math.prod(plan.piece))
        if plan.complete_axis is not None:
            slices = self.shape[plan.complete_axis]
            traces = min(most_known, self.operator.shape[0] // slices)
            iteration = Iteration(plan.grid(is_complex=True), traces, finds_noise=finds_noise, slices=slices)
            return solve_traces(data, self.shape, plan.complete_axis, iteration)

        denoises = finds_noise and plan.is_complete and self.likelihood is None
        iteration = Iteration(plan.grid(is_complex), most_known, self.likelihood, finds_noise, denoises)
        if plan.piece == self.shape:
            return solve_whole(data, iteration)
        # Frames that are skipped keep their noise, and so must the others.
        return solve_in_frames(data, self.shape, replace(iteration, finds_noise=denoises))

    def _measured(self, y: Tensor, noise: Tensor | None, given: dict[str, Tensor]) -> Observations:
        if self.likelihood is None:
            everywhere = torch.ones_like(y, dtype=torch.bool)
            return Observations(y, y, everywhere, everywhere, noise, given)
        is_known = ~y.isnan()
        typical = typical_values(self.likelihood, y, is_known)
        y = torch.where(is_known, y, 0.0)
        return Observations(y, typical, is_known, is_known & are_exact(self.likelihood, y, typical), noise, given)

    def _on_grid(self, data: Observations) -> Observations:
        def placed(values: Tensor) -> Tensor:
            if self.joint:
                return self.operator.adjoint(values)
            return self.operator.adjoint(values.squeeze(-2)).unsqueeze(-2)

        return data._replace(
            y=placed(data.y),
            typical=placed(data.typical),
            is_known=placed(data.is_known.float()) > 0,
            is_exact=placed(data.is_exact.float()) > 0,
        )

    def _with_matrix(self, data: Observations) -> Observations:
        matrix = self.operator.to_dense(data.y.dtype).to(data.y.device)
        if not self.joint:
            matrix = matrix.unsqueeze(-3)
        if self.is_stacked:
            matrix = stack_parts(matrix, -2)
            data = data._replace(
                y=stack_parts(data.y, -1),
                typical=stack_parts(data.typical, -1),
                is_known=data.is_known.tile(2),
                is_exact=data.is_exact.tile(2),
            )
        # A row of zeros pads a stack of operators. It would pass for a measurement without noise.
        is_known = data.is_known & (matrix != 0).any(-1)
        return data._replace(
            y=data.y * is_known,
            typical=data.typical * is_known,
            is_known=is_known,
            is_exact=data.is_exact & is_known,
            matrix=Dense(matrix.to(data.y.dtype)),
        )

    def _plans_for_masks(self) -> tuple[list[FramePlan], Tensor]:
        batch = self.operator.batch_shape
        problems = batch[:-1] if self.joint else batch
        masks = self.operator.get_buffer("mask").cpu().reshape(math.prod(problems), -1, *self.shape)
        with torch.device("cpu"):
            plans, labels = plans_for_masks(masks, self.frame, self.likelihood is not None)
        return plans, labels.view(problems)


def _treats_rows_alike(likelihood: Likelihood, m: int) -> bool:
    """One that has a setting for each of `m` rows refuses any other number of them."""
    try:
        likelihood.check(m + 1)
    except ValueError:
        return False
    return True
