"""A complex problem: the directions of three sources, from eight snapshots of a line of 24 antennas."""

import matplotlib.pyplot as plt
import torch

import unfolded_bossamp as ub

torch.manual_seed(0)
degrees = torch.arange(-60.0, 61.0)


def steering(angles: torch.Tensor) -> torch.Tensor:
    return torch.exp(1j * torch.pi * torch.arange(24)[:, None] * angles.deg2rad().sin())  # Half a wavelength apart.


A, sources = steering(degrees), torch.tensor([-25.3, 9.8, 13.2])  # Off the grid, and two within one beam.
clean = torch.randn(8, 3, dtype=torch.complex64) @ steering(sources).T
y = clean + clean.abs().square().mean().sqrt() * 10 ** (-20 / 20) * torch.randn_like(clean)

result = ub.recover(A, y, joint=True)
print(result)

# A source between two columns lights both. So take the peaks, each at the center of its neighborhood's amplitudes.
amplitude = result.x.abs().square().mean(0).sqrt()
windows, places = (torch.nn.functional.pad(values, (1, 1)).unfold(0, 3, 1) for values in (amplitude, degrees))
peaks = (windows.argmax(1) == 1) & (amplitude > 0.1 * amplitude.max())
found = (windows * places).sum(1)[peaks] / windows.sum(1)[peaks]
print("True directions: ", [round(angle, 1) for angle in sources.tolist()])
print("Found directions:", [round(angle, 1) for angle in found.tolist()])

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
for name, estimate, dashes in (("beamformer", y @ A.conj() / 24, "--"), ("recover", result.x, "-")):
    axes.plot(degrees, ub.metrics.db(estimate.abs().square().mean(0)).clamp(min=-40), dashes, label=name)
axes.plot(sources, torch.full((3,), 6.0), "kv", label="sources")
axes.set(xlabel="direction (degrees)", ylabel="power (dB)")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("arrival_directions.png")
print("Wrote arrival_directions.png")
