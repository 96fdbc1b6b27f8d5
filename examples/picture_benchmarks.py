"""PSNR on the field's test pictures: `python picture_benchmarks.py [blocks25 blocks10 mri pixels]`.

It reads Set11 with its two matrices from set11/, and two brain slices with a radial mask from mri/, under
BOSSAMP_DATA. They are published at https://github.com/jianzhangcs/ISTA-Net-PyTorch. Only their figures are drawn.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image
from scipy.io import loadmat
from skimage.restoration import inpaint_biharmonic

import unfolded_bossamp as ub
from unfolded_bossamp.operators import Blocks, Mask, MaskedFourier

folder = Path(os.environ.get("BOSSAMP_DATA", "data"))
if not (folder / "set11").is_dir():
    sys.exit(f"{folder / 'set11'} is missing. It is published at https://github.com/jianzhangcs/ISTA-Net-PyTorch.")


def blocks(percent: int, shape: torch.Size) -> Blocks:
    return Blocks(loadmat(folder / f"set11/phi_0_{percent}_1089.mat")["phi"].astype("float32"), shape)


def psnr(estimate: torch.Tensor | np.ndarray, picture: torch.Tensor) -> float:
    return float(-ub.metrics.db((torch.as_tensor(estimate).clamp(0, 1).view_as(picture) - picture).square().mean()))


PROBLEMS = {
    "blocks25": ("set11/*.tif", lambda shape: blocks(25, shape)),
    "blocks10": ("set11/*.tif", lambda shape: blocks(10, shape)),
    "mri": ("mri/*.png", lambda _: MaskedFourier(loadmat(folder / "mri/mask_20.mat")["mask_matrix"])),
    "pixels": ("set11/*.tif", lambda shape: Mask(torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.3)),
}
figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
for name in sys.argv[1:] or PROBLEMS:
    found = []
    for path in sorted(folder.glob(PROBLEMS[name][0])):
        picture = torch.from_numpy(np.array(Image.open(path).convert("L")) / 255).float()
        operator = PROBLEMS[name][1](picture.shape)
        found.append(
            psnr(
                ub.recover(operator, operator(picture.flatten()), prior="picture", real=True, progress=False).x, picture
            )
        )
        rival = ""
        if isinstance(operator, Mask):
            rival = f", biharmonic {psnr(inpaint_biharmonic((picture * operator.mask).numpy(), ~operator.mask.numpy()), picture):.2f}"
        print(f"{name}, {path.stem}: {found[-1]:.2f} dB{rival}", flush=True)
    print(f"{name}: {np.mean(found):.2f} dB on average")
    axes.plot(found, [name] * len(found), "o")
axes.set_xlabel("PSNR of each picture (dB)")
figure.savefig("picture_benchmarks.png")
