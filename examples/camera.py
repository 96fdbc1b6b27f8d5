"""A picture from a real compressive camera, which takes 109 measurements of each block of 33 x 33 pixels.

The measurements are by Kulkarni, Lohit, Turaga, Kerviche and Ashok, from https://github.com/KuldeepKulkarni/ReconNet.
Put its .mat files in camera/ under BOSSAMP_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.io import loadmat

import unfolded_bossamp as ub

folder = Path(os.environ.get("BOSSAMP_DATA", "data"), "camera")
if not folder.exists():
    sys.exit(f"{folder} is missing. Its files are published at https://github.com/KuldeepKulkarni/ReconNet.")
A = loadmat(folder / "phi_0_10_1089.mat")["phi"].astype("float32")
y = loadmat(folder / "cameraman_cs_meas_0_10.mat")["cs_meas_0_10"].astype("float32")
columns, rows = (loadmat(folder / f"{axis}_blk_ind.mat")[f"{axis}_blk_ind"].ravel().astype(int) for axis in "xy")

# The blocks lie column-major, and cover only part of the frame. The others count as dark.
tiles = np.zeros((rows.max(), columns.max(), len(A)), "float32")
tiles[rows.max() - rows, columns - 1] = y
phi = A.reshape(-1, 33, 33).swapaxes(1, 2).reshape(len(A), -1)
shape = (33 * tiles.shape[0], 33 * tiles.shape[1])

# There is no true picture, so ten measurements of each block are held out to be predicted.
camera, rest = ub.operators.Blocks(phi[:99], shape), ub.operators.Blocks(phi[99:], shape)
warnings.simplefilter("ignore", ub.ConvergenceWarning)
apart = ub.recover(phi[:99], tiles[..., :99].reshape(-1, 99), basis="dct", shape=(33, 33)).x
result = ub.recover(camera, tiles[..., :99].ravel(), prior="picture")
print(result)

figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
estimates = {"block by block, in a DCT": camera.join(torch.from_numpy(apart)).numpy(), 'prior="picture"': result.x}
for axes, (name, x) in zip(panels, estimates.items(), strict=True):
    error = ub.metrics.db(ub.metrics.nmse(rest(x), tiles[..., 99:].ravel()))
    print(f"{name}: {error:.1f} dB on the held-out measurements")
    picture = np.rot90(x.reshape(shape))
    axes.imshow(picture, cmap="gray", vmin=np.percentile(picture, 1), vmax=np.percentile(picture, 99.5))
    axes.set(title=f"{name}: {error:.1f} dB", xticks=[], yticks=[])
figure.savefig("camera.png")
print("Wrote camera.png")
