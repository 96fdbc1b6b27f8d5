"""Real imagers with the noise unknown, beside a rival at its best penalty: `python imagers.py [coils blur ct ...]`.

The pictures come with scikit-image, and the network has seen none of them. "coils" reads coils/brain8.npz under
BOSSAMP_DATA, which docs/fields.md credits; only its figures are shown. Its rival is sigpy, if that is installed.
"""

import importlib.util
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import torch
from skimage import data, transform
from torch import Tensor

import unfolded_bossamp as ub
from unfolded_bossamp.operators import Blur, Dense, Mask, MaskedFourier, MultiCoil, Operator, Radon

TV_STEPS = 400
TV_PENALTIES = (1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)

torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)


class Case(NamedTuple):
    name: str
    operator: Operator
    y: Tensor
    truth: Tensor
    told: dict[str, Any]
    rival: Callable[[], Tensor]
    rival_name: str = "total variation"


def picture(name: str, side: int) -> Tensor:
    values = getattr(data, name)()
    return torch.from_numpy(transform.resize(values, (side, side), anti_aliasing=True)).float()


def psnr(estimate: Tensor, truth: Tensor) -> float:
    """Against the truth's peak. A complex estimate counts by its magnitude, where the truth is not zero."""
    estimate = estimate.reshape(truth.shape)
    if estimate.is_complex():
        estimate = estimate.abs() * (truth > 0)
    return float(ub.metrics.db(truth.max() ** 2 / (estimate - truth).square().mean()))


def total_variation(operator: Operator, y: Tensor, truth: Tensor, back: Callable = torch.clone) -> Tensor:
    """By Chambolle and Pock's method, for all penalties at once. The truth picks the best."""
    probe = torch.rand(truth.numel())
    for _ in range(10):
        probe = operator.adjoint(operator(probe / probe.norm())).real
    norm = probe.norm().sqrt()
    y = y / norm
    size = operator.adjoint(y / norm).real.abs().max()
    penalties = size * torch.tensor(TV_PENALTIES)[:, None, None]
    x = extrapolated = torch.zeros(len(penalties), *truth.shape)
    of_data = torch.zeros(len(penalties), len(y), dtype=y.dtype)
    of_gradient = torch.zeros(2, *x.shape)
    step = size / penalties / 100
    dual_step = 1 / (2 * step)
    for _ in range(TV_STEPS):
        misfit = operator(extrapolated.flatten(1)) / norm - y
        of_data = (of_data + dual_step[:, 0] * misfit) / (1 + dual_step[:, 0])
        differences = torch.stack([extrapolated.roll(-1, axis) - extrapolated for axis in (1, 2)])
        of_gradient = of_gradient + dual_step / 8 * differences
        of_gradient = of_gradient / (of_gradient.square().sum(0).sqrt() / penalties).clamp(min=1)
        divergence = sum(part - part.roll(1, axis) for part, axis in zip(of_gradient, (1, 2), strict=True))
        change = step * (divergence - operator.adjoint(of_data / norm).real.view_as(x))
        x = x + change
        extrapolated = x + change
    return max(map(back, x), key=lambda estimate: psnr(estimate, truth))


def case(name: str, operator: Operator, y: Tensor, truth: Tensor, **told: Any) -> Case:
    return Case(name, operator, y, truth, told, lambda: total_variation(operator, y, truth))


def gaussian_blur(width: float, side: int) -> Blur:
    offsets = torch.arange(-round(4 * width), round(4 * width) + 1)
    taps = torch.exp(-0.5 * (offsets / width) ** 2)
    return Blur(taps.outer(taps) / taps.sum() ** 2, (side, side))


def coils() -> Iterator[Case]:
    path = Path(os.environ.get("BOSSAMP_DATA", "data"), "coils/brain8.npz")
    if not path.exists():
        print(f"{path} is missing. Its k-space is published at https://github.com/mikgroup/espirit-matlab-examples.")
        return
    file = dict(np.load(path))
    kspace, maps = file["kspace"], file["maps"]
    whole = MultiCoil(np.ones(kspace.shape[1:], bool), maps)
    truth = whole.adjoint(whole.flatten(kspace)).abs().view(whole.grid)

    def by_sigpy(mask: np.ndarray) -> Tensor:
        from sigpy.mri.app import L1WaveletRecon

        scale = float(truth.max())
        apps = [L1WaveletRecon(kspace * mask, maps, share * scale, show_pbar=False) for share in (1e-3, 2e-3, 4e-3)]
        return max((torch.from_numpy(app.run()) for app in apps), key=lambda estimate: psnr(estimate, truth))

    for name in ("lines", "equispaced", "disc"):
        mask = np.broadcast_to(file[name], kspace.shape[1:]).copy()
        scanner = MultiCoil(mask, maps)
        y = scanner.flatten(kspace)
        if importlib.util.find_spec("sigpy"):
            yield Case(f"coils, {name}", scanner, y, truth, {}, lambda mask=mask: by_sigpy(mask), "sigpy")
        else:
            yield Case(f"coils, {name}", scanner, y, truth, {}, lambda s=scanner, y=y: s.adjoint(y), "zero filling")


def blur() -> Iterator[Case]:
    for name, width in (("page", 1.5), ("coins", 1.0), ("camera", 2.5)):
        truth = picture(name, 64)
        lens = gaussian_blur(width, 64)
        yield case(
            f"{name}, blurred by {width} and saved in 8 bits", lens, (lens(truth.flatten()) * 255).round() / 255, truth
        )
    stripes = (torch.arange(64) // 4 % 2).float().expand(64, 64)
    lens = gaussian_blur(1.5, 64)
    yield case("stripes, blurred without noise", lens, lens(stripes.flatten()), stripes)


def ct() -> Iterator[Case]:
    truth = picture("shepp_logan_phantom", 64)
    scanner = Radon((64, 64), np.arange(30) * 6.0)
    y = scanner(truth.flatten())
    yield case("CT from 30 views", scanner, y + 0.02 * y.std() * torch.randn_like(y), truth)


def noise() -> Iterator[Case]:
    truth = picture("camera", 96)
    for size in (0.03, 0.1):
        y = truth.flatten() + size * torch.randn(truth.numel())
        yield case(f"noise of {size}", Mask(torch.ones(96, 96)), y, truth)
        yield case(f"noise of {size}, told", Mask(torch.ones(96, 96)), y, truth, noise_variance=size**2)


def counts() -> Iterator[Case]:
    truth = 20 * torch.from_numpy(transform.resize(data.cell()[200:550, 200:550], (96, 96), anti_aliasing=True)).float()
    sensor = Mask(torch.ones(96, 96))
    y = torch.poisson(truth.flatten())

    def by_anscombe() -> Tensor:
        return total_variation(sensor, 2 * (y + 3 / 8).sqrt(), truth, back=lambda root: root.square() / 4 - 1 / 8)

    yield Case("counts, 20 at the peak", sensor, y, truth, {"likelihood": ub.Poisson()}, by_anscombe)

    truth = picture("camera", 32)
    signs = torch.from_numpy(scipy.linalg.hadamard(1024)).float()
    changes = signs.view(-1, 32, 32).diff(dim=1).abs().sum((1, 2)) + signs.view(-1, 32, 32).diff(dim=2).abs().sum(
        (1, 2)
    )
    coarse = signs[changes.argsort(stable=True)[:400]]
    mirrors = Dense(torch.cat([1 + coarse, 1 - coarse[1:]]) / 2)
    y = torch.poisson(20 * mirrors(truth.flatten()))
    told = {"likelihood": ub.Poisson(gain=20), "shape": (32, 32)}
    differences = torch.cat([y[:1], y[1:400] - y[400:]]) / 20
    yield Case(
        "single-pixel camera", mirrors, y, truth, told, lambda: total_variation(Dense(coarse), differences, truth)
    )


def others() -> Iterator[Case]:
    truth = torch.from_numpy(data.immunohistochemistry()[100:228, 100:228].mean(-1) / 255).float()
    frequencies = torch.fft.fftfreq(128)
    scanner = MaskedFourier(torch.rand(128, 128) < 0.088 / torch.hypot(frequencies[:, None], frequencies))
    y = scanner(truth.flatten())
    name = f"stained tissue from {len(y) / truth.numel():.0%} of k-space"
    yield Case(name, scanner, y, truth, {"real": True}, lambda: scanner.adjoint(y).real, "zero filling")

    truth = picture("camera", 96)
    sensor = Mask(torch.rand(96, 96) < 0.5)
    yield case(
        "half of the pixels, clipped",
        sensor,
        sensor(truth.flatten()).clamp(max=0.8),
        truth,
        likelihood=ub.Clipped(None, 0.8),
    )


GROUPS = {group.__name__: group for group in (coils, blur, ct, noise, counts, others)}
SHOWN = ("page", "CT", "counts", "single")

if __name__ == "__main__":
    shown = []
    print("| problem | PSNR | rival | trusted | error / variance | CPU seconds |\n|---|---|---|---|---|---|")
    for group in sys.argv[1:] or GROUPS:
        for problem in GROUPS[group]():
            began = time.process_time()
            result = ub.recover(problem.operator, problem.y, prior="picture", **problem.told)
            seconds = time.process_time() - began
            rival = problem.rival()
            ours, theirs = psnr(result.x, problem.truth), psnr(rival, problem.truth)
            ratio = problem.truth.max() ** 2 / 10 ** (ours / 10) / result.variance.mean()
            cells = [problem.name, f"{ours:.1f}", f"{problem.rival_name}: {theirs:.1f}", str(bool(result.trusted))]
            print(f"| {' | '.join(cells)} | {ratio:.1f} | {seconds:.1f} |", flush=True)
            if problem.name.startswith(SHOWN):
                titles = (
                    problem.name.split(",")[0],
                    f"{problem.rival_name}: {theirs:.1f} dB",
                    f"recover: {ours:.1f} dB",
                )
                shown.append(dict(zip(titles, (problem.truth, rival, result.image), strict=True)))

    figure, panels = plt.subplots(3, max(1, len(shown)), figsize=(9, 7.2), layout="constrained", squeeze=False)
    for column, pictures in zip(panels.T, shown, strict=False):
        truth = next(iter(pictures.values()))
        for axes, (title, values) in zip(column, pictures.items(), strict=True):
            axes.imshow(values.reshape(truth.shape), cmap="gray", vmin=truth.min(), vmax=truth.max())
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=10)
    figure.savefig("imagers.png", dpi=100)
