"""The module that `fit` runs: it also keeps the best weights so far, and returns to them."""

from functools import partial
from typing import Any

from torch import Tensor, nn

from .batches import Batch
from .module import Training
from .objectives import call
from .scoring import Score

_SETBACK = 0.23  # One decibel of the loss.


class BestKeeping(Training):
    """After a setback on validation it returns to the best weights, and goes on at half the pace."""

    def __init__(self, net: nn.Module, validation: list[Batch], **options: Any) -> None:
        super().__init__(net, **options)
        self.validation = validation
        self.scale_is_matched = True  # fit does that itself, so that the first weights are scored before it.
        self.fixed_db = 0.0
        self.best_score = Score(0.0, 0.0)
        self.best_weights: dict[str, Tensor] = {}

    def validate(self, net: nn.Module | None = None) -> Score:
        """The score of the network, or of another in its place."""
        return self.scorer.score(self.net, self.validation, partial(call, self.net if net is None else net))

    def keep(self, score: Score) -> None:
        self.best_score = score
        self.best_weights = self.weights()

    def weights(self) -> dict[str, Tensor]:
        """A copy of all that training can change, which leaves out a fixed operator."""
        copies: dict[int, Tensor] = {}  # Layers may share a tensor.
        weights = {}
        for name, tensor in self.net.state_dict(keep_vars=True).items():
            if not (tensor.requires_grad or name.startswith("layers.")):
                continue
            if id(tensor) not in copies:
                copies[id(tensor)] = tensor.detach().cpu().clone()
            weights[name] = copies[id(tensor)]
        return weights

    def restore_best(self) -> None:
        self.net.load_state_dict(self.best_weights, strict=False)

    def on_validation_epoch_end(self) -> None:
        score = self._whole_score()
        if not self.trainer.sanity_checking:
            self._keep_or_go_back(score)
        self._log_score("validation", score)
        self._log({f"validation/fixed_{self.scorer.objective.name}": self.fixed_db})

    def on_train_end(self) -> None:
        score = self._whole_score()  # A Trainer's option may have ended the run between validations.
        if score.beats(self.best_score):
            self.keep(score)
        self.restore_best()  # Here, and not after the fit, so that a spawned process hands back the best.

    def _keep_or_go_back(self, score: Score) -> None:
        if score.beats(self.best_score):
            self.keep(score)
        elif score.loss > self.best_score.loss + _SETBACK:
            # Where the layers have become unstable, gradients are noise and do not lead back.
            self.restore_best()
            self.pace /= 2

    def _whole_score(self) -> Score:
        """Even if the Trainer was told to run only part of the set. Every rank scores all of it, and keeps the same."""
        sums = self._sums.pop(0, [])
        if len(sums) == len(self.validation):
            return self.scorer.total(sums)
        return self.validate()
