"""Wrap a convolutional network of your own as a denoiser, unfold the solver around it, and train it end to end."""

import matplotlib.pyplot as plt
import torch
from torch import nn

import unfolded_bossamp as ub


@ub.register
class Convolutional(ub.Denoiser):
    """It sees `u` in units of the noise, so one network serves all layers."""

    def __init__(self, channels: int = 16) -> None:
        super().__init__()
        self.channels = channels
        self.network = nn.Sequential(
            nn.Conv1d(1, channels, 9, padding=4, bias=False),
            nn.SiLU(),
            nn.Conv1d(channels, channels, 5, padding=2),
            nn.SiLU(),
            nn.Conv1d(channels, 1, 5, padding=2),
        )

    def forward(self, u: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        rows = u.reshape(-1, 1, u.shape[-1])
        smooth = nn.functional.avg_pool1d(rows, 9, 1, 4, count_include_pad=False).reshape(u.shape)
        detail = ((u - smooth) / noise.sqrt()).reshape(rows.shape)
        return smooth + noise.sqrt() * self.network(detail).reshape(u.shape)


def staircases(count: int, generator: torch.Generator) -> torch.Tensor:
    jumps = torch.rand(count, 128, generator=generator) < 0.04
    return (jumps * torch.randn(count, 128, generator=generator)).cumsum(-1) + 1


torch.manual_seed(0)
A, x = torch.randn(40, 128) / 40**0.5, staircases(200, torch.Generator().manual_seed(1))
y = x @ A.T + 0.03 * torch.randn(200, 40)

net = ub.BOSSAMP(A, Convolutional(), damping=0.2).unfold(8)
with torch.no_grad():
    estimates = {"untrained": net(y)}
ub.fit(net, staircases, snr_db=38, steps=400, learning_rate=0.005)
ub.save(net, "own_denoiser.safetensors")
with torch.no_grad():
    estimates["trained"] = ub.load("own_denoiser.safetensors")(y)

figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
axes.plot(x[0], color="0.8", linewidth=4, label="truth")
for name, estimate in estimates.items():
    label = f"{name}: {ub.metrics.db(ub.metrics.nmse(estimate, x).mean()):.1f} dB"
    axes.plot(estimate[0], linewidth=1, label=label)
    print(label)
axes.legend(frameon=False)
figure.savefig("own_denoiser.png", dpi=130)
