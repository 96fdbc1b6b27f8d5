"""What a run shows while it trains: a progress bar, and the learned values in TensorBoard."""

from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ..solver import BOSSAMP
from .pictures import learned_figures, learned_values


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
        if self.bar:
            self.bar.update(self.task, description=_standing(module))
            if not (self.bar.console.is_terminal or self.bar.console.is_jupyter):
                self.bar.console.print(f"step {_done(trainer)} of {self.steps}: {_standing(module)}", highlight=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar:
            self.bar.stop()
            self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


def _done(trainer: Trainer) -> int:
    return trainer.global_step * trainer.accumulate_grad_batches


def _standing(module: Any) -> str:
    skipped = f", {module.skipped} steps skipped" if module.skipped else ""
    return f"validation {module.best_db:.1f} dB (fixed {module.fixed_db:.1f} dB){skipped}"


class LearnedValues(Callback):
    """Each layer's values at every validation (a per-entry one as its mean), and pictures of the best at the end."""

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if isinstance(module.net, BOSSAMP) and trainer.is_global_zero and trainer.loggers:
            values = {
                f"{name}/layer {index:02d}": float(value.mean())
                for name, layers in learned_values(module.net).items()
                for index, value in enumerate(layers, 1)
            }
            for logger in trainer.loggers:
                logger.log_metrics(values, trainer.global_step)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if isinstance(module.net, BOSSAMP) and trainer.is_global_zero and boards:
            for name, figure in learned_figures(module.net).items():
                boards[0].experiment.add_figure(f"learned/{name}", figure, trainer.global_step, close=False)
            boards[0].finalize("success")
