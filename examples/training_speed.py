"""The time of one step of `fit`, against one of a LAMP that is written by hand in plain torch.

Both train sixteen layers of AMP for a 250 x 500 matrix with unit columns. They take their steps in turn, so that
a busy machine slows both alike.
"""

import statistics
import time
from typing import Any

import lightning
import torch
from matplotlib.figure import Figure
from torch import Tensor

import unfolded_bossamp as ub

M, N, LAYERS, STEPS, SNR_DB = 250, 500, 16, 60, 40
BATCH_SIZES = (32, 128)


def lamp(y: Tensor, A: Tensor, numbers: Tensor) -> Tensor:
    """A Bernoulli-Gaussian denoiser, and four learned numbers in each layer."""
    x = torch.zeros(len(y), N)
    residual = y
    for log_noise, log_variance, log_odds, log_onsager in numbers:
        u = x + residual @ A
        noise = log_noise.exp() * residual.square().mean(-1, keepdim=True)
        variance = log_variance.exp()
        gain = variance / (variance + noise)
        energy = u.square() * (gain / noise)
        active = torch.sigmoid(0.5 * energy + (log_odds - 0.5 * torch.log1p(variance / noise)))
        x = gain * active * u
        divergence = gain * (active * (1 + (1 - active) * energy)).sum(-1, keepdim=True) / M
        residual = y - x @ A.T + log_onsager.exp() * divergence * residual
    return x


class InTurn(lightning.Callback):
    """Takes a step by hand before each of `fit`'s. All the time between two of them is `fit`'s."""

    def __init__(self, A: Tensor, signals: Tensor, batch_size: int) -> None:
        self.A, self.signals, self.batch_size = A, signals, batch_size
        self.numbers = torch.tensor([0.0, 0.0, -2.2, 0.0]).repeat(LAYERS, 1).requires_grad_()
        self.optimizer = torch.optim.Adam([self.numbers], 0.02)
        self.clock: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.clock.append(time.process_time())
        x = self.signals[torch.randint(len(self.signals), (self.batch_size,))]
        clean = x @ self.A.T
        y = clean + 10 ** (-SNR_DB / 20) * clean.std() * torch.randn_like(clean)
        loss = ((lamp(y, self.A, self.numbers) - x).square().sum(-1) / x.square().sum(-1)).log().mean()
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        self.clock.append(time.process_time())


def main() -> None:
    torch.manual_seed(0)
    A = torch.nn.functional.normalize(torch.randn(M, N), dim=0)
    prior = ub.SparseGaussian(0.1)
    signals = prior.sample((4000, N))
    medians = {}
    for size in BATCH_SIZES:
        net = ub.BOSSAMP(A, prior).unfold(LAYERS, ("damping", "prior", "noise"))
        turns = InTurn(A, signals, size)
        options = {"steps": STEPS, "validate_every": STEPS, "validation": 0.01, "progress": False}
        ub.fit(net, signals, snr_db=SNR_DB, batch_size=size, callbacks=[turns], **options)
        milliseconds = (1000 * torch.tensor(turns.clock, dtype=torch.float64).diff()).tolist()
        by_hand, by_fit = statistics.median(milliseconds[::2]), statistics.median(milliseconds[1::2])
        print(f"batch of {size}: {by_fit:.1f} ms against {by_hand:.1f} by hand, a ratio of {by_fit / by_hand:.2f}")
        medians |= {f"fit, {size}": by_fit, f"by hand, {size}": by_hand}

    figure = Figure(figsize=(5, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(medians), list(medians.values()))
    axes.set(xlabel="CPU milliseconds a step", ylabel="with its batch size")
    figure.savefig("training_speed.png", dpi=130)


if __name__ == "__main__":
    main()
