"""What the commands' parsers share."""

import dataclasses
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin

import yaml
from jsonargparse import ArgumentParser, Namespace

from .._arguments import did_you_mean
from ..files.text.options import TextOptions
from .helping import Parser

# Under these keys any name may follow.
_OPEN_KEYS = ("trainer",)
_NUMBER = re.compile(r"[-+]?([\d.]+(e[-+]?\d+)?|inf)[,\]]?", re.I)


def new_parser(command: str, *, config: bool = False) -> ArgumentParser:
    parser = Parser(prog=f"unfolded-bossamp {command}", exit_on_error=False)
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
    import torch

    try:
        torch.empty(1, device=name).cpu()
    except (RuntimeError, AssertionError, ModuleNotFoundError):
        raise ValueError(f"--device {name} is not available here. Use cpu, or a torch build that has it.") from None
    return name


def parse(parser: ArgumentParser, arguments: Sequence[str]) -> Namespace:
    """Parse, with dashes and underscores alike in a flag, and with flags above a config file wherever it stands.

    The result's `given` holds the keys that the user set.
    """
    actions = {flag[2:]: a for a in parser._actions for flag in a.option_strings if flag.startswith("--")}
    flags, given, words = set(actions), set(), [re.sub(r"^-o(?==|$)", "--output", word) for word in arguments]
    configs: list[str] = []
    others: list[str] = []
    while words:
        if not (word := words.pop(0)).startswith("--") or word == "--":
            others.append(word)
            continue
        name, equals, value = word[2:].partition("=")
        name = name.replace("-", "_")
        _check_key(name, flags, f"There is no flag --{name}.")
        if name == "config":
            path = value if equals or not words else words.pop(0)
            for key in _keys(content := _read_config(Path(path)), flags):
                _check_key(key, flags, f"{path} has the unknown key {key!r}.")
                given.add(key)
            configs += ["--config", json.dumps(content, default=str)]
        else:
            given.add(name)
            spelled = _spelled_out(getattr(actions.get(name), "_typehint", None), [value] if equals else [], words)
            others.append(f"--{name}{equals}{value}" if spelled is None else f"--{name}={spelled}")
    options = parser.parse_args(configs + others)
    options["given"] = given
    return options


def _spelled_out(kind: Any, values: list[str], words: list[str]) -> str | None:
    """The value of a bare switch, or of a list written as `a b`, `a,b` or `28x28`. It takes from `words`."""
    kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    lists = [option for option in kinds if get_origin(option) in (list, tuple)]
    if bool in kinds and not values and (not words or words[0].lower() not in ("true", "false", "null")):
        return "true"
    if not lists:
        return None
    numeric = get_args(lists[0])[0] is not str
    while words and not words[0].startswith("--") and (not (values and numeric) or _NUMBER.fullmatch(words[0])):
        values.append(words.pop(0))
    if str in kinds and len(values) == 1 and not _NUMBER.fullmatch(values[0].lstrip("[").partition(",")[0]):
        return values[0]  # A file.
    text = re.sub(r"(?<=\d)x(?=\d)", ",", ",".join(value.strip(",") for value in values))
    text = re.sub(r"(?<![.\w])inf\b", ".inf", text, flags=re.I) if numeric else text  # YAML's spelling.
    alone = text == "null" or (float in kinds and "," not in text)
    return text if alone or text.startswith("[") else f"[{text}]"


def _check_key(key: str, known: set[str], complaint: str) -> None:
    if key in known or key.partition(".")[0] in known.intersection(_OPEN_KEYS):
        return
    elsewhere = sorted(name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2])
    raise ValueError(complaint + (f" Did you mean {elsewhere[0]!r}?" if elsewhere else did_you_mean(key, known)))


def _read_config(path: Path) -> dict[str, Any]:
    from ..files.text.decoding import read_lines

    if not path.is_file():
        raise FileNotFoundError(f"There is no config file {path}.")
    try:
        content = yaml.safe_load("\n".join(read_lines(path, None)))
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
