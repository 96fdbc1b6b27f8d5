"""A run's folder: its settings, its checkpoint and logs, and the trained model."""

import dataclasses
import math
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Callback

from ...files.models import NAME_IN_A_RUN, save
from ...learning import checkpoints
from ...learning.fit import fit
from ...learning.runner import claim_folder, is_first_rank
from ..records import read_record, write_record
from .networks import make_network, with_choices
from .settings import Settings
from .tasks import Task, make_task

FORMAT = 2
_RECORD, _ROOT = "run.json", Path("runs")


def new_folder() -> Path:
    numbers = [int(folder.name) for folder in _ROOT.glob("*") if folder.name.isdecimal()]
    return _ROOT / f"{max(numbers, default=0) + 1:03d}"


def latest_folder(holding: str) -> Path:
    found = list(_ROOT.glob(f"*/{holding}"))
    if not found:
        raise FileNotFoundError(f"No folder in {_ROOT}/ holds a {holding}. Train first, or name the run's folder.")
    return max(found, key=lambda path: path.stat().st_mtime).parent


def train(settings: Settings, folder: Path, *, resume: bool, device: str, trainer: dict[str, Any]) -> Any:
    """Train as `settings` say, and save the model in `folder`."""
    is_new = not folder.exists()
    claim_folder(folder, resume)
    try:
        return _train(settings, folder, resume, device, trainer)
    except BaseException:
        if is_new and is_first_rank() and not (folder / checkpoints.NAME).exists():  # There is nothing to resume.
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _train(settings: Settings, folder: Path, resume: bool, device: str, trainer: dict[str, Any]) -> Any:
    settings.data.check()
    settings.model.check()
    task = make_task(settings)
    settings = with_choices(settings, task)
    net = make_network(settings, task).to(device)
    record = partial(_write_settings, folder, settings, _test_energy(task))
    if not resume:
        record()
    training, validation = task.signals.training, task.signals.validation
    fit(
        net,
        training.signals,
        measurements=training.measurements,
        snr_db=None if task.is_alone else task.snr_db,
        validation=tuple(validation),
        matrices=task.matrices,
        seed=settings.seed,
        output=folder,
        resume=resume,
        **dataclasses.asdict(settings.training),
        callbacks=[*trainer.get("callbacks", ()), _Starting(record)] if resume else trainer.get("callbacks"),
        **{name: value for name, value in trainer.items() if name != "callbacks"},
    )
    if is_first_rank():
        save(net, folder / NAME_IN_A_RUN)
    return net


class _Starting(Callback):
    """A run that is extended records its new length only once its checkpoint has been accepted."""

    def __init__(self, record: Callable[[], None]) -> None:
        self.record = record

    def on_train_start(self, *_: Any) -> None:
        self.record()


def _write_settings(folder: Path, settings: Settings, test_energy: float) -> None:
    if is_first_rank():
        write_record(folder / _RECORD, FORMAT, settings=dataclasses.asdict(settings), test_energy=test_energy)


def read_settings(folder: Path) -> tuple[Settings, float]:
    """A run's settings, and the fingerprint of its test signals."""
    record = read_record(folder / _RECORD, FORMAT, f"Is {folder} a folder that train wrote?")
    try:
        return Settings.from_dict(record["settings"]), float(record["test_energy"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{folder / _RECORD} is damaged: {error}") from error


def check_same_split(task: Task, test_energy: float) -> None:
    if not callable(task.signals.test.signals) and not math.isclose(_test_energy(task), test_energy, rel_tol=1e-4):
        role = "measurements" if task.signals.test.signals is None else "signals"
        raise ValueError(
            f"The {role} have changed since training, so the held-out ones are no longer known. "
            f"Pass a file of test {role} with --{role}."
        )


def _test_energy(task: Task) -> float:
    return sum(batch.energy() for batch in task.test_batches())
