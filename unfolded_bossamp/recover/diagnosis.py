"""Which linear stages suit an operator, judged from a few products with it."""

import math
from typing import NamedTuple

import torch

from .._tensors import abs2
from ..operators import Dense, Operator

_MOST_EP_WORK = 10**9  # M^2 N, the cost of one iteration for one vector.
_CHEAP_EP_WORK = 10**6
_LEAST_AMP_SIDE = 100
_COHERENT = 0.9
_POWER_STEPS = 8


class Plan(NamedTuple):
    stages: tuple[str, ...]  # To be tried in this order.
    reason: str


@torch.no_grad()
def plan_for(operator: Operator, dtype: torch.dtype) -> Plan:
    m, n = operator.shape
    work = m * m * n
    last = ("ep",) if work <= _MOST_EP_WORK else ()
    if work <= _CHEAP_EP_WORK:
        return Plan(("ep", "vamp"), "the problem is small")
    if min(m, n) >= _LEAST_AMP_SIDE and not operator.orthonormal_rows and _looks_iid(operator, dtype):
        return Plan(("amp", "vamp", *last), "the matrix looks i.i.d. with zero mean")
    if last and (isinstance(operator, Dense) or m * n <= 2**22) and (peak := _coherence(operator, dtype)) > _COHERENT:
        return Plan(("ep",), f"many columns correlate with another by {peak:.3f} or more")
    reason = (
        "the rows are orthogonal" if operator.orthonormal_rows else "the matrix does not pass for a large i.i.d. one"
    )
    return Plan(("vamp", *last), reason)


def _looks_iid(operator: Operator, dtype: torch.dtype) -> bool:
    """Whether A A^H, with unit columns, has the second moment and the largest eigenvalue of Marchenko-Pastur."""
    (m, n), energy = operator.shape, operator.column_energy(dtype)
    step = torch.where(energy > 0, 1 / energy, 0.0)
    vectors = operator.sign_probes(8, dtype, m).reshape(8, *(1,) * len(operator.batch_shape), m) / math.sqrt(m)
    growth = []
    for _ in range(_POWER_STEPS):
        vectors = operator(step * operator.adjoint(vectors))
        growth.append(torch.linalg.vector_norm(vectors, dim=-1, keepdim=True))
        vectors = vectors / growth[-1]
    ratio = n / m
    moment = growth[0].square().mean(0) / (ratio * (ratio + 1))
    largest = growth[-1].amax(0) / (1 + math.sqrt(ratio)) ** 2
    return bool(((moment - 1).abs() < 0.15).all() and ((largest > 0.8) & (largest < 1.08)).all())


def _coherence(operator: Operator, dtype: torch.dtype) -> float:
    """The largest correlation with another column that a tenth of some 256 columns reach."""
    matrix = operator.to_dense(dtype)
    unit = matrix / abs2(matrix).sum(-2, keepdim=True).sqrt().clamp(min=torch.finfo(dtype).tiny)
    sampled = unit[..., :: 1 + unit.shape[-1] // 256]
    nearest = (sampled.mH @ unit).abs().topk(2).values[..., 1]
    return float(nearest.quantile(0.9, dim=-1).max())
