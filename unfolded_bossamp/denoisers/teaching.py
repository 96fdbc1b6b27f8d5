"""Training a context's network: on clean examples, or on a solver's own noisy looks."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._checks import seeded
from .._tensors import abs2
from .neighbors import Sight, View
from .predictor import Predictor

_STEPS_A_DRAW = 40
_HELD_OUT = 3000


class _Adam:
    """On one flat vector. torch's own would import its compiler, which takes longer than a small problem's learning."""

    def __init__(self, start: Tensor) -> None:
        self.weights, self.steps = start.detach().clone(), 0
        self.first, self.second = torch.zeros_like(start), torch.zeros_like(start)

    def step(self, loss: Callable[[Tensor], Tensor], rate: float) -> None:
        with torch.enable_grad():
            weights = self.weights.detach().requires_grad_()
            gradient = torch.autograd.grad(loss(weights), weights)[0].nan_to_num_(0.0, 0.0, 0.0)
        self.steps += 1
        self.first.lerp_(gradient, max(0.1, 1 / self.steps))
        self.second.lerp_(gradient.square_(), max(0.01, 1 / self.steps))
        self.weights.addcdiv_(self.first, self.second.sqrt().add_(1e-8), value=-rate)


@torch.inference_mode(False)
def teach(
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
    descent = _Adam(start)
    for step in range(steps):
        if not (turn := step % _STEPS_A_DRAW):
            x, spread = draw()
            u = x + spread * torch.randn(x.shape, dtype=x.dtype, generator=generator).to(x.device)
            entries = torch.randint(x.numel(), (min(_STEPS_A_DRAW, steps) * batch,), generator=generator).to(x.device)
            pool, truths = View(u, spread.square(), grid, predictor.layout).sight(entries), x.flatten()[entries]
        part = slice(turn * batch, (turn + 1) * batch)
        loss = partial(_supervised_loss, predictor, pool.part(part), truths[part])
        descent.step(loss, rate * min(1, (step + 1) / 50, 2 - 2 * step / steps))
    return descent.weights


def _supervised_loss(predictor: Predictor, sight: Sight, truth: Tensor, weights: Tensor) -> Tensor:
    mixture = predictor.mixture(weights, sight)
    mean, variance, _ = mixture.posterior(sight)
    # Under strong noise u says little of x, so the error itself teaches much faster. Weighting it by what depends on u
    # alone leaves the posterior mean the best estimate.
    return mixture.loss() + 1.5 * (abs2(mean - truth) / (variance.detach() + 0.1 * sight.noise)).mean()


class Pupil:
    """Learns from one noisy look after another. A look has no clean signal, but its error is white.

    A tenth of the places is held out, the same in every vector, since the vectors' errors there are alike. `weights`
    are the last that predicted those better than the ones before.
    """

    def __init__(self, predictor: Predictor, start: Tensor, batch: int) -> None:
        self.predictor, self.weights, self.batch, self.generator = predictor, start.detach(), batch, seeded(0)
        self._descent = _Adam(start)

    def study(self, view: View, steps: int, rate: float) -> None:
        places = torch.randperm(view.n, generator=seeded(1))
        held, free = places.split([max(1, view.n // 10), view.n - max(1, view.n // 10)])
        pool, check = (
            view.sight(self._entries(view, *some)) for some in ((free, steps * self.batch), (held, _HELD_OUT))
        )
        average, descent = torch.zeros_like(self.weights), self._descent
        for step in range(steps):
            descent.step(partial(self._loss, pool.part(slice(step * self.batch, (step + 1) * self.batch))), rate)
            average.lerp_(descent.weights, 2 / (step + 2))  # The mean of the steps scatters less than the last.
        better = self._loss(check, average) < self._loss(check, self.weights)
        self.weights = torch.where(better, average, self.weights)
        descent.weights = torch.where(better, descent.weights, self.weights)

    def _loss(self, sight: Sight, weights: Tensor) -> Tensor:
        return self.predictor.mixture(weights, sight).loss()

    def _entries(self, view: View, places: Tensor, count: int) -> Tensor:
        vectors = torch.randint(len(view.u) // view.n, (count,), generator=self.generator)
        return (vectors * view.n + places[torch.randint(len(places), (count,), generator=self.generator)]).to(
            view.u.device
        )
