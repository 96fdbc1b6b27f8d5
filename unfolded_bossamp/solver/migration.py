"""State dicts and pickles that earlier releases wrote."""

import re
from collections.abc import Iterable
from typing import Any

from ..denoisers.relevance import Relevance
from ..denoisers.sparse import PassingOn
from ..structures import Joint
from ..structures.base import Unstructured
from .layer import Layer


def current_name(key: str) -> str:
    """In format 1, a layer held the denoiser's parts itself."""
    return re.sub(r"^(layers\.\d+\.)(?=(prior|structure|tuning)\.)", r"\1denoiser.", key)


def current_key(key: str, layer: Layer) -> str:
    """For a solver with layers like this one. Until format 2, the stage of SBL held the groups."""
    key = current_name(key)
    if layer.linear.name != "sbl":
        return key
    home = "denoiser.structure.groups." if isinstance(layer.structure, Joint) else "denoiser.structure."
    return re.sub(r"^(layers\.\d+\.)linear\.ties\.", rf"\1{home}", key)


def update_pickled(layers: Iterable[Any]) -> None:
    """Until format 2, SBL had a placeholder for a denoiser, and its stage held the groups."""
    for layer in layers:
        if isinstance(layer.denoiser, PassingOn):
            stage = layer.linear
            groups = stage.ties or Unstructured()
            structure = Joint(groups) if stage.joint else groups
            layer.denoiser = Relevance(structure, stage.pull, layer.denoiser.prior)
            del stage.ties, stage.joint
