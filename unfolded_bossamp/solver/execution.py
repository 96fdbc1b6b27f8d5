"""How a solver's layers are run for one call: fused, compiled, checkpointed or as they are."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.utils.checkpoint import checkpoint

from ..messages import Problem, State, Step
from ..utilities.tensors import without_autocast
from .batches import map_leaves
from .driver import Driver, Repeating, advance, chunk_size
from .fused import FusedLayer, can_fuse, is_unwatched
from .layer import Layer
from .ledger import Outcome
from .stopping import RULES

# Up to so many unknowns in all, the time goes to the overhead of each operation.
_SMALL = 2**12

# Entering compiled code costs more than a small problem's iteration, so it runs several at each entry.
_COMPILED_STRIDE = 4


class Execution(NamedTuple):
    """A solver's settings, as far as they concern the loop."""

    layers: list[Layer]
    max_iter: int
    tol: float
    stop: str
    check_every: int
    activation_checkpointing: bool
    compiled_advance: Callable[..., Any] | None

    def run(self, state: State, problem: Problem, history: bool) -> Outcome:
        layer = self.layers[0]
        unwatched = len(self.layers) == 1 and is_unwatched(layer, problem)
        fused = unwatched and can_fuse(layer, state, problem)
        can_be_small = unwatched or self.compiled_advance is not None
        is_small = can_be_small and state.x.numel() <= _SMALL

        stride = self.check_every
        if is_small and self.compiled_advance is not None:
            stride = max(stride, _COMPILED_STRIDE)
        axes = layer.denoiser.problem_axes
        steps = self._steps([FusedLayer(layer, problem)] if fused else self._layers())
        go_on = partial(self.compiled_advance or advance, rule=RULES[self.stop])
        driver = Driver(steps, self.tol, axes, stride, history, go_on, layer.linear.finish)
        chunk = chunk_size(state.x, problem.operator, axes, _workspace(layer, state, problem))

        needs_no_graph = fused or (unwatched and not torch.is_grad_enabled())
        with without_autocast(problem.y.device):
            if not (is_small and needs_no_graph):
                return driver.run(state, problem, chunk)
            with torch.inference_mode():  # It takes a tenth off each small operation.
                outcome = driver.run(state, problem, chunk)
            return map_leaves(torch.clone, outcome)  # The copies are ordinary tensors again.

    def _layers(self) -> list[Step]:
        if self.activation_checkpointing and torch.is_grad_enabled():
            return [partial(checkpoint, layer, use_reentrant=False) for layer in self.layers]
        return list(self.layers)

    def _steps(self, layers: list[Step]) -> Sequence[Step]:
        """The step of each iteration. With a tolerance, `max_iter` may be far more than a list could hold."""
        if self.tol:
            return Repeating(layers, self.max_iter)
        return layers[: self.max_iter] + layers[-1:] * (self.max_iter - len(layers))


def _workspace(layer: Layer, state: State, problem: Problem) -> int:
    """About how many numbers one vector needs in the cache, besides its state."""
    of_denoiser = state.x.shape[-1] * (layer.denoiser.numbers_per_entry // 2)
    return of_denoiser + layer.linear.workspace(problem.operator) // 8
