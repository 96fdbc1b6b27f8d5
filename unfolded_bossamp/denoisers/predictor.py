"""The network of the context prior: from what an entry sees to a mixture for it, and that mixture's closed forms."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardswish, pad

from ..utilities.checks import seeded
from ..utilities.tensors import abs2
from .neighbors import Layout, Sample

_LOG_VARIANCES = (-4.0, -2.0, 0.0)  # Of the Gaussians before any learning, in units of the local variance.
_GAUSSIANS = len(_LOG_VARIANCES)
_LOG_ODDS = 2.0  # Of each Gaussian against the spike at zero, likewise.


class Mixture(NamedTuple):
    """Components on the first axis and entries on the last. A spike at zero, if there is one, comes last."""

    joint: Tensor  # log(weight p(u | component)), up to a constant.
    means: Tensor
    variances: Tensor

    def loss(self) -> Tensor:
        """Minus the mean log-likelihood of each u given its neighbors. No clean signal appears in it."""
        return -self.joint.logsumexp(0).mean()

    def posterior(self, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the variance and the probability of a nonzero."""
        shares = (self.joint - self.joint.detach().amax(0)).clamp(min=-60).exp()
        shares = shares / shares.sum(0)
        gain = self.variances / (self.variances + sample.noise)
        each = self.means + gain * (sample.u - self.means)
        mean = (shares * each).sum(0)
        variance = (shares * (gain * sample.noise + abs2(each - mean))).sum(0)
        return mean, variance, shares[:_GAUSSIANS].sum(0).clamp(max=1)


class Predictor(NamedTuple):
    """A perceptron beside a linear prediction. Its weights are one flat vector, which an optimizer steps at once."""

    layout: Layout
    width: int
    depth: int

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Of the linear prediction, and then of each layer's matrix and bias."""
        parts = self.layout.parts
        sizes = [self.layout.features, *[self.width] * self.depth, (2 + parts) * _GAUSSIANS]
        shapes = [(parts, sizes[0])]
        for inputs, outputs in pairwise(sizes):
            shapes += [(outputs, inputs), (outputs, 1)]
        return shapes

    def first_weights(self) -> Tensor:
        """Both outputs start at zero, so that untrained it only smooths."""
        weights = [torch.zeros(shape, device="cpu") for shape in self.shapes]
        generator = seeded(0)
        for matrix in weights[1:-2:2]:
            matrix.normal_(std=matrix.shape[1] ** -0.5, generator=generator)
        weights[-1][: 2 * _GAUSSIANS, 0] = weights[-1].new_tensor([_LOG_ODDS] * _GAUSSIANS + list(_LOG_VARIANCES))
        return torch.cat([weight.flatten() for weight in weights])

    def mixture(self, weights: Tensor, sample: Sample) -> Mixture:
        shapes = self.shapes
        pieces = weights.split([math.prod(shape) for shape in shapes])
        linear, *layers = (piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True))
        values = sample.features.T
        for index in range(0, len(layers), 2):
            values = torch.addmm(layers[index + 1], layers[index], hardswish(values) if index else values)
        logits, spreads, shifts = values.split([_GAUSSIANS, _GAUSSIANS, len(linear) * _GAUSSIANS])
        shifts = shifts.unflatten(0, (-1, _GAUSSIANS)) + (linear @ sample.features.T)[:, None]
        means = sample.center + sample.scale * (torch.complex(*shifts) if self.layout.is_complex else shifts.squeeze(0))
        variances = sample.scale.square() * spreads.clamp(-14, 6).exp()
        if self.layout.absolute:
            logits, means, variances = (pad(values, (0, 0, 0, 1)) for values in (logits, means, variances))
        total = variances + sample.noise
        misfit = abs2(sample.u - means) / total + total.log()
        return Mixture(torch.add(logits.log_softmax(0), misfit, alpha=-len(linear) / 2), means, variances)
