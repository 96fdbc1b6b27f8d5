"""`unfolded-bossamp train`."""

import dataclasses
import os
import shlex
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from ..experiments.learned.settings import Data, Model, Optimization, Settings
from ..files.sources import split_source
from .parsing import add_device, add_text_options, checked_device, new_parser, text_options


def parser() -> ArgumentParser:
    parser = new_parser("train", config=True)
    add = parser.add_argument
    add("--output", "-o", type=Path | None, help="The run's folder; by default the next free one in runs/.")
    add("--resume", action="store_true", help="Continue the run in --output, or the latest one, with its own settings.")
    add("--seed", type=int, default=0, help="Decides the Gaussian matrix, the split of the signals and their order.")
    add("--trainer", type=dict[str, Any], default={}, help="Options of Lightning's Trainer, as --trainer.devices=2.")
    add_device(parser)
    for name, part in (("data", Data), ("model", Model), ("training", Optimization)):
        parser.add_class_arguments(part, name)
    add_text_options(parser)
    return parser


def run(options: Namespace) -> None:
    from ..experiments.learned import runs
    from ..files.models import NAME_IN_A_RUN
    from ..learning import checkpoints
    from ..learning.runner import is_first_rank

    settings = _with_absolute_paths(Settings.from_dict(options.as_dict() | {"text": text_options(options)}))
    if options.resume:
        folder = options.output or runs.latest_folder(checkpoints.NAME)
        settings = runs.read_settings(folder)[0].resumed(settings, options.given)
    else:
        folder = options.output or runs.new_folder()
    net = runs.train(
        settings, folder, resume=options.resume, device=checked_device(options.device), trainer=options.trainer
    )
    if is_first_rank():
        print(net)
        print(f"Wrote {folder / NAME_IN_A_RUN}")
        print(f"Next: unfolded-bossamp evaluate --model {shlex.quote(str(folder))}")


def _with_absolute_paths(settings: Settings) -> Settings:
    """So that the run can be evaluated from any folder."""

    def resolved(part: Any, *names: str) -> Any:
        values = {name: getattr(part, name) for name in names}
        files = {name: _absolute(value, name == "signals") for name, value in values.items() if isinstance(value, str)}
        return dataclasses.replace(part, **files)

    data, model = (
        resolved(settings.data, "signals", "measurements", "operator"),
        resolved(settings.model, "groups", "basis"),
    )
    return dataclasses.replace(settings, data=data, model=model)


def _absolute(source: str, may_be_folder: bool) -> str:
    """A bare word, such as digits or haar, is a name and stays one."""
    from ..experiments.learned.signals import NAMED

    path, name = split_source(source)
    if not (path.suffix or os.sep in source or name or (may_be_folder and source not in NAMED and path.is_dir())):
        return source
    return os.path.abspath(path) + (f":{name}" if name else "")
