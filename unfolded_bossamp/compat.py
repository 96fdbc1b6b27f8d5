"""What earlier releases stored: pickles that name modules which have moved, and state dicts with other keys."""

import importlib
import re
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]

#: From a module that a pickle may name to where its classes are now.
MOVED = {
    "_values": "utilities.values",
    "denoisers.module": "denoisers.base",
    "denoisers.relevance": "stages.sbl",
    "denoisers.sparse": "denoisers.entrywise",
    "denoisers.tuning": "denoisers.entrywise",
    "learning.objectives": "learning.losses",
    "learning.scoring": "learning.losses",
    "stages.belief": "stages.cavity",
    "stationary.module": "stationary.solver",
}
_RENAMED = {"Belief": "Cavity", "PassingOn": "SparseDenoiser"}


class _OldModules:
    """An import hook. It comes last, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != _PACKAGE:
            return None
        was_a_folder = any(path.startswith(f"{old}.") for path in MOVED)
        if old not in MOVED and not was_a_folder:
            return None
        return ModuleSpec(name, self, is_package=was_a_folder)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        if old in MOVED:
            new = vars(importlib.import_module(f"{_PACKAGE}.{MOVED[old]}"))
            names = {name: name for name in new if not name.startswith("__")} | _RENAMED
            vars(module).update({name: new[now] for name, now in names.items() if now in new})


sys.meta_path.append(_OldModules())


def current_name(key: str) -> str:
    """In format 1, a layer held the denoiser's parts itself."""
    return re.sub(r"^(layers\.\d+\.)(?=(prior|structure|tuning)\.)", r"\1denoiser.", key)


def current_key(key: str, layer: Any) -> str:
    """For a solver with layers like this one. Until format 2, the stage of SBL held the groups."""
    key = current_name(key)
    if layer.linear.name != "sbl":
        return key
    home = "denoiser.structure.groups." if layer.denoiser.problem_axes == 2 else "denoiser.structure."
    return re.sub(r"^(layers\.\d+\.)linear\.ties\.", rf"\1{home}", key)


def update_pickled(layers: Iterable[Any]) -> None:
    """Until format 2, SBL had a placeholder for a denoiser, and its stage held the groups."""
    from .stages.sbl import Relevance
    from .structures.base import Unstructured
    from .structures.joint import Joint

    for layer in layers:
        stage = layer.linear
        if stage.name == "sbl" and not isinstance(layer.denoiser, Relevance):
            groups = stage.ties or Unstructured()
            structure = Joint(groups) if stage.joint else groups
            layer.denoiser = Relevance(structure, stage.pull, layer.denoiser.prior)
            del stage.ties, stage.joint
