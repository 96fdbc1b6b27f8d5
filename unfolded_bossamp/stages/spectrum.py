"""The eigenvalues of A A^H, with unit columns, and a way to solve with it: what VAMP needs of an operator."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Blocks, Dense, FromPhysics, Operator
from ..operators.row_maps import Premultiplied
from ..utilities.limits import require_memory
from ..utilities.tensors import abs2, eigh, inner, is_plain, real_type

_MOST_SOLVER_STEPS = 200


class Effort(NamedTuple):
    """How much work goes into the spectrum of an operator that is no matrix."""

    most_entries_made_dense: int = 2**22
    lanczos_steps: int = 40
    lanczos_probes: int = 4


_USUAL_EFFORT = Effort()


class Spectrum(NamedTuple):
    """Where `solver_steps` is 0, the rows of `operator` are orthogonal, with squared norms `eigenvalues`."""

    operator: Operator
    rotation: Operator | None  # What was done to the operator's rows, and must be done to y.
    eigenvalues: Tensor
    counts: Tensor  # How many nonzero eigenvalues each stands for.
    solver_steps: int = 0
    normalized: bool = True  # Whether all this is of the operator with unit columns.
    blocks: Blocks | None = None  # If set, all this is of its one matrix, and each block is solved on its own.

    @property
    def rows(self) -> int:
        """Of the operator before any rotation."""
        return self.rotation.shape[1] if self.rotation else self.operator.shape[0]

    @property
    def has_padding(self) -> bool:
        """Whether the blocks reach beyond the picture."""
        if self.blocks is None:
            return False
        return self.blocks.shape[0] // self.rows * self.operator.shape[1] > self.blocks.shape[1]

    def for_each_problem(self, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The eigenvalues and their counts, with the batch's leading axes."""
        return self.eigenvalues.expand(*batch, -1), self.counts.expand(*batch, -1)

    def rotate(self, y: Tensor) -> Tensor:
        """`y` as `operator` measures it."""
        y = y if self.blocks is None else y.unflatten(-1, (-1, self.rows))
        return y if self.rotation is None else self.rotation(y)

    def rotated(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`y` as `operator` measures it, and the energy that this leaves behind."""
        turned = self.rotate(y)
        if self.rotation is None or turned.shape[-1] == self.rows:
            return turned, torch.zeros_like(turned[..., :1].real)
        y = y.reshape(*turned.shape[:-1], self.rows)
        return turned, abs2(y - self.rotation.adjoint(turned)).sum(-1, keepdim=True)

    def unrotated(self, y: Tensor) -> Tensor:
        y = y if self.rotation is None else self.rotation.adjoint(y)
        return y if self.blocks is None else y.flatten(-2)

    def cut(self, x: Tensor) -> Tensor:
        return x if self.blocks is None else self.blocks.cut(x)

    def join(self, x: Tensor) -> Tensor:
        return x if self.blocks is None else self.blocks.join(x)

    def for_each_block(self, value: Tensor) -> Tensor:
        return value if self.blocks is None else value.unsqueeze(-2)

    def over_blocks(self, value: Tensor) -> Tensor:
        return value if self.blocks is None else value.mean(-2)


def spectrum_of(operator: Operator, step: Tensor, dtype: torch.dtype, effort: Effort = _USUAL_EFFORT) -> Spectrum:
    """Exactly where that is affordable, and else by the Lanczos method."""
    m, n = operator.shape
    if isinstance(operator, Blocks):
        return spectrum_of(operator.phi, step.new_ones(1), dtype)._replace(normalized=False, blocks=operator)
    if operator.orthonormal_rows:
        return Spectrum(operator, None, step.new_ones(1), step.new_full((1,), m), normalized=False)
    if (eigenbasis := operator.row_eigenbasis(dtype)) is not None:
        rotation, eigenvalues = eigenbasis
        rotated = operator if rotation is None else Premultiplied(rotation, operator)
        return Spectrum(rotated, rotation, eigenvalues, (eigenvalues > 0).to(step.dtype), normalized=False)
    masked = is_plain(step) and any(isinstance(part, FromPhysics) for part in operator.modules())
    if masked and (diagonal := operator.diagonal_gram(dtype)) is not None:  # deepinv's masks keep their empty rows.
        return Spectrum(operator, None, diagonal.to(step.dtype), (diagonal > 0).to(step.dtype), normalized=False)
    if isinstance(operator, Dense) or m * n <= effort.most_entries_made_dense:
        return _factorize(operator, step, dtype)
    return _estimate(operator, step, dtype, effort.lanczos_steps, effort.lanczos_probes)


def _factorize(operator: Operator, step: Tensor, dtype: torch.dtype) -> Spectrum:
    m, n = operator.shape
    require_memory(
        (4 * m * n + 5 * min(m, n) ** 2) * math.prod(operator.batch_shape) * dtype.itemsize,
        f"Factorizing a {m:,} x {n:,} matrix for VAMP",
        'Use linear="amp", or pass it as FromFunctions or a sparse matrix, which are not factorized.',
        step.device,
    )
    matrix = operator.to_dense(dtype)
    # LAPACK is faster on the tall side, and it refuses NaN, which the rotated matrix below keeps.
    unit = matrix * step.clamp(min=torch.finfo(step.dtype).tiny).sqrt().unsqueeze(-2)
    unit = torch.where(unit.isfinite(), unit, 0.0)
    if m < n:
        _, values, rotation = torch.linalg.svd(unit.mH, full_matrices=False)
    else:
        left, values, _ = torch.linalg.svd(unit, full_matrices=False)
        rotation = left.mH
    kept = (values > 8 * torch.finfo(values.dtype).eps * values[..., :1]).to(values.dtype)
    rotation = rotation.resolve_conj().contiguous()
    rotated = (rotation @ matrix) * kept.unsqueeze(-1)
    return Spectrum(Dense(rotated.to(dtype)), Dense(rotation.to(dtype)), values.square() * kept, kept)


@torch.no_grad()
def _estimate(operator: Operator, step: Tensor, dtype: torch.dtype, most_steps: int, probes: int) -> Spectrum:
    """Stochastic Lanczos quadrature: a few nodes and weights that stand for all eigenvalues in any trace."""
    diagonal, beside = _lanczos(operator, step, dtype, most_steps, probes)
    nodes, vectors = eigh(diagonal.diag_embed() + beside.diag_embed(-1))
    nodes, order = nodes.movedim(0, -2).flatten(-2).sort()
    weights = vectors[..., 0, :].square().movedim(0, -2).flatten(-2).gather(-1, order)
    is_nonzero = nodes > 100 * torch.finfo(real_type(dtype)).eps * nodes[..., -1:]
    counts = weights * (operator.shape[0] / probes) * is_nonzero
    steps = diagonal.shape[-1]
    if steps == most_steps and is_plain(nodes):
        steps = _solver_steps(nodes, counts)
    return Spectrum(operator, None, nodes.clamp(min=0), counts, steps)


def _lanczos(
    operator: Operator, step: Tensor, dtype: torch.dtype, most_steps: int, probes: int
) -> tuple[Tensor, Tensor]:
    """For each probe, the diagonal of A A^H in its Krylov basis, and the entries beside that."""
    m = operator.shape[0]
    vector = operator.sign_probes(probes, dtype, m).to(step.device) / math.sqrt(m)
    vector = vector.unflatten(0, (-1, *(1,) * len(operator.batch_shape))).expand(-1, *operator.batch_shape, -1)
    previous = torch.zeros_like(vector)
    diagonal = []
    beside = [step.new_zeros(*vector.shape[:-1], 1)]
    for _ in range(most_steps):
        image = operator(step * operator.adjoint(vector)) - beside[-1] * previous
        diagonal.append(inner(vector, image).sum(-1, keepdim=True))
        image = image - diagonal[-1] * vector
        beside.append(abs2(image).sum(-1, keepdim=True).sqrt())
        previous = vector
        vector = image / beside[-1].clamp(min=torch.finfo(step.dtype).tiny)
        if len(diagonal) > 1 and is_plain(image) and (beside[-1] < 1e-3 * diagonal[0]).all():
            break  # There are only so many distinct eigenvalues, as for a real signal under Fourier rows.
    return torch.cat(diagonal, -1), torch.cat(beside[1:-1], -1)


def _solver_steps(nodes: Tensor, counts: Tensor) -> int:
    """Conjugate gradients gain four digits in about 5 sqrt(condition) steps. A few outliers cost a step each."""
    bulk = torch.searchsorted(counts.cumsum(-1), counts.sum(-1, keepdim=True) * counts.new_tensor([0.002, 0.99]))
    lows, highs = nodes.gather(-1, bulk).unbind(-1)
    low = float(lows.min())
    high = float(highs.max())
    if low <= 0:
        return 1
    return min(_MOST_SOLVER_STEPS, 3 + math.ceil(5 * math.sqrt(high / low)))
