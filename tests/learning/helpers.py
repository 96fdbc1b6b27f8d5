"""Small problems that the training tests share."""

import csv

import lightning
import torch

import unfolded_bossamp as ub
from unfolded_bossamp.cli import main

FLOAT = torch.float32
QUICK = {"steps": 12, "validate_every": 4, "batch_size": 8, "progress": False}


def mismatched(A, layers=3, structure=None):
    return ub.BOSSAMP(A, ub.SparseGaussian(0.02, 0.1), structure or ub.Groups(size=4)).unfold(layers)


class Seen(lightning.Callback):
    def __init__(self):
        self.training, self.validation = [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.training.append(batch)

    def on_validation_batch_start(self, trainer, module, batch, index):
        self.validation.append(batch)

    def rows(self):
        """The distinct examples of training, and those of validation."""
        return [{tuple(row.tolist()) for b in part for row in b.known} for part in (self.training, self.validation)]


class Interrupt(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 6:
            raise KeyboardInterrupt


def run(command):
    return main(command.split())


def column(path, name):
    with open(path) as file:
        return {row["method"]: float(row[name]) for row in csv.DictReader(file)}


def quiet_trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return lightning.Trainer(**{"accelerator": "cpu", "max_epochs": 1, **quiet, **options})


def calls_of(net):
    """A list that gains (y, operator, noise variance) at each training call of the network."""
    calls = []

    def note(_, arguments, options):
        if torch.is_grad_enabled():
            y, operator = (*arguments, None)[:2]
            calls.append((y, operator, options.get("noise_variance")))

    net.register_forward_pre_hook(note, with_kwargs=True)
    return calls


class PlainLISTA(torch.nn.Module):
    """As a user writes it: it holds no operator, and knows nothing of this package."""

    def __init__(self, A, layers=3):
        super().__init__()
        step = 1 / torch.linalg.matrix_norm(A, 2) ** 2
        self.encoder = torch.nn.Parameter(step * A)
        self.recurrence = torch.nn.Parameter(torch.eye(A.shape[1]) - step * A.T @ A)
        self.thresholds = torch.nn.Parameter(torch.full((layers,), 0.05))

    def iterates(self, y):
        estimates = [y.new_zeros(*y.shape[:-1], len(self.recurrence))]
        for threshold in self.thresholds:
            u = y @ self.encoder + estimates[-1] @ self.recurrence
            estimates.append(u.sign() * (u.abs() - threshold).relu())
        return torch.stack(estimates[1:])

    def forward(self, y):
        return self.iterates(y)[-1]


@ub.register
class Shrinker(torch.nn.Module):
    """A plain module as a denoiser, with statistics that training mode changes."""

    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(1)
        self.threshold = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, u, noise):
        gate = self.norm(u.abs().reshape(-1, 1)).reshape(u.shape)
        return u * torch.sigmoid(gate + u.square() / noise - 4 * self.threshold)
