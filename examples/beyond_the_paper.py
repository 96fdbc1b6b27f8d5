"""Four problems on which the paper's algorithm needs help: overlap, few layers, few rows, and coherent columns.

The last uses Dic.mat from https://github.com/sreenithy/HighlyCoh-CS (Apache-2.0), at coherent/ under BOSSAMP_DATA.
"""

import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scipy.io import loadmat

import unfolded_bossamp as ub

torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)  # The weaker method of each pair is shown failing.


def matrices(*shape: int) -> torch.Tensor:
    return torch.nn.functional.normalize(torch.randn(shape), dim=-2)


def measure(A: torch.Tensor, x: torch.Tensor, snr_db: float) -> tuple[torch.Tensor, torch.Tensor]:
    clean = ub.operators.Dense(A)(x)
    noise = clean.square().mean(-1) * 10 ** (-snr_db / 10)
    return clean + noise.sqrt()[..., None] * torch.randn_like(clean), noise


def overlapping_windows() -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
    windows = torch.arange(1000).unfold(0, 8, 4)
    active = windows[torch.rand(200, len(windows)).argsort()[:, :20]].flatten(1)
    A, x = matrices(200, 300, 1000), torch.zeros(200, 1000).scatter(1, active, 1.0) * torch.randn(200, 1000)
    y, _ = measure(A, x, 25)
    overlap = ub.BOSSAMP(A, ub.SparseGaussian(20 / len(windows)), ub.OverlappingGroups(windows), damping=0.2)
    return x, {"no groups": ub.BOSSAMP(A, ub.SparseGaussian(0.155), damping=0.2)(y), "overlap": overlap(y)}


def six_layers() -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
    A, x = matrices(250, 500), ub.SparseGaussian(0.1).sample((1000, 500))
    y, noise = measure(A, x, 40)
    options = {"noise_variance": noise, "max_iter": 6, "tol": 0}
    return x, {name: ub.BOSSAMP(A, ub.SparseGaussian(0.1), linear=name, **options)(y) for name in ("amp", "vamp")}


def forty_rows() -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
    A, x = matrices(1000, 40, 1000), (torch.rand(1000, 125).argsort() < 20).repeat_interleave(8, -1).float()
    (y, noise), model = measure(A, x, 25), (ub.SparseBinary(0.16), ub.Groups(size=8))
    return x, {
        "amp": ub.BOSSAMP(A, *model)(y),
        "ep": ub.BOSSAMP(A, *model, linear="ep", damping=0.5, noise_variance=noise)(y),
    }


def coherent_dictionary() -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
    A = torch.from_numpy(loadmat(dictionary)["Dic"])
    x = (torch.rand(50, 1, 390).argsort() < 3) * torch.randn(50, 5, 390) / A.norm(dim=0)
    y, _ = measure(A, x, 30)
    return x, {"vamp": ub.recover(A, y, joint=True, linear="vamp").x, "recover": ub.recover(A, y, joint=True).x}


problems = [overlapping_windows, six_layers, forty_rows]
if (dictionary := Path(os.environ.get("BOSSAMP_DATA", "data"), "coherent", "Dic.mat")).exists():
    problems.append(coherent_dictionary)
else:
    print(f"{dictionary} is missing. It is published at https://github.com/sreenithy/HighlyCoh-CS.")

figure, panels = plt.subplots(1, len(problems), figsize=(11, 2.8), sharey=True, layout="constrained")
for axes, problem in zip(panels, problems, strict=True):
    title, (x, estimates) = problem.__name__.replace("_", " "), problem()
    for (name, estimate), dashes in zip(estimates.items(), ("--", "-"), strict=True):
        errors = ub.metrics.nmse(estimate.flatten(1), x.flatten(1)).clamp(min=1e-6)
        mean, median, below = (
            ub.metrics.db(errors.mean()),
            ub.metrics.db(errors.median()),
            (errors < 1e-4).float().mean(),
        )
        print(f"{title}, {name}: mean {mean:.1f} dB, median {median:.1f} dB, {below:.0%} below -40 dB")
        axes.ecdf(ub.metrics.db(errors), label=name, linestyle=dashes)
    axes.set(title=title, xlabel="NMSE (dB)")
    axes.legend()
panels[0].set_ylabel("share of problems below")
figure.savefig("beyond_the_paper.png")
print("Wrote beyond_the_paper.png")
