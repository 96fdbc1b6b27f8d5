"""`unfolded-bossamp train`."""

import os
import shlex
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from ..experiments.settings import SHIPPED_START, Data, Model, Optimization, Settings
from ..files.sources import split_source
from .parsing import add_device, add_imports, add_text_options, checked_device, new_parser, text_options


def parser() -> ArgumentParser:
    parser = new_parser("train", config=True)
    add = parser.add_argument
    add("--output", "-o", type=Path | None, help="The run's folder; by default the next free one in runs/.")
    add("--resume", action="store_true", help="Continue the run in --output, or the latest one, with its own settings.")
    add("--seed", type=int, default=0, help="Decides the Gaussian matrix, the split of the signals and their order.")
    add("--trainer", type=dict[str, Any], default={}, help="Options of Lightning's Trainer, as --trainer.devices=2.")
    add_device(parser)
    add_imports(parser)
    for name, part in (("data", Data), ("model", Model), ("training", Optimization)):
        parser.add_class_arguments(part, name)
    add_text_options(parser)
    return parser


def run(options: Namespace) -> None:
    from ..experiments import runs
    from ..experiments.models import import_modules, with_settings_of_start
    from ..files.models import CHECKPOINT_IN_A_RUN, NAME_IN_A_RUN
    from ..learning.checkpoints import is_first_rank

    named = list(options["import"])
    imports = import_modules(named)
    if options.model.class_path is not None:
        module, _, _ = options.model.class_path.rpartition(".")
        if not module:
            raise ValueError("model.class_path names a module and a class in it, such as mine.Net for mine.py.")
        if module not in imports:
            named.append(module)
            imports += import_modules([module])
    asked = _with_absolute_paths(Settings.from_dict(options.as_dict() | {"text": text_options(options)}))
    if options.resume:
        folder = options.output or runs.latest_folder(CHECKPOINT_IN_A_RUN)
        stored = _with_absolute_paths(runs.RunRecord.read(folder).settings)
        settings = stored.resumed(asked, options.given)
    else:
        folder = options.output or runs.new_folder()
        settings = with_settings_of_start(asked, options.given)
    device = checked_device(options.device)
    try:
        net = runs.train(
            settings, folder, resume=options.resume, device=device, trainer=options.trainer, imports=imports
        )
    except ValueError as error:
        if "--layout" not in str(error):
            raise
        raise ValueError(str(error).replace("--layout", "--data.layout")) from error  # The readers name recover's flag.
    if is_first_rank():
        print(net)
        print(f"Wrote {folder / NAME_IN_A_RUN}")
        flags = ["--model", str(folder), *(["--import", *named] if named else [])]
        print(f"Next: unfolded-bossamp evaluate {shlex.join(flags)}")


def _with_absolute_paths(settings: Settings) -> Settings:
    """So that the run can be resumed and evaluated from any folder."""
    from ..experiments.signals import NAMED

    data = settings.data
    model = settings.model
    signals = _absolute(data.signals)
    if data.signals not in NAMED and os.path.isdir(data.signals):
        signals = os.path.abspath(data.signals)
    start = model.start
    if start is not None and start != SHIPPED_START:
        start = os.path.abspath(os.path.expanduser(start))
    settings = settings.with_data(
        signals=signals, measurements=_absolute(data.measurements), operator=_absolute(data.operator)
    )
    return settings.with_model(start=start, groups=_absolute(model.groups), basis=_absolute(model.basis))


def _absolute(source: Any) -> Any:
    """A file, with any variable named after it. A number, or a bare word such as digits or haar, stays as it is."""
    if not isinstance(source, str):
        return source
    path, variable = split_source(source)
    if variable:
        return f"{os.path.abspath(path)}:{variable}"
    if path.suffix or os.sep in source:
        return os.path.abspath(path)
    return source
