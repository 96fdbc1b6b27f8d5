"""SBL's choice of a support. Left alone, SBL keeps many false groups, and drives the noise to zero.

So the groups are ranked by strength, and for several j the strongest j are fitted again. Each such model is scored by
its log evidence, less a price for choosing j groups and for their variances. `tau` is the prior variance of each entry.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utilities.tensors import abs2, count_or
from .base import columns_of

GROUP_PRICE = 2.0  # Of a group's own variance, in log evidence.
LEAST_FREE_ROWS = 1e-3  # The tuned noise is the misfit over the rows that the fit leaves free.

_RIDGE_DECADES = (-3, 14, 69)  # From, to, and in how many steps.
_REFITS = 8
_CANDIDATES = 16  # Tried at once. More are searched coarsely first.
_LEAST_NOISE_SHARE = 1e-3  # Of the weakest group's power in a row. From a noise of zero, no refit would move.


class SupportModel(NamedTuple):
    """The problem whose support is chosen."""

    matrix: Tensor  # (..., M, N)
    y: Tensor  # (..., B, M)
    unexplained: Tensor  # (..., 1, 1): the energy of y that a tall problem lost when it was reduced to N rows.
    rows: float  # Before that reduction.
    labels: Tensor  # (N,): each entry's group.
    groups: int
    tunes_noise: bool


class _Ranking(NamedTuple):
    """The K strongest columns, strongest group first."""

    order: Tensor  # (..., 1, K): their indices.
    rank: Tensor  # Of each one's group.
    tau: Tensor
    strength: Tensor
    gram: Tensor  # (..., 1, K, K)
    correlation: Tensor  # (..., 1, K, B), with y.
    same_group: Tensor  # (..., K, K)


class _BestModel(NamedTuple):
    tau: Tensor
    noise: Tensor
    size: Tensor  # The number of groups.
    score: Tensor


def columns_at(matrix: Tensor, index: Tensor) -> Tensor:
    """The columns `index` (..., 1, K) of each problem."""
    shape = (*index.shape[:-2], matrix.shape[-2])
    return matrix.expand(*shape, -1).gather(-1, index.expand(*shape, -1))


def select(model: SupportModel, tau: Tensor, strength: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The variances (..., 1, N), noise and score of the likeliest of the models that keep the j strongest groups."""
    ranking = _ranking(model, tau, strength)
    columns = ranking.order.shape[-1]
    live_groups = (ranking.rank * (ranking.tau > 0)).amax(-1, keepdim=True) + 1
    steps = torch.arange(min(_CANDIDATES, columns) + 1, device=tau.device)[:, None]
    sizes = steps
    if columns > _CANDIDATES:
        # The steps widen, since few groups are the usual case. The second round looks between the best one's neighbors.
        widening = (steps / _CANDIDATES).square() * (live_groups - _CANDIDATES).clamp(min=0)
        coarse = (steps + widening).round().long()
        center = _best_of(coarse.minimum(live_groups), model, ranking, noise).size
        stride = torch.where(center > _CANDIDATES, live_groups // (4 * _CANDIDATES), 1).clamp(min=1)
        sizes = (center + (steps - _CANDIDATES // 2) * stride).clamp(min=0)
    best = _best_of(sizes.minimum(live_groups), model, ranking, noise)
    return torch.zeros_like(tau).scatter(-1, ranking.order, best.tau), best.noise, best.score


def _ranking(model: SupportModel, tau: Tensor, strength: Tensor) -> _Ranking:
    n = tau.shape[-1]
    has_groups = model.groups < n
    most = 2 * model.y.shape[-1] if has_groups else math.ceil(model.rows) - 1
    most = max(1, min(n, most, count_or(tau > 0, n)))

    # One strength for each group, and the entries by label first, keep a group's entries side by side.
    pooled = strength.new_zeros(*strength.shape[:-1], model.groups)
    pooled = pooled.scatter_add(-1, model.labels.expand_as(tau), strength)
    by_label = model.labels.argsort(stable=True)
    strength_by_label = pooled[..., model.labels[by_label]]
    order = by_label[strength_by_label.argsort(descending=True, stable=True)][..., :most]

    starts_a_group = model.labels[order].diff() != 0
    rank = pad(starts_a_group.cumsum(-1), (1, 0))
    columns = columns_at(model.matrix, order)
    return _Ranking(
        order,
        rank,
        tau.gather(-1, order),
        strength.gather(-1, order),
        gram=(columns.mH @ columns).unsqueeze(-3),
        correlation=(model.y @ columns.conj()).mT.unsqueeze(-3),
        same_group=(rank.mT == rank).to(tau.dtype),
    )


def _best_of(sizes: Tensor, model: SupportModel, ranking: _Ranking, noise: Tensor) -> _BestModel:
    """`sizes` is (..., candidates, 1)."""
    tau = ranking.tau * (ranking.rank < sizes)
    weakest = torch.where(tau > 0, ranking.strength, math.inf).amin(-1, keepdim=True).nan_to_num(posinf=0.0)
    noise = noise.expand_as(weakest)
    if model.tunes_noise:
        noise = noise.maximum(_LEAST_NOISE_SHARE * weakest / model.rows)
    tau, noise, evidence = _refit(model, ranking, tau, noise)

    size = sizes.to(tau.dtype)
    log_choices = math.lgamma(model.groups + 1) - (size + 1).lgamma() - (model.groups - size + 1).lgamma()
    score = evidence - log_choices - GROUP_PRICE * size
    best = score.nan_to_num(-math.inf).argmax(-2, keepdim=True)
    return _BestModel(*(values.take_along_dim(best, -2) for values in (tau, noise, sizes, score)))


def _refit(model: SupportModel, ranking: _Ranking, tau: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A few steps of the fixed point for each candidate, in the space of its columns; and then its log evidence."""
    limits = torch.finfo(tau.dtype)
    power = abs2(model.y).sum(-1, keepdim=True).mean(-2, keepdim=True) + model.unexplained
    identity = torch.eye(tau.shape[-1], dtype=ranking.gram.dtype, device=tau.device)
    least_noise = 1e3 * limits.eps * power + limits.tiny**0.5
    for step in range(_REFITS + 1):
        # The posterior of x / scale has the precision I + scale A^H A scale, over the noise.
        noise = noise.maximum(least_noise)
        scale = ((tau + limits.tiny) / noise).sqrt().unsqueeze(-1)
        root = torch.linalg.cholesky_ex(identity + scale * ranking.gram * scale.mT)[0]
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        white = whiten @ (scale * ranking.correlation)
        cost = power - abs2(white).mean(-1).sum(-1, keepdim=True)  # The misfit, plus noise |x|^2 / tau.
        if step == _REFITS:
            break

        # MacKay's step. `resolved` is the share of each entry that the measurements determine.
        penalty = abs2(whiten.mH @ white).mean(-1)
        resolved = (1 - abs2(whiten).sum(-2)).clamp(min=0) * (tau > 0)
        if model.tunes_noise:
            free_rows = (model.rows - resolved.sum(-1, keepdim=True)).clamp(min=LEAST_FREE_ROWS)
            noise = (cost - penalty.sum(-1, keepdim=True)) / free_rows
        energy = (penalty * scale.squeeze(-1).square()) @ ranking.same_group
        tau = (tau > 0) * energy / (resolved @ ranking.same_group + limits.eps)

    log_determinant = 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    log_volume = log_determinant + model.rows * noise.log()
    blocks = model.y.shape[-2]
    evidence = -(log_volume + cost / noise) * blocks * _half_if_real(root.is_complex())
    return tau, noise, evidence


def inclusion(strength: Tensor, sizes: Tensor, blocks: int, groups: int, is_complex: bool) -> Tensor:
    """For each entry the probability of its group, given the others, by the same score.

    `strength` is the mean of |u|^2 / beta over the blocks and the group, which has so many entries as `sizes` says.
    """
    gain = _evidence_gain(strength, sizes * blocks, is_complex) - GROUP_PRICE
    is_clear = (gain > math.log(groups)).to(gain.dtype)
    others = ((is_clear / sizes).sum(-1, keepdim=True) - is_clear).clamp(0, groups / 2)
    return (gain - ((groups - others) / (others + 1)).log()).sigmoid()


def allow_for_swaps(
    white: Tensor, score: Tensor, tau: Tensor, nonzero: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The probabilities and variances, once each chosen column may have been mistaken for one that is like it.

    `white` is C^-1/2 A, and `score` is A^H C^-1 y.
    """
    limits = torch.finfo(tau.dtype)
    most = min(white.shape[-2:])
    blocks = score.shape[-2]
    chosen_tau, chosen = tau.topk(max(1, min(most, count_or(tau > 0, most))), sorted=False)
    precision = abs2(white).sum(-2, keepdim=True)
    power = abs2(score).mean(-2, keepdim=True)

    # For each chosen column on the axis before the last, all the others' figures if it were not there.
    overlap = columns_at(white, chosen).mH @ white
    unresolved = (1 - chosen_tau * precision.gather(-1, chosen)).clamp(min=limits.eps)
    transfer = overlap * (chosen_tau / unresolved).mT
    cross_power = columns_at(score, chosen).mH @ score / blocks
    chosen_power = power.gather(-1, chosen).mT
    power_without = power + 2 * (transfer * cross_power).real + abs2(transfer) * chosen_power
    precision_without = precision + (transfer * overlap.conj()).real + limits.tiny

    # Each chosen column shares its probability with those that could take its place, by their evidence.
    itself = chosen.mT == torch.arange(tau.shape[-1], device=tau.device)
    gain = _evidence_gain(power_without / precision_without, blocks, score.is_complex())
    shares = gain.masked_fill((tau > 0) & ~itself, -math.inf).softmax(-1) * (chosen_tau > 0).mT
    stays = (shares * itself).sum(-2, keepdim=True)
    replaces = shares * ~itself
    energy = chosen_tau.square().mT * chosen_power * shares.sum(-1, keepdim=True)
    misplaced = energy * (replaces + itself * (1 - shares))
    nonzero = torch.where(tau > 0, nonzero * stays, (nonzero + replaces.sum(-2, keepdim=True)).clamp(max=1))
    return nonzero, variance + misplaced.sum(-2, keepdim=True)


def allow_for_other_supports(
    model: SupportModel, directions: Tensor, x: Tensor, variance: Tensor, noise: Tensor, score: Tensor
) -> Tensor:
    """The variance of `x` (..., B, N), once many quite different supports may fit as well as the one of this `score`.

    That is so where the columns are nearly dependent, and the support is nearly as large as their rank. Together those
    supports make y about as probable as ridge regression does. So the two are weighted by their evidence.
    `directions` are the left singular vectors of the matrix with unit columns, as rows.
    """
    limits = torch.finfo(variance.dtype)
    energy = abs2(model.matrix).sum(-2, keepdim=True)
    scale = columns_of(energy).step.sqrt()
    turned = directions @ (model.matrix * scale)
    gains = abs2(turned).sum(-1).unsqueeze(-2)
    turned_y = model.y @ directions.mT
    powers = abs2(turned_y).mean(-2, keepdim=True)

    # Each candidate is a ratio of the entries' variance to the noise.
    decades = torch.linspace(*_RIDGE_DECADES, device=x.device, dtype=variance.dtype)[:, None]
    ratios = (10**decades).clamp(max=1 / limits.eps)
    widths = 1 + ratios * gains
    cost = (powers / widths).sum(-1, keepdim=True) + model.unexplained
    noise = (cost / model.rows + limits.tiny**0.5) if model.tunes_noise else noise.expand_as(cost)
    log_volume = widths.log().sum(-1, keepdim=True) + model.rows * noise.log()
    evidence = -(log_volume + cost / noise) * model.y.shape[-2] * _half_if_real(x.is_complex())
    evidence, best = evidence.max(-2, keepdim=True)

    ratio = ratios.expand_as(cost).take_along_dim(best, -2)
    inverse_widths = 1 / (1 + ratio * gains)
    ridge = ratio * ((turned_y * inverse_widths) @ turned.conj()) * scale
    unresolved = (1 - ratio * (inverse_widths @ abs2(turned))).clamp(min=0)
    ridge_variance = noise.take_along_dim(best, -2) * ratio * unresolved * scale.square()
    weight = (evidence - GROUP_PRICE - score).sigmoid().nan_to_num(0.0)
    return torch.lerp(variance.expand(x.shape), ridge_variance + abs2(ridge - x), weight)


def _evidence_gain(strength: Tensor, samples: Tensor | int, is_complex: bool) -> Tensor:
    """In log evidence, from giving its best variance to what shows this mean |u|^2 / beta."""
    strength = strength.clamp(min=1)
    return samples * (strength - 1 - strength.log()) * _half_if_real(is_complex)


def _half_if_real(is_complex: bool) -> float:
    """The factor in a Gaussian's exponent."""
    return 1.0 if is_complex else 0.5
