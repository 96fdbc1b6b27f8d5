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
from .._arguments import check_choice
from ..files.notes import LOG

COMMANDS = {
    "recover": "Recover signals from a matrix and measurements in files.",
    "train": "Train an unfolded solver.",
    "evaluate": "Compare a trained model with the fixed solver, run a sweep of the paper, or time the solvers.",
    "export": "Write a model as ONNX or .pt2.",
}
_EXAMPLES = {
    "": ("recover A.mat y.csv --groups 4 -o x.csv", "train --data.signals signals.npy --data.operator A.mat"),
    "recover": ("recover A.mat y.csv --groups 4 -o x.csv", "recover mask.png kspace.mat --kspace -o x.png"),
    "train": ("train --model.layers 10", "train --data.signals signals.npy --data.operator A.mat --model.groups 4"),
    "evaluate": ("evaluate", "evaluate --model runs/001 --signals test.npy --snr_db 20"),
    "export": ("export runs/001/model.safetensors model.onnx", "export runs/001/model.safetensors model.pt2"),
}
_MISTAKES = (ValueError, TypeError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError, ArgumentError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A mistake is reported in a line or two, not a traceback."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(f"{examples_of('')}\n\nusage: unfolded-bossamp {{{','.join(COMMANDS)}}} [--help] | --version\n")
        print(*(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items()), sep="\n")
        return 0
    if command == "--version" or rest == ["--version"]:
        print(f"unfolded-bossamp {__version__}")
        return 0
    try:
        module = importlib.import_module(f"{__name__}.{check_choice(command, 'unfolded-bossamp', COMMANDS)}")
        from .parsing import parse
        from .sizes import check_sizes

        with warnings.catch_warnings(), _printing_notes():
            warnings.showwarning = _show_warning
            options = parse(module.parser(), rest)
            check_sizes(options)
            module.run(options)
    except KeyboardInterrupt:
        print("Interrupted. Files that were already written are whole.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader of the output, such as head, has seen enough.
        return 141
    except Exception as error:
        if os.environ.get("BOSSAMP_DEBUG") or not _is_mistake(error):
            raise
        print(f"error: {_one_line(error) or type(error).__name__}", file=sys.stderr)
        return 2
    return 0


def examples_of(command: str) -> str:
    return "\n".join(["Examples:", *(f"  unfolded-bossamp {example}" for example in _EXAMPLES[command])])


@contextlib.contextmanager
def _printing_notes() -> Iterator[None]:
    """Print what the readers choose and set aside: once, though a file may be read twice or by several processes."""
    said = set()

    def print_instead(record: logging.LogRecord) -> bool:
        if record.msg not in said and os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0":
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
    out_of_memory = isinstance(error, RuntimeError) and "allocate" in str(error)
    return isinstance(error, _MISTAKES) or out_of_memory or type(error).__name__ == "MisconfigurationException"


def _one_line(message: object) -> str:
    """Users' text may hold control characters, which must not reach the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(str(message).split()))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {_one_line(message)}", file=sys.stderr)
