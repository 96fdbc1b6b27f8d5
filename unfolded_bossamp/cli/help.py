"""A command's --help: examples first, then each flag with its meaning and its default."""

import shutil
import textwrap
from argparse import Action
from typing import Any, Literal, get_args, get_origin

from jsonargparse import ArgumentParser

from . import COMMANDS, examples_of

_INDENT = 28
_NARROWEST, _USUAL_WIDTH, _WIDEST = 60, 100, 120
_UNLISTED = ("print_shtab", "print_completion")
# For the flags that jsonargparse adds.
_OWN_WORDS = {
    "help": "Show this help.",
    "print_config": "Print all options as YAML, after --config and the other flags, and stop.",
}


class Parser(ArgumentParser):
    def format_help(self, formatter: Any = None) -> str:
        command = self.prog.split()[-1]
        operands = [action.dest for action in self._actions if not action.option_strings]
        usage = " ".join(["usage:", self.prog, *operands, "[options]"])
        parts = [examples_of(command), COMMANDS[command], usage]
        for group in self._action_groups:
            entries = [_entry(action) for action in group._group_actions if _is_listed(action)]
            title = (group.title or "").replace("positional ", "").rstrip(".")
            if entries:
                parts.append("\n".join([f"{title}:", *entries]))
        return "\n\n".join(parts) + "\n"


def _is_listed(action: Action) -> bool:
    loads_a_section = type(action).__name__ == "_ActionConfigLoad"
    return action.dest not in _UNLISTED and not loads_a_section


def _entry(action: Action) -> str:
    """The flags, with their description beside them if there is room, and else below."""
    spellings = [flag for flag in action.option_strings if not flag.endswith("+")]
    names = ", ".join(sorted(spellings, key=len)) or action.dest
    flags = f"  {names}"
    columns = shutil.get_terminal_size((_USUAL_WIDTH, 24)).columns
    width = max(_NARROWEST, min(columns, _WIDEST))
    indent = " " * _INDENT
    body = textwrap.fill(
        _description(action), width, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )
    if len(flags) + 2 > _INDENT:
        return f"{flags}\n{body}"
    return flags + body[len(flags) :]


def _description(action: Action) -> str:
    if action.dest in _OWN_WORDS:
        return _OWN_WORDS[action.dest]
    text = " ".join((action.help or "").split())
    if choices := _choices(getattr(action, "_typehint", None)):
        text += f" One of {', '.join(map(str, choices))}."
    is_switch = action.nargs == 0
    if not is_switch and action.default not in (None, [], {}):
        values = action.default if isinstance(action.default, list | tuple) else [action.default]
        text += f" Default: {' '.join(map(str, values)).lower()}."
    return text


def _choices(kind: Any) -> list[Any]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for inner in get_args(kind) for choice in _choices(inner)]
