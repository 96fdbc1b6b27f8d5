"""What a run shows while it trains: a progress bar, and learned values and reconstructions in TensorBoard."""

import math
import time
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ..solver import BOSSAMP
from .batches import Batch
from .layer_plots import grid_known_to, learned_figures, learned_values
from .modes import evaluating
from .objectives import call
from .scoring import device_of
from .signal_plots import signals_figure

_RECONSTRUCTIONS = 4
_SECONDS_BETWEEN_FIGURES = 60  # Drawing takes a good part of a second, which a short run should not pay often.


class StepProgress(Callback):
    """One bar for the whole run. Where there is no terminal, a line at each validation instead."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.bar: Progress | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("{task.description}"))
            self.bar = Progress("training", *columns, console=Console(stderr=True))
            self.task = self.bar.add_task(_standing(module), total=self.steps, completed=_done(trainer))
            self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self.bar:
            self.bar.advance(self.task)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not self.bar:
            return
        self.bar.update(self.task, description=_standing(module))
        console = self.bar.console
        if not (console.is_terminal or console.is_jupyter):
            console.print(f"step {_done(trainer)} of {self.steps}: {_standing(module)}", highlight=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar:
            self.bar.stop()
            self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


def _done(trainer: Trainer) -> int:
    return trainer.global_step * trainer.accumulate_grad_batches


def _standing(module: Any) -> str:
    text = f"validation {module.best_score.db:.1f} dB (fixed {module.fixed_db:.1f} dB)"
    if module.skipped:
        text += f", {module.skipped} steps skipped"
    return text


class TensorBoardReport(Callback):
    """Logs each layer's values at every validation, reconstructions now and then, and the best network at the end.

    Args:
        net: The network that is trained.
        batch: Validation examples, of which the first few are shown.
        shape: An image's sides; by default as the network or the operator knows them.
    """

    def __init__(self, net: Any, batch: Batch, shape: tuple[int, ...] | None) -> None:
        operator = batch.operator_or(net.operator)
        if shape is not None and math.prod(shape) != operator.shape[1]:
            raise ValueError(f"shape {shape} does not hold the signals' {operator.shape[1]} entries.")
        self.shape = shape or grid_known_to(net, operator)
        self.batch = batch if batch.has_operator_for_each else batch.take(slice(_RECONSTRUCTIONS))
        self.drawn_at = time.monotonic()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not (trainer.is_global_zero and trainer.loggers):
            return
        if isinstance(module.net, BOSSAMP):
            for logger in trainer.loggers:
                logger.log_metrics(_mean_values(module.net), trainer.global_step)
        if time.monotonic() - self.drawn_at > _SECONDS_BETWEEN_FIGURES:
            self._draw(trainer, module.net, is_final=False)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self._draw(trainer, module.net, is_final=True)

    def _draw(self, trainer: Trainer, net: Any, is_final: bool) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not boards:
            return
        for tag, figure in self.figures(net, is_final).items():
            boards[0].experiment.add_figure(tag, figure, trainer.global_step, close=False)
        if is_final:
            boards[0].finalize("success")
        self.drawn_at = time.monotonic()

    @torch.no_grad()
    def figures(self, net: Any, with_layers: bool) -> dict[str, Figure]:
        batch = self.batch.to(device_of(net)).recorded(net)
        shown = {}
        if batch.signals is not None:
            shown["truth"] = batch.signals[:_RECONSTRUCTIONS]
        with evaluating(net):
            shown["estimate"] = call(net, batch)[:_RECONSTRUCTIONS]
        figures = {"validation/reconstructions": signals_figure(shown, self.shape)}
        if with_layers and isinstance(net, BOSSAMP):
            for name, figure in learned_figures(net, self.shape).items():
                figures[f"learned/{name}"] = figure
        return figures


def _mean_values(net: BOSSAMP) -> dict[str, float]:
    """Each layer's learned values. One that differs by entry counts as its mean."""
    means = {}
    for name, layers in learned_values(net).items():
        for number, value in enumerate(layers, 1):
            means[f"{name}/layer {number:02d}"] = float(value.mean())
    return means
