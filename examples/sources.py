"""Few active sources among columns that are much alike: an EEG lead field, and users of a wireless cell.

The lead field is The Virtual Brain's (Sanz Leon and others; tvb-data), as eeg/leadfield_eeg.npz under BOSSAMP_DATA.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import unfolded_bossamp as ub

torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)

# 50 of 500 users send 60 pilots to 32 antennas. Their powers spread over 30 dB, the weakest 10 dB above the noise.
wrong = 0
for _ in range(6):
    A, active = torch.randn(60, 500, dtype=torch.complex64) / 60**0.5, torch.randperm(500) < 50
    x = torch.randn(32, 500, dtype=torch.complex64) * active * 10 ** (1.5 * torch.rand(500))
    result = ub.recover(A, x @ A.T + 0.1**0.5 * torch.randn(32, 60, dtype=torch.complex64), joint=True)
    wrong += int(((result.support_probability[0] > 0.5) != active).sum())
print(f"wireless: {wrong} wrong decisions of 3,000")

if not (path := Path(os.environ.get("BOSSAMP_DATA", "data"), "eeg", "leadfield_eeg.npz")).exists():
    sys.exit(f"{path} is missing. It is made from the package tvb-data.")
A, positions = (torch.from_numpy(np.load(path)[name]).double() for name in ("A", "pos"))
strong, gaps, began = A.norm(dim=0).argsort(descending=True)[:1500], [], time.process_time()
for trial in range(24):
    sources, x = strong[torch.randperm(1500)[: 2 + trial % 4]], torch.zeros(15, 2000).double()
    cycles = (1 + 3 * torch.rand(len(sources))) * torch.linspace(0, 1, 15)[:, None] + torch.rand(len(sources))
    x[:, sources] = (torch.hann_window(17, False)[1:-1, None] * torch.sin(2 * torch.pi * cycles)).double()
    y = x @ A.T + ((x @ A.T).square().mean() / 10).sqrt() * torch.randn(15, 63)
    result, told = ub.recover(A, y, joint=True), torch.linalg.lstsq(A[:, sources], y.T).solution.T
    gaps.append(float(ub.metrics.db((result.x - x).square().sum() / (told - x[:, sources]).square().sum())))
seconds = (time.process_time() - began) / 24
print(f"EEG: {sum(gap < 1 for gap in gaps)} of 24 within 1 dB of knowing the sources, {seconds:.1f} CPU seconds each")

figure, axes = plt.subplots(figsize=(5, 5), layout="constrained")
axes.scatter(*positions[:, :2].T, s=2, color="0.8")
axes.scatter(*positions[sources, :2].T, s=160, facecolors="none", edgecolors="black", label="true")
axes.scatter(*positions[result.support_probability[0] > 0.5, :2].T, s=30, color="#D55E00", label="found")
axes.set(aspect="equal", xlabel="mm", ylabel="mm")
axes.legend(frameon=False)
figure.savefig("sources.png", dpi=110)
