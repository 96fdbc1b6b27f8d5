"""Random problems: matrices, signals and noise, and operators that are drawn anew for each batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..learning.batches import Acquisition, snr_range
from ..operators import Blocks, Blur, Dense, Mask, MaskedFourier, Operator
from ..operators.composed import Stacked
from ..priors import Prior
from ..structures import Groups
from ..utilities.checks import check_choice, check_number, seeded
from ..utilities.limits import require_memory
from ..utilities.tensors import abs2

Shape = tuple[int, ...]

_BLOCK_SIDES = range(16, 41)
_KERNEL_SIDE = 17


def gaussian_matrix(m: int, n: int, generator: torch.Generator | None = None, is_complex: bool = False) -> Tensor:
    """I.i.d. Gaussian entries, with each column scaled to unit norm."""
    require_memory(8 * m * n, f"A {m:,} x {n:,} matrix", "Choose fewer rows, or shorter signals.")
    matrix = torch.randn(m, n, generator=generator, dtype=torch.complex64 if is_complex else None)
    return matrix.div_(abs2(matrix).sum(0).sqrt())


def group_sparse_signals(
    prior: Prior,
    shape: tuple[int, ...],
    size: int,
    active: int,
    generator: torch.Generator | None = None,
    *,
    joint: bool = False,
) -> Tensor:
    """Signals with exactly `active` nonzero groups of `size`; if `joint`, the same ones in every block."""
    lead = (*shape[:-2], 1) if joint else shape[:-1]
    support = group_support((*lead, shape[-1]), size, active, generator)
    return prior.sample(shape, support=support.expand(shape), generator=generator)


def group_support(shape: tuple[int, ...], size: int, active: int, generator: torch.Generator | None = None) -> Tensor:
    """Booleans, with exactly `active` of each vector's consecutive groups of `size` true."""
    order = torch.rand(*shape[:-1], shape[-1] // size, generator=generator).argsort(-1)
    return Groups(size=size).spread(order < active)


def with_noise(clean: Tensor, snr_db: float | None, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    """Noisy measurements, and each vector's noise variance, which is set from its own power. None adds no noise."""
    variance = clean.abs().square().mean(-1) * (0 if snr_db is None else 10 ** (-snr_db / 10))
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator).to(clean.device)
    return clean + variance.sqrt().unsqueeze(-1) * noise, variance


@dataclass(frozen=True)
class Kind:
    """One entry of `data.operators`."""

    kind: str
    share: float = 1.0
    rate: float | Sequence[float] = (0.1, 0.5)
    snr_db: float | Sequence[float] | None = None

    @staticmethod
    def of(entry: dict[str, Any]) -> "Kind":
        for key in entry:
            check_choice(key, "An entry of data.operators", [field.name for field in fields(Kind)])
        check_choice(entry.get("kind"), "The kind of an entry of data.operators", DRAWS)
        kind = Kind(**entry)
        if not check_number(kind.share, "share") > 0:
            raise ValueError(f"The share of an operator must be positive, not {kind.share}.")
        rates = [check_number(rate, "rate") for rate in np.ravel(np.array(kind.rate, object))]
        if len(rates) not in (1, 2) or not 0 < rates[0] <= rates[-1] <= 1:
            raise ValueError(f"rate is a number or a range [low, high] above 0 and up to 1, not {kind.rate}.")
        if kind.kind == "identity" and "rate" in entry:
            raise ValueError("The identity measures every entry. Leave out its rate, or use the kind pixels.")
        if kind.snr_db is not None:
            snr_range(kind.snr_db)
        return kind


class RandomOperators:
    """A function `draw(generator)`, for signals of this `shape`."""

    def __init__(self, entries: list[dict[str, Any]], shape: Shape) -> None:
        self.kinds = [Kind.of(entry) for entry in entries]
        self.shape = shape
        for kind in self.kinds:
            if kind.kind in ("frequencies", "blur") and len(shape) != 2:
                raise ValueError(f"Operators of kind {kind.kind} need gray pictures: give data.shape as [H, W].")
            if kind.kind == "blocks" and len(shape) < 2:
                raise ValueError("Operators of kind blocks need pictures: give data.shape as [H, W] or [H, W, 3].")

    @property
    def names(self) -> set[str]:
        return {kind.kind for kind in self.kinds}

    def __call__(self, generator: torch.Generator) -> Acquisition:
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        shares = np.array([kind.share for kind in self.kinds])
        kind = self.kinds[random.choice(len(shares), p=shares / shares.sum())]
        rate = math.exp(random.uniform(math.log(np.min(kind.rate)), math.log(np.max(kind.rate))))
        operator = DRAWS[kind.kind](self.shape, rate, random)
        return Acquisition(operator, None if kind.snr_db is None else snr_range(kind.snr_db))


def _gaussian(shape: Shape, rate: float, random: np.random.Generator) -> Operator:
    n = math.prod(shape)
    matrix = random.standard_normal((math.ceil(rate * n), n), np.float32)
    return Dense(torch.from_numpy(matrix / np.linalg.norm(matrix, axis=0)))


def _blocks(shape: Shape, rate: float, random: np.random.Generator) -> Operator:
    """Random orthonormal rows measure each block. Its side divides the picture's, if any does."""
    dividing = [side for side in _BLOCK_SIDES if shape[0] % side == 0 and shape[1] % side == 0]
    entries = int(random.choice(dividing or _BLOCK_SIDES)) ** 2
    rows = random.permutation(entries)[: math.ceil(rate * entries)]
    signs = torch.from_numpy(random.choice(np.array([-1, 1], np.float32), entries))
    phi = Dense(_rotation(entries)[rows] * signs)
    phi.orthonormal_rows = True
    return Blocks(phi, shape)


@cache
def _rotation(size: int) -> torch.Tensor:
    return torch.linalg.qr(torch.randn(size, size, generator=seeded(size))).Q.contiguous()


def _frequencies(shape: Shape, rate: float, random: np.random.Generator) -> Operator:
    """The real and imaginary parts of some frequencies of a real picture: single ones, lines or spokes."""
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    radius = np.hypot(rows, columns)
    pattern = random.choice(["dots", "lines", "spokes"])
    if pattern == "dots":
        lateness = random.random(shape) * radius ** random.uniform(1, 3)
    elif pattern == "lines":
        lateness = random.random(shape[1]) * np.abs(columns) ** random.uniform(1, 2.5)
    else:
        spacing = np.pi / math.ceil(rate * max(shape))
        angle = (np.arctan2(rows, columns) / spacing + random.random()) % 1 - 0.5
        lateness = radius * np.abs(angle)
    return Stacked(MaskedFourier(lateness <= np.quantile(lateness, rate)))


def _pixels(shape: Shape, rate: float, random: np.random.Generator) -> Operator:
    lots = random.random(shape)
    return Mask(lots <= np.quantile(lots, rate))


def _blur(shape: Shape, rate: float, random: np.random.Generator) -> Operator:
    """A round or long Gaussian, or a disc. Below a rate of a half, only every other pixel is kept."""
    reach = (min(_KERNEL_SIDE, *shape) - 1) // 2
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    offsets = (columns + 1j * rows) * np.exp(2j * np.pi * random.random())
    long_width = random.uniform(0.7, 2.8)
    short_width = random.choice([long_width, random.uniform(0.4, long_width)])
    distance = np.hypot(offsets.real / long_width, offsets.imag / short_width)
    kernel = np.exp(-0.5 * distance ** random.choice([2, 2, 6]))
    has_even_sides = all(side % 2 == 0 for side in shape)
    stride = 2 if rate < 0.5 and has_even_sides else 1
    return Blur(torch.from_numpy(kernel / kernel.sum()).float(), shape, stride)


def _identity(shape: Shape, rate: float, random: np.random.Generator) -> Operator:
    return Mask(np.ones(shape, bool))


DRAWS: dict[str, Callable[[Shape, float, np.random.Generator], Operator]] = {
    "gaussian": _gaussian,
    "blocks": _blocks,
    "frequencies": _frequencies,
    "pixels": _pixels,
    "blur": _blur,
    "identity": _identity,
}
