"""The field's own benchmark: error by layer for LISTA, ALISTA, LAMP and BOSSAMP, all trained by one call of `fit`.

A is 250 x 500 with unit columns, and a tenth of the entries are Gaussian nonzeros. Each network keeps its checkpoint in
runs/lista, so a second call only draws the picture, and one with more --steps or --seeds goes on from there.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import unfolded_bossamp as ub

M, N, DENSITY, LAYERS = 250, 500, 0.1, 16
PRIOR = ub.SparseGaussian(DENSITY)

# The SNR in decibels, and the matrix's condition number unless it is i.i.d.
CONDITIONS = {"no noise": (math.inf, None), "40 dB": (40, None), "condition 15, 40 dB": (40, 15)}


def matrix(condition: float | None) -> Tensor:
    A = torch.randn(M, N, generator=torch.Generator().manual_seed(0))
    if condition is not None:
        left, _, right = torch.linalg.svd(A, full_matrices=False)
        A = left * torch.logspace(0, -math.log10(condition), M) @ right
    return A / A.norm(dim=0)


def draw(count: int, generator: torch.Generator) -> Tensor:
    is_nonzero = torch.rand(count, N, generator=generator) < DENSITY
    return is_nonzero * torch.randn(count, N, generator=generator)


def networks(A: Tensor, snr_db: float) -> dict[str, nn.Module]:
    noise_variance = DENSITY * N / M * 10 ** (-snr_db / 10)
    solver = ub.BOSSAMP(A, PRIOR, linear="vamp", noise_variance=noise_variance)
    return {
        "LISTA": ub.baselines.LISTA(A, LAYERS),
        "ALISTA": ub.baselines.ALISTA(A, LAYERS),
        "LAMP": ub.baselines.LAMP(A, LAYERS),
        "BOSSAMP": solver.unfold(LAYERS, learn=("damping", "prior", "noise")),
    }


def compared(A: Tensor, snr_db: float, loss: str, steps: int, seeds: int, folder: Path) -> list[dict]:
    methods: dict[str, list[nn.Module]] = {}
    for seed in range(seeds):
        for name, net in networks(A, snr_db).items():
            run = folder / f"{name}-{seed}"
            resume = (run / "checkpoint.ckpt").exists()
            ub.fit(net, draw, snr_db=snr_db, loss=loss, steps=steps, seed=seed, output=run, resume=resume)
            methods.setdefault(name, []).append(net)
    methods["BOSSAMP, untrained"] = [networks(A, snr_db)["BOSSAMP"]]
    return ub.compare(methods, draw, snr_db=snr_db, seed=seeds, output=folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000, help="Batches of 32 for each network.")
    parser.add_argument("--seeds", type=int, default=1, help="How often each network is trained.")
    parser.add_argument("--loss", default="layers", help="With squared, only the last layer's error counts.")
    options = parser.parse_args()

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for axes, (title, (snr_db, condition)) in zip(figure.subplots(1, 3), CONDITIONS.items(), strict=True):
        folder = Path("runs/lista", options.loss, title.replace(",", "").replace(" ", "_"))
        rows = compared(matrix(condition), snr_db, options.loss, options.steps, options.seeds, folder)
        print(f"\n{title}: NMSE in dB after 4, 8 and 16 layers; parameters; ms per signal")
        for row, marker in zip(rows, "s^do ", strict=True):
            errors = row["nmse_db_by_layer"]
            figures = f"{errors[3]:8.1f}{errors[7]:8.1f}{errors[15]:8.1f}{row['parameters']:10,}"
            print(f"  {row['method']:20}{figures}{row['ms_per_signal']:8.2f}")
            style = {"linestyle": ":", "color": "black"} if marker == " " else {"marker": marker, "markersize": 4}
            axes.plot(range(1, LAYERS + 1), errors, label=row["method"], linewidth=1.2, **style)
        axes.set(title=title, xlabel="layer", xticks=range(0, LAYERS + 1, 4))
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("mean NMSE (dB)")
    figure.axes[0].legend(frameon=False)
    figure.savefig("lista.png", dpi=130)
    print("\nWrote lista.png, and each table as CSV and LaTeX in runs/lista")


if __name__ == "__main__":
    main()
