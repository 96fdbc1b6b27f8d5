"""What `fit` adds to the Trainer: keeping the best weights, a progress bar, and TensorBoard."""

import math
import time
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from torch import Tensor, nn

from ..operators import Operator
from .batches import Batch
from .losses import Score
from .network import Network, evaluating
from .plots import grid_known_to, learned_figures, learned_values, signals_figure

_SETBACK = 0.23  # One decibel of the loss.

_RECONSTRUCTIONS = 4
_SECONDS_BETWEEN_FIGURES = 60  # Drawing takes a good part of a second, which a short run should not pay often.


class KeepBest(Callback):
    """Keeps the weights that did best on validation, and ends with them.

    After a setback it returns to them, and halves the learning rate. The first rank decides for all.

    Args:
        validation: The whole validation set.
        fixed_db: The error of the network without what it has learned, for the logs.
    """

    def __init__(self, validation: list[Batch], fixed_db: float) -> None:
        self.validation = validation
        self.fixed_db = fixed_db
        self.score = Score(0.0, 0.0)
        self.weights: dict[str, Tensor] = {}

    def keep(self, net: nn.Module, score: Score) -> None:
        self.score = score
        self.weights = weights_of(net)

    def restore(self, net: nn.Module) -> None:
        net.load_state_dict(self.weights, strict=False)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Each rank may have drawn its own first weights, but all go on from those of the first.
        self.score, self.weights = trainer.strategy.broadcast((self.score, self.weights))

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        module.log(f"validation/fixed_{module.scorer.objective.name}", self.fixed_db, batch_size=1)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking:
            return
        score, batches = module.last_validation
        if batches < len(self.validation):  # The Trainer was told to run only part of the set.
            score = module.scorer.score(module.network, self.validation)
        score = trainer.strategy.broadcast(score)
        if score.beats(self.score):
            self.keep(module.net, score)
        elif score.loss > self.score.loss + _SETBACK:
            # Where the layers have become unstable, gradients are noise and do not lead back.
            self.restore(module.net)
            module.rate_factor /= 2

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        # A Trainer's option may have ended the run between validations.
        score = trainer.strategy.broadcast(module.scorer.score(module.network, self.validation))
        if score.beats(self.score):
            self.keep(module.net, score)
        self.restore(module.net)  # Here, and not after the fit, so that a spawned process hands back the best.


def weights_of(net: nn.Module) -> dict[str, Tensor]:
    """A copy of all that training can change, which leaves out a fixed operator."""
    operators = [part for part in net.modules() if isinstance(part, Operator)]
    fixed = {id(tensor) for operator in operators for tensor in operator.buffers() if not tensor.requires_grad}
    copies: dict[int, Tensor] = {}  # Layers may share a tensor.
    weights = {}
    for name, tensor in net.state_dict(keep_vars=True).items():
        if not isinstance(tensor, Tensor) or id(tensor) in fixed:
            continue
        if id(tensor) not in copies:
            copies[id(tensor)] = tensor.detach().cpu().clone()
        weights[name] = copies[id(tensor)]
    return weights


class StepProgress(Callback):
    """One bar for the whole run. Where there is no terminal, a line at each validation instead."""

    def __init__(self, steps: int, best: KeepBest) -> None:
        self.steps = steps
        self.best = best
        self.bar: Progress | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("{task.description}"))
            self.bar = Progress("training", *columns, console=Console(stderr=True))
            self.task = self.bar.add_task(self._standing(module), total=self.steps, completed=_done(trainer))
            self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self.bar:
            self.bar.advance(self.task)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not self.bar:
            return
        self.bar.update(self.task, description=self._standing(module))
        console = self.bar.console
        if not (console.is_terminal or console.is_jupyter):
            console.print(f"step {_done(trainer)} of {self.steps}: {self._standing(module)}", highlight=False)

    def on_train_end(self, *_: Any) -> None:
        if self.bar:
            self.bar.stop()
            self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()

    def _standing(self, module: Any) -> str:
        score = self.best.score
        parts = []
        if score.own is not None:
            parts.append(f"loss {score.own:.4g}")
        if score.own is None or math.isfinite(score.db):
            parts.append(f"{score.db:.1f} dB (fixed {self.best.fixed_db:.1f} dB)")
        if module.skipped:
            parts.append(f"{module.skipped} steps skipped")
        return f"validation {', '.join(parts)}"


def _done(trainer: Trainer) -> int:
    return trainer.global_step * trainer.accumulate_grad_batches


class TensorBoardReport(Callback):
    """Logs each layer's values at every validation, reconstructions now and then, and the best network at the end.

    Args:
        network: The one that is trained.
        batch: Validation examples, of which the first few are shown.
        shape: An image's sides; by default as the network or the operator knows them.
    """

    def __init__(self, network: Network, batch: Batch, shape: tuple[int, ...] | None) -> None:
        operator = batch.operator_or(network.operator)
        entries = batch.known[0].numel() if operator is None else operator.shape[1]
        if shape is not None and math.prod(shape) != entries:
            raise ValueError(f"shape {shape} does not hold the signals' {entries} entries.")
        self.shape = shape or grid_known_to(network, operator)
        self.batch = batch if batch.has_operator_for_each else batch.take(slice(_RECONSTRUCTIONS))
        self.drawn_at = time.monotonic()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not (trainer.is_global_zero and trainer.loggers):
            return
        for logger in trainer.loggers:
            logger.log_metrics(_mean_values(module.network), trainer.global_step)
        if time.monotonic() - self.drawn_at > _SECONDS_BETWEEN_FIGURES:
            self._draw(trainer, module.network, is_final=False)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self._draw(trainer, module.network, is_final=True)

    def _draw(self, trainer: Trainer, network: Network, is_final: bool) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not boards:
            return
        for tag, figure in self.figures(network, is_final).items():
            boards[0].experiment.add_figure(tag, figure, trainer.global_step, close=False)
        if is_final:
            boards[0].finalize("success")
        self.drawn_at = time.monotonic()

    @torch.no_grad()
    def figures(self, network: Network, with_layers: bool) -> dict[str, Figure]:
        batch = network.measure(self.batch)
        with evaluating(network.parts):
            estimate = network.estimate(batch)
        figures = {}
        if batch.signals is None or batch.signals.shape == estimate.shape:
            vectors = {"truth": batch.signals, "estimate": estimate}
            shown = {name: values[:_RECONSTRUCTIONS] for name, values in vectors.items() if values is not None}
            figures["validation/reconstructions"] = signals_figure(shown, self.shape)
        if with_layers and network.solver is not None:
            for name, figure in learned_figures(network.solver, self.shape).items():
                figures[f"learned/{name}"] = figure
        return figures


def _mean_values(network: Network) -> dict[str, float]:
    """Each layer's learned values. One that differs by entry counts as its mean."""
    means: dict[str, float] = {}
    if network.solver is None:
        return means
    for name, layers in learned_values(network.solver).items():
        for number, value in enumerate(layers, 1):
            means[f"{name}/layer {number:02d}"] = float(value.mean())
    return means
