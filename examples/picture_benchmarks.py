"""PSNR on the field's test pictures: `python picture_benchmarks.py [blocks25 blocks10 mri pixels unfolding adapt]`.

It reads Set11 with its two matrices from set11/, and two brain slices with a radial mask from mri/, under
BOSSAMP_DATA. They are published at https://github.com/jianzhangcs/ISTA-Net-PyTorch. Only their figures are drawn.
"unfolding" sets the trained network beside the same one with its layers' numbers fixed, and with no training at all.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image
from scipy.io import loadmat
from skimage.restoration import inpaint_biharmonic
from torch import Tensor

import unfolded_bossamp as ub
from unfolded_bossamp.operators import Blocks, Mask, MaskedFourier, Operator

BLOCK = 33
LONG_RUN = 40

folder = Path(os.environ.get("BOSSAMP_DATA", "data"))
if not (folder / "set11").is_dir():
    sys.exit(f"{folder / 'set11'} is missing. It is published at https://github.com/jianzhangcs/ISTA-Net-PyTorch.")
torch.set_grad_enabled(False)


def read(pattern: str) -> dict[str, Tensor]:
    paths = sorted(folder.glob(pattern))
    return {path.stem: torch.from_numpy(np.array(Image.open(path).convert("L")) / 255).float() for path in paths}


def psnr(estimate: Tensor, picture: Tensor) -> float:
    height, width = picture.shape
    return float(-ub.metrics.db((estimate[:height, :width].clamp(0, 1) - picture).square().mean()))


def in_blocks(picture: Tensor, percent: int) -> tuple[Operator, Tensor]:
    """As the field does, the picture is padded with zeros, and the solver is not told so."""
    padded = torch.nn.functional.pad(picture, (0, -picture.shape[1] % BLOCK, 0, -picture.shape[0] % BLOCK))
    camera = Blocks(loadmat(folder / f"set11/phi_0_{percent}_1089.mat")["phi"].astype("float32"), padded.shape)
    return camera, camera(padded.flatten())


def in_k_space(picture: Tensor) -> tuple[Operator, Tensor]:
    scanner = MaskedFourier(loadmat(folder / "mri/mask_20.mat")["mask_matrix"])
    return scanner, scanner(picture.flatten())


def some_pixels(picture: Tensor) -> tuple[Mask, Tensor]:
    mask = torch.rand(picture.shape, generator=torch.Generator().manual_seed(0)) < 0.3
    return Mask(mask), picture[mask]


def by_recover(operator: Operator, y: Tensor, adapt: bool = False) -> Tensor:
    """The check changes no answer, so it is spared."""
    return ub.recover(operator, y, prior="picture", real=True, adapt=adapt, check=False).image


def by_inpainting(operator: Mask, y: Tensor) -> Tensor:
    known = operator.adjoint(y).view(operator.grid)
    return torch.from_numpy(inpaint_biharmonic(known.numpy(), ~operator.mask.numpy()))


def by_network(network: ub.BOSSAMP) -> Callable[[Operator, Tensor], Tensor]:
    return lambda operator, y: network.solve(y, operator).image


def report(name: str, pictures: dict[str, Tensor], measure: Callable, solve: Callable) -> None:
    found = {stem: psnr(solve(*measure(picture)), picture) for stem, picture in pictures.items()}
    each = ", ".join(f"{stem} {value:.1f}" for stem, value in found.items())
    print(f"{name}: {np.mean(list(found.values())):.2f} dB on average ({each})", flush=True)
    axes.plot(list(found.values()), [name] * len(found), "o")


def unfolding() -> None:
    trained = ub.pretrained("picture")
    depth = len(trained.layers)
    denoiser = ub.Convolutional()
    untrained = ub.BOSSAMP(None, denoiser, linear="proximal", max_iter=depth, tol=0)
    denoiser.network.load_state_dict(trained.prior.network.state_dict())
    networks = {
        "untrained": untrained,
        f"fixed, {depth} steps": ub.BOSSAMP(None, denoiser, linear="proximal", max_iter=depth, tol=0),
        f"fixed, {LONG_RUN} steps": ub.BOSSAMP(None, denoiser, linear="proximal", max_iter=LONG_RUN, tol=0),
        "trained": trained,
    }
    small = {stem: picture for stem, picture in set11.items() if len(picture) == 256}
    for name, network in networks.items():
        report(f"{name}, 10%", small, lambda picture: in_blocks(picture, 10), by_network(network))


def adapting() -> None:
    crops = {stem: picture[80:179, 80:179] for stem, picture in set11.items() if stem in ("Monarch", "barbara")}
    for adapt in (False, True):
        report(f"adapt={adapt}", crops, lambda picture: in_blocks(picture, 25), partial(by_recover, adapt=adapt))


set11 = read("set11/*.tif")
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for task in sys.argv[1:] or ("blocks25", "blocks10", "mri", "pixels", "unfolding", "adapt"):
    if task.startswith("blocks"):
        report(task, set11, lambda picture, percent=int(task[-2:]): in_blocks(picture, percent), by_recover)
    elif task == "mri":
        report(task, read("mri/*.png"), in_k_space, by_recover)
    elif task == "pixels":
        report(task, set11, some_pixels, by_recover)
        report("pixels, biharmonic", set11, some_pixels, by_inpainting)
    elif task == "adapt":
        adapting()
    else:
        unfolding()
axes.set_xlabel("PSNR of each picture (dB)")
figure.savefig("picture_benchmarks.png")
