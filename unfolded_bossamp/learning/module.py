"""The LightningModule: one step of training, with its optimizer, its schedule and its guard."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from ..denoisers.base import FromModule
from ..denoisers.unet import UNet
from ..operators import Dense, Operator
from ..solver import Layer
from ..utilities.checks import check_choice, check_count, check_number, stream
from ..utilities.limits import import_extra
from ..utilities.tensors import abs2
from . import checkpoints
from .batches import Batch, Measuring, groups_of, snr_range
from .data import common_and_each, reader_for
from .examples import MEASUREMENTS, PAIRS, SIGNALS, Reader, is_operator, items_of, roles_for
from .initialization import match_scale
from .losses import HiddenRows, Loss, ResultLoss, Score, Scorer, Supervised
from .network import Network, evaluating, frozen_parts, is_learned

_MOST_SKIPS_IN_A_ROW = 20
_GRADIENT_NORM = 1.0

# Keys of the noise's random streams.
_TRAINING = 0
_SCORING = 1

OPTIMIZERS = ("adam", "soap")

# For the weights of a neural network, which are far more delicate than a layer's few numbers.
_FINE_TUNING_RATE = 1e-4

_BETAS = (0.9, 0.99)
_PRECONDITION_EVERY = 20  # Steps between SOAP's eigendecompositions.
_MOST_WARM_UP = 20  # Steps.
_LAST_SHARE = 0.01  # Of the largest learning rate.

# In the parameter group of a learned matrix: the root mean square of its entries when the run began.
_UNIT = "unit"


class Training(lightning.LightningModule):
    """Trains `net` in place under your own Trainer: `trainer.fit(ub.Training(net, snr_db=30), loader)`.

    It runs Adam on the mean log NMSE, with a learning rate that warms up and then falls along a cosine. A batch is
    `x`, `(x, y)`, `(x, y, operator)`, a dict of x, y, operator and noise_variance, or a list of such items.

    Args:
        net: Any module that maps `y` to an estimate, as for `fit`.
        snr_db: Batches are signals, measured with fresh noise at this ratio or at random ones in a range
            (low, high). Without it they are pairs (signals, measurements).
        measurements_alone: Batches are measurements, and the network learns to predict rows hidden from it.
        loss: A name or a function `loss(estimate, target)`, as for `fit`.
        learning_rate: The largest learning rate. That of a matrix is relative to the size of its entries.
        network_learning_rate: The largest for the weights of a `Convolutional`, or of a plain module that serves as
            the denoiser; by default 1e-4, for fine-tuning.
        optimizer: "adam", or "soap", which trains a network from scratch in fewer steps.
        steps: The batches that the cosine spans; by default all that the Trainer will run.
        seed: Decides the noise and the hidden rows.
        operator: What measures the examples that bring none, in place of the network's own.
        result_loss: A function `result_loss(result, target)`, as for `fit`.
    """

    def __init__(
        self,
        net: nn.Module,
        *,
        snr_db: float | Sequence[float] | None = None,
        measurements_alone: bool = False,
        loss: str | Loss | None = None,
        learning_rate: float = 0.02,
        network_learning_rate: float | None = None,
        optimizer: str = "adam",
        steps: int | None = None,
        seed: int = 0,
        operator: Any = None,
        result_loss: ResultLoss | None = None,
    ) -> None:
        super().__init__()
        check_module(net)
        if measurements_alone and snr_db is not None:
            raise ValueError("snr_db simulates measurements of signals. Leave it out to learn from measurements alone.")
        self.net: Any = net
        self.network = Network(net)
        self.snr_db = None if snr_db is None else snr_range(snr_db)
        self.learning_rate = _checked_rate(learning_rate, "learning_rate")
        self.network_learning_rate = _checked_network_rate(network_learning_rate, net)
        self.optimizer_name = check_choice(optimizer, "optimizer", OPTIMIZERS)
        self.steps = None if steps is None else check_count(steps, "steps")
        self.seed = check_count(seed, "seed", least=0)

        common, each = common_and_each(operator, None, self.network.axes)
        if each:
            raise ValueError("Training takes one operator for all. Let the loader give each example its own.")
        self.roles = roles_for(snr_db, measurements_alone)
        self.reader = reader_for(self.network, self.roles, common)
        self.scorer = Scorer(HiddenRows(seed) if measurements_alone else Supervised(), loss, result_loss)
        self.scorer.check(self.network)
        own_loss = loss if result_loss is None else result_loss
        self.loss_module = own_loss if isinstance(own_loss, nn.Module) else None  # So that it moves to the device.

        self.rate_factor = 1.0
        self.skipped = 0
        self.skipped_in_a_row = 0
        self.has_had_gradient = False
        self.scale_is_matched = False
        self.last_validation: tuple[Score, int] | None = None  # With the number of its batches.
        self._scales_matrices = True
        self._gradient_norm = torch.zeros(())
        self._modes = ExitStack()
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

        Keyword arguments replace the stored ones. A function as the loss must be passed again, and so must a `net` that
        `ub.save` would refuse. From a checkpoint of `fit`, the network has the best weights so far.
        """
        checkpoint = checkpoints.read_checkpoint(checkpoint_path, map_location, weights_only)
        given = checkpoints.read_options(hparams_file) | kwargs
        module = cls(**checkpoints.arguments_for(cls, checkpoint, given, checkpoint_path))
        module.on_load_checkpoint(checkpoint)
        checkpoints.load_weights(module, checkpoint, strict)
        return module.to(checkpoints.device_in(checkpoint))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        options: dict[str, Any] = {
            "snr_db": self.snr_db,
            "measurements_alone": self.roles == MEASUREMENTS,
            "learning_rate": self.learning_rate,
            "network_learning_rate": self.network_learning_rate,
            "optimizer": self.optimizer_name,
            "steps": self.steps,
            "seed": self.seed,
        }
        if isinstance(self.scorer.loss, str):
            options["loss"] = self.scorer.loss
        if isinstance(operator := self.reader.common.get("operator"), Dense):
            options["operator"] = operator.matrix
        checkpoints.add_module(checkpoint, self.net, options, self.scorer.loss_name)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # In earlier formats a matrix may have no parameter group of its own. Such a run goes on as it began.
        for state in checkpoint.get("optimizer_states", ()):
            self._scales_matrices = any(_UNIT in group for group in state["param_groups"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "network" not in state:  # Pickled before any module could be trained.
            self.network = Network(self.net)
            self.reader = reader_for(self.network, self.roles, {})
            self.rate_factor = state["pace"]
            self.has_had_gradient = False
            self.last_validation = None
            self._modes = ExitStack()

    def forward(self, y: Any, *arguments: Any, **options: Any) -> Tensor:
        """The network's estimate."""
        return self.net(y, *arguments, **options)

    def configure_optimizers(self) -> Any:
        check_trainable(self.network, self.roles)
        updates = self._updates()
        groups = _parameter_groups(self.net, self.learning_rate, self.network_learning_rate, self._scales_matrices)
        # Under mixed precision a fused optimizer unscales the gradients itself, after they would be clipped.
        may_fuse = self.trainer.precision in ("32-true", "64-true")
        optimizer = _optimizer(self.optimizer_name, groups, self.learning_rate, may_fuse)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: self.rate_factor * _rate_share(step, updates)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # A step checks it and draws its noise on the CPU first.

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        if not self.scale_is_matched and self.global_step == 0:
            match_scale(self.network, self._batches_in(batch, _TRAINING, 0), self.scorer)
        self.scale_is_matched = True

    def on_train_epoch_start(self) -> None:
        self._modes.enter_context(evaluating(frozen_parts(self.net)))  # They must not change their statistics either.

    def on_train_epoch_end(self) -> None:
        self._modes.close()

    def training_step(self, batch: Any, index: int) -> Tensor:
        turn = self.trainer.fit_loop.epoch_loop.total_batch_idx * self.trainer.world_size + self.global_rank
        loss = self.scorer.training_loss(self.network, self._batches_in(batch, _TRAINING, turn), turn)
        if not loss.requires_grad:
            raise ValueError(
                "The loss has no gradient: no trainable parameter reaches it. Look for detach, no_grad, item, NumPy "
                "or a comparison on the way from the network's weights to the loss."
            )
        if self.trainer.loggers:
            self._log({"loss": loss.detach()})
        else:  # Callbacks can read it all the same, and a log takes a few percent of a small step.
            self.trainer.callback_metrics["loss"] = loss.detach()
        if self.trainer.world_size == 1:
            return loss
        # DistributedDataParallel waits for a gradient of each parameter, also of one that the loss does not depend on.
        firsts = [parameter.flatten()[:1].real for parameter in _trainable(self.net)]
        return loss + 0 * torch.cat(firsts).sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = []
        for group in optimizer.param_groups:
            own = [parameter.grad for parameter in group["params"] if parameter.grad is not None]
            if _UNIT in group and own:  # In its own unit, clipping treats a matrix alike at any scale.
                own[0] *= group[_UNIT]
            gradients += own

        # Gradients are already averaged here, so all ranks decide alike.
        self._gradient_norm = torch.nn.utils.get_total_norm(gradients)
        norm = float(self._gradient_norm)
        if math.isfinite(norm):
            self.has_had_gradient |= norm > 0
            self.skipped_in_a_row = 0
            return
        optimizer.zero_grad(set_to_none=True)
        self.skipped += 1
        self.skipped_in_a_row += 1
        if self.skipped_in_a_row >= _MOST_SKIPS_IN_A_ROW:
            solver = self.network.solver
            remedy = "look for a division by zero" if solver is None else solver.first_layer.linear.remedy
            raise FloatingPointError(
                f"Training stopped: {self.skipped_in_a_row} steps in a row had non-finite gradients. "
                f"Try a lower learning_rate, or {remedy}."
            )

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        limit = _GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        if gradient_clip_val is None and gradient_clip_algorithm is None:  # The norm is known already.
            parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            torch.nn.utils.clip_grads_with_norm_(parameters, limit, self._gradient_norm)
        else:
            self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        sums = self._sums.setdefault(dataloader_idx, [])
        for part in self._batches_in(batch, _SCORING, index):
            sums.append(self.scorer.sums(self.network, part))

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        count = sum(map(len, self._sums.values()))
        self.last_validation = self._log_scores("validation"), count

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Any, index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The estimates, from the batch's measurements. Signals without any are measured at `snr_db` first."""
        network = self.network
        items = items_of(batch)
        roles = _roles_of(items[0], self.reader, is_simulated=self.snr_db is not None)
        if roles == MEASUREMENTS and isinstance(batch, Tensor | np.ndarray) and not self.reader.common:
            return self.net(torch.as_tensor(batch, device=network.device))

        examples = reader_for(network, roles, self.reader.common).read(items)
        batches = Measuring(network.operator, self.snr_db).batches(examples, stream(self.seed, _SCORING, index))
        estimates = torch.cat([network.estimate(network.measure(part)) for part in batches])
        order = [position for group in groups_of(examples) for position in group]
        return estimates[torch.tensor(order).argsort()]

    def _updates(self) -> float:
        """How often the optimizer will step."""
        if self.steps is not None:
            return math.ceil(self.steps / self.trainer.accumulate_grad_batches)
        updates = self.trainer.estimated_stepping_batches
        if not 0 < updates < math.inf:
            raise ValueError("This run has no known length. Pass steps to Training, or max_steps to the Trainer.")
        return updates

    def _batches_in(self, given: Any, *keys: int) -> list[Batch]:
        """What a loader gave. `keys` choose the noise. That of `fit` gives a batch, or a list of unlike ones."""
        if isinstance(given, Batch):
            return [given]
        if isinstance(given, list) and given and isinstance(given[0], Batch):
            return given
        examples = self.reader.read(items_of(given))
        return Measuring(self.network.operator, self.snr_db).batches(examples, stream(self.seed, *keys))

    def _log_scores(self, stage: str) -> Score:
        """The score of all loaders together and, if there are several, that of each."""
        totals = {}
        for loader, sums in sorted(self._sums.items()):
            totals[loader] = self.trainer.strategy.reduce(torch.stack(sums).sum(0), reduce_op="sum")
        self._sums = {}
        score = self.scorer.total(list(totals.values()))
        self._log_score(stage, score)
        if len(totals) > 1:
            for loader, total in totals.items():
                self._log_score(stage, self.scorer.total([total]), f"/dataloader_idx_{loader}")
        return score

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


def check_module(net: Any) -> None:
    if not isinstance(net, nn.Module):
        raise TypeError(f"The network must be a torch.nn.Module, not a {type(net).__name__}.")


def check_trainable(network: Network, roles: tuple[str, ...]) -> None:
    """Refuse a network that cannot be trained on examples with these `roles`."""
    if not _trainable(network.module):
        remedy = "Make its weights nn.Parameters, in an nn.ParameterList if they are a list."
        if network.solver is not None:
            remedy = 'Unfold it first: solver.unfold(8, learn=("damping", "prior")).'
        raise ValueError(
            f"This {network.name} has nothing to learn. {remedy} "
            "If it is frozen, call requires_grad_() on the parts to train."
        )
    operator = network.operator
    if network.solver is not None and operator is not None and len(operator.batch_shape) >= network.axes:
        raise ValueError(
            f"The solver holds matrices of batch shape {operator.batch_shape}, but a batch's examples change from "
            "step to step. Build it with operator=None, and pass the stack to fit as operator, one for each example."
        )
    if roles != MEASUREMENTS:
        return
    if is_learned(operator):
        raise ValueError("Measurements alone cannot train the matrix that took them. Detach it, or pass signals.")
    network.check_rows_can_hide()


def _checked_rate(rate: float, name: str) -> float:
    if check_number(rate, name) <= 0:
        raise ValueError(f"{name} must be positive, not {rate}.")
    return float(rate)


def _checked_network_rate(rate: float | None, net: nn.Module) -> float | None:
    if rate is None:
        return None
    if not _denoiser_weights(net):
        raise ValueError(
            "network_learning_rate is for the weights of a Convolutional, or of a plain module that serves as the "
            "denoiser, and this network trains none. Leave it out."
        )
    return _checked_rate(rate, "network_learning_rate")


def _parameter_groups(
    net: nn.Module, rate: float, network_rate: float | None, scales_matrices: bool
) -> list[dict[str, Any]]:
    """Plain numbers, the weights of a neural denoiser, and matrices, whose steps are in proportion to their entries."""
    weights = _denoiser_weights(net)
    matrices = _matrices(net) if scales_matrices else []
    special = {*weights, *matrices}
    numbers = [parameter for parameter in _trainable(net) if parameter not in special]

    groups: list[dict[str, Any]] = []
    if numbers:
        groups.append({"params": numbers})
    if weights:
        groups.append({"params": weights, "lr": network_rate or _FINE_TUNING_RATE})
    for matrix in matrices:
        unit = float(abs2(matrix.detach()).mean().sqrt()) or 1.0
        groups.append({"params": [matrix], "lr": rate * unit, _UNIT: unit})
    return groups


def _optimizer(name: str, groups: list[dict[str, Any]], rate: float, may_fuse: bool) -> torch.optim.Optimizer:
    """A solver has many small parameters, for which a fused step saves most of the optimizer's time."""
    parameters = [parameter for group in groups for parameter in group["params"]]
    can_fuse = all(each.is_floating_point() and each.is_contiguous() and not each.is_meta for each in parameters)
    if name == "adam" and may_fuse and can_fuse:
        optimizer = torch.optim.Adam(groups, rate, betas=_BETAS, fused=True)
        # A fused step does not count its writes, and caches go by that count.
        optimizer.register_step_post_hook(lambda *_: torch.autograd.graph.increment_version(parameters))
        return optimizer
    if name == "adam":
        return torch.optim.Adam(groups, rate, betas=_BETAS, foreach=True)
    soap = import_extra("pytorch_optimizer", "pictures").SOAP
    return soap(groups, rate, betas=_BETAS, weight_decay=0.0, precondition_frequency=_PRECONDITION_EVERY)


def _rate_share(step: int, updates: float) -> float:
    """The share of the largest learning rate at this step: a short warm-up, and then a cosine."""
    warm_up = max(1, min(_MOST_WARM_UP, updates // 10))
    cosine = 1 + math.cos(math.pi * min(1, step / updates))
    return min(1, (step + 1) / warm_up) * (_LAST_SHARE + (1 - _LAST_SHARE) / 2 * cosine)


def _denoiser_weights(net: nn.Module) -> list[nn.Parameter]:
    within = _within(net, UNet | FromModule)
    return [parameter for parameter in _trainable(net) if parameter in within]


def _matrices(net: nn.Module) -> list[nn.Parameter]:
    """An operator's or a basis's entries, and any weights with two or more axes outside a solver's layers."""
    of_operators = _within(net, Operator)
    others = _within(net, Layer | UNet | FromModule)
    return [each for each in _trainable(net) if each in of_operators or (each.ndim > 1 and each not in others)]


def _within(net: nn.Module, kind: Any) -> set[nn.Parameter]:
    return {parameter for part in net.modules() if isinstance(part, kind) for parameter in part.parameters()}


def _trainable(net: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in net.parameters() if parameter.requires_grad]


def _roles_of(item: Any, reader: Reader, is_simulated: bool) -> tuple[str, ...]:
    """What an item of `predict` holds. A dict names its parts, and a tuple shows them in its shapes."""
    if isinstance(item, Mapping):
        if "y" in item:
            return PAIRS if "x" in item else MEASUREMENTS
        return SIGNALS if is_simulated else PAIRS  # A pair without its y is refused with the cause.

    first, second = (*item, None)[:2]
    if is_simulated and is_operator(second, first, "x", reader.axes):
        return SIGNALS
    if is_operator(second, first, "y", reader.axes):
        return MEASUREMENTS
    if np.ndim(second) > 0:
        return PAIRS
    length = math.prod(np.shape(first)[reader.axes - 1 :])
    if is_simulated and length == reader.length("signals") != reader.length("measurements"):
        return SIGNALS
    return MEASUREMENTS
