"""The module that `fit` runs: it also keeps the best weights so far, and returns to them."""

from typing import Any

from torch import Tensor, nn

from .data import Batch
from .module import Training
from .objectives import solve_with
from .scoring import Score

_SETBACK = 0.23  # One decibel of the loss.


class BestKeeping(Training):
    """After a setback on validation it returns to the best weights, and goes on at half the pace."""

    def __init__(self, net: nn.Module, validation: list[Batch], **options: Any) -> None:
        super().__init__(net, **options)
        self.validation, self.scale_is_matched = validation, True
        self.fixed_db = self.best_db = self.best_loss = 0.0
        self.best_own: float | None = None
        self.best: dict[str, Tensor] = {}

    def validate(self, net: nn.Module | None = None) -> Score:
        return self.judge.score(self.net, self.validation, solve_with(self.net if net is None else net))

    def keep(self, score: Score) -> None:
        (self.best_db, self.best_loss, self.best_own), self.best = score, self.weights()

    def keep_if_best(self, score: Score) -> bool:
        if is_best := score.beats(Score(self.best_db, self.best_loss, self.best_own)):
            self.keep(score)
        return is_best

    def weights(self) -> dict[str, Tensor]:
        """A copy of all that training can change, which leaves out a fixed operator."""
        state = self.net.state_dict(keep_vars=True)
        changing = [name for name in state if state[name].requires_grad or name.startswith("layers.")]
        copies = {id(state[name]): state[name].detach().cpu().clone() for name in changing}  # Layers may share some.
        return {name: copies[id(state[name])] for name in changing}

    def restore_best(self) -> None:
        self.net.load_state_dict(self.best, strict=False)

    def on_validation_epoch_end(self) -> None:
        current = self._whole_score()
        if (
            not (self.trainer.sanity_checking or self.keep_if_best(current))
            and current.loss > self.best_loss + _SETBACK
        ):
            # Where the layers have become unstable, gradients are noise and do not lead back.
            self.restore_best()
            self.pace /= 2
        self._log_score("validation", current)
        self._log({f"validation/fixed_{self.judge.objective.name}": self.fixed_db})

    def on_train_end(self) -> None:
        self.keep_if_best(self._whole_score())  # A Trainer's option may have ended the run between validations.
        self.restore_best()  # Here, and not after the fit, so that a spawned process hands back the best.

    def _whole_score(self) -> Score:
        """Even if the Trainer was told to run only part of the set. Every rank scores all of it, and keeps the same."""
        sums, self._sums = self._sums, []
        return self.judge.total(sums) if len(sums) == len(self.validation) else self.validate()
