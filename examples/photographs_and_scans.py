"""Pictures that no operator of ours has simulated: `python photographs_and_scans.py [shaken tooth borders large]`.

"shaken" reads shake/levin.npz under BOSSAMP_DATA: four photographs from a shaken camera with their measured kernels, by
Levin, Weiss, Durand and Freeman (2009). "tooth" reads ct/tooth.h5, a synchrotron scan that is published at
https://github.com/tomopy/tomopy. "large" takes some minutes, and measures the peak memory, so run it alone.
"""

import itertools
import os
import resource
import sys
import time
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy import ndimage
from skimage import color, data, transform

import unfolded_bossamp as ub
from unfolded_bossamp.operators import Blur, Radon

MARGIN = 20  # Pixels that the field leaves out when it scores the shaken photographs.
TOOTH_AXIS = 295.5
BINNING = 4

folder = Path(os.environ.get("BOSSAMP_DATA", "data"))
shown: dict[str, np.ndarray] = {}


def psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return -10 * np.log10(np.square(estimate - truth).mean())


def aligned_psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    """After the best shift, to a quarter of a pixel, since a measured kernel has no center."""
    inside = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]

    def score(offset: np.ndarray) -> float:
        return psnr(ndimage.shift(estimate, offset, order=1)[inside], truth[inside])

    best = np.zeros(2)
    for steps in (np.arange(-4, 5), np.arange(-2, 3) / 4):
        best = max((best + step for step in itertools.product(steps, steps)), key=score)
    return score(best)


def calibration(result: ub.Result, truth: np.ndarray) -> str:
    ratio = np.square(result.image - truth).sum() / result.variance.sum()
    return f"error / variance {ratio:.1f}, trusted: {bool(result.trusted)}"


def in_8_bits(values: np.ndarray) -> np.ndarray:
    return np.round(255 * values) / 255


def gaussian(width: float) -> np.ndarray:
    taps = np.exp(-0.5 * np.square(np.arange(-round(4 * width), round(4 * width) + 1) / width))
    return np.outer(taps, taps) / taps.sum() ** 2


def published(name: str) -> Path:
    if not (folder / name).exists():
        sys.exit(f"{folder / name} is missing. The top of this script says where it is published.")
    return folder / name


def shaken() -> None:
    file = np.load(published("shake/levin.npz"))
    for number in range(1, 5):
        photograph, sharp = (file[f"{kind}{number}"] / 255 for kind in ("blurred", "sharp"))
        result = ub.recover(Blur(file[f"kernel{number}"], photograph.shape), photograph, prior="picture")
        before, after = (aligned_psnr(picture, sharp) for picture in (photograph, result.image))
        print(f"shaken {number}: from {before:.1f} to {after:.1f} dB, trusted: {bool(result.trusted)}", flush=True)


def tooth() -> None:
    """A quarter of the views, against the filtered back-projection of all of them about the known axis."""
    with h5py.File(published("ct/tooth.h5")) as file:
        counts, flats, darks = (file["exchange"][name][:, 0] for name in ("data", "data_white", "data_dark"))
        angles = file["exchange/theta"][:]
    dark = darks.mean(0)
    sinogram = -np.log((counts - dark) / (flats.mean(0) - dark)).T

    def binned(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, BINNING, len(angles)).mean(1)

    middle = len(sinogram) / 2 + (BINNING - 1) / 2
    centered = binned(ndimage.shift(sinogram, (middle - TOOTH_AXIS, 0), order=1, mode="nearest"))
    truth = transform.iradon(centered, angles)
    views = slice(0, 180, 4)
    result = ub.recover(Radon(truth.shape, angles[views]), binned(sinogram)[:, views], prior="picture")
    rival = transform.iradon(centered[:, views], angles[views])
    ours, theirs = (psnr(0 * truth, truth) - psnr(picture, truth) for picture in (result.image, rival))
    print(f"tooth: NMSE {ours:.1f} dB, {calibration(result, truth)}. {result.notes[0]}")
    print(f"filtered back-projection of those views, told the axis: {theirs:.1f} dB", flush=True)
    shown.update({"tooth, filtered back-projection": rival, "tooth, recovered": result.image})


def borders() -> None:
    truth = transform.resize(data.page(), (128, 128), anti_aliasing=True)
    kernels = {"a box of 5 x 5": np.ones((5, 5)) / 25, "a Gaussian of 2.5": gaussian(2.5)}
    for (name, kernel), mode in itertools.product(kernels.items(), ("constant", "reflect")):
        blurred = in_8_bits(ndimage.convolve(truth, kernel, mode=mode))
        result = ub.recover(Blur(kernel, truth.shape), blurred, prior="picture")
        gain = f"from {psnr(blurred, truth):.1f} to {psnr(result.image, truth):.1f} dB"
        print(f"{name}, {mode} borders: {gain}, {calibration(result, truth)}", flush=True)
        shown.setdefault("page, blurred", blurred)
        shown.setdefault("page, recovered", result.image)


def large() -> None:
    truth = transform.resize(color.rgb2gray(data.retina()[200:1200, 200:1200]), (1500, 1500))
    kernel = np.ones((5, 5)) / 25
    blurred = in_8_bits(ndimage.convolve(truth, kernel, mode="reflect"))
    lens = Blur(kernel, truth.shape, boundary="open").float()

    began = time.process_time()
    result = ub.recover(lens, blurred, prior="picture")
    seconds = time.process_time() - began
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"recover: {psnr(result.image, truth):.1f} dB in {seconds:.0f} s and {gigabytes:.2f} GB", flush=True)
    print(calibration(result, truth))

    began = time.process_time()
    with torch.no_grad():
        y = lens.flatten(blurred).float()
        scene = ub.pretrained("picture")(y, lens, noise_variance=float(result.noise_variance))
    print(f"the network alone: {psnr(lens.crop(scene).numpy(), truth):.1f} dB in {time.process_time() - began:.0f} s")


TASKS = {task.__name__: task for task in (shaken, tooth, borders, large)}
for task_name in sys.argv[1:] or ("shaken", "tooth", "borders"):
    TASKS[task_name]()
if shown:
    figure, panels = plt.subplots(1, len(shown), figsize=(2.6 * len(shown), 2.9), layout="constrained")
    for axes, (title, picture) in zip(panels, shown.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=np.quantile(picture, 0.999))
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
    figure.savefig("photographs_and_scans.png", dpi=100)
