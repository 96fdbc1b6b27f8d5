"""The keys of state dicts that earlier releases wrote."""

import re

from ..structures import Joint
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
