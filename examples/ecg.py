"""Twelve ECG leads from 192 measurements for every 512 samples: apart, jointly, and with nothing to tune.

The record is s0010_re of the PTB Diagnostic ECG Database (Bousseljot, Kreiseler and Schnabel), from
https://physionet.org/content/ptbdb/. Put it at ecg/s0010_re.dat under BOSSAMP_DATA. Needs scikit-learn.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.signal import decimate
from sklearn.linear_model import MultiTaskLasso

import unfolded_bossamp as ub

path = Path(os.environ.get("BOSSAMP_DATA", "data"), "ecg", "s0010_re.dat")
if not path.exists():
    sys.exit(f"{path} is missing. It is published at https://physionet.org/content/ptbdb/ (patient001).")
record = decimate(np.fromfile(path, "<i2").reshape(-1, 12) / 2000, 4, axis=0)
x = torch.tensor(record.copy(), dtype=torch.float32).unfold(0, 512, 512)  # (18 windows, 12 leads, 512)
x = x - x.mean(-1, keepdim=True)

torch.manual_seed(0)
A = torch.nn.functional.normalize(torch.randn(192, 512), dim=0)
clean = x @ A.T
y = clean + clean.square().mean(-1, keepdim=True).sqrt() * 10 ** (-40 / 20) * torch.randn_like(clean)

# The paper's solver, with a variance for each lead that explains its measurements.
prior = ub.SparseGaussian(0.2, variance=y.square().sum(-1, keepdim=True) / (512 * 0.2))
estimates = {
    "leads apart": ub.BOSSAMP(A, prior, basis="db4")(y),
    "joint": ub.BOSSAMP(A, prior, ub.Joint(), basis="db4")(y),
    "recover": ub.recover(A, y, joint=True, basis="db4").x,
}

# The rival gets the penalty that is best for each window, chosen knowing the answer.
wavelets = ub.operators.WaveletBasis("db4", 512)
dictionary, best = wavelets.adjoint(A).numpy(), []
for truth, measured in zip(x, y.numpy(), strict=True):
    lasso, path_of_estimates = MultiTaskLasso(fit_intercept=False, warm_start=True, max_iter=5000), []
    for share in (0.03, 0.01, 0.003, 0.001):
        lasso.alpha = share * np.linalg.norm(measured @ dictionary, axis=0).max() / 192
        path_of_estimates.append(wavelets(lasso.fit(dictionary, measured.T).coef_))
    best.append(min(path_of_estimates, key=lambda estimate, truth=truth: float((estimate - truth).norm())))
estimates["MultiTaskLasso"] = torch.stack(best)

figure, panels = plt.subplots(len(estimates), figsize=(8, 6), sharex=True, sharey=True, layout="constrained")
for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
    title = f"{name}: {ub.metrics.db(ub.metrics.nmse(estimate.flatten(1), x.flatten(1)).mean()):.1f} dB"
    print(title)
    axes.plot(np.arange(512) / 250, x[0, 1], color="0.75", linewidth=3)
    axes.plot(np.arange(512) / 250, estimate[0, 1], linewidth=0.9)
    axes.set(title=title, ylabel="lead II (mV)")
axes.set_xlabel("seconds")
figure.savefig("ecg.png")
print("Wrote ecg.png")
