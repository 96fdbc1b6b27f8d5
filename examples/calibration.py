"""Does the posterior know its own error? On the paper's problem, and on the ECG of ecg.py if it is there."""

import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.signal import decimate

import unfolded_bossamp as ub

torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)  # At 10 dB some answers are rightly doubted.
figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")


def measure(rows: int, x: torch.Tensor, snr_db: float) -> tuple[torch.Tensor, torch.Tensor]:
    A = torch.nn.functional.normalize(torch.randn(rows, x.shape[-1]), dim=0)
    clean = x @ A.T
    return A, clean + clean.square().mean(-1, keepdim=True).sqrt() * 10 ** (-snr_db / 20) * torch.randn_like(clean)


def report(name: str, result: ub.Result, x: torch.Tensor, nonzero: torch.Tensor | None, marker: str) -> None:
    squares, variance = (result.x - x).square().flatten(), result.variance.flatten()
    counted = torch.ones_like(squares, dtype=torch.bool) if nonzero is None else nonzero.flatten()
    covered = (squares <= 1.96**2 * variance)[counted].float().mean()
    print(
        f"{name}: error / variance {squares.sum() / variance.sum():.2f}; 95% intervals hold {covered:.1%} of nonzeros"
    )
    tenths = variance[counted].argsort().chunk(10)
    left.loglog(
        *([values[counted][part].mean() for part in tenths] for values in (variance, squares)), marker, label=name
    )
    if nonzero is not None:
        probability = result.support_probability
        bins = [(probability * 5).floor().clamp(max=4) == index for index in range(5)]
        bins = [inside for inside in bins if inside.sum() >= 500]  # Fewer entries would show only chance.
        said, seen = ([float(values[inside].float().mean()) for inside in bins] for values in (probability, nonzero))
        print("  said", *(f"{value:.3f}" for value in said), "\n  seen", *(f"{value:.3f}" for value in seen))
        right.plot(said, seen, marker, label=name)


support = (torch.rand(1000, 200).argsort() < 32).repeat_interleave(5, -1)
x = torch.randn(1000, 1000) * support
for rows, snr_db, markers in ((300, 25, "ox"), (590, 10, "^+")):
    A, y = measure(rows, x, snr_db)
    told = ub.BOSSAMP(A, ub.SparseGaussian(0.16), ub.Groups(size=5)).solve(y)
    report(f"M = {rows}, {snr_db} dB, told", told, x, support, markers[0])
    report(f"M = {rows}, {snr_db} dB, recover", ub.recover(A, y, groups=5), x, support, markers[1])

if (path := Path(os.environ.get("BOSSAMP_DATA", "data"), "ecg", "s0010_re.dat")).exists():
    record = decimate(np.fromfile(path, "<i2").reshape(-1, 12) / 2000, 4, axis=0)
    x = torch.tensor(record.copy(), dtype=torch.float32).unfold(0, 512, 512)
    x = x - x.mean(-1, keepdim=True)
    result = ub.recover(*measure(192, x, 40), joint=True, basis="db4")
    report("ECG, recover", result, x, None, "s")
    # No wavelet coefficient of a real signal is zero, so the probability can only say which are large.
    sizes, likely = ub.operators.WaveletBasis("db4", 512).adjoint(x).square(), result.support_probability > 0.5
    print(
        f"  {likely.float().mean():.0%} are called nonzero, with {sizes[likely].sum() / sizes.sum():.1%} of the energy"
    )
else:
    print(f"{path} is missing. It is published at https://physionet.org/content/ptbdb/ (patient001).")

left.axline((1e-3, 1e-3), (1e-2, 1e-2), color="0.7", zorder=0)
right.axline((0, 0), slope=1, color="0.7", zorder=0)
left.set(xlabel="variance", ylabel="squared error")
right.set(xlabel="support probability", ylabel="share that is nonzero")
left.legend()
figure.savefig("calibration.png")
print("Wrote calibration.png")
