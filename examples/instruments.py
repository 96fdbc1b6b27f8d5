"""Converters that clip, quantize, drop and spoil measurements, with and without their likelihood.

The picture is of an ECG: ecg/s0010_re.dat under BOSSAMP_DATA, from https://physionet.org/content/ptbdb/ (patient001).
"""

import os
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.signal import decimate

import unfolded_bossamp as ub

torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)


def measure(rows: int, x: torch.Tensor, snr_db: float) -> tuple[torch.Tensor, torch.Tensor]:
    A = torch.nn.functional.normalize(torch.randn(rows, x.shape[-1]), dim=0)
    clean = x @ A.T
    return A, clean + clean.square().mean(-1, keepdim=True).sqrt() * 10 ** (-snr_db / 20) * torch.randn_like(clean)


def error(estimate: torch.Tensor, x: torch.Tensor) -> str:
    return f"{ub.metrics.db(ub.metrics.nmse(estimate, x).mean()):.1f} dB"


x = torch.randn(32, 1000) * (torch.rand(32, 200).argsort() < 32).repeat_interleave(5, -1)
(A, y), (tall, many) = measure(500, x, 30), measure(2000, x, 30)
sigma = float(y.std())
for name, matrix, readings, instrument in (
    ("none, but outliers expected", A, y, ub.Outliers()),
    ("clipped", A, y.clamp(-sigma, sigma), ub.Clipped(-sigma, sigma)),
    ("outliers", A, ub.Outliers(0.05).simulate(y), ub.Outliers()),
    ("missing", A, ub.Missing(0.2).simulate(y), ub.Missing()),
    ("2 bits", A, (two := ub.Quantized([-0.996 * sigma, 0, 0.996 * sigma])).simulate(y), two),
    ("1 bit", tall, many.sign(), ub.Quantized([0])),
):
    found = [ub.recover(matrix, readings, groups=5, likelihood=instrument).x]
    found += [ub.recover(matrix, readings.nan_to_num(0), groups=5, linear="amp", max_iter=50).x]
    if name == "1 bit":  # It tells only the direction.
        found = [each * x.norm(dim=-1, keepdim=True) / each.norm(dim=-1, keepdim=True) for each in found]
    print(f"{name}: {error(found[0], x)} with the likelihood, {error(found[1], x)} without", flush=True)

if not (path := Path(os.environ.get("BOSSAMP_DATA", "data"), "ecg", "s0010_re.dat")).exists():
    sys.exit(f"{path} is missing. It is published at https://physionet.org/content/ptbdb/ (patient001).")
x = torch.from_numpy(decimate(np.fromfile(path, "<i2")[1::12] / 2000, 4).copy()).float().unfold(0, 512, 512)
x = x - x.mean(-1, keepdim=True)
A, y = measure(320, x, 40)

# Sixteen levels that reach one standard deviation, so a third of the samples clip. A tenth is lost.
converter = ub.Quantized(float(y.std()) * torch.linspace(-1, 1, 15))
readings = ub.Missing(0.1).simulate(converter.simulate(y))
estimates = {
    "gaps as zeros": ub.recover(A, readings.nan_to_num(0), basis="db4", linear="vamp").x,
    "with the likelihood": ub.recover(A, readings, basis="db4", linear="vamp", likelihood=converter).x,
}
figure, panels = plt.subplots(2, figsize=(8, 4), sharex=True, sharey=True, layout="constrained")
for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
    print(f"ECG, {name}: {error(estimate, x)}")
    axes.plot(torch.arange(512) / 250, x[0], color="0.75", linewidth=3, label="lead II")
    axes.plot(torch.arange(512) / 250, estimate[0], linewidth=0.9, label=f"{name}: {error(estimate, x)}")
    axes.set_ylabel("mV")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False)
panels[1].set_xlabel("seconds")
figure.savefig("instruments.png", dpi=110)
