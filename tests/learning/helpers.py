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
