"""A command's --help: examples first, then each flag with its meaning and its default."""

import shutil
import textwrap
from argparse import Action
from typing import Any, Literal, get_args, get_origin

from jsonargparse import ArgumentParser

from . import COMMANDS, examples_of

_INDENT = 28
_UNLISTED = ("print_shtab", "print_completion")


class Parser(ArgumentParser):
    def format_help(self, formatter: Any = None) -> str:
        command, width = self.prog.split()[-1], min(shutil.get_terminal_size((100, 24)).columns, 120)
        operands = " ".join(action.dest for action in self._actions if not action.option_strings)
        parts = [examples_of(command), COMMANDS[command], " ".join(f"usage: {self.prog} {operands} [options]".split())]
        for group in self._action_groups:
            actions = [action for action in group._group_actions if action.dest not in _UNLISTED]
            if entries := [_entry(action, max(width, 60)) for action in actions if not _loads_a_section(action)]:
                parts.append("\n".join([f"{(group.title or '').replace('positional ', '').rstrip('.')}:", *entries]))
        return "\n\n".join(parts) + "\n"


def _loads_a_section(action: Action) -> bool:
    return type(action).__name__ == "_ActionConfigLoad"


def _entry(action: Action, width: int) -> str:
    text = " ".join((action.help or "").split())
    if action.dest == "help":
        text = "Show this help."
    elif action.dest == "print_config":
        text = "Print all options as YAML, after --config and the other flags, and stop."
    if choices := _choices(getattr(action, "_typehint", None)):
        text += f" One of {', '.join(map(str, choices))}."
    if action.nargs != 0 and action.dest != "print_config" and action.default not in (None, [], {}):
        values = action.default if isinstance(action.default, list | tuple) else [action.default]
        text += f" Default: {' '.join(str(value).lower() for value in values)}."
    flags = "  " + (
        ", ".join(sorted((flag for flag in action.option_strings if flag[-1] != "+"), key=len)) or action.dest
    )
    body = textwrap.fill(
        text, width, initial_indent=" " * _INDENT, subsequent_indent=" " * _INDENT, break_on_hyphens=False
    )
    return flags + (body[len(flags) :] if len(flags) + 2 <= _INDENT else f"\n{body}")


def _choices(kind: Any) -> list[Any]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for inner in get_args(kind) for choice in _choices(inner)]
