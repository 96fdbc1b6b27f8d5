"""The program: `unfolded-bossamp recover | train | evaluate | export`."""

import contextlib
import importlib
import logging
import os
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from typing import Any

from .. import __version__
from ..files.errors import is_out_of_memory
from ..files.notes import LOG
from ..utilities.arguments import check_choice

COMMANDS = {
    "recover": "Recover signals from a matrix and measurements in files.",
    "train": "Train an unfolded solver, one of the field's networks, or a module of your own.",
    "evaluate": "Compare a model with the fixed solvers or with other runs, run a sweep, or time the solvers.",
    "export": "Write a model as ONNX or .pt2.",
}
_EXAMPLES = {
    "": ("recover A.mat y.csv --groups 4 -o x.csv", "train --data.signals signals.npy --data.operator A.mat"),
    "recover": ("recover A.mat y.csv --groups 4 -o x.csv", "recover scan.h5 -o scan.png"),
    "train": ("train --model.layers 10", "train --data.signals signals.npy --data.operator A.mat --model.groups 4"),
    "evaluate": ("evaluate", "evaluate --compare runs/001 runs/002 --snr_db 20"),
    "export": ("export runs/001/model.safetensors model.onnx", "export runs/001/model.safetensors model.pt2"),
}
_MISTAKES = (ValueError, TypeError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError, ArgumentError)
_MISTAKE, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141  # Exit statuses, as shells have them.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A mistake is reported in a line or two, not a traceback."""
    if arguments is None:
        arguments = sys.argv[1:]
    command, *rest = arguments or ["--help"]
    try:
        if command in ("-h", "--help"):
            _print_overview()
        elif command == "--version" or rest == ["--version"]:
            print(f"unfolded-bossamp {__version__}")
        else:
            _run(check_choice(command, "unfolded-bossamp", COMMANDS), rest)
    except KeyboardInterrupt:
        print("Interrupted. Files that were already written are whole.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # The reader of the output, such as head, has seen enough.
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("BOSSAMP_DEBUG") or not _is_mistake(error):
            raise
        print(f"error: {_one_line(error) or type(error).__name__}", file=sys.stderr)
        return _MISTAKE
    return 0


def examples_of(command: str) -> str:
    lines = [f"  unfolded-bossamp {example}" for example in _EXAMPLES[command]]
    return "\n".join(["Examples:", *lines])


def _print_overview() -> None:
    names = ",".join(COMMANDS)
    print(f"{examples_of('')}\n\nusage: unfolded-bossamp {{{names}}} [--help] | --version\n")
    for name, purpose in COMMANDS.items():
        print(f"  {name:10}{purpose}")


def _run(command: str, arguments: Sequence[str]) -> None:
    from .parsing import parse
    from .sizes import check_sizes

    module = importlib.import_module(f"{__name__}.{command}")
    with warnings.catch_warnings(), _printing_notes():
        warnings.showwarning = _show_warning
        options = parse(module.parser(), arguments)
        check_sizes(options)
        module.run(options)


@contextlib.contextmanager
def _printing_notes() -> Iterator[None]:
    """Print what the readers choose and set aside: once, though a file may be read twice or by several processes."""
    said = set()

    def print_instead(record: logging.LogRecord) -> bool:
        rank = os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0"))
        if record.msg not in said and rank == "0":
            print(_one_line(record.msg))
        said.add(record.msg)
        return False

    level = LOG.level
    LOG.setLevel(logging.INFO)
    LOG.addFilter(print_instead)
    try:
        yield
    finally:
        LOG.removeFilter(print_instead)
        LOG.setLevel(level)


def _is_mistake(error: Exception) -> bool:
    if isinstance(error, _MISTAKES) or is_out_of_memory(error):
        return True
    return type(error).__name__ == "MisconfigurationException"  # Lightning's, which is slow to import.


def _one_line(message: object) -> str:
    """Users' text may hold control characters, which must not reach the terminal."""
    line = " ".join(str(message).split())
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {_one_line(message)}", file=sys.stderr)
