"""What kind of operator this is, and so which linear stages suit it, judged from a few products.

Outside `stages/`, this is the one place that knows the stages by name.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoisers import Convolutional
from ..operators import Dense, Operator
from ..operators.composed import ScaledColumns
from ..solver.frame import mean_squared_correlation
from ..utilities.checks import seeded
from ..utilities.tensors import abs2, real_type
from .problem import InverseProblem, column_energy

# The work of one iteration of EP for one vector, and of SBL for one problem, is min(M, N)^2 N.
_TINY_WORK = 10**5
_SMALL_WORK = 10**6  # Up to this, EP is about as quick as VAMP.
_MODERATE_WORK = 10**7  # Up to this, a second stage is worth trying.
_MOST_EP_WORK = 10**9
_MOST_SBL_WORK = 2 * 10**10  # Its iterations get cheap once most columns have left.

_LEAST_AMP_SIDE = 100
MANY_BLOCKS = 8
_ROWS_A_BLOCK = 8  # Up to so many, an iteration of the covariance stage costs at most ten of AMP.

# Active columns a row. Below that, the covariance stage raises a few false alarms where the others raise none.
_CROWDED = 0.8
_SEEMS_CROWDED = 0.25  # Powers that spread over 30 dB make the columns seem less than a third as many.

_COHERENT = 0.9  # The correlation of columns from which VAMP and AMP settle on wrong answers,
_SOMEWHAT_COHERENT = 0.8  # and from which SBL is worth a trial.
_MOST_ENTRIES_MADE_DENSE = 2**22
_NEARLY_ONE = 1e-3
_LOST_DIRECTION = 1e-3  # A singular value, over the largest.

_MOST_WAVES = 16
_LEAST_WAVES = 6
_ENTRIES_OF_WAVES = 2**22  # Each wave costs a product, and a large solve has only some fifty.
_BURST = 256  # Samples. A band of less than about a hundredth of the frequencies then goes unnoticed.
_SEEN_BADLY = 0.2  # A wave's gain, over the mean one.
_FEW_ZERO_COLUMNS = 0.005


class Plan(NamedTuple):
    rivals: tuple[str, ...]  # Held-out rows decide between these. Where they cannot, the first wins.
    fallbacks: tuple[str, ...]  # In turn, for the problems that have not settled.
    reason: str
    for_crowded: str | None = None  # In place of the rivals, for the problems that `are_crowded`.

    @property
    def stages(self) -> tuple[str, ...]:
        return self.rivals + self.fallbacks

    def retries(self) -> list[tuple[str, bool]]:
        """The fallbacks, and whether each is heavily damped. That is worth a try for VAMP, and for a stage alone."""
        retries = []
        for name in self.stages[len(self.rivals) - 1 :]:
            if name in self.fallbacks:
                retries.append((name, False))
            if name == "vamp" or len(self.stages) == 1:
                retries.append((name, True))
        return retries


def stage_made_for(prior: Any) -> str | None:
    """The one that a denoiser needs, whatever the matrix is."""
    return "proximal" if isinstance(prior, Convolutional) else None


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

    `sbl` says whether the stages that pool the blocks would use all that is known of them. By default so few `probes`
    are spent that AMP may now and then be tried in vain.
    """
    m, n = operator.shape
    side = min(m, n)
    work = _work_of(operator)
    can_be_iid = side >= _LEAST_AMP_SIDE and not operator.orthonormal_rows
    is_iid = can_be_iid and _looks_iid(operator, energy, dtype, probes)
    has_many_blocks = sbl and blocks >= MANY_BLOCKS
    has_few_rows = m < _LEAST_AMP_SIDE or (m <= _ROWS_A_BLOCK * blocks and work <= _MOST_EP_WORK)
    for_crowded = "covariance" if has_many_blocks and has_few_rows and m < n else None
    if is_iid and work > _SMALL_WORK:
        fallbacks = ("vamp", *_ep_up_to(_MODERATE_WORK, work))
        return Plan(("amp",), fallbacks, "the matrix looks i.i.d. with zero mean", for_crowded)

    coherence = 0.0
    if work <= _MOST_SBL_WORK:
        coherence = _coherence(operator, dtype)
    else:
        sbl = False
    if rivals := _stages_for_alike_columns(operator, dtype, coherence, blocks, sbl):
        return Plan(rivals, (), "many columns are nearly equal to another")

    is_tall = m >= 2 * n
    if is_tall and work > _TINY_WORK:
        return Plan(("vamp",), _ep_up_to(_MODERATE_WORK, work), "the matrix is tall")
    if sbl and blocks >= MANY_BLOCKS and side < _LEAST_AMP_SIDE and not is_tall:
        return Plan(("sbl",), ("vamp",), "many blocks share few rows", for_crowded)
    if work <= _SMALL_WORK:
        return Plan(("ep",), ("vamp",), "the problem is small")
    if operator.orthonormal_rows:
        return Plan(("vamp",), _ep_up_to(_MODERATE_WORK, work), "the rows are orthogonal", for_crowded)
    most_work = _MOST_EP_WORK if coherence > _COHERENT else _MODERATE_WORK
    return Plan(("vamp",), _ep_up_to(most_work, work), "the matrix does not pass for a large i.i.d. one", for_crowded)


def may_be_crowded(y: Tensor) -> Tensor:
    """For each problem, whether its blocks seem made of many active columns. Weak ones hardly count here.

    With independent values of one power on k of them, the blocks' mean squared correlation is 1 / M + 1 / k.
    """
    return mean_squared_correlation(y) < (1 + 1 / _SEEMS_CROWDED) / y.shape[-1]


def are_crowded(support: Tensor, rows: int) -> Tensor:
    """For each problem of an answer with this `support` (..., B, N)."""
    return (support[..., 0, :] > 0.5).sum(-1) > _CROWDED * rows


def _work_of(operator: Operator) -> int:
    return min(operator.shape) ** 2 * operator.shape[1]


def _ep_up_to(most_work: int, work: int) -> tuple[str, ...]:
    return ("ep",) if work <= most_work else ()


def _stages_for_alike_columns(
    operator: Operator, dtype: torch.dtype, coherence: float, blocks: int, sbl: bool
) -> tuple[str, ...]:
    """No stage, if the columns differ enough for the usual ones."""
    m, n = operator.shape
    work = _work_of(operator)
    is_coherent = coherence > _COHERENT
    can_afford_ep = work <= _MOST_EP_WORK
    if is_coherent and m < n:
        if sbl and (blocks > 1 or not can_afford_ep):
            return ("sbl",)
        if can_afford_ep:
            return ("sbl", "ep") if sbl else ("ep",)
    if coherence > _SOMEWHAT_COHERENT and sbl and work <= _MODERATE_WORK:
        return ("sbl", "ep" if work <= _TINY_WORK else "vamp")
    if is_coherent and m < 2 * n and can_afford_ep and _is_rank_deficient(operator, dtype):
        return ("sbl", "vamp") if sbl else ("ep",)
    return ()


def sees_evenly(problem: InverseProblem, is_spiky: bool) -> bool:
    """Whether the operator measures all entries and all waves alike, as a random matrix does and no mask or blur.

    A signal that `is_spiky`, or sparse entry by entry, has every frequency. So it only misses whole bands of them, and
    the waves are then short bursts.
    """
    operator, y = problem.operator, problem.y
    dtype = real_type(y.dtype)
    energy = column_energy(operator, dtype)
    if (energy == 0).to(dtype).mean() > _FEW_ZERO_COLUMNS:
        return False
    grid = problem.signal_shape
    longest = _BURST if is_spiky else max(grid)
    count = min(_MOST_WAVES, max(_LEAST_WAVES, _ENTRIES_OF_WAVES // operator.shape[1])) if is_spiky else _MOST_WAVES
    waves = _waves(grid, count, longest).to(y.device, dtype)
    probes = waves.unflatten(0, (-1, *(1,) * len(operator.batch_shape)))
    sizes = probes.square().sum(-1)
    if is_spiky:  # Each entry then has a unit of its own.
        probes = probes * energy.to(probes).rsqrt().nan_to_num(posinf=0.0)
        energy = torch.ones_like(energy)
    gains = (abs2(operator(probes)).sum(-1) / sizes).movedim(0, -1)
    # A mask of frequencies may miss all these waves alike, so they are also held against what the columns promise.
    usual = gains.mean(-1, keepdim=True).maximum(energy.mean(-1, keepdim=True).to(gains))
    return bool((gains > _SEEN_BADLY * usual).all())


def _waves(grid: tuple[int, ...], count: int, longest: int) -> Tensor:
    """Of whole periods, so that a mask of frequencies has each or has not, and from slow to fast.

    They lie in the middle of the grid, and are no longer than `longest` on any axis.
    """
    generator = seeded(4)
    sides = [min(side, longest) for side in grid]
    speed = torch.linspace(0.1, 1, count, device="cpu")[:, None]
    turns = torch.zeros(count, 1, device="cpu")
    for side in sides:
        share = speed * torch.rand(count, 1, generator=generator, device="cpu") ** 0.3
        periods = (share * (side // 2)).ceil().long()
        along_axis = periods * torch.arange(side, device="cpu") % side / side
        turns = (turns[:, :, None] + along_axis[:, None, :]).flatten(1)
    waves = torch.zeros(count, *grid, device="cpu")
    middle = [slice((whole - side) // 2, (whole + side) // 2) for whole, side in zip(grid, sides, strict=True)]
    waves[:, *middle] = torch.cos(2 * math.pi * turns + 0.5).unflatten(1, sides)
    return waves.flatten(1)


def _looks_iid(operator: Operator, energy: Tensor, dtype: torch.dtype, probes: int | None) -> bool:
    """Whether the singular values, with unit columns, follow Marchenko-Pastur.

    Then products to and fro, each less its Onsager term, keep a probe's size. Any value outside that law makes it grow
    exponentially, and a narrower spectrum makes it swing.
    """
    m, n = operator.shape
    side = min(m, n)
    if not (energy - 1).abs().max() < _NEARLY_ONE:
        operator = ScaledColumns(operator, energy.rsqrt().nan_to_num_(posinf=0.0))

    # The probes start on the short side.
    there, back = (operator.adjoint, operator.forward) if m <= n else (operator.forward, operator.adjoint)
    gain, echo = (n / m, 1.0) if m <= n else (1.0, n / m)
    # A short probe averages badly, and a large matrix has much work at stake.
    count = probes or min(8, max(2, 1500 // side, m * n // 2**18))
    near = operator.sign_probes(count, dtype, side).reshape(count, *(1,) * len(operator.batch_shape), side)
    far = there(near)
    due = count * side * gain
    sizes = []
    # One stray value is a smaller share of a larger matrix, and takes longer to show.
    for _ in range(max(2, math.ceil(math.log10(side)) - 1)):
        near = back(far).sub(near, alpha=gain)
        far = there(near).sub(far, alpha=echo)
        due *= n / m
        # Only the far side counts, since the near one also holds the null space, which does no harm.
        sizes += [size**2 / due for size in torch.linalg.vector_norm(far, dim=(0, -1)).flatten().tolist()]
    return all(0.7 < size < 1.55 for size in sizes)


def _coherence(operator: Operator, dtype: torch.dtype) -> float:
    """The largest correlation with another column that a tenth of some 256 columns reach."""
    if not isinstance(operator, Dense) and math.prod(operator.shape) > _MOST_ENTRIES_MADE_DENSE:
        return 0.0
    matrix = operator.to_dense(dtype)
    unit = matrix / abs2(matrix).sum(-2, keepdim=True).sqrt().clamp(min=torch.finfo(dtype).tiny)
    sampled = unit[..., :: 1 + unit.shape[-1] // 256]
    nearest = (sampled.mH @ unit).abs().topk(min(2, unit.shape[-1])).values[..., -1]
    return float(nearest.quantile(0.9, dim=-1).max())


def _is_rank_deficient(operator: Operator, dtype: torch.dtype) -> bool:
    """Whether a tenth of the directions are lost, as behind a band-pass. Then the matrix is as good as wide."""
    values = torch.linalg.svdvals(operator.to_dense(dtype))
    return bool((values < _LOST_DIRECTION * values[..., :1]).to(values.dtype).mean() > 0.1)
