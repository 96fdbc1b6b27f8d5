"""Training a context's network: on clean examples, or on a solver's own noisy looks."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import seeded
from .._tensors import abs2
from .neighbors import View
from .predictor import Predictor

_STEPS_A_DRAW = 40
_HELD_OUT = 3000


def _adam(weights: Tensor) -> torch.optim.Adam:
    return torch.optim.Adam([weights], betas=(0.9, 0.99), fused=weights.device.type in ("cpu", "cuda"))


def _step(optimizer: torch.optim.Adam, weights: Tensor, loss: Tensor, rate: float) -> None:
    (gradient,) = torch.autograd.grad(loss, weights)
    weights.grad, optimizer.param_groups[0]["lr"] = gradient.nan_to_num_(0.0, 0.0, 0.0), rate
    optimizer.step()


@torch.inference_mode(False)
@torch.enable_grad()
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
    weights = start.detach().clone().requires_grad_()
    optimizer = _adam(weights)
    for step in range(steps):
        if not (turn := step % _STEPS_A_DRAW):
            x, spread = draw()
            u = x + spread * torch.randn(x.shape, dtype=x.dtype, generator=generator).to(x.device)
            entries = torch.randint(x.numel(), (min(_STEPS_A_DRAW, steps) * batch,), generator=generator).to(x.device)
            pool, truths = View(u, spread.square(), grid, predictor.layout).sight(entries), x.flatten()[entries]
        sight, truth = pool.part(part := slice(turn * batch, (turn + 1) * batch)), truths[part]
        mixture = predictor.mixture(weights, sight)
        mean, variance, _ = mixture.posterior(sight)
        # Under strong noise u says little of x, so the error itself teaches much faster. Weights that depend on u alone
        # leave the best estimate the posterior mean.
        error = (abs2(mean - truth) / (variance.detach() + 0.1 * sight.noise)).mean()
        _step(optimizer, weights, mixture.loss() + 1.5 * error, rate * min(1, (step + 1) / 50, 2 - 2 * step / steps))
    return weights.detach()


class Pupil:
    """Learns from one noisy look after another. A look has no clean signal, but its error is white.

    A tenth of the places is held out, the same in every vector, since the vectors' errors there are alike. `weights`
    are the last that predicted those better than the ones before.
    """

    def __init__(self, predictor: Predictor, start: Tensor, batch: int = 512) -> None:
        self.predictor, self.weights, self.batch, self.generator = predictor, start.detach(), batch, seeded(0)
        with torch.inference_mode(False):
            self._trial = start.detach().clone().requires_grad_()
        self._optimizer = _adam(self._trial)

    def study(self, view: View, steps: int, rate: float) -> None:
        places = torch.randperm(view.n, generator=seeded(1))
        held, free = places.split([max(1, view.n // 10), view.n - max(1, view.n // 10)])
        pool, check = (
            view.sight(self._entries(view, *some)) for some in ((free, steps * self.batch), (held, _HELD_OUT))
        )
        average = torch.zeros_like(self.weights)
        with torch.enable_grad():
            for step in range(steps):
                sight = pool.part(slice(step * self.batch, (step + 1) * self.batch))
                _step(self._optimizer, self._trial, self.predictor.mixture(self._trial, sight).loss(), rate)
                average.lerp_(
                    self._trial.detach(), 2 / (step + 2)
                )  # The mean of the steps scatters less than the last.
        better = self.predictor.mixture(average, check).loss() < self.predictor.mixture(self.weights, check).loss()
        self.weights = torch.where(better, average, self.weights)
        self._trial.detach().copy_(torch.where(better, self._trial.detach(), self.weights))

    def _entries(self, view: View, places: Tensor, count: int) -> Tensor:
        vectors = torch.randint(len(view.u) // view.n, (count,), generator=self.generator)
        return (vectors * view.n + places[torch.randint(len(places), (count,), generator=self.generator)]).to(
            view.u.device
        )
