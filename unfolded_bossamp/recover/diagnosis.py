"""Which linear stages suit an operator, judged from a few products with it."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2
from ..operators import Dense, Operator

_MOST_EP_WORK = 10**9  # M^2 N, the cost of one iteration for one vector.
_CHEAP_EP_WORK = 10**6
_MOST_SBL_WORK = 2 * 10**10  # Likewise, but for all blocks, and only until most columns have left.
_LEAST_AMP_SIDE, _MANY_BLOCKS = 100, 8
_ALIKE = "many columns are nearly equal to another"
_COHERENT = 0.9


class Plan(NamedTuple):
    stages: tuple[str, ...]  # To be tried in this order.
    reason: str


@torch.no_grad()
def plan_for(
    operator: Operator,
    energy: Tensor,
    dtype: torch.dtype,
    blocks: int = 1,
    sbl: bool = False,
    probes: int | None = None,
) -> Plan:
    """For columns of this `energy`, and problems of so many `blocks`.

    `sbl` says whether that stage would use all that is known of them. By default so few `probes` are spent that AMP
    may now and then be tried in vain.
    """
    m, n = operator.shape
    work, side = min(m, n) ** 2 * n, min(m, n)
    ep, sbl = ("ep",) if work <= _MOST_EP_WORK else (), sbl and work <= _MOST_SBL_WORK and m < 2 * n

    @cache
    def coherent() -> bool:
        explicit = isinstance(operator, Dense) or m * n <= 2**22
        return explicit and work <= _MOST_SBL_WORK and _coherence(operator, dtype) > _COHERENT

    @cache
    def iid() -> bool:
        return side >= _LEAST_AMP_SIDE and not operator.orthonormal_rows and _looks_iid(operator, energy, dtype, probes)

    # The first row that holds decides.
    table: list[tuple[Callable[[], Any], tuple[str, ...], str]] = [
        (lambda: m >= 2 * n and work > _CHEAP_EP_WORK / 10 and not iid(), ("vamp", *ep), "the matrix is tall"),
        (lambda: sbl and blocks > 1 and coherent(), ("sbl",), _ALIKE),
        (
            lambda: sbl and blocks >= _MANY_BLOCKS and side < _LEAST_AMP_SIDE,
            ("sbl", "vamp"),
            "many blocks share few rows",
        ),
        (lambda: work <= _CHEAP_EP_WORK, ("ep", "vamp"), "the problem is small"),
        (iid, ("amp", "vamp", *ep), "the matrix looks i.i.d. with zero mean"),
        (lambda: sbl and not ep and coherent(), ("sbl",), _ALIKE),
        (lambda: ep and coherent(), ("ep", *["sbl"] * sbl), _ALIKE),
        (lambda: operator.orthonormal_rows, ("vamp", *ep), "the rows are orthogonal"),
        (lambda: True, ("vamp", *ep), "the matrix does not pass for a large i.i.d. one"),
    ]
    return next(Plan(stages, reason) for holds, stages, reason in table if holds())


def _looks_iid(operator: Operator, energy: Tensor, dtype: torch.dtype, probes: int | None) -> bool:
    """Whether the singular values, with unit columns, follow Marchenko-Pastur.

    Then products to and fro, each less its Onsager term, keep a probe's size. Any value outside that law makes it grow
    exponentially, and a narrower spectrum makes it swing.
    """
    (m, n), side, scale = operator.shape, min(operator.shape), energy.rsqrt().nan_to_num_(posinf=0.0)
    ways = [(lambda v: operator.adjoint(v) * scale, n / m), (lambda v: operator(v * scale), 1.0)]
    (there, gain), (back, echo) = ways if m <= n else ways[::-1]
    # A short probe averages badly, and a large matrix has much work at stake.
    count = probes or min(8, max(2, 1500 // side, m * n // 2**18))
    near = operator.sign_probes(count, dtype, side).reshape(count, *(1,) * len(operator.batch_shape), side)
    far, due, sizes = there(near), count * side * gain, []
    # One stray value is a smaller share of a larger matrix, and takes longer to show.
    for _ in range(max(2, math.ceil(math.log10(side)) - 1)):
        near = back(far).sub(near, alpha=gain)
        far, due = there(near).sub(far, alpha=echo), due * n / m
        # Only the far side counts, since the near one also holds the null space, which does no harm.
        sizes += [size**2 / due for size in torch.linalg.vector_norm(far, dim=(0, -1)).flatten().tolist()]
    return all(0.7 < size < 1.55 for size in sizes)


def _coherence(operator: Operator, dtype: torch.dtype) -> float:
    """The largest correlation with another column that a tenth of some 256 columns reach."""
    matrix = operator.to_dense(dtype)
    unit = matrix / abs2(matrix).sum(-2, keepdim=True).sqrt().clamp(min=torch.finfo(dtype).tiny)
    sampled = unit[..., :: 1 + unit.shape[-1] // 256]
    nearest = (sampled.mH @ unit).abs().topk(min(2, unit.shape[-1])).values[..., -1]
    return float(nearest.quantile(0.9, dim=-1).max())
