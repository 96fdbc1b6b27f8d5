"""Putting a layer together from the solver's arguments, and refusing what does not go together."""

import copy
from typing import Any

from .. import stages
from .._checks import check_choice
from ..denoisers import Denoiser, SparseDenoiser
from ..denoisers.sparse import PassingOn
from ..denoisers.tuning import Tuning
from ..likelihoods import Gaussian, Likelihood
from ..priors import SparseBinary
from ..priors.base import check_prior
from ..stages import Stage
from ..structures import Groups, Joint, Structure
from ..structures.base import Unstructured
from .layer import Layer


def build_stage(linear: Any, paper: bool) -> Stage:
    """`paper` says whether the denoiser is a prior with a structure."""
    stage = (
        copy.deepcopy(linear)
        if isinstance(linear, Stage)
        else stages.BY_NAME[check_choice(linear, "linear", stages.BY_NAME)]()
    )
    if isinstance(stage, stages.EP | stages.SBL):
        stage.ties = None
    if isinstance(stage, stages.VAMP) and stage.measured is None:
        stage.measured = not paper
    return stage


def build_denoiser(
    prior: Any, structure: Any, stage: Stage, schedule: str, tune: tuple[str, ...], bands: Any
) -> Denoiser:
    if bands is not None and "prior" not in tune:
        raise ValueError('bands say which entries share a tuned prior. Add "prior" to tune, or leave them out.')
    if isinstance(prior, Denoiser):
        if stage.is_own_prior:
            raise ValueError(f'linear="{stage.name}" is its own prior, and cannot take a {type(prior).__name__}.')
        if structure is not None or "prior" in tune:
            raise ValueError(
                f'A {type(prior).__name__} is the whole prior. Leave out the structure, and "prior" in tune.'
            )
        return copy.deepcopy(prior)
    check_prior(prior)
    if not isinstance(structure, Structure | None):
        raise TypeError(f"structure must be None or a structure such as Groups(size=5), not {structure!r}.")
    structure = Unstructured() if structure is None else copy.deepcopy(structure)
    groups = structure.groups if isinstance(structure, Joint) else structure
    if isinstance(stage, stages.SBL):
        if not isinstance(groups, Groups | Unstructured) or bands is not None:
            raise ValueError('linear="sbl" takes Groups, Joint or both, and no bands. For others, use linear="ep".')
        stage.ties, stage.joint = groups if isinstance(groups, Groups) else None, isinstance(structure, Joint)
        return PassingOn(copy.deepcopy(prior), Joint() if stage.joint else Unstructured(), None, False)
    if isinstance(stage, stages.EP) and isinstance(prior, SparseBinary) and isinstance(groups, Groups):
        # Each group becomes one unknown, which leaves the group update nothing to add within a block.
        stage.ties, structure = groups, Joint() if isinstance(structure, Joint) else Unstructured()
    tuning = Tuning(None if bands is None else Groups(labels=bands)) if "prior" in tune else None
    return SparseDenoiser(copy.deepcopy(prior), structure, tuning, schedule == "immediate")


def build_layer(
    stage: Stage, denoiser: Denoiser, likelihood: Any, damping: Any, tunes_noise: bool, noise_is_told: bool
) -> Layer:
    if not isinstance(likelihood, Likelihood | None):
        raise TypeError(f"likelihood must be None or a likelihood such as Clipped(-1, 1), not {likelihood!r}.")
    likelihood = Gaussian() if likelihood is None else copy.deepcopy(likelihood)
    gaussian = type(likelihood) is Gaussian
    if (stage.needs_noise or not gaussian) and not (noise_is_told or tunes_noise):
        needy = f'linear="{stage.name}"' if stage.needs_noise else type(likelihood).__name__
        raise ValueError(f'{needy} needs the noise: pass noise_variance, or tune=("noise",) to estimate it.')
    if not gaussian and type(stage).predict is Stage.predict:
        raise ValueError(
            f'linear="{stage.name}" takes only Gaussian noise. Use "amp", "vamp" or "ep" with a likelihood.'
        )
    if tunes_noise and not stage.can_tune_noise:
        raise ValueError(
            f'linear="{stage.name}" cannot tune the noise. Pass noise_variance, or let ub.recover estimate it.'
        )
    stage.tunes_noise, likelihood.tunes_noise = tunes_noise and gaussian, tunes_noise and not gaussian
    layer = Layer(stage, denoiser, likelihood, damping)
    if layer.damping.ndim:
        raise ValueError("damping is one number. To give each layer its own, unfold the solver and learn it.")
    return layer.requires_grad_(False)


def given_structure(layer: Layer) -> Structure | None:
    """The structure that `build_denoiser` was given."""
    if (ties := getattr(layer.linear, "ties", None)) is not None:
        return Joint(ties) if isinstance(layer.structure, Joint) else ties
    return None if isinstance(layer.structure, Unstructured) else layer.structure


def check_fit(layer: Layer, m: int, n: int) -> None:
    layer.likelihood.check(m)
    layer.denoiser.check(n)
    if (ties := getattr(layer.linear, "ties", None)) is not None:
        ties.check(n)
