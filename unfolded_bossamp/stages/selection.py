"""SBL's choice of a model. Left alone it keeps many false groups, and drives the noise to zero."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import abs2, count_or

_REFITS = 8
_CANDIDATES = 16  # Tried at once. More are searched coarsely first.
_PRICE = 2.0  # Of a group's own variance, in log evidence.


class Model(NamedTuple):
    matrix: Tensor  # (..., M, N)
    y: Tensor  # (..., B, M)
    unexplained: Tensor  # (..., 1, 1)
    rows: float
    labels: Tensor  # (N,)
    groups: int
    tunes_noise: bool


def columns_at(matrix: Tensor, index: Tensor) -> Tensor:
    """The columns `index` (..., 1, K) of each problem."""
    shape = (*index.shape[:-2], matrix.shape[-2])
    return matrix.expand(*shape, -1).gather(-1, index.expand(*shape, -1))


def select(model: Model, tau: Tensor, strength: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The variances (..., 1, N) and the noise of the likeliest of the models that keep the j strongest groups."""
    most = min(
        tau.shape[-1], 2 * model.y.shape[-1] if model.groups < tau.shape[-1] else max(1, math.ceil(model.rows) - 1)
    )
    # One strength for each group, and the entries by label first, keep a group's entries side by side.
    pooled = strength.new_zeros(*strength.shape[:-1], model.groups).scatter_add(
        -1, model.labels.expand_as(tau), strength
    )
    by_label = model.labels.argsort(stable=True)
    order = by_label[pooled[..., model.labels[by_label]].argsort(descending=True, stable=True)]
    order = order[..., : max(1, min(most, count_or(tau > 0, most)))]
    labels, start, columns = model.labels[order], tau.gather(-1, order), columns_at(model.matrix, order)
    rank = torch.nn.functional.pad((labels.diff() != 0).cumsum(-1), (1, 0))
    count = (rank * (start > 0)).amax(-1, keepdim=True) + 1
    gram, correlation = (columns.mH @ columns).unsqueeze(-3), (model.y @ columns.conj()).mT.unsqueeze(-3)
    together = (rank.mT == rank).to(tau.dtype)

    def best_of(sizes: Tensor) -> list[Tensor]:
        """`sizes` is (..., candidates, 1)."""
        kept = start * (rank < sizes)
        weakest = (
            torch.where(kept > 0, strength.gather(-1, order), math.inf).amin(-1, keepdim=True).nan_to_num(posinf=0.0)
        )
        first = noise.maximum(1e-3 * weakest / model.rows) if model.tunes_noise else noise.expand_as(weakest)
        variances, noises, evidence = _refit(model, gram, correlation, together, kept, first)
        size = sizes.to(tau.dtype)
        ways = math.lgamma(model.groups + 1) - (size + 1).lgamma() - (model.groups - size + 1).lgamma()
        best = (evidence - ways - _PRICE * size).nan_to_num(-math.inf).argmax(-2, keepdim=True)
        return [values.take_along_dim(best, -2) for values in (variances, noises, sizes)]

    steps = torch.arange(min(_CANDIDATES, order.shape[-1]) + 1, device=tau.device)[:, None]
    if order.shape[-1] <= _CANDIDATES:
        variances, noise, _ = best_of(steps.minimum(count))
    else:
        # The steps widen, since few groups are the usual case. The second round looks between the best one's neighbors.
        coarse = (steps + (steps / _CANDIDATES).square() * (count - _CANDIDATES).clamp(min=0)).round().long()
        center = best_of(coarse.minimum(count))[2]
        stride = (count // (4 * _CANDIDATES) * (center > _CANDIDATES)).clamp(min=1)
        variances, noise, _ = best_of((center + (steps - _CANDIDATES // 2) * stride).clamp(min=0).minimum(count))
    return torch.zeros_like(tau).scatter(-1, order, variances), noise


def _refit(
    model: Model, gram: Tensor, correlation: Tensor, together: Tensor, tau: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A few steps of the fixed point for each candidate, in the space of its columns; and then its log evidence."""
    power = abs2(model.y).sum(-1, keepdim=True).mean(-2, keepdim=True) + model.unexplained
    identity, limits = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device), torch.finfo(tau.dtype)
    least = 1e3 * limits.eps * power + limits.tiny**0.5
    for step in range(_REFITS + 1):
        noise = noise.maximum(least)
        scale = ((tau + limits.tiny) / noise).sqrt().unsqueeze(-1)
        root = torch.linalg.cholesky_ex(identity + scale * gram * scale.mT)[0]
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        white = whiten @ (scale * correlation)
        cost = power - abs2(white).mean(-1).sum(-1, keepdim=True)  # The misfit, plus noise |x|^2 / tau.
        if step == _REFITS:
            break
        shrunk = abs2(whiten.mH @ white).mean(-1)
        known = (1 - abs2(whiten).sum(-2)).clamp(min=0) * (tau > 0)
        if model.tunes_noise:
            noise = (cost - shrunk.sum(-1, keepdim=True)) / (model.rows - known.sum(-1, keepdim=True)).clamp(min=1e-3)
        tau = (tau > 0) * ((shrunk * scale.squeeze(-1).square()) @ together) / (known @ together + limits.eps)
    volume = 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True) + model.rows * noise.log()
    return tau, noise, -(volume + cost / noise) * model.y.shape[-2] * (1.0 if gram.is_complex() else 0.5)


def inclusion(strength: Tensor, sizes: Tensor, blocks: int, groups: int, is_complex: bool) -> Tensor:
    """For each entry the probability of its group, given the others, by the same score.

    `strength` is the mean of |u|^2 / beta over the blocks and the group, which has so many entries as `sizes` says.
    """
    gain = _gain(strength, sizes * blocks, is_complex) - _PRICE
    plain = (gain > math.log(groups)).to(gain.dtype)
    others = ((plain / sizes).sum(-1, keepdim=True) - plain).clamp(0, groups / 2)
    return (gain - ((groups - others) / (others + 1)).log()).sigmoid()


def swaps(white: Tensor, pull: Tensor, tau: Tensor, nonzero: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The probabilities and variances, once each chosen column may have been mistaken for one that is like it.

    `white` is C^-1/2 A, and `pull` is A^H C^-1 y.
    """
    most, eps = min(white.shape[-2:]), torch.finfo(tau.dtype).eps
    own, chosen = tau.topk(max(1, min(most, count_or(tau > 0, most))), sorted=False)
    precision, power = abs2(white).sum(-2, keepdim=True), abs2(pull).mean(-2, keepdim=True)
    # For each chosen column on the axis before the last, all the others' figures if it were not there.
    overlap = columns_at(white, chosen).mH @ white
    lent = overlap * (own / (1 - own * precision.gather(-1, chosen)).clamp(min=eps)).mT
    between, own_power = columns_at(pull, chosen).mH @ pull / pull.shape[-2], power.gather(-1, chosen).mT
    freed = power + 2 * (lent * between).real + abs2(lent) * own_power
    strength = freed / (precision + (lent * overlap.conj()).real + torch.finfo(tau.dtype).tiny)
    itself = chosen.mT == torch.arange(tau.shape[-1], device=tau.device)
    gain = _gain(strength, pull.shape[-2], pull.is_complex()).masked_fill((tau > 0) & ~itself, -math.inf)
    shares = gain.softmax(-1) * (own > 0).mT
    stays, taken = (shares * itself).sum(-2, keepdim=True), shares * ~itself
    size = (own.square().mT * own_power * shares.sum(-1, keepdim=True)) * (taken + itself * (1 - shares))
    nonzero = torch.where(tau > 0, nonzero * stays, (nonzero + taken.sum(-2, keepdim=True)).clamp(max=1))
    return nonzero, variance + size.sum(-2, keepdim=True)


def _gain(strength: Tensor, samples: Tensor | int, is_complex: bool) -> Tensor:
    """In log evidence, from giving its best variance to what shows this mean |u|^2 / beta."""
    strength = strength.clamp(min=1)
    return samples * (strength - 1 - strength.log()) * (1.0 if is_complex else 0.5)
