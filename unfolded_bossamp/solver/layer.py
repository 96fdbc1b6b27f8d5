"""One iteration of BOSSAMP: the layer, how it is put together, and the state that it starts from."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from .. import stages
from ..denoisers import Denoiser
from ..denoisers.base import FromModule
from ..denoisers.entrywise import Tuning
from ..likelihoods import Gaussian, Likelihood
from ..likelihoods.base import Reading
from ..messages import Problem, State
from ..priors import Prior
from ..stages import Stage
from ..stages.base import drowning_noise
from ..structures import Groups, Structure
from ..structures.base import Unstructured
from ..utilities.checks import check_choice
from ..utilities.tensors import abs2, is_built_in
from ..utilities.values import HasValues
from .frame import Frame, UnitSize, floor_of

#: What `unfold` can be asked to learn, and which of the layer's own values go with it.
LEARNABLE = {
    "damping": ("damping",),
    "prior": (),
    "noise": ("noise_scale", "onsager_scale"),
    "structure": ("extrinsic_weight",),
    "stage": (),
}

# The scales are all that a shared denoiser leaves to a layer.
_FOR_A_SHARED_DENOISER = {"damping": "damping", "prior": "noise", "noise": "noise"}

_ASSUMED_SNR = 100.0  # Where a tuned noise starts.

# Over the noise of a likelihood's first pseudo-measurements.
_READ_NOISE = 0.01
_MISSING_NOISE = 1e6


class Layer(HasValues):
    """One iteration: `state = layer(state, problem)`. A solver makes its own layers.

    Its parts are `linear`, `denoiser` and `likelihood`. `damping`, `noise_scale`, `onsager_scale` and
    `extrinsic_weight` read as tensors; the last three are 1 unless they are learned.
    """

    def __init__(self, linear: Stage, denoiser: Denoiser, likelihood: Likelihood, damping: Any) -> None:
        super().__init__()
        self.linear = linear
        self.denoiser = denoiser
        self.likelihood = likelihood
        self.add_value("damping", damping, "share", neutral=0.0)
        for name in ("noise_scale", "onsager_scale", "extrinsic_weight"):
            self.add_value(name, 1.0, "positive", neutral=1.0)

    def forward(self, state: State, problem: Problem) -> State:
        linear, denoiser, dtype = self.linear, self.denoiser, problem.floor.dtype
        values = [self.active_value(name, dtype, learned=state.learned) for name in self.value_names]
        damping, noise_scale, onsager_scale, weight = values

        # 1. Decouple: u = x + Gaussian noise, entry by entry.
        look = linear.decouple(state, problem).scaled(noise_scale)

        # 2. Denoise.
        denoise = denoiser.denoise if linear.needs_slope else denoiser.estimate
        posterior = denoise(look.u, look.noise, state, weight)

        # 3. Onsager residual, against the measurements as the likelihood reads them.
        state = linear.update(state.after(posterior), problem, look, posterior, damping, onsager_scale, self.likelihood)

        # 4. Group update: what the others in its group say of each entry.
        state = denoiser.group_update(state, posterior)

        # 5. Prior update.
        return denoiser.prior_update(state, posterior)

    @property
    def prior(self) -> Any:
        """This layer's own prior, or the denoiser that was given in its place."""
        return self.denoiser.prior if self.denoiser.is_entrywise else self.denoiser

    @property
    def structure(self) -> Any:
        """This layer's own structure, if it has a prior."""
        return self.denoiser.structure if self.denoiser.is_entrywise else None

    @property
    def needs_noise(self) -> bool:
        """Whether it must be given the noise's variance, or be asked to tune it."""
        return self.linear.needs_noise if isinstance(self.likelihood, Gaussian) else self.likelihood.needs_noise

    def check(self, m: int, n: int) -> None:
        """Raise a ValueError unless its parts fit so many measurements and unknowns."""
        self.likelihood.check(m)
        self.denoiser.check(n)
        self.linear.check(n)

    def learn(self, names: tuple[str, ...]) -> None:
        """Make trainable what `unfold` was asked to learn."""
        self.linear.learn(names)
        self.denoiser.learn(names)
        if not self.denoiser.is_entrywise:
            names = tuple(_FOR_A_SHARED_DENOISER[name] for name in names if name in _FOR_A_SHARED_DENOISER)
        for name in names:
            self.learn_values(LEARNABLE[name])

    def __repr__(self) -> str:
        values = [self.describe_value(name) for name in self.value_names if not self.stored_value(name).idle]
        return f"Layer({', '.join([repr(self.prior or self.denoiser), *values])})"


def build_layer(
    prior: Any,
    structure: Any,
    linear: Any,
    likelihood: Any,
    damping: Any,
    schedule: str,
    tune: tuple[str, ...],
    bands: Any,
) -> Layer:
    """From the solver's arguments of the same names, of which it takes copies."""
    if not isinstance(structure, Structure | None):
        raise TypeError(f"structure must be None or a structure such as Groups(size=5), not {structure!r}.")
    check_likelihood(likelihood)
    if bands is not None and "prior" not in tune:
        raise ValueError('bands say which entries share a tuned prior. Add "prior" to tune, or leave them out.')
    prior = as_prior(prior)
    if isinstance(prior, Denoiser) and (structure is not None or "prior" in tune):
        raise ValueError(f'A {type(prior).__name__} is the whole prior. Leave out the structure, and "prior" in tune.')

    # One copy of all keeps what the parts have in common.
    prior, structure, linear, likelihood = copy.deepcopy((prior, structure, linear, likelihood))
    stage = as_stage(linear)
    tuning = None
    if "prior" in tune:
        tuning = Tuning(None if bands is None else Groups(labels=bands))
    denoiser = stage.build_denoiser(prior, structure or Unstructured(), tuning, schedule == "immediate")

    likelihood = likelihood or Gaussian()
    is_gaussian = isinstance(likelihood, Gaussian)
    name = f'linear="{stage.name}"'
    if not is_gaussian and not stage.can_predict():
        others = ", ".join(f'"{other.name}"' for other in stages.BY_NAME.values() if other.can_predict())
        raise ValueError(f"{name} takes only Gaussian noise. With a likelihood, use one of {others}.")
    if "noise" in tune and is_gaussian and not stage.can_tune_noise:
        raise ValueError(f"{name} cannot tune the noise. Pass noise_variance, or let ub.recover estimate it.")
    stage.tunes_noise = "noise" in tune and is_gaussian
    likelihood.tunes_noise = "noise" in tune and not is_gaussian

    layer = Layer(stage, denoiser, likelihood, damping)
    if layer.damping.ndim:
        raise ValueError("damping is one number. To give each layer its own, unfold the solver and learn it.")
    return layer


def as_stage(linear: Any) -> Stage:
    return linear if isinstance(linear, Stage) else stages.BY_NAME[check_choice(linear, "linear", stages.BY_NAME)]()


def as_prior(prior: Any) -> Any:
    """A user's plain module becomes a denoiser."""
    is_plain_module = isinstance(prior, nn.Module) and not isinstance(prior, Prior | Denoiser | Structure)
    return FromModule(prior) if is_plain_module and not is_built_in(prior) else prior


def check_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, Likelihood | None):
        raise TypeError(f"likelihood must be None or a likelihood such as Clipped(-1, 1), not {likelihood!r}.")


def start(layer: Layer, frame: Frame, depth: int) -> tuple[State, Problem]:
    """Each part adds its share to a blank state."""
    state, problem = frame.blank()
    recipe = frame.prepared.recipe
    problem = problem._replace(grid=frame.grid, depth=depth, structure=layer.structure)
    power = problem.power

    state, mean = layer.denoiser.start(state, problem)
    problem = _with_power_of_prior(state, problem)
    if recipe.unit_columns and layer.denoiser.problem_axes == 2 and layer.linear.residual_is_held_out:
        problem = _ignoring_zero_blocks(problem, power)

    tunes_noise = layer.linear.tunes_noise or layer.likelihood.tunes_noise
    if tunes_noise and state.noise_variance is None:
        state = state._replace(noise_variance=power / _ASSUMED_SNR)
    if not isinstance(layer.likelihood, Gaussian):
        predicted = problem.power_of(state.variance + abs2(mean))
        typical = problem.y
        state, problem = layer.likelihood.start(state, problem, _reading(frame, problem), predicted)
        if layer.linear.agrees_with_y:
            state, problem = _taken_as_measured(state, problem, typical)
    return layer.linear.start(state, problem, mean)


def _with_power_of_prior(state: State, problem: Problem) -> Problem:
    """All-zero measurements have no scale of their own, so they take the one that the prior expects."""
    m, n = problem.operator.shape
    expected = (state.variance[..., :1] * problem.energy.mean(-1, keepdim=True)).detach() * (n / m)
    power = torch.where(problem.power > 0, problem.power, expected)
    return problem._replace(power=power, floor=floor_of(power))


def _ignoring_zero_blocks(problem: Problem, power: Tensor) -> Problem:
    """The residual would show an all-zero block as noiseless, and so prove the other blocks' support empty."""
    is_zero_block = (power == 0) & (power > 0).any(-2, keepdim=True)
    return problem._replace(blind=problem.blind.maximum(is_zero_block.to(power.dtype) * drowning_noise(power.dtype)))


def _reading(frame: Frame, problem: Problem) -> Reading:
    y = frame.y
    parts = [y.real]
    if problem.y.is_complex() or problem.y.shape[-1] != y.shape[-1]:
        parts.append(y.imag if y.is_complex() else torch.zeros_like(y))
    readings = torch.where(y.isnan().unsqueeze(-2), torch.nan, torch.stack(parts, -2)).to(problem.floor.dtype)
    last_change, _ = frame.steps[-1]
    unit = last_change.unit if isinstance(last_change, UnitSize) else torch.ones_like(problem.floor)
    return Reading(readings.expand(*problem.y.shape[:-1], -1, -1), unit.unsqueeze(-1))


def _taken_as_measured(state: State, problem: Problem, typical: Tensor) -> tuple[State, Problem]:
    """With the readings' typical values as the first measurements, nearly exact unless they are missing."""
    first = state.likelihood
    is_missing = first.reading.y.isnan()
    is_missing = is_missing.any(-2) if typical.is_complex() else is_missing.flatten(-2)
    noise = first.noise * torch.where(is_missing, _MISSING_NOISE, _READ_NOISE)
    return state._replace(likelihood=first._replace(y=typical, noise=noise)), problem._replace(y=typical)
