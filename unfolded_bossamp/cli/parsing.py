"""What the commands' parsers share."""

import dataclasses
import json
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin

import yaml
from jsonargparse import ArgumentParser, Namespace

from ..files.text.options import TextOptions
from ..utilities.arguments import did_you_mean
from .help import Parser

# Under these keys any name may follow.
_OPEN_KEYS = ("trainer.", "model.init_args.")
_NUMBER = re.compile(r"[-+]?([\d.]+(e[-+]?\d+)?|inf)[,\]]?", re.I)


def new_parser(command: str, *, config: bool = False) -> ArgumentParser:
    parser = Parser(prog=f"unfolded-bossamp {command}", exit_on_error=False)
    if config:
        parser.add_argument("--config", action="config", help="A YAML file of these options. Flags override it.")
    return parser


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", type=str, default="cpu", help="Where to compute: cpu, cuda, cuda:1 or mps.")


def add_imports(parser: ArgumentParser) -> None:
    text = "Python modules or files that define your own classes. A name in a stored file is never imported."
    parser.add_argument("--import", type=list[str], default=[], help=text)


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
    types = _flag_types(parser)
    words = [re.sub(r"^-o(?==|$)", "--output", word) for word in arguments]
    given = set()
    configs: list[str] = []
    others: list[str] = []
    while words:
        word = words.pop(0)
        if not word.startswith("--") or word == "--":
            others.append(word)
            continue
        name, equals, value = word[2:].partition("=")
        name = name.replace("-", "_")
        _check_key(name, types, f"There is no flag --{name}.")
        if name == "config":
            is_next_word = bool(words) and not equals
            path = words.pop(0) if is_next_word else value
            content = _read_config(Path(path))
            for key in _keys(content, types):
                _check_key(key, types, f"{path} has the unknown key {key!r}.")
                given.add(key)
            own_class = _take_own_class(content)
            configs += ["--config", _as_text(content), *own_class]
        else:
            given.add(name)
            spelled = _take_value(types.get(name), value if equals else None, words)
            others.append(f"--{name}" if spelled is None else f"--{name}={spelled}")
    options = parser.parse_args(configs + others)
    options["given"] = given
    return options


def _take_own_class(content: dict[str, Any]) -> list[str]:
    """Remove two keys from a config, where jsonargparse would take them for its own, and return them as flags."""
    section = content["model"] if isinstance(content.get("model"), dict) else {}
    flags = []
    for name in ("class_path", "init_args"):
        value = section.pop(name, None) or content.pop(f"model.{name}", None)
        if value:
            flags.append(f"--model.{name}={value if isinstance(value, str) else json.dumps(value, default=str)}")
    return flags


def _flag_types(parser: ArgumentParser) -> dict[str, Any]:
    """Each flag's name without its dashes, and its type hint if it has one."""
    types = {}
    for action in parser._actions:
        for flag in action.option_strings:
            if flag.startswith("--"):
                types[flag[2:]] = getattr(action, "_typehint", None)
    return types


def _take_value(hint: Any, attached: str | None, words: list[str]) -> str | None:
    """A flag's value as jsonargparse wants it. None leaves it to take the next word.

    Args:
        hint: The flag's type.
        attached: What follows an equals sign in the flag.
        words: The arguments after the flag. Those of a list are removed from it.
    """
    kinds = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    if bool in kinds and attached is None:
        has_value = words and words[0].lower() in ("true", "false", "null")
        if not has_value:
            return "true"
    lists = [kind for kind in kinds if get_origin(kind) in (list, tuple)]
    if not lists and float in kinds and attached is None and words[:1] == ["inf"]:
        attached = words.pop(0)
    if not lists:
        return ".inf" if float in kinds and attached == "inf" else attached

    is_numeric = get_args(lists[0])[0] not in (str, Path)
    values = [] if attached is None else [attached]
    while words and not words[0].startswith("--"):
        if values and is_numeric and not _NUMBER.fullmatch(words[0]):
            break
        values.append(words.pop(0))
    if get_args(lists[0])[0] is Path:  # A name may hold commas and brackets.
        return json.dumps(values)
    if str in kinds and len(values) == 1 and not _starts_with_number(values[0]):
        return values[0]  # A file.
    return _as_yaml(values, is_numeric, may_be_number=float in kinds)


def _starts_with_number(value: str) -> bool:
    first, _, _ = value.lstrip("[").partition(",")
    return bool(_NUMBER.fullmatch(first))


def _as_yaml(values: list[str], is_numeric: bool, may_be_number: bool) -> str:
    """A list that was written as `a b`, `a,b` or `28x28`."""
    text = ",".join(value.strip(",") for value in values)
    if is_numeric:
        text = re.sub(r"(?<=\d)x(?=\d)", ",", text)
        text = re.sub(r"(?<![.\w])inf\b", ".inf", text, flags=re.I)
    is_one_number = may_be_number and "," not in text
    if is_one_number or text == "null" or text.startswith("["):
        return text
    return f"[{text}]"


def _check_key(key: str, known: Collection[str], complaint: str) -> None:
    if key in known or any(key.startswith(section) and section[:-1] in known for section in _OPEN_KEYS):
        return
    last_part = key.split(".")[-1]
    elsewhere = sorted(name for name in known if name.split(".")[-1] == last_part)
    advice = f" Did you mean {elsewhere[0]!r}?" if elsewhere else did_you_mean(key, known)
    raise ValueError(complaint + advice)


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


def _as_text(content: dict[str, Any]) -> str:
    """For jsonargparse, which reads infinity only as YAML spells it."""
    return re.sub(r'(?<=[ \[])(-?)(Infinity|"inf")(?=[,\]}])', r"\1.inf", json.dumps(content, default=str))


def _keys(content: dict[str, Any], known: Collection[str], prefix: str = "") -> Iterator[str]:
    for name, value in content.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and any(flag.startswith(f"{key}.") for flag in known):
            yield from _keys(value, known, f"{key}.")
        else:
            yield key
