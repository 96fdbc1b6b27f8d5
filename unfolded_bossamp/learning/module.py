"""The LightningModule: the loss, the optimizer and the guard against non-finite steps."""

import math
from collections.abc import Sequence
from typing import Any, Self

import lightning
import torch
from torch import Tensor, nn

from ..utilities.checks import check_choice, check_count, check_number, stream
from . import optimizers, restoring
from .batches import Batch, MixedBatch
from .examples import MEASUREMENTS, PAIRS, SIGNALS
from .items import items_of
from .measuring import Measuring, snr_range
from .modes import switch_frozen_to_evaluation, switch_to_training
from .objectives import HiddenRows, Objective, Supervised
from .predicting import predict
from .requirements import check_kind, check_trainable, reader_for
from .rescaling import match_scale
from .scoring import Loss, Score, Scorer

_MOST_SKIPS_IN_A_ROW = 20
_GRADIENT_NORM = 1.0

# Keys of the noise's random streams.
_TRAINING = 0
_SCORING = 1


class Training(lightning.LightningModule):
    """Trains `net` in place under your own Trainer: `trainer.fit(ub.Training(net, snr_db=30), loader)`.

    It runs Adam on the mean log NMSE, with a learning rate that warms up and then falls along a cosine. A batch is
    `x`, `(x, y)`, `(x, y, operator)`, a dict of x, y, operator and noise_variance, or a list of such items.

    Args:
        net: An unfolded solver, or a `BlockLISTA`.
        snr_db: Batches are signals, measured with fresh noise at this ratio or at random ones in a range
            (low, high). Without it they are pairs (signals, measurements).
        measurements_alone: Batches are measurements, and the network learns to predict rows hidden from it.
        loss: A function `loss(estimate, target)` that returns a number, in place of the mean log NMSE.
        learning_rate: The largest learning rate. That of a learned matrix is relative to the size of its entries.
        network_learning_rate: The largest for the weights of a `Convolutional`, or of a plain module that serves as
            the denoiser; by default 1e-4, for fine-tuning.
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
        check_kind(net)
        if measurements_alone and snr_db is not None:
            raise ValueError("snr_db simulates measurements of signals. Leave it out to learn from measurements alone.")
        if not (loss is None or callable(loss)):
            raise TypeError(f"loss must be a function loss(estimate, target), not {loss!r}.")
        self.net: Any = net
        self.snr_db = None if snr_db is None else snr_range(snr_db)
        self.learning_rate = _checked_rate(learning_rate, "learning_rate")
        self.network_learning_rate = _checked_network_rate(network_learning_rate, net)
        self.optimizer_name = check_choice(optimizer, "optimizer", optimizers.OPTIMIZERS)
        self.steps = None if steps is None else check_count(steps, "steps")
        self.seed = check_count(seed, "seed", least=0)

        self.roles = roles_for(snr_db, measurements_alone)
        self.reader = reader_for(net, self.roles)
        objective: Objective = HiddenRows(seed) if measurements_alone else Supervised()
        self.scorer = Scorer(objective, loss)
        self.loss_module = loss if isinstance(loss, nn.Module) else None  # So that it moves to the device.

        self.pace = 1.0  # A factor on the learning rate.
        self.skipped = 0
        self.skipped_in_a_row = 0
        self.scale_is_matched = False
        self._scales_matrices = True
        self._frozen_parts: list[nn.Module] = []
        self._sums: dict[int, list[Tensor]] = {}  # Each loader's batches' shares of its score.

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """The module of a checkpoint, with its network and options. No code in the file is run.

        Keyword arguments replace the stored ones. A `loss` must be passed again, and so must a `net` that `ub.save`
        would refuse. From a checkpoint of `fit`, the network has the best weights so far.
        """
        checkpoint = restoring.read_checkpoint(checkpoint_path, map_location, weights_only)
        given = restoring.read_options(hparams_file) | kwargs
        module = cls(**restoring.arguments_for(cls, checkpoint, given, checkpoint_path))
        module.on_load_checkpoint(checkpoint)
        restoring.load_weights(module, checkpoint, strict)
        return module.to(restoring.device_in(checkpoint))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        options = {
            "snr_db": self.snr_db,
            "measurements_alone": self.roles == MEASUREMENTS,
            "learning_rate": self.learning_rate,
            "network_learning_rate": self.network_learning_rate,
            "optimizer": self.optimizer_name,
            "steps": self.steps,
            "seed": self.seed,
        }
        restoring.add_module(checkpoint, self.net, options, self.scorer.loss_name)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Before format 3 a matrix had no parameter group of its own. Such a run goes on as it began.
        for state in checkpoint.get("optimizer_states", ()):
            self._scales_matrices = optimizers.has_scaled_matrices(state)

    def forward(self, y: Any, *arguments: Any, **options: Any) -> Tensor:
        """The network's estimate."""
        return self.net(y, *arguments, **options)

    def configure_optimizers(self) -> Any:
        check_trainable(self.net, self.roles)
        updates = self._updates()
        optimizer = optimizers.make_optimizer(
            self.optimizer_name, self.net, self.learning_rate, self.network_learning_rate, self._scales_matrices
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: self.pace * optimizers.rate_share(step, updates)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # A step checks it and draws its noise on the CPU first.

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        if not self.scale_is_matched and self.global_step == 0:
            match_scale(self.net, self._batches_in(batch, _TRAINING, 0), self.scorer)
        self.scale_is_matched = True

    def on_train_epoch_start(self) -> None:
        self._frozen_parts += switch_frozen_to_evaluation(self.net)

    def on_train_epoch_end(self) -> None:
        switch_to_training(self._frozen_parts)
        self._frozen_parts = []

    def training_step(self, batch: Any, index: int) -> Tensor:
        turn = self.trainer.fit_loop.epoch_loop.total_batch_idx * self.trainer.world_size + self.global_rank
        loss = self.scorer.training_loss(self.net, self._batches_in(batch, _TRAINING, turn), turn)
        self._log({"loss": loss.detach()})
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        optimizers.scale_gradients(optimizer)
        # Gradients are already averaged here, so all ranks decide alike.
        gradients = [parameter.grad for parameter in self.net.parameters() if parameter.grad is not None]
        if torch.nn.utils.get_total_norm(gradients, foreach=None).isfinite():
            self.skipped_in_a_row = 0
            return
        optimizer.zero_grad(set_to_none=True)
        self.skipped += 1
        self.skipped_in_a_row += 1
        if self.skipped_in_a_row >= _MOST_SKIPS_IN_A_ROW:
            raise FloatingPointError(
                f"Training stopped: {self.skipped_in_a_row} steps in a row had non-finite gradients. "
                'Try a lower learning_rate, damping, or linear="vamp".'
            )

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        limit = _GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        sums = self._sums.setdefault(dataloader_idx, [])
        for part in self._batches_in(batch, _SCORING, index):
            sums.append(self.scorer.sums(self.net, part))

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._log_scores("validation")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Any, index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The estimates, from the batch's measurements. Signals without any are measured at `snr_db` first."""
        return predict(self.net, batch, self.snr_db, stream(self.seed, _SCORING, index))

    def _updates(self) -> float:
        """How often the optimizer will step."""
        if self.steps is not None:
            return math.ceil(self.steps / self.trainer.accumulate_grad_batches)
        updates = self.trainer.estimated_stepping_batches
        if not 0 < updates < math.inf:
            raise ValueError("This run has no known length. Pass steps to Training, or max_steps to the Trainer.")
        return updates

    def _batches_in(self, given: Any, *keys: int) -> list[Batch]:
        """What a loader gave, ready for the network. `keys` choose the noise."""
        if isinstance(given, Batch):
            batches = [given]
        elif isinstance(given, MixedBatch):
            batches = given.batches
        else:
            examples = self.reader.read(items_of(given))
            batches = Measuring(self.net.operator, self.snr_db).batches(examples, stream(self.seed, *keys))
        return [batch.to(self.device) for batch in batches]

    def _log_scores(self, stage: str) -> None:
        """The score of all loaders together and, if there are several, that of each."""
        totals = {}
        for loader, sums in sorted(self._sums.items()):
            totals[loader] = self.trainer.strategy.reduce(torch.stack(sums).sum(0), reduce_op="sum")
        self._sums = {}
        self._log_score(stage, self.scorer.total(list(totals.values())))
        if len(totals) > 1:
            for loader, total in totals.items():
                self._log_score(stage, self.scorer.total([total]), f"/dataloader_idx_{loader}")

    def _log_score(self, stage: str, score: Score, suffix: str = "") -> None:
        self._log(
            {
                f"{stage}/{self.scorer.objective.name}{suffix}": score.db,
                f"{stage}/loss{suffix}": score.loss if score.own is None else score.own,
                "skipped_steps": float(self.skipped),
            }
        )

    def _log(self, values: dict[str, Any]) -> None:
        self.log_dict(values, batch_size=1, add_dataloader_idx=False)


def roles_for(snr_db: Any, measurements_alone: bool) -> tuple[str, ...]:
    """What each example must hold."""
    if measurements_alone:
        return MEASUREMENTS
    return PAIRS if snr_db is None else SIGNALS


def _checked_rate(rate: float, name: str) -> float:
    if check_number(rate, name) <= 0:
        raise ValueError(f"{name} must be positive, not {rate}.")
    return float(rate)


def _checked_network_rate(rate: float | None, net: nn.Module) -> float | None:
    if rate is None:
        return None
    if not optimizers.network_weights(net):
        raise ValueError(
            "network_learning_rate is for the weights of a Convolutional, or of a plain module that serves as the "
            "denoiser, and this network trains none. Leave it out."
        )
    return _checked_rate(rate, "network_learning_rate")
