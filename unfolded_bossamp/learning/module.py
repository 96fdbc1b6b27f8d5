"""The LightningModule: the loss, the guard against non-finite steps, and the best weights so far."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from .data import Batch
from .scoring import Score, errors, log_loss, score

_MOST_SKIPS_IN_A_ROW = 20
_SETBACK = 0.23  # One decibel of the loss.


class Training(lightning.LightningModule):
    """Adam on the mean log NMSE, with a learning rate that warms up and then falls along a cosine.

    After a setback on validation it returns to the best weights, and goes on at half the pace.
    """

    def __init__(self, net: nn.Module, steps: int, learning_rate: float, start: Score, fixed_db: float) -> None:
        super().__init__()
        self.net, self.steps, self.learning_rate, self.fixed_db = net, steps, learning_rate, fixed_db
        (self.best_db, self.best_loss), self.best, self.pace = start, self.weights(), 1.0
        self.skipped = self.skipped_in_a_row = 0
        self._scores: list[tuple[Tensor, Tensor]] = []

    def weights(self) -> dict[str, Tensor]:
        """A copy of all that training can change, which leaves out a fixed operator."""
        state = self.net.state_dict(keep_vars=True)
        changing = (name for name in state if state[name].requires_grad or name.startswith("layers."))
        return {name: state[name].detach().cpu().clone() for name in changing}

    def restore_best(self) -> None:
        self.net.load_state_dict(self.best, strict=False)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self._trainable(), self.learning_rate, betas=(0.9, 0.99), foreach=True)
        updates = math.ceil(self.steps / self.trainer.accumulate_grad_batches)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.pace * _warm_cosine(step, updates))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Batch, _: int) -> Tensor:
        loss = log_loss(*errors(self.net, batch))
        self._log({"loss": loss.detach()})
        if self.trainer.world_size > 1:
            # Some of the last layer's values cannot reach the output, yet DDP waits for a gradient of each.
            loss = loss + 0 * sum(parameter.sum().real for parameter in self._trainable())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already averaged here, so all ranks decide alike.
        gradients = [parameter.grad for parameter in self._trainable() if parameter.grad is not None]
        if torch.nn.utils.get_total_norm(gradients, foreach=None).isfinite():
            self.skipped_in_a_row = 0
            return
        optimizer.zero_grad(set_to_none=True)
        self.skipped, self.skipped_in_a_row = self.skipped + 1, self.skipped_in_a_row + 1
        if self.skipped_in_a_row >= _MOST_SKIPS_IN_A_ROW:
            raise FloatingPointError(
                f"Training stopped: {self.skipped_in_a_row} steps in a row had non-finite gradients. The network "
                'keeps its best weights. Try a lower learning_rate, damping, or linear="vamp".'
            )

    def validation_step(self, batch: Batch, _: int) -> None:
        self._scores.append(errors(self.net, batch))

    def on_validation_epoch_end(self) -> None:
        # Every rank scores the whole validation set, and so keeps the same weights.
        current = self._validation_score()
        if (
            not (self.trainer.sanity_checking or self._keep_if_best(current))
            and current.loss > self.best_loss + _SETBACK
        ):
            # Where the layers have become unstable, gradients are noise and do not lead back.
            self.restore_best()
            self.pace /= 2
        self._log({"validation/nmse_db": current.nmse_db, "validation/fixed_nmse_db": self.fixed_db})
        self._log({"skipped_steps": float(self.skipped)})

    def on_train_end(self) -> None:
        self._keep_if_best(self._validation_score())  # A Trainer's option may have ended the run between validations.
        self.restore_best()  # Here, and not after the fit, so that a spawned process hands back the best.

    def _validation_score(self) -> Score:
        """Over the whole set, even if the Trainer was told to run only part of it."""
        batches, scores, self._scores = self.trainer.datamodule.validation, self._scores, []  # type: ignore[attr-defined]
        return Score.of(scores) if len(scores) == len(batches) else score(self.net, batches)

    def _keep_if_best(self, current: Score) -> bool:
        if is_best := current.nmse_db < self.best_db:
            (self.best_db, self.best_loss), self.best = current, self.weights()
        return is_best

    def _trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.net.parameters() if parameter.requires_grad]

    def _log(self, values: dict[str, Any]) -> None:
        self.log_dict(values, logger=self.logger is not None, batch_size=1)


def _warm_cosine(step: int, updates: int) -> float:
    warm = max(1, min(20, updates // 10))
    return min(1, (step + 1) / warm) * (0.01 + 0.495 * (1 + math.cos(math.pi * min(1, step / updates))))
