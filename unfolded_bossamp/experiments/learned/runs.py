"""A run's folder: its settings, its checkpoint and logs, and the trained model."""

import dataclasses
import math
import shutil
from pathlib import Path
from typing import Any

from lightning import Callback

from ...files.models import NAME_IN_A_RUN, save
from ...learning import checkpoints
from ...learning.fit import fit
from ...learning.losses import LOSSES
from ...learning.runner import callbacks_in, claim_folder, is_first_rank
from ..records import read_record, write_record
from .networks import new_network, with_choices
from .settings import Settings
from .starts import load_start, network_from_start, task_for_start
from .tasks import Task, make_task

FORMAT = 3
RECORD = "run.json"
_ROOT = Path("runs")
_ROUNDING = 1e-4  # By which the test set's energy may differ from one machine to the next.


@dataclasses.dataclass(frozen=True)
class RunRecord:
    """What run.json holds."""

    settings: Settings
    test_energy: float  # A fingerprint of the test signals.
    is_finished: bool = False  # Whether the folder's model is that of these settings.

    @staticmethod
    def read(folder: Path) -> "RunRecord":
        stored = read_record(folder / RECORD, FORMAT, f"Is {folder} a folder that train wrote?")
        try:
            settings = Settings.from_dict(stored["settings"])
            return RunRecord(settings, float(stored["test_energy"]), stored.get("finished", True))
        except (KeyError, TypeError) as error:
            raise ValueError(f"{folder / RECORD} is damaged: {error}") from error

    def write(self, folder: Path) -> None:
        if is_first_rank():
            settings = dataclasses.asdict(self.settings)
            write_record(
                folder / RECORD, FORMAT, settings=settings, test_energy=self.test_energy, finished=self.is_finished
            )

    def check_same_split(self, task: Task) -> None:
        if callable(task.signals.test.signals):
            return
        if not math.isclose(_test_energy(task), self.test_energy, rel_tol=_ROUNDING):
            role = "measurements" if task.signals.test.signals is None else "signals"
            raise ValueError(
                f"The {role} have changed since training, so the held-out ones are no longer known. "
                f"Pass a file of test {role} with --{role}."
            )


def new_folder() -> Path:
    numbers = [int(folder.name) for folder in _ROOT.glob("*") if folder.name.isdecimal()]
    return _ROOT / f"{max(numbers, default=0) + 1:03d}"


def latest_folder(*holding: str) -> Path:
    """That in which one of the named files was written last."""
    found = [path for name in holding for path in _ROOT.glob(f"*/{name}")]
    if not found:
        raise FileNotFoundError(f"No folder in {_ROOT}/ holds a {holding[0]}. Train first, or name the run's folder.")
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
    net: Any
    if settings.model.start is None:
        settings.model.check()
        task = make_task(settings)
        settings = with_choices(settings, task)
        net = new_network(settings, task)
    else:
        start = load_start(settings.model.start)
        task = task_for_start(settings, start)
        net = network_from_start(start, settings.model, task)

    record = RunRecord(settings, _test_energy(task))
    callbacks = [*callbacks_in(trainer), _RecordAtStart(record, folder)]
    training = task.signals.training
    fit(
        net.to(device),
        training.signals,
        measurements=training.measurements,
        operator=training.operators,
        snr_db=None if task.is_alone else task.snr_db,
        validation=tuple(task.signals.validation),
        matrices=task.matrices,
        shape=task.signals.shape,
        seed=settings.seed,
        output=folder,
        resume=resume,
        **dataclasses.asdict(settings.training) | {"loss": LOSSES[settings.training.loss]},
        **trainer | {"callbacks": callbacks},
    )
    if is_first_rank():
        save(net, folder / NAME_IN_A_RUN)
    dataclasses.replace(record, is_finished=True).write(folder)
    return net


class _RecordAtStart(Callback):
    """A run that is extended records its new length only once its checkpoint has been accepted."""

    def __init__(self, record: RunRecord, folder: Path) -> None:
        self.record = record
        self.folder = folder

    def on_train_start(self, *_: Any) -> None:
        self.record.write(self.folder)


def _test_energy(task: Task) -> float:
    return sum(batch.energy() for batch in task.test_batches())
