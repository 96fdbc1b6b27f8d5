"""The spectrum prior against the usual methods for gaps, lost samples, missing traces and clipping.

The recordings are gaps/gaps.npz under BOSSAMP_DATA. Its `notes` are twelve frames of six instruments from Brailcom's
sound-icons 0.1 (GPL-2+), `nmr` holds 24 decays from jjhelmus/nmrglue, and `seismic` is a gather of the Mobil AVO data
from PyLops/pylops. The folder speech/ beside it holds Front_Center.wav, Rear_Left.wav and Side_Right.wav from
alsa-utils 1.2.8 (GPL-2). Without these files, only the synthetic problems run.
"""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import soundfile
from scipy import fft, linalg, signal

import unfolded_bossamp as ub
from unfolded_bossamp.operators import Mask
from unfolded_bossamp.stationary import Stationary

Array = np.ndarray
CLIPPING_LEVEL = 0.3  # Of each frame's peak.
SPEECH_RATE = 48_000
CONTEXT = 2500  # Samples of speech on each side of a gap.


def burg(x: Array, order: int) -> Array:
    """The taps of an autoregression's whitening filter."""
    forward, backward = x[1:], x[:-1]
    taps = np.zeros(order + 1)
    taps[0] = 1
    for stage in range(1, order + 1):
        reflection = -2 * (forward @ backward) / (forward @ forward + backward @ backward)
        taps[: stage + 1] += reflection * taps[stage::-1]
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
    return taps


def janssen(signals: Array, is_known: Array, order: int, rounds: int = 5) -> Array:
    """Fit an autoregression, fill in the samples that it predicts best, and repeat."""
    lost = np.flatnonzero(~is_known)
    lags = abs(lost[:, None] - lost)
    filled = signals * is_known
    for x in filled:
        for _ in range(rounds):
            taps = burg(x, order)
            correlation = np.correlate(taps, taps, "full")
            precision = np.r_[correlation[order:], np.zeros(len(x))][lags]
            pull = signal.fftconvolve(x * is_known, correlation, "same")[lost]
            x[lost] = -linalg.cho_solve(linalg.cho_factor(precision), pull)
    return filled


def thresholding(x: Array, y: Array, make_consistent: Callable[[Array], Array], rounds: int = 600) -> Array:
    """In a Fourier frame, with a falling threshold. The true `x` picks the best kind of threshold, and the round."""
    n = y.shape[-1]
    peak = abs(fft.fft(y, 4 * n)).max(-1, keepdims=True)
    best, least = y, np.inf
    for power in (1, 2):  # Soft thresholding, and the garrote, which is nearer to hard.
        estimate = y
        for threshold in np.geomspace(peak, 1e-3 * peak, rounds):
            coefficients = fft.fft(estimate, 4 * n)
            gains = 1 - (threshold / np.maximum(abs(coefficients), threshold)) ** power
            sparse = fft.ifft(gains * coefficients)[..., :n]
            estimate = make_consistent(sparse if np.iscomplexobj(y) else sparse.real)
            if (error := nmse(estimate, x)) < least:
                best, least = estimate, error
    return best


def fill_by_thresholding(x: Array, is_known: Array) -> Array:
    return thresholding(x, x * is_known, lambda estimate: np.where(is_known, x, estimate))


def declip_by_thresholding(x: Array, y: Array) -> Array:
    def make_consistent(estimate: Array) -> Array:
        beyond = np.sign(y) * np.maximum(np.sign(y) * estimate, CLIPPING_LEVEL)
        return np.where(abs(y) < CLIPPING_LEVEL, y, beyond)

    return thresholding(x, y, make_consistent)


def interpolate_traces(gather: Array, is_known: Array) -> Array:
    traces = np.arange(len(gather))
    return np.apply_along_axis(lambda values: np.interp(traces, traces[is_known], values), 0, gather[is_known])


def nmse(estimate: Array, x: Array, scored: Array | bool = True) -> float:
    """In decibels, of the mean over the signals."""
    errors = (abs(estimate - x) ** 2 * scored).sum(-1)
    return float(10 * np.log10(np.mean(errors / (abs(x) ** 2 * scored).sum(-1))))


def calibration(result: ub.Result, x: Array, scored: Array | bool) -> float:
    """The median error over variance."""
    errors = (abs(result.x - x) ** 2 * scored).sum(-1)
    return float(np.median(errors / (result.variance * scored).sum(-1)))


def compare(name: str, result: ub.Result, x: Array, rival: str, estimate: Array, scored: Array | bool = True) -> None:
    trusted = f"{result.trusted.sum()} of {result.trusted.size}"
    ours = nmse(result.x, x, scored)
    theirs = nmse(estimate, x, scored)
    print(f"{name:28}{ours:9.1f}{calibration(result, x, scored):16.2f}{trusted:>10}{theirs:8.1f}  {rival}", flush=True)


def recover(A: object, y: Array, **arguments: object) -> ub.Result:
    return ub.recover(A, y, prior="spectrum", **arguments)


def tones() -> None:
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(0.02, 0.48, (16, 5, 1))
    phases = rng.random((16, 5, 1))
    x = np.cos(2 * np.pi * (frequencies * np.arange(400) + phases)).sum(1)
    A = rng.standard_normal((100, 400)) / 10
    y = x @ A.T
    y += y.std(-1, keepdims=True) * 10 ** (-30 / 20) * rng.standard_normal(y.shape)
    rival = ub.recover(A, y, basis="dct", check=False).x
    compare("five tones, 100 x 400", recover(A, y), x, "sparse in a DCT", rival)


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments, **keywords), time.process_time() - started


def notes_with_a_gap(x: Array) -> None:
    """The true signal picks the rival's order."""
    is_known = abs(np.arange(1024) - 512) > 80
    rivals = {order: janssen(x, is_known, order) for order in (100, 200, 300)}
    errors = {order: nmse(estimate, x, ~is_known) for order, estimate in rivals.items()}
    rival = "Janssen, by order: " + ", ".join(f"{order}: {error:.1f}" for order, error in errors.items())
    best = rivals[min(errors, key=errors.__getitem__)]
    compare("notes, in the gap", recover(Mask(is_known), x[:, is_known]), x, rival, best, ~is_known)


def speech_with_a_gap(sound: Array, milliseconds: int) -> None:
    """Ten pieces from where somebody speaks. The errors are medians over the pieces."""
    gap = milliseconds * SPEECH_RATE // 1000
    loudness = np.convolve(sound**2, np.full(500, 1 / 500), "same")[3000:-4000]
    starts = 500 + np.random.default_rng(0).choice(np.flatnonzero(loudness > 0.3 * loudness.mean()), 10)
    x = sound[starts[:, None] + np.arange(2 * CONTEXT + gap)]
    is_known = np.ones(x.shape[-1], bool)
    is_known[CONTEXT:-CONTEXT] = False

    rival, rivals_time = timed(janssen, x, is_known, order=600)
    _, unchecked_time = timed(recover, Mask(is_known), x[:, is_known], check=False)
    result, checked_time = timed(recover, Mask(is_known), x[:, is_known])
    ours, theirs = ([nmse(*pair, ~is_known) for pair in zip(each, x, strict=True)] for each in (result.x, rival))
    print(
        f"{milliseconds:2} ms{np.median(ours):18.1f}{np.median(theirs):9.1f}{calibration(result, x, ~is_known):16.2f}"
        f"{result.trusted.sum():6} of 10{unchecked_time / rivals_time:7.2f}{checked_time / rivals_time:9.2f}",
        flush=True,
    )


def notes_with_half_of_the_samples(x: Array) -> None:
    is_known = np.random.default_rng(0).random(1024) < 0.5
    result = recover(Mask(is_known), x[:, is_known])
    compare("notes, half of the samples", result, x, "thresholding", fill_by_thresholding(x, is_known), ~is_known)


def clipped_notes(x: Array) -> None:
    x = x / abs(x).max(-1, keepdims=True)
    y = x.clip(-CLIPPING_LEVEL, CLIPPING_LEVEL)
    result = recover(Mask(np.ones(1024, bool)), y, likelihood=ub.Clipped(-CLIPPING_LEVEL, CLIPPING_LEVEL))
    rival = declip_by_thresholding(x, y)
    compare("notes, clipped samples", result, x, "consistent thresholding", rival, x != y)


def nmr(x: Array) -> None:
    """A third of the samples, and more of them early in the decay."""
    weights = np.exp(-np.arange(1, 166) / 80)
    later = 1 + np.random.default_rng(0).choice(165, 55, replace=False, p=weights / weights.sum())
    is_known = np.isin(np.arange(166), np.r_[0, later])
    compare("NMR", recover(Mask(is_known), x[:, is_known]), x, "thresholding", fill_by_thresholding(x, is_known))


def seismic(gather: Array) -> None:
    is_known = np.isin(np.arange(60), np.random.default_rng(0).permutation(60)[:30])
    mask = np.broadcast_to(is_known[:, None], gather.shape)
    rival = interpolate_traces(gather, is_known).ravel()
    compare("seismic, half of the traces", recover(Mask(mask), gather[mask]), gather.ravel(), "interpolation", rival)


def draw_a_gap() -> None:
    """In a synthetic note, whose partials drift in level and phase."""
    rng = np.random.default_rng(1)
    seconds = np.arange(1024) / 16_000
    partials = np.arange(1, 6)[:, None]
    steps = rng.standard_normal((5, 1024)) + 1j * rng.standard_normal((5, 1024))
    drift = np.exp(2j * np.pi * rng.random((5, 1))) + 0.012 * steps.cumsum(-1)
    x = (drift / partials * np.exp(2j * np.pi * 233 * partials * seconds)).real.sum(0)
    is_known = abs(np.arange(1024) - 512) > 80
    result = Stationary(Mask(is_known)).solve(x[is_known])
    estimate = result.x.numpy()
    band = 2 * result.variance.sqrt().numpy()

    milliseconds = 1000 * seconds
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 4.5), sharex=True, height_ratios=(2, 1), layout="constrained")
    top.plot(milliseconds, x, color="0.7", linewidth=3, label="true signal")
    top.plot(milliseconds, np.where(is_known, np.nan, estimate), linewidth=1.1, label="estimate in the gap")
    top.fill_between(milliseconds, estimate - band, estimate + band, alpha=0.25, label="two standard deviations")
    top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    top.set(ylabel="signal", xlim=(21, 43))
    bottom.fill_between(milliseconds, -band, band, alpha=0.25)
    bottom.plot(milliseconds, x - estimate, color="0.3", linewidth=1)
    bottom.set(xlabel="milliseconds", ylabel="error")
    figure.savefig("spectrum.png", dpi=110)


def main() -> None:
    warnings.simplefilter("ignore", ub.ConvergenceWarning)
    print(f"{'NMSE in dB':28}{'spectrum':>9}{'error/variance':>16}{'trusted':>10}{'rival':>8}")
    tones()
    folder = Path(os.environ.get("BOSSAMP_DATA", "data"))
    if (path := folder / "gaps" / "gaps.npz").exists():
        recordings = np.load(path)
        notes = recordings["notes"].astype(float)
        notes_with_a_gap(notes)
        notes_with_half_of_the_samples(notes)
        clipped_notes(notes)
        nmr(recordings["nmr"].astype(complex))
        seismic(recordings["seismic"].astype(float))
    else:
        print(f"{path} is missing. Its recordings are published in sound-icons, nmrglue and PyLops.")

    if phrases := sorted(folder.glob("speech/*.wav")):
        sound = np.concatenate([soundfile.read(phrase)[0] for phrase in phrases])
        print("\nspeech, gap of spectrum  Janssen  error/variance     trusted   time  checked  (over Janssen's time)")
        for milliseconds in (2, 5, 10, 20):
            speech_with_a_gap(sound, milliseconds)
    else:
        print(f"{folder / 'speech'} is missing. Its recordings are published in alsa-utils.")
    draw_a_gap()


if __name__ == "__main__":
    main()
