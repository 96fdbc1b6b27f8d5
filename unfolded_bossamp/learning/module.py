"""The LightningModule: the loss, the optimizer and the guard against non-finite steps."""

import math
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from .._checks import check_choice, check_count, check_number, stream
from .data import Batch, Measuring, snr_range
from .examples import MEASUREMENTS, PAIRS, SIGNALS, form_of
from .objectives import HiddenRows, Supervised
from .optimizers import OPTIMIZERS, make_optimizer
from .scoring import Judge, Loss, Score, match_scale

_MOST_SKIPS_IN_A_ROW = 20


class Training(lightning.LightningModule):
    """Trains `net` in place under your own Trainer: `trainer.fit(ub.Training(net, snr_db=30), loader)`.

    It runs Adam on the mean log NMSE, with a learning rate that warms up and then falls along a cosine.

    Args:
        net: An unfolded solver, or a `BlockLISTA`.
        snr_db: Batches are signals, measured with fresh noise at this ratio or at random ones in a range
            (low, high). Without it they are pairs (signals, measurements).
        measurements_alone: Batches are measurements, and the network learns to predict rows hidden from it.
        loss: A function `loss(estimate, target)` that returns a number, in place of the mean log NMSE.
        learning_rate: Adam's largest.
        network_learning_rate: The largest for the weights of a `Convolutional`; by default 1e-4, for fine-tuning.
        optimizer: "adam", or "soap", which trains a network from scratch in fewer steps.
        steps: The batches that the cosine spans; by default all that the Trainer will run.
        seed: Decides the noise and the hidden rows.
    """

    def __init__(
        self,
        net: nn.Module,
        *,
        snr_db: float | Sequence[float] | None = None,
        measurements_alone: bool = False,
        loss: Loss | None = None,
        learning_rate: float = 0.02,
        network_learning_rate: float | None = None,
        optimizer: str = "adam",
        steps: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(net, nn.Module):
            raise TypeError(f"Training takes an unfolded solver or a BlockLISTA, not a {type(net).__name__}.")
        if measurements_alone and snr_db is not None:
            raise ValueError("snr_db simulates measurements of signals. Leave it out to learn from measurements alone.")
        if check_number(learning_rate, "learning_rate") <= 0:
            raise ValueError(f"learning_rate must be positive, not {learning_rate}.")
        if not (loss is None or callable(loss)):
            raise TypeError(f"loss must be a function loss(estimate, target), not {loss!r}.")
        self.net, self.learning_rate, self.seed = net, learning_rate, check_count(seed, "seed", least=0)
        self.network_learning_rate = network_learning_rate
        self.optimizer = check_choice(optimizer, "optimizer", OPTIMIZERS)
        self.steps = None if steps is None else check_count(steps, "steps")
        self.snr_db = None if snr_db is None else snr_range(snr_db)
        self.roles = MEASUREMENTS if measurements_alone else PAIRS if snr_db is None else SIGNALS
        self.judge = Judge(HiddenRows(seed) if measurements_alone else Supervised(), loss)
        self.loss_module = loss if isinstance(loss, nn.Module) else None  # So that it moves to the device.
        self.pace, self.scale_is_matched = 1.0, False
        self.skipped = self.skipped_in_a_row = 0
        self._sums: list[Tensor] = []

    def forward(self, y: Any) -> Tensor:
        """The network's estimate."""
        return self.net(y)

    def configure_optimizers(self) -> Any:
        if self.steps is not None:
            updates = math.ceil(self.steps / self.trainer.accumulate_grad_batches)
        elif not 0 < (updates := self.trainer.estimated_stepping_batches) < math.inf:  # type: ignore[assignment]
            raise ValueError("This run has no known length. Pass steps to Training, or max_steps to the Trainer.")
        optimizer = make_optimizer(self.optimizer, self.net, self.learning_rate, self.network_learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.pace * _warm_cosine(step, updates))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # A step checks it and draws its noise on the CPU first.

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        if not self.scale_is_matched and self.global_step == 0:
            match_scale(self.net, self._ready(batch, 0, 0), self.judge)
        self.scale_is_matched = True

    def training_step(self, batch: Any, index: int) -> Tensor:
        turn = self.trainer.fit_loop.epoch_loop.total_batch_idx * self.trainer.world_size + self.global_rank
        loss = self.judge.training_loss(self.net, self._ready(batch, 0, turn), turn)
        self._log({"loss": loss.detach()})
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
                f"Training stopped: {self.skipped_in_a_row} steps in a row had non-finite gradients. "
                'Try a lower learning_rate, damping, or linear="vamp".'
            )

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        self._sums.append(self.judge.sums(self.net, self._ready(batch, 1, index)))

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._log_score("validation", self._gathered_score())

    def on_test_epoch_end(self) -> None:
        self._log_score("test", self._gathered_score())

    def _ready(self, batch: Any, *keys: int) -> Batch:
        if not isinstance(batch, Batch):
            form, dtype = form_of(self.net, self.roles)
            examples = form.examples(batch if isinstance(batch, tuple | list) else (batch,))
            batch = Measuring(form.m, dtype, self.snr_db).batch(examples, stream(self.seed, *keys))
        return batch.to(self.device)

    def _gathered_score(self) -> Score:
        sums, self._sums = torch.stack(self._sums).sum(0), []
        return self.judge.total([self.trainer.strategy.reduce(sums, reduce_op="sum")])

    def _trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.net.parameters() if parameter.requires_grad]

    def _log_score(self, part: str, score: Score) -> None:
        self._log({f"{part}/{self.judge.objective.name}": score.db, "skipped_steps": float(self.skipped)})
        self._log({f"{part}/loss": score.loss if score.own is None else score.own})

    def _log(self, values: dict[str, Any]) -> None:
        self.log_dict(values, batch_size=1)


def _warm_cosine(step: int, updates: int) -> float:
    warm = max(1, min(20, updates // 10))
    return min(1, (step + 1) / warm) * (0.01 + 0.495 * (1 + math.cos(math.pi * min(1, step / updates))))
