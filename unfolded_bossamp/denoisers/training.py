"""Training a denoiser without Lightning: the one light loop, and a context's two uses of it."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.optim.adam import adam

from ..utilities.checks import seeded
from ..utilities.tensors import abs2, normal_like
from .neighbors import Neighbors, Sample
from .predictor import Predictor

_STEPS_A_DRAW = 40
_WARM_UP_STEPS = 50
_VALIDATION_ENTRIES = 3000
_SECOND_MOMENTUM = 0.99


class Descent:
    """Adam on `weights`, in place, with gradients of at most this norm.

    It calls torch's function. The optimizer class would import the compiler, which outlasts a small problem's learning.
    """

    def __init__(self, weights: Sequence[Tensor], momentum: float = 0.9, most_gradient: float | None = None) -> None:
        self.weights = list(weights)
        self.momentum = momentum
        self.most_gradient = most_gradient
        self.means = [torch.zeros_like(weight) for weight in weights]
        self.mean_squares = [torch.zeros_like(weight) for weight in weights]
        self.steps = [torch.zeros((), device="cpu") for _ in weights]

    def run(
        self, loss: Callable[[int], Tensor], rates: Sequence[float], after: Callable[[int], object] = lambda step: None
    ) -> None:
        """One step at each learning rate. The two functions take the step's number."""
        for step, rate in enumerate(rates):
            with torch.enable_grad():
                gradients = torch.autograd.grad(loss(step), self.weights, materialize_grads=True)
            with torch.no_grad():
                self._step([gradient.nan_to_num(0.0, 0.0, 0.0) for gradient in gradients], rate)
                after(step)

    def _step(self, gradients: list[Tensor], rate: float) -> None:
        if self.most_gradient is not None:
            factor = (self.most_gradient / torch.nn.utils.get_total_norm(gradients)).clamp(max=1)
            gradients = [factor * gradient for gradient in gradients]
        adam(
            self.weights,
            gradients,
            self.means,
            self.mean_squares,
            [],
            self.steps,
            foreach=False,
            amsgrad=False,
            beta1=self.momentum,
            beta2=_SECOND_MOMENTUM,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )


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
    weights = start.detach().clone().requires_grad_()

    @lru_cache(maxsize=1)
    def pool(number: int) -> tuple[Sample, Tensor]:
        x, deviation = draw()
        u = x + deviation * normal_like(x, generator)
        entries = indices_below(x.numel(), min(_STEPS_A_DRAW, steps) * batch, generator).to(x.device)
        return Neighbors(u, deviation.square(), grid, predictor.layout).sample(entries), x.flatten()[entries]

    def loss(step: int) -> Tensor:
        number, turn = divmod(step, _STEPS_A_DRAW)
        with torch.no_grad():
            sample, truths = pool(number)
        part = slice(turn * batch, (turn + 1) * batch)
        return _supervised_loss(predictor, sample.part(part), truths[part], weights)

    rates = [rate * min(1, (step + 1) / _WARM_UP_STEPS, 2 - 2 * step / steps) for step in range(steps)]
    Descent([weights]).run(loss, rates)
    return weights.detach()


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
        self._latest = start.detach().clone().requires_grad_()
        self._descent = Descent([self._latest])

    def step(self, neighbors: Neighbors, steps: int, rate: float) -> None:
        """Take so many steps of Adam, and keep their mean if it validates better."""
        positions = torch.randperm(neighbors.n, generator=seeded(1), device="cpu")
        held_out = max(1, neighbors.n // 10)
        pool = self._sample(neighbors, positions[held_out:], steps * self.batch)
        validation = self._sample(neighbors, positions[:held_out], _VALIDATION_ENTRIES)

        def loss(step: int) -> Tensor:
            return self._loss(pool.part(slice(step * self.batch, (step + 1) * self.batch)), self._latest)

        # The mean of the steps scatters less than the last.
        average = torch.zeros_like(self.weights)
        self._descent.run(loss, [rate] * steps, lambda step: average.lerp_(self._latest, 2 / (step + 2)))

        with torch.no_grad():
            is_better = self._loss(validation, average) < self._loss(validation, self.weights)
            self.weights = torch.where(is_better, average, self.weights)
            self._latest.copy_(torch.where(is_better, self._latest, self.weights))

    def _loss(self, sample: Sample, weights: Tensor) -> Tensor:
        return self.predictor.mixture(weights, sample).loss()

    def _sample(self, neighbors: Neighbors, positions: Tensor, count: int) -> Sample:
        vectors = indices_below(len(neighbors.u) // neighbors.n, count, self._generator)
        entries = vectors * neighbors.n + positions[indices_below(len(positions), count, self._generator)]
        return neighbors.sample(entries.to(neighbors.u.device))


def indices_below(end: int, count: int, generator: torch.Generator) -> Tensor:
    """Random ones, on the CPU."""
    return torch.randint(end, (count,), generator=generator, device="cpu")
