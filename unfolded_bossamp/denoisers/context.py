"""A prior that is learned: each entry's distribution is predicted from its neighbors, never from itself."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._checks import check_count, check_finite, check_grid, seeded
from .._tensors import abs2, as_tensor, real_type, with_precision
from ..messages import Denoised, Problem, State
from .base import Denoiser
from .neighbors import Layout, View
from .predictor import Predictor
from .teaching import teach

# How many entries pass through the network at once: on a CPU what stays in the cache, elsewhere what fills the device.
_CPU_CHUNK, _DEVICE_CHUNK = 2**12, 2**20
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
        self.shape, self.channels = check_grid(shape), check_count(channels, "channels")
        self.is_complex, self.width, self.depth = (
            bool(is_complex),
            check_count(width, "width"),
            check_count(depth, "depth"),
        )
        if math.prod(self.shape) < 2:
            raise ValueError("A context needs two entries or more, so that each has a neighbor.")
        if max(channels, width, 64 * depth) > _MOST_SIZE:
            raise ValueError(f"channels and width may be {_MOST_SIZE} at most, and depth {_MOST_SIZE // 64}.")
        self.field, self.problem_axes = "complex" if is_complex else "real", 1 + (channels > 1)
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
        steps = (12_000 if len(long_sides(grid)) > 1 else 4000) if steps is None else check_count(steps, "steps")
        context = cls(grid, signals.shape[1], is_complex=signals.is_complex(), **{"depth": usual_depth(grid)} | sizes)
        context.to(signals.device, torch.float32)
        context.measure_unit(signals)
        context.rehearse(signals, steps, seed=seed)
        return context

    def rehearse(self, signals: Tensor, steps: int, *, seed: int = 0, batch: int = 1024) -> None:
        """Go on learning, from copies of clean signals (..., channels, N) with white noise of every strength."""
        signals = signals.reshape(-1, self.channels, signals.shape[-1]) / self.unit
        signals, generator = with_precision(signals, torch.float32), seeded(seed)
        count = max(1, min(256, _ENTRIES_DRAWN // signals[0].numel()))

        def draw() -> tuple[Tensor, Tensor]:
            chosen = signals[torch.randint(len(signals), (count,), generator=generator).to(signals.device)]
            # Blocks share their noise level roughly, as they do in a solver.
            level = 2.6 * torch.rand(count, 1, 1, generator=generator) + 0.4 * torch.rand(
                *chosen.shape[:2], 1, generator=generator
            )
            return chosen, 10 ** (level.to(signals.device) - 2.5)

        rate = _PACE / max(40, self.predictor.layout.features, 0.625 * self.width)
        self.take(
            teach(self.predictor, self.weights.float(), long_sides(self.shape), draw, steps, generator, batch, rate)
        )

    @staticmethod
    def picture(shape: Sequence[int] | None = None) -> "Context":
        """The context of photographs that ships with the package, for gray, color or complex pictures of any size.

        Without `shape`, (H, W) or (H, W, C), it takes that of the operator.
        """
        from .picture import PictureContext

        return PictureContext.shipped(shape)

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
            u = with_precision(u, u.dtype) + (0j if self.is_complex else 0)
            noise = as_tensor(noise, "noise").to(u.device, real_type(u.dtype))
            self._check_shape(u)
        view = self.view(u, noise, state)
        return self.read(view, self.stored_value("weights").current(noise.dtype), u, state)

    def view(self, u: Tensor, noise: Tensor, state: State | None) -> View:
        """`u` as the network sees it."""
        unit = self._unit(noise.dtype)
        # An entry that was not measured comes with a noise that would drown its prior too.
        noise = (noise / unit / unit).clamp(torch.finfo(noise.dtype).tiny ** 0.5, 1e4)
        return View(u / unit, noise, long_sides(self.shape), self.predictor.layout)

    def read(self, view: View, weights: Tensor, u: Tensor, state: State | None) -> Denoised:
        """The posterior under these weights."""
        unit = self._unit(weights.dtype)
        mean, variance, nonzero = (values.reshape(u.shape) for values in self._posterior(view, weights))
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
        return f"Context({self.shape}{f', channels={self.channels}' * (self.channels > 1)})"

    def _unit(self, dtype: torch.dtype) -> Tensor:
        return (self.unit if self.channels > 1 else self.unit[0]).to(dtype)

    def _posterior(self, view: View, weights: Tensor) -> list[Tensor]:
        entries = torch.arange(view.u.shape[0], device=weights.device)
        size = _CPU_CHUNK if weights.device.type == "cpu" else _DEVICE_CHUNK
        sights = map(view.sight, [entries] if torch.compiler.is_compiling() else entries.split(size))
        parts = [self.predictor.mixture(weights, sight).posterior(sight) for sight in sights]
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
    if signals.ndim < 2 + joint or not signals.any():
        raise ValueError(
            f"signals must have shape (count, {'B, ' * joint}N) and not be all zero, not {tuple(signals.shape)}."
        )
    grid = check_grid(signals.shape[1 + joint :] if shape is None else shape)
    if signals.shape[:-1] == grid and signals.shape[1:] != grid and len(grid) > 1:  # As MATLAB stacks pictures.
        signals = signals.movedim(-1, 0)
    lead = signals.shape[: -len(grid) if signals.shape[-len(grid) :] == grid else -1]
    if not 1 <= len(lead) <= 2 or math.prod(lead) * math.prod(grid) != signals.numel():
        raise ValueError(f"signals of shape {tuple(signals.shape)} are no batch of signals of shape {grid}.")
    return with_precision(signals, signals.dtype).reshape(lead[0], -1, math.prod(grid)), grid
