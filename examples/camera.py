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
from scipy.io import loadmat

import unfolded_bossamp as ub

folder = Path(os.environ.get("BOSSAMP_DATA", "data"), "camera")
if not folder.exists():
    sys.exit(f"{folder} is missing. Its files are published at https://github.com/KuldeepKulkarni/ReconNet.")
A = loadmat(folder / "phi_0_10_1089.mat")["phi"].astype("float32")
y = loadmat(folder / "cameraman_cs_meas_0_10.mat")["cs_meas_0_10"].astype("float32")
columns, rows = (loadmat(folder / f"{axis}_blk_ind.mat")[f"{axis}_blk_ind"].ravel().astype(int) for axis in "xy")

# There is no true picture, so ten measurements of each block are held out to be predicted.
warnings.simplefilter("ignore", ub.ConvergenceWarning)  # Blocks outside the scene hold noise alone, as the notes say.
result = ub.recover(A[:99], y[:, :99], basis="dct", shape=(33, 33))
print(result)

figure, panels = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
estimates = {"least squares": y[:, :99] @ np.linalg.pinv(A[:99]).T, "recover": result.x}
for axes, (name, blocks) in zip(panels, estimates.items(), strict=True):
    error = ub.metrics.db(ub.metrics.nmse((blocks @ A[99:].T).ravel(), y[:, 99:].ravel()))
    print(f"{name}: {error:.1f} dB on the held-out measurements")
    tiles = np.zeros((rows.max(), columns.max(), 33, 33))
    tiles[rows.max() - rows, columns - 1] = blocks.reshape(-1, 33, 33).swapaxes(1, 2)  # Blocks are column-major.
    lit = np.abs(y).mean(1) > 0.2 * np.abs(y).mean(1).max()
    scene = tiles[
        rows.max() - rows[lit].max() : rows.max() - rows[lit].min() + 1, columns[lit].min() - 1 : columns[lit].max()
    ]
    picture = np.rot90(np.block([list(row) for row in scene]))
    axes.imshow(picture, cmap="gray", vmin=np.percentile(picture, 1), vmax=np.percentile(picture, 99.5))
    axes.set(title=f"{name}: {error:.1f} dB", xticks=[], yticks=[])
figure.savefig("camera.png")
print("Wrote camera.png")
