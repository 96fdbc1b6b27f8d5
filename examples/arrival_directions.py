"""A complex problem: the directions of three sources, from eight snapshots of a line of 24 antennas."""

import matplotlib.pyplot as plt
import torch

import unfolded_bossamp as ub

torch.manual_seed(0)
degrees = torch.arange(-60.0, 61.0)
A = torch.exp(1j * torch.pi * torch.arange(24)[:, None] * degrees.deg2rad().sin())  # Half a wavelength apart.
sources = torch.isin(degrees, torch.tensor([-25.0, 10.0, 13.0]))  # Two are closer than the beam is wide.
clean = (torch.randn(8, len(degrees), dtype=torch.complex64) * sources) @ A.T
y = clean + clean.abs().square().mean().sqrt() * 10 ** (-20 / 20) * torch.randn_like(clean)

result = ub.recover(A, y, joint=True)
print(result)
print("True directions: ", degrees[sources].tolist())
print("Found directions:", degrees[result.support_probability.mean(0) > 0.5].tolist())

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
for name, estimate, dashes in (("beamformer", y @ A.conj() / 24, "--"), ("recover", result.x, "-")):
    axes.plot(degrees, ub.metrics.db(estimate.abs().square().mean(0)).clamp(min=-40), dashes, label=name)
axes.plot(degrees[sources], torch.full((3,), 6.0), "kv", label="sources")
axes.set(xlabel="direction (degrees)", ylabel="power (dB)")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("arrival_directions.png")
print("Wrote arrival_directions.png")
