"""Putting a layer together from the solver's arguments, and refusing what does not go together."""

import copy
import warnings
from typing import Any

from torch import nn

from .. import stages
from ..denoisers import Denoiser, SparseDenoiser
from ..denoisers.module import FromModule
from ..denoisers.relevance import Relevance
from ..denoisers.tuning import Tuning
from ..likelihoods import Gaussian, Likelihood
from ..priors import Prior, SparseBinary
from ..priors.base import check_prior
from ..stages import Stage
from ..structures import Groups, Joint, Structure
from ..structures.base import Unstructured
from ..structures.sharing import Sharing
from ..utilities.checks import check_choice
from ..utilities.tensors import is_built_in
from .freezing import hold_fixed
from .layer import Layer


def as_prior(prior: Any) -> Any:
    """A user's plain module becomes a denoiser."""
    is_plain_module = isinstance(prior, nn.Module) and not isinstance(prior, Prior | Denoiser | Structure)
    return FromModule(prior) if is_plain_module and not is_built_in(prior) else prior


def build_stage(linear: Any, prior: Any) -> Stage:
    if isinstance(linear, Stage):
        stage = copy.deepcopy(linear)
    else:
        stage = stages.BY_NAME[check_choice(linear, "linear", stages.BY_NAME)]()
    if isinstance(stage, stages.EP):
        stage.ties = None
    if isinstance(stage, stages.VAMP) and stage.measured is None:
        stage.measured = isinstance(prior, Denoiser)
    return stage


def build_denoiser(
    prior: Any, structure: Any, stage: Stage, schedule: str, tune: tuple[str, ...], bands: Any
) -> Denoiser:
    if bands is not None and "prior" not in tune:
        raise ValueError('bands say which entries share a tuned prior. Add "prior" to tune, or leave them out.')
    if not isinstance(structure, Structure | None):
        raise TypeError(f"structure must be None or a structure such as Groups(size=5), not {structure!r}.")
    if isinstance(stage, stages.SBL):
        return _relevance(prior, structure, stage, bands)
    if isinstance(prior, Denoiser):
        if structure is not None or "prior" in tune:
            name = type(prior).__name__
            raise ValueError(f'A {name} is the whole prior. Leave out the structure, and "prior" in tune.')
        return copy.deepcopy(prior)

    check_prior(prior)
    structure = _own(structure)
    groups = structure.groups if isinstance(structure, Joint) else structure
    if isinstance(stage, stages.EP) and isinstance(prior, SparseBinary) and isinstance(groups, Groups):
        # Each group becomes one unknown, which leaves the group update nothing to add within a block.
        stage.ties = groups
        structure = Joint() if isinstance(structure, Joint) else Unstructured()
    tuning = None
    if "prior" in tune:
        tuning = Tuning(None if bands is None else Groups(labels=bands))
    return SparseDenoiser(copy.deepcopy(prior), structure, tuning, schedule == "immediate")


def _relevance(prior: Any, structure: Structure | None, stage: stages.SBL, bands: Any) -> Relevance:
    if isinstance(prior, Denoiser):
        raise ValueError(f'linear="sbl" is its own prior, and cannot take a {type(prior).__name__}.')
    if not Sharing.is_possible(structure) or bands is not None:
        raise ValueError('linear="sbl" takes Groups, Joint or both, and no bands. For others, use linear="ep".')
    if prior is not None:
        check_prior(prior)
        warnings.warn(
            f'linear="sbl" tunes a Gaussian prior of its own, so the {type(prior).__name__} is not used. '
            'Pass None in its place, or use linear="ep".',
            stacklevel=4,
        )
    return Relevance(_own(structure), stage.pull, copy.deepcopy(prior))


def _own(structure: Structure | None) -> Structure:
    return Unstructured() if structure is None else copy.deepcopy(structure)


def build_layer(
    stage: Stage, denoiser: Denoiser, likelihood: Any, damping: Any, tunes_noise: bool, noise_is_given: bool
) -> Layer:
    if not isinstance(likelihood, Likelihood | None):
        raise TypeError(f"likelihood must be None or a likelihood such as Clipped(-1, 1), not {likelihood!r}.")
    likelihood = Gaussian() if likelihood is None else copy.deepcopy(likelihood)
    is_gaussian = isinstance(likelihood, Gaussian)
    name = f'linear="{stage.name}"'

    needs_noise = stage.needs_noise if is_gaussian else likelihood.needs_noise
    if needs_noise and not (noise_is_given or tunes_noise):
        part = name if stage.needs_noise else type(likelihood).__name__
        raise ValueError(f'{part} needs the noise: pass noise_variance, or tune=("noise",) to estimate it.')
    if not is_gaussian and type(stage).predict is Stage.predict:
        raise ValueError(f'{name} takes only Gaussian noise. Use "amp", "vamp", "ep" or "proximal" with a likelihood.')
    if tunes_noise and is_gaussian and not stage.can_tune_noise:
        raise ValueError(f"{name} cannot tune the noise. Pass noise_variance, or let ub.recover estimate it.")

    stage.tunes_noise = tunes_noise and is_gaussian
    likelihood.tunes_noise = tunes_noise and not is_gaussian
    layer = Layer(stage, denoiser, likelihood, damping)
    if layer.damping.ndim:
        raise ValueError("damping is one number. To give each layer its own, unfold the solver and learn it.")
    hold_fixed(layer)
    return layer


def given_structure(layer: Layer) -> Structure | None:
    """The structure that `build_denoiser` was given."""
    if (ties := _ties_of(layer)) is not None:
        return Joint(ties) if isinstance(layer.structure, Joint) else ties
    return None if isinstance(layer.structure, Unstructured) else layer.structure


def check_fit(layer: Layer, m: int, n: int) -> None:
    layer.likelihood.check(m)
    layer.denoiser.check(n)
    if (ties := _ties_of(layer)) is not None:
        ties.check(n)


def _ties_of(layer: Layer) -> Groups | None:
    return layer.linear.ties if isinstance(layer.linear, stages.EP) else None
