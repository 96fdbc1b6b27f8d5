"""What the commands' parsers share."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentParser, Namespace

from .._checks import did_you_mean
from ..files.reading import TextOptions
from . import COMMANDS

# Under these keys any name may follow.
_OPEN_KEYS = ("trainer",)


def new_parser(command: str, *, config: bool = False) -> ArgumentParser:
    parser = ArgumentParser(prog=f"unfolded-bossamp {command}", description=COMMANDS[command], exit_on_error=False)
    if config:
        parser.add_argument("--config", action="config", help="A YAML file of these options. Flags override it.")
    return parser


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", type=str, default="cpu", help="Where to compute: cpu, cuda, cuda:1 or mps.")


def add_text_options(parser: ArgumentParser) -> None:
    parser.add_class_arguments(TextOptions)


def text_options(options: Namespace) -> dict[str, Any]:
    return {field.name: options[field.name] for field in dataclasses.fields(TextOptions)}


def checked_device(name: str) -> str:
    try:
        torch.empty(1, device=name).cpu()
    except (RuntimeError, AssertionError, ModuleNotFoundError):
        raise ValueError(f"--device {name} is not available here. Use cpu, or a torch build that has it.") from None
    return name


def parse(parser: ArgumentParser, arguments: Sequence[str]) -> Namespace:
    """Parse, with dashes and underscores alike in a flag, and with flags above a config file wherever it stands.

    The result's `given` holds the keys that the user set.
    """
    flags = {flag[2:] for action in parser._actions for flag in action.option_strings if flag.startswith("--")}
    given: set[str] = set()
    configs: list[str] = []
    others: list[str] = []
    remaining = iter(arguments)
    for argument in remaining:
        if not argument.startswith("--") or argument == "--":
            others.append(argument)
            continue
        name, equals, value = argument[2:].partition("=")
        name = name.replace("-", "_")
        _check_key(name, flags, f"There is no flag --{name}.")
        if name == "config":
            path = value if equals else next(remaining, "")
            for key in _keys(_read_config(Path(path)), flags):
                _check_key(key, flags, f"{path} has the unknown key {key!r}.")
                given.add(key)
            configs += ["--config", path]
        else:
            given.add(name)
            others.append(f"--{name}{equals}{value}")
    options = parser.parse_args(configs + others)
    options["given"] = given
    return options


def _check_key(key: str, known: set[str], complaint: str) -> None:
    if key in known or key.partition(".")[0] in known.intersection(_OPEN_KEYS):
        return
    elsewhere = sorted(name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2])
    raise ValueError(complaint + (f" Did you mean {elsewhere[0]!r}?" if elsewhere else did_you_mean(key, known)))


def _read_config(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no config file {path}.")
    try:
        content = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold keys and values, such as 'seed: 1'.")
    return content


def _keys(content: dict[str, Any], known: set[str], prefix: str = "") -> Iterator[str]:
    for name, value in content.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and any(flag.startswith(f"{key}.") for flag in known):
            yield from _keys(value, known, f"{key}.")
        else:
            yield key
