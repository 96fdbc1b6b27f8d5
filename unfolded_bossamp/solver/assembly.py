"""Putting a layer together from the solver's arguments, and refusing what does not go together."""

import copy
from typing import Any

from ..operators import Operator
from ..priors import Prior, SparseBinary
from ..priors.base import check_prior
from ..structures import Groups, Joint, Structure
from ..structures.base import Unstructured
from .amp import AMPStage
from .ep import EPStage
from .layer import Layer
from .linear import LinearStage
from .tuning import Tuning
from .vamp import VAMPStage

LINEAR_STAGES: dict[str, type[LinearStage]] = {"amp": AMPStage, "vamp": VAMPStage, "ep": EPStage}
REMEDIES = {
    "amp": 'damping=0.3, or linear="vamp" unless the matrix is i.i.d. with zero mean',
    "vamp": 'more damping, or linear="ep" if the columns are coherent',
    "ep": "more damping, or a larger noise_variance",
}


def build_layer(
    prior: Prior,
    structure: Structure | None,
    schedule: str,
    linear: str,
    damping: Any,
    tune: tuple[str, ...],
    bands: Any,
) -> Layer:
    check_prior(prior)
    if not isinstance(structure, Structure | None):
        raise TypeError(f"structure must be None or a structure such as Groups(size=5), not {structure!r}.")
    if bands is not None and "prior" not in tune:
        raise ValueError('bands say which entries share a tuned prior. Add "prior" to tune, or leave them out.')
    structure = Unstructured() if structure is None else copy.deepcopy(structure)
    stage = LINEAR_STAGES[linear](tunes_noise="noise" in tune)
    groups = structure.groups if isinstance(structure, Joint) else structure
    if isinstance(stage, EPStage) and isinstance(prior, SparseBinary) and isinstance(groups, Groups):
        # Each group becomes one unknown, which leaves the group update nothing to add within a block.
        stage.ties, structure = groups, Joint() if isinstance(structure, Joint) else Unstructured()
    tuning = Tuning(None if bands is None else Groups(labels=bands)) if "prior" in tune else None
    layer = Layer(stage, copy.deepcopy(prior), structure, tuning, schedule == "immediate", damping)
    if layer.damping.ndim:
        raise ValueError("damping is one number. To give each layer its own, unfold the solver and learn it.")
    return layer.requires_grad_(False)


def given_structure(layer: Layer) -> Structure:
    """The structure that `build_layer` was given."""
    ties = layer.linear.ties
    if ties is None:
        return layer.structure
    return Joint(ties) if isinstance(layer.structure, Joint) else ties


def check_fit(layer: Layer, operator: Operator) -> None:
    n = operator.shape[1]
    for structure in (layer.structure, layer.linear.ties, layer.tuning.bands if layer.tuning else None):
        if structure is not None:
            structure.check(n)
    layer.prior.check_broadcast((n,), last_axis_only=True)


def require_noise(linear: str, tune: tuple[str, ...]) -> None:
    if linear != "amp" and "noise" not in tune:
        raise ValueError(f'linear="{linear}" needs the noise: pass noise_variance, or tune=("noise",) to estimate it.')
