"""A run's folder: its settings, its checkpoint and logs, and the trained model."""

import dataclasses
import math
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from lightning import Callback
from torch import Tensor, nn

from ..files.atomic import whole_file
from ..files.models import CHECKPOINT_IN_A_RUN, NAME_IN_A_RUN, check_version, load, save
from ..learning.checkpoints import claim_folder, is_first_rank
from ..learning.fit import callbacks_in, fit
from ..learning.network import Network
from .models import build
from .records import read_record, write_record
from .settings import Settings
from .tasks import Task

FORMAT = 4
RECORD = "run.json"
_ROOT = Path("runs")
_ROUNDING = 1e-4  # By which the test set's energy may differ from one machine to the next.
_WEIGHTS_KEY = "unfolded_bossamp_weights"  # In the header of a file of weights alone, with the format.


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


def train(
    settings: Settings, folder: Path, *, resume: bool, device: str, trainer: dict[str, Any], imports: Collection[str]
) -> nn.Module:
    """Train as `settings` say, and save the model in `folder`."""
    is_new = not folder.exists()
    claim_folder(folder, resume)
    try:
        settings, task, net = build(settings, imports)
        _fit(net.to(device), settings, task, folder, resume, trainer)
    except BaseException:
        if is_new and is_first_rank() and not (folder / CHECKPOINT_IN_A_RUN).exists():  # There is nothing to resume.
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return net


def _fit(net: nn.Module, settings: Settings, task: Task, folder: Path, resume: bool, trainer: dict[str, Any]) -> None:
    record = RunRecord(settings, _test_energy(task))
    callbacks = [*callbacks_in(trainer), _RecordAtStart(record, folder)]
    training = task.signals.training
    needs_operator = task.has_one_operator and Network(net).operator is None
    fit(
        net,
        training.signals,
        measurements=training.measurements,
        operator=task.operator if needs_operator else training.operators,
        snr_db=None if task.is_alone else task.snr_db,
        validation=tuple(task.signals.validation),
        matrices=task.matrices,
        shape=task.signals.shape,
        seed=settings.seed,
        output=folder,
        resume=resume,
        **dataclasses.asdict(settings.training),
        **trainer | {"callbacks": callbacks},
    )
    if is_first_rank():
        _save(net, folder / NAME_IN_A_RUN)
    dataclasses.replace(record, is_finished=True).write(folder)


def _save(net: nn.Module, path: Path) -> None:
    """Of a class that is not registered, the weights alone. The run's settings say how to build it."""
    try:
        save(net, path)
    except TypeError:
        weights = {name: _real_view(tensor).cpu().contiguous().clone() for name, tensor in net.state_dict().items()}
        with whole_file(path) as temporary:
            temporary.write_bytes(safetensors.torch.save(weights, {_WEIGHTS_KEY: str(FORMAT)}))


def load_network(source: Path, imports: Collection[str]) -> Network:
    """That of a run's folder or a model file, with the run's operator if it holds none."""
    if not ((source / RECORD).is_file() and (source / NAME_IN_A_RUN).is_file()):
        return Network(load(source))
    settings = RunRecord.read(source).settings
    if settings.model.class_path is None:
        return Network(load(source))

    _, task, net = build(settings, imports)
    weights = _weights_alone(source / NAME_IN_A_RUN)
    if weights is None:
        net = load(source)
    else:
        _load_weights(net, weights, source)
    return Network(net, task.operator if task.has_one_operator else None)


def _weights_alone(path: Path) -> dict[str, Tensor] | None:
    """None if the file is anything else."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            version = (file.metadata() or {}).get(_WEIGHTS_KEY)
    except safetensors.SafetensorError:
        return None
    if version is None:
        return None
    check_version(int(version) if version.isdecimal() else None, FORMAT, path)
    return safetensors.torch.load(path.read_bytes())


def _load_weights(net: nn.Module, weights: dict[str, Tensor], source: Path) -> None:
    try:
        for name, tensor in net.state_dict().items():
            if tensor.is_complex() and name in weights:
                weights[name] = torch.view_as_complex(weights[name])
        net.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"{type(net).__name__} has changed since {source} was trained. {error}") from error


def _real_view(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class _RecordAtStart(Callback):
    """A run that is extended records its new length only once its checkpoint has been accepted."""

    def __init__(self, record: RunRecord, folder: Path) -> None:
        self.record = record
        self.folder = folder

    def on_train_start(self, *_: Any) -> None:
        self.record.write(self.folder)


def _test_energy(task: Task) -> float:
    return sum(batch.energy() for batch in task.test_batches())
