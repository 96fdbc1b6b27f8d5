"""Training a context's network: on clean examples, or on a solver's own noisy estimates."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..utilities.checks import seeded
from ..utilities.tensors import abs2, normal_like
from .neighbors import Neighbors, Sample
from .predictor import Predictor

_STEPS_A_DRAW = 40
_WARM_UP_STEPS = 50
_VALIDATION_ENTRIES = 3000


class _Adam:
    """On one flat vector. torch's own would import its compiler, which takes longer than a small problem's learning."""

    def __init__(self, start: Tensor) -> None:
        self.weights = start.detach().clone()
        self.steps = 0
        self.first_moment = torch.zeros_like(start)
        self.second_moment = torch.zeros_like(start)

    def step(self, loss: Callable[[Tensor], Tensor], rate: float) -> None:
        with torch.enable_grad():
            weights = self.weights.detach().requires_grad_()
            gradient = torch.autograd.grad(loss(weights), weights)[0].nan_to_num_(0.0, 0.0, 0.0)
        self.steps += 1
        self.first_moment.lerp_(gradient, max(0.1, 1 / self.steps))
        self.second_moment.lerp_(gradient.square_(), max(0.01, 1 / self.steps))
        self.weights.addcdiv_(self.first_moment, self.second_moment.sqrt().add_(1e-8), value=-rate)


@torch.inference_mode(False)
def train_on_examples(
    predictor: Predictor,
    start: Tensor,
    grid: tuple[int, ...],
    draw: Callable[[], tuple[Tensor, Tensor]],
    steps: int,
    generator: torch.Generator,
    batch: int = 1024,
    rate: float = 4e-3,
) -> Tensor:
    """The weights after learning from `draw()`: clean signals, and the standard deviation of the noise for each."""
    optimizer = _Adam(start)
    for step in range(steps):
        turn = step % _STEPS_A_DRAW
        if turn == 0:
            x, deviation = draw()
            u = x + deviation * normal_like(x, generator)
            entries = indices_below(x.numel(), min(_STEPS_A_DRAW, steps) * batch, generator).to(x.device)
            pool = Neighbors(u, deviation.square(), grid, predictor.layout).sample(entries)
            truths = x.flatten()[entries]
        part = slice(turn * batch, (turn + 1) * batch)
        schedule = min(1, (step + 1) / _WARM_UP_STEPS, 2 - 2 * step / steps)
        optimizer.step(partial(_supervised_loss, predictor, pool.part(part), truths[part]), rate * schedule)
    return optimizer.weights


def _supervised_loss(predictor: Predictor, sample: Sample, truth: Tensor, weights: Tensor) -> Tensor:
    mixture = predictor.mixture(weights, sample)
    mean, variance, _ = mixture.posterior(sample)
    # Under strong noise u says little of x, so the error itself trains much faster. Weighting it by what depends on u
    # alone leaves the posterior mean the best estimate.
    return mixture.loss() + 1.5 * (abs2(mean - truth) / (variance.detach() + 0.1 * sample.noise)).mean()


class OnlineTrainer:
    """Learns from one noisy `u` after another. There is no clean signal, but the error in `u` is white.

    A tenth of the positions is held out, the same in every vector, since the vectors' errors there are alike. `weights`
    are the last that predicted those better than the ones before.
    """

    def __init__(self, predictor: Predictor, start: Tensor, batch: int) -> None:
        self.predictor = predictor
        self.weights = start.detach()
        self.batch = batch
        self._generator = seeded(0)
        self._optimizer = _Adam(start)

    def step(self, neighbors: Neighbors, steps: int, rate: float) -> None:
        """Take so many steps of Adam, and keep their mean if it validates better."""
        positions = torch.randperm(neighbors.n, generator=seeded(1), device="cpu")
        held_out = max(1, neighbors.n // 10)
        pool = self._sample(neighbors, positions[held_out:], steps * self.batch)
        validation = self._sample(neighbors, positions[:held_out], _VALIDATION_ENTRIES)

        average = torch.zeros_like(self.weights)
        for step in range(steps):
            batch = pool.part(slice(step * self.batch, (step + 1) * self.batch))
            self._optimizer.step(partial(self._loss, batch), rate)
            average.lerp_(self._optimizer.weights, 2 / (step + 2))  # The mean of the steps scatters less than the last.

        is_better = self._loss(validation, average) < self._loss(validation, self.weights)
        self.weights = torch.where(is_better, average, self.weights)
        self._optimizer.weights = torch.where(is_better, self._optimizer.weights, self.weights)

    def _loss(self, sample: Sample, weights: Tensor) -> Tensor:
        return self.predictor.mixture(weights, sample).loss()

    def _sample(self, neighbors: Neighbors, positions: Tensor, count: int) -> Sample:
        vectors = indices_below(len(neighbors.u) // neighbors.n, count, self._generator)
        entries = vectors * neighbors.n + positions[indices_below(len(positions), count, self._generator)]
        return neighbors.sample(entries.to(neighbors.u.device))


def indices_below(end: int, count: int, generator: torch.Generator) -> Tensor:
    """Random ones, on the CPU."""
    return torch.randint(end, (count,), generator=generator, device="cpu")
