"""The program: `unfolded-bossamp recover | train | evaluate | export`."""

import importlib
import os
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from typing import Any

from .._checks import check_choice

COMMANDS = {
    "recover": "Recover signals from a matrix and measurements in files.",
    "train": "Train an unfolded solver.",
    "evaluate": "Compare a trained model with the fixed solver, run a sweep of the paper, or time the solvers.",
    "export": "Write a model as ONNX or .pt2.",
}
_MISTAKES = (ValueError, TypeError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError, ArgumentError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A mistake is reported in a line or two, not a traceback."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(f"usage: unfolded-bossamp {{{','.join(COMMANDS)}}} [--help]\n")
        print(*(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items()), sep="\n")
        return 0
    try:
        module = importlib.import_module(f"{__name__}.{check_choice(command, 'unfolded-bossamp', COMMANDS)}")
        from .parsing import parse

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module.run(parse(module.parser(), rest))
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


def _is_mistake(error: Exception) -> bool:
    out_of_memory = isinstance(error, RuntimeError) and "allocate" in str(error)
    return isinstance(error, _MISTAKES) or out_of_memory or type(error).__name__ == "MisconfigurationException"


def _one_line(message: object) -> str:
    """Users' text may hold control characters, which must not reach the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(str(message).split()))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {_one_line(message)}", file=sys.stderr)
