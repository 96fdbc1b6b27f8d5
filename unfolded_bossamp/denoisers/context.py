"""A prior that is learned: each entry's distribution is predicted from its neighbors, never from itself."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..messages import Denoised, Problem, State
from ..utilities.checks import check_count, check_finite, check_grid, seeded
from ..utilities.tensors import abs2, as_tensor, complex_type, real_type, with_precision, without_autocast
from .base import Denoiser
from .neighbors import Layout, Neighbors
from .predictor import Predictor
from .training import indices_below, train_on_examples

# How many entries pass through the network at once: on a CPU what stays in the cache, elsewhere what fills the device.
_CPU_CHUNK = 2**12
_DEVICE_CHUNK = 2**20

_STEPS_ON_A_LINE = 4000
_STEPS_ON_A_GRID = 12_000
_ENTRIES_DRAWN = 2**17
_PACE = 0.48  # The learning rate of `fit`, times about the number of inputs to a layer.
_MOST_SIZE = 1024


class Context(Denoiser):
    """A small network gives each entry a mixture of three Gaussians and a spike at zero, from its noisy neighbors.

    The network never sees the entry itself, so the posterior's variance is also the exact Onsager slope. It starts
    untrained: see `Context.fit`, `Context.picture`, and `recover` with `prior="learn"`.

    Args:
        shape: The sides of the 1-D, 2-D or 3-D grid, which the signal fills row by row.
        channels: If above 1, a problem is that many blocks (..., channels, N), which see each other.
        is_complex: Whether the signal is.
        width: The features in each hidden layer.
        depth: The number of hidden layers.
    """

    unit: Tensor  # (channels, 1): the root mean square of the signals that it has learned from.
    numbers_per_entry = 4
    absolute = True
    picture: ClassVar[Callable[..., "Context"]]

    def __init__(
        self,
        shape: int | Sequence[int],
        channels: int = 1,
        *,
        is_complex: bool = False,
        width: int = 64,
        depth: int = 2,
    ) -> None:
        super().__init__()
        self.shape = check_grid(shape)
        self.channels = check_count(channels, "channels")
        self.is_complex = bool(is_complex)
        self.width = check_count(width, "width")
        self.depth = check_count(depth, "depth")
        if math.prod(self.shape) < 2:
            raise ValueError("A context needs two entries or more, so that each has a neighbor.")
        if max(channels, width, 64 * depth) > _MOST_SIZE:
            raise ValueError(f"channels and width may be {_MOST_SIZE} at most, and depth {_MOST_SIZE // 64}.")
        self.field = "complex" if is_complex else "real"
        self.problem_axes = 2 if channels > 1 else 1
        layout = Layout(len(long_sides(self.shape)), channels, self.is_complex, self.absolute)
        self.predictor = Predictor(layout, width, depth)
        self.add_value("weights", self.predictor.first_weights(), "network")
        self.register_buffer("unit", torch.ones(channels, 1))

    @classmethod
    def fit(
        cls,
        signals: Any,
        shape: int | Sequence[int] | None = None,
        *,
        joint: bool = False,
        steps: int | None = None,
        seed: int = 0,
        **sizes: int,
    ) -> Self:
        """The context of clean examples, learned from copies of them with white noise of every strength.

        Args:
            signals: (count, N), or (count, *shape) for pictures and volumes. With `shape`, also (*shape, count).
            shape: The grid of flat signals; by default that of the array.
            joint: The axis after the count holds blocks. With `shape`, an axis left over there implies it.
            steps: How many batches of entries to learn from; by default 4,000 along one axis, and 12,000 on a grid.
            seed: The same seed gives the same context.
            sizes: `width` and `depth`. On a grid the depth is 3 by default.
        """
        signals, grid = _examples(signals, shape, joint)
        if steps is None:
            steps = _STEPS_ON_A_GRID if len(long_sides(grid)) > 1 else _STEPS_ON_A_LINE
        check_count(steps, "steps")
        context = cls(grid, signals.shape[1], is_complex=signals.is_complex(), **{"depth": usual_depth(grid)} | sizes)
        context.to(signals.device, torch.float32)
        context.measure_unit(signals)
        context.train_on(signals, steps, seed=seed)
        return context

    def train_on(self, signals: Tensor, steps: int, *, seed: int = 0, batch: int = 1024) -> None:
        """Go on learning, from copies of clean signals (..., channels, N) with white noise of every strength."""
        signals = signals.reshape(-1, self.channels, signals.shape[-1]) / self.unit
        signals = with_precision(signals, torch.float32)
        generator = seeded(seed)
        count = max(1, min(256, _ENTRIES_DRAWN // signals[0].numel()))

        def draw() -> tuple[Tensor, Tensor]:
            chosen = signals[indices_below(len(signals), count, generator).to(signals.device)]
            # Three decades of noise. Blocks share their level roughly, as they do in a solver.
            of_signal = 2.6 * torch.rand(count, 1, 1, generator=generator, device="cpu")
            of_block = 0.4 * torch.rand(count, self.channels, 1, generator=generator, device="cpu")
            return chosen, 10 ** ((of_signal + of_block).to(signals.device) - 2.5)

        rate = _PACE / max(40, self.predictor.layout.features, 0.625 * self.width)
        grid = long_sides(self.shape)
        with without_autocast(signals.device):
            weights = train_on_examples(self.predictor, self.weights.float(), grid, draw, steps, generator, batch, rate)
        self.take(weights)

    @property
    def is_trained(self) -> bool:
        """Whether it has learned anything yet."""
        return bool(self.weights[: self.predictor.layout.features].any())

    def forward(self, u: Any, noise: Any) -> Tensor:
        """The posterior mean of `x` (..., N), given `u = x + N(0, noise)`."""
        return self.denoise(u, noise).mean

    def denoise(self, u: Any, noise: Any, state: State | None = None, weight: Tensor | None = None) -> Denoised:
        """The posterior of `x` (..., N), given `u = x + N(0, noise)`."""
        if state is None:
            u = as_tensor(u, "u", device=self.unit.device)
            u = u.to(complex_type(u.dtype)) if self.is_complex else with_precision(u, u.dtype)
            noise = as_tensor(noise, "noise").to(u.device, real_type(u.dtype))
            self._check_shape(u)
        return self.denoise_given(self.neighbors(u, noise, state), self.current("weights", noise.dtype), u, state)

    def neighbors(self, u: Tensor, noise: Tensor, state: State | None) -> Neighbors:
        """`u` as the network sees it."""
        unit = self._unit(noise.dtype)
        # An entry that was not measured comes with a noise that would drown its prior too.
        noise = (noise / unit / unit).clamp(torch.finfo(noise.dtype).tiny ** 0.5, 1e4)
        return Neighbors(u / unit, noise, long_sides(self.shape), self.predictor.layout)

    def denoise_given(self, neighbors: Neighbors, weights: Tensor, u: Tensor, state: State | None) -> Denoised:
        """The posterior under these weights."""
        unit = self._unit(weights.dtype)
        mean, variance, nonzero = (values.reshape(u.shape) for values in self._moments(neighbors, weights))
        return Denoised(mean * unit, variance * unit * unit, nonzero)

    def check(self, n: int) -> None:
        if math.prod(self.shape) != n:
            raise ValueError(
                f"A context of shape {self.shape} has {math.prod(self.shape)} entries, but the signal has {n}."
            )

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        self._check_shape(state.x)
        return state, state.x

    def measure_unit(self, signals: Tensor) -> None:
        """Take the size of each channel from signals (..., N), or (..., channels, N)."""
        signals = signals.reshape(-1, self.channels, signals.shape[-1])
        peak = signals.abs().amax((0, 2)).clamp(min=1e-30)[:, None]
        size = peak * abs2(signals / peak).mean((0, 2)).sqrt()[:, None]
        self.unit = torch.where(size > 0, size, 1.0).to(self.unit)

    def take(self, weights: Tensor) -> None:
        """Start from these weights from now on."""
        value = self.stored_value("weights")
        value.start = weights.detach().to(value.start, copy=True)
        if value.shift is not None:
            torch.nn.init.zeros_(value.shift)

    def __repr__(self) -> str:
        return f"Context({self.shape}, channels={self.channels})" if self.channels > 1 else f"Context({self.shape})"

    def _unit(self, dtype: torch.dtype) -> Tensor:
        return (self.unit if self.channels > 1 else self.unit[0]).to(dtype)

    def _moments(self, neighbors: Neighbors, weights: Tensor) -> list[Tensor]:
        """The posterior's mean, variance and probability of a nonzero, for all entries in a row."""
        entries = torch.arange(neighbors.u.shape[0], device=weights.device)
        size = _CPU_CHUNK if weights.device.type == "cpu" else _DEVICE_CHUNK
        chunks = [entries] if torch.compiler.is_compiling() else entries.split(size)
        parts = [self.predictor.mixture(weights, sample).posterior(sample) for sample in map(neighbors.sample, chunks)]
        return [torch.cat(values) for values in zip(*parts, strict=True)]

    def _check_shape(self, u: Tensor) -> None:
        self.check(u.shape[-1])
        if self.channels > 1 and u.shape[-2:-1] != (self.channels,):
            raise ValueError(f"This context takes problems of {self.channels} blocks, (..., {self.channels}, N).")
        if u.is_complex() and self.field == "real":
            raise TypeError("This context is real, so u must be. For complex signals, pass is_complex=True.")


def usual_depth(grid: tuple[int, ...]) -> int:
    return 3 if len(long_sides(grid)) > 1 else 2


def long_sides(grid: tuple[int, ...]) -> tuple[int, ...]:
    """The axes along which an entry has neighbors."""
    return tuple(side for side in grid if side > 1)


def _examples(signals: Any, shape: int | Sequence[int] | None, joint: bool) -> tuple[Tensor, tuple[int, ...]]:
    """The signals as (count, channels, N), and their grid."""
    signals = as_tensor(signals, "signals").detach()
    check_finite(signals, "signals")
    leading_axes = 2 if joint else 1
    if signals.ndim <= leading_axes or not signals.any():
        expected = "(count, B, N)" if joint else "(count, N)"
        raise ValueError(f"signals must have shape {expected} and not be all zero, not {tuple(signals.shape)}.")
    grid = check_grid(signals.shape[leading_axes:] if shape is None else shape)
    if signals.shape[:-1] == grid and signals.shape[1:] != grid and len(grid) > 1:  # As MATLAB stacks pictures.
        signals = signals.movedim(-1, 0)
    lead = signals.shape[: -len(grid) if signals.shape[-len(grid) :] == grid else -1]
    if not 1 <= len(lead) <= 2 or math.prod(lead) * math.prod(grid) != signals.numel():
        raise ValueError(f"signals of shape {tuple(signals.shape)} are no batch of signals of shape {grid}.")
    return with_precision(signals, signals.dtype).reshape(lead[0], -1, math.prod(grid)), grid
