"""How often `recover` trusts a bad answer and doubts a good one: `python trust.py [held-out | tuning]`.

The judge's thresholds were set on the kinds of `tuning`. Those of `held_out` had no part in that. Each kind runs from
easy to hopeless. It reads public recordings under BOSSAMP_DATA; docs/fields.md credits them.
"""

import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import torch
from scipy.io import loadmat
from scipy.signal import decimate
from skimage import data, transform
from torch import Tensor

import unfolded_bossamp as ub
from unfolded_bossamp import operators
from unfolded_bossamp.operators import Blocks, Blur, Mask, MaskedFourier, MultiCoil, Radon, SubsampledFourier

GOOD, BAD = -15, -7  # NMSE in decibels. Between them an answer is middling, and either verdict is fair.
SIDE = 48

folder = Path(os.environ.get("BOSSAMP_DATA", "data"))
if not (folder / "ecg").is_dir():
    sys.exit(f"{folder} lacks the recordings. docs/fields.md says where each is published.")
torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)


class Case(NamedTuple):
    kind: str
    A: Any
    x: Tensor
    y: Tensor
    told: dict[str, Any]


def case(kind: str, A: Any, x: Tensor, snr_db: float, **told: Any) -> Case:
    clean = operators.as_operator(A)(x)
    size = clean.abs().square().mean((-2, -1) if told.get("joint") else -1, keepdim=True).sqrt()
    y = clean + size * 10 ** (-snr_db / 20) * torch.randn_like(clean)
    if "likelihood" in told:
        y = told["likelihood"].simulate(y)
    return Case(kind, A, x, y, told)


def gaussian(m: int, n: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.randn(m, n, dtype=dtype) / m**0.5


def sparse(count: int, n: int, active: int, size: int = 1, blocks: int = 0) -> Tensor:
    support = (torch.rand(count, n // size).argsort(-1) < active).repeat_interleave(size, -1)
    return support[:, None] * torch.randn(count, blocks, n) if blocks else support * torch.randn(count, n)


def centered(x: Tensor) -> Tensor:
    return x - x.mean(-1, keepdim=True)


def pictures(*names: str) -> Tensor:
    """Less their mean, which is easy to measure and would flatter every answer."""
    resized = [transform.resize(getattr(data, name)(), (SIDE, SIDE), anti_aliasing=True) for name in names]
    return centered(torch.from_numpy(np.stack(resized)).float().flatten(1))


def ecg(count: int, n: int) -> Tensor:
    record = decimate(np.fromfile(folder / "ecg/s0010_re.dat", "<i2").reshape(-1, 12) / 2000, 4, axis=0)
    windows = torch.from_numpy(record.copy()).float().unfold(0, n, n).flatten(0, 1)
    return centered(windows[torch.randperm(len(windows))[:count]])


def recording(name: str) -> Tensor:
    values = torch.from_numpy(np.load(folder / "gaps/gaps.npz")[name])
    values = values.to(torch.complex64 if values.is_complex() else torch.float32)
    return values / values.abs().amax(-1, keepdim=True)


def gap(n: int, width: int) -> Mask:
    return Mask((torch.arange(n) - n // 2).abs() >= width / 2)


def tuning() -> Iterator[Case]:
    for m, snr_db in ((100, 25), (200, 25), (300, 25), (590, 0), (590, 8), (590, 15)):
        yield case("the paper's", gaussian(m, 1000), sparse(4, 1000, 32, 5), snr_db, groups=5)
    for m in (12, 20, 28, 48):
        yield case("small", gaussian(m, 100), sparse(6, 100, 6), 30)
    for m in (50, 80, 130):
        left, right = (torch.linalg.qr(torch.randn(side, m))[0] for side in (m, 400))
        yield case("ill-conditioned", (left * torch.logspace(0, -2, m)) @ right.T, sparse(4, 400, 12, 5), 40, groups=5)
    for half in (10, 25, 50):
        rows = torch.randperm(127)[:half] + 1
        yield case("Fourier rows", SubsampledFourier(256, rows=rows), sparse(4, 256, 15), 40, real=True)
    for m, n in ((30, 100), (200, 500), (189, 16)):
        x = sparse(4, n, max(2, m // 10))
        yield Case("pure noise", gaussian(m, n), x, torch.randn(4, m), {})
        yield Case("the wrong matrix", gaussian(m, n), x, x @ gaussian(m, n).T, {})
    A = torch.from_numpy(loadmat(folder / "coherent/Dic.mat")["Dic"]).float()
    for active, snr_db in ((3, 30), (3, 5), (30, 30)):
        yield case("coherent dictionary", A / A.norm(dim=0), sparse(4, 390, active, blocks=5), snr_db, joint=True)
    lag = (0.1 * math.pi * (torch.arange(300)[:, None] - torch.arange(300))).square()
    for active, snr_db in ((8, 40), (45, 20)):
        yield case("seismic deconvolution", (1 - 2 * lag) * (-lag).exp(), sparse(4, 300, active), snr_db)
    for m in (32, 128, 300):
        yield case("ECG in wavelets", gaussian(m, 512), ecg(4, 512), 40, basis="db4")
    notes = recording("notes")[::3, :512]
    for width in (8, 80, 200):
        yield case("gaps in music", gap(512, width), notes, 60, basis="dct")
    for limit in (0.15, 0.6):
        yield case("clipped music", Mask(torch.ones(512)), notes, 60, basis="dct", likelihood=ub.Clipped(-limit, limit))
    x = pictures("camera", "page", "coins")
    for width, snr_db in ((0.8, 50), (5, 20)):
        taps = torch.exp(-0.5 * (torch.arange(-12, 13) / width) ** 2)
        yield case("blurred pictures", Blur(taps.outer(taps), (SIDE, SIDE)), x, snr_db, prior="picture")
    for rows in (8, 128):
        yield case("block camera", Blocks(gaussian(rows, 256), (SIDE, SIDE)), x, 40, prior="picture")
    decays = (-torch.linspace(0, 5, 200).outer(0.3 + 4 * torch.rand(40))).exp().double()
    for active, snr_db in ((1, 60), (2, 90), (3, 50)):
        yield case("nearly dependent decays", decays, sparse(8, 40, active).double(), snr_db)


def held_out() -> Iterator[Case]:
    for m in (30, 50, 110):
        pools = (torch.rand(m, 300) < 0.1).float()
        yield case("pooled tests", pools, sparse(6, 300, 14).abs(), 35, nonnegative=True)
    for m in (50, 110, 220):
        chirps = torch.from_numpy(scipy.linalg.circulant(np.sign(torch.randn(512).numpy())))[:: 512 // m]
        yield case("random convolution", chirps, sparse(6, 512, 16, 2), 30, groups=2)
    for active, snr_db in ((2, 30), (4, 20), (16, 10)):
        steering = torch.exp(1j * math.pi * torch.arange(24)[:, None] * torch.linspace(-1, 0.98, 96))
        yield case("antenna array", steering, sparse(5, 96, active, blocks=8) + 0j, snr_db, joint=True)
    for active, snr_db in ((3, 40), (8, 30), (30, 20)):
        low_pass = SubsampledFourier(128, rows=torch.arange(1, 21))
        yield case("spikes through a low pass", low_pass, sparse(6, 128, active), snr_db, real=True)
    for m in (80, 200, 600):
        three_bits = ub.Quantized(torch.linspace(-0.9, 0.9, 7) * (50 / m) ** 0.5 * 2)
        yield case("quantized", gaussian(m, 500), sparse(4, 500, 10, 5), 35, groups=5, likelihood=three_bits)
    for snr_db in (-12, 0, 25):
        design = torch.randn(120, 30) + torch.randn(120, 1)
        yield case("correlated regression", design, sparse(6, 30, 4), snr_db, intercept=True)
    for share in (0.15, 0.5, 0.9):
        yield case("NMR", Mask(torch.rand(166) < share), recording("nmr")[::5], 60, basis="fourier")
    for width in (4, 60, 250):
        yield case("gaps in an ECG", gap(512, width), ecg(4, 512), 50, basis="db4")
    for share in (0.1, 0.5, 0.9):
        yield case("thinned music", Mask(torch.rand(256) < share), recording("notes")[1::3, :256], 60, prior="spectrum")
    for share in (0.3, 0.95):
        traces = (torch.rand(60, 1) < share).expand(-1, 64)
        gathers = recording("seismic").unfold(1, 64, 64)[:, 1:4].movedim(1, 0).flatten(1)
        yield case("missing traces", Mask(traces), gathers, 60, basis="dct")
    x = pictures("moon", "clock", "shepp_logan_phantom", "microaneurysms")
    for views in (2, 8, 40):
        yield case("CT", Radon((SIDE, SIDE), np.arange(views) * 180 / views), x, 35, prior="picture")
    for radius in (4, 14, 22):
        distance = (torch.arange(SIDE) - SIDE / 2).abs()
        yield case("holes in pictures", Mask(distance[:, None].maximum(distance) > radius), x, 40, prior="picture")
    angles = torch.arange(4)[:, None, None] * math.pi / 2
    position = torch.linspace(-1, 1, SIDE)
    along = position[:, None] * angles.cos() + position * angles.sin()
    maps = torch.polar(along.exp() / 3, along)
    for every, snr_db in ((2, 35), (16, 15)):
        lines = (torch.arange(SIDE) % every == 1) | ((torch.arange(SIDE) - SIDE // 2).abs() < 4 / every)
        yield case("coils", MultiCoil(lines, maps), x + 0j, snr_db, prior="picture")
    for share in (0.1, 0.9):
        yield case(
            "k-space without its center",
            MaskedFourier(torch.rand(SIDE, SIDE) < share),
            x,
            40,
            prior="picture",
            real=True,
        )
    design = torch.from_numpy(np.load(folder / "regression/bardet.npz")["X"]).float()
    standardized = (design - design.mean(0)) / design.std(0)
    yield case("a real design of splines", standardized, sparse(60, 100, 3, 5), 15, groups=5)


def run(case: Case) -> Tensor:
    """For each answer: its NMSE in decibels, whether it is trusted, and its error over its variance."""
    result = ub.recover(case.A, case.y, **case.told)
    error = (result.x - case.x).abs().square().flatten(1).sum(1)
    energy = case.x.abs().square().flatten(1).sum(1)
    return torch.stack([ub.metrics.db(error / energy), result.trusted, error / result.variance.flatten(1).sum(1)], 1)


def table_row(kind: str, answers: Tensor) -> str:
    decibels, trusted, ratio = answers.unbind(1)
    trusted = trusted > 0
    is_bad = decibels > BAD
    is_good = decibels < GOOD
    is_middling = ~(is_bad | is_good)
    pairs = ((is_bad, trusted), (is_middling, trusted), (is_good, ~trusted))
    counts = [f"{int((among & which).sum())} of {int(among.sum())}" for among, which in pairs]
    return f"| {kind} | {' | '.join(counts)} | {float(ratio.median()):.2f} |"


found: dict[str, Tensor] = {}
for each in tuning() if sys.argv[1:] == ["tuning"] else held_out():
    answers = run(each)
    print(each.kind, " ".join(f"{db:.0f}{'+' if trusted else '?'}" for db, trusted, _ in answers), file=sys.stderr)
    found[each.kind] = torch.cat([found.get(each.kind, answers[:0]), answers])

print("| kind | bad ones trusted | middling ones trusted | good ones doubted | error / variance |")
print("|---|---|---|---|---|")
for kind, answers in (found | {"all": torch.cat(list(found.values()))}).items():
    print(table_row(kind, answers))

figure, axes = plt.subplots(figsize=(8, 5), layout="constrained")
STYLES = {"doubted": {"marker": "x", "color": "#D55E00"}, "trusted": {"marker": "o", "color": "#0072B2"}}
for place, answers in enumerate(found.values()):
    for verdict, (label, style) in enumerate(STYLES.items()):
        decibels = answers[answers[:, 1] == verdict, 0].clamp(-50, 5)
        heights = place + 0.5 * (torch.rand(len(decibels)) - 0.5)
        axes.scatter(decibels, heights, s=12, linewidths=0.8, label=None if place else label, **style)
axes.axvspan(GOOD, BAD, color="0.9", zorder=0)
axes.set(xlabel="true NMSE (dB)", yticks=range(len(found)), yticklabels=list(found), ylim=(len(found) - 0.5, -0.5))
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("trust.png", dpi=130)
