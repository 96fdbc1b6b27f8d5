"""The solver as a module."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..denoisers import Denoiser, SparseDenoiser
from ..likelihoods import Gaussian, Likelihood
from ..messages import Problem, State
from ..operators import Operator, as_operator
from ..operators.base import is_one_for_all_blocks
from ..operators.bases import as_basis
from ..operators.physics import as_physics
from ..priors import Prior
from ..stages import Stage
from ..structures import Structure
from ..utilities.checks import check_choice, check_choices, check_count, check_number, did_you_mean
from ..utilities.limits import check_size
from ..utilities.tensors import as_tensor, by_parts, complex_type, moved, real_type, with_precision, without_autocast
from . import assembly
from .borrowing import Borrower, copy_of, learned_tensors, own_operator
from .driver import advance
from .execution import Execution
from .frame import Rotated, UnitSize
from .inputs import (
    check_entries,
    check_mixing,
    checked_axes,
    checked_covariance,
    checked_noise,
    checked_y,
    working_type,
)
from .layer import LEARNABLE, Layer
from .ledger import Outcome
from .migration import current_key, update_pickled
from .prepared import Prepared, Recipe, prepared
from .result import Result
from .running import Frame, warn_of_divergence
from .starting import start
from .stopping import RULES
from .unfolding import repeating_last, unfolded_layers

_BUILT_INTO_LAYERS = ("prior", "structure", "schedule", "linear", "likelihood", "damping", "tune", "bands")


class BOSSAMP(Borrower):
    """Recovers `x` (..., N) from `y = A x + w` (..., M). With the defaults it is the paper's algorithm.

    Args:
        operator: A matrix (..., M, N), an operator, or None to pass one with each call. The solver keeps its
            own copy of a matrix, unless that requires a gradient.
        prior: What is known of each entry. In place of prior and structure, also a `Denoiser` or any module
            of `(u, noise)`. With `linear="sbl"`, None.
        structure: Which entries are zero together; None for no structure.
        max_iter: The most iterations.
        tol: A problem stops when |x_new - x| <= tol |x|. 0 runs exactly `max_iter` iterations, with no branch
            on data and no host sync.
        schedule: "paper": a group update serves the next iteration. "immediate": it serves this one.
        linear: "amp" for i.i.d.-like matrices; "vamp" for ill-conditioned, orthogonal or nonzero-mean ones;
            "ep" for coherent ones; or a `Stage`. VAMP and EP need `noise_variance`, or "noise" in `tune`.
        damping: The share of the old value that is kept, in [0, 1).
        noise_variance: A number, or one for each vector of `y`. If the noise is tuned, its start.
        tune: Any of "prior" and "noise", estimated from each problem's own measurements.
        basis: Where the signal is sparse: a synthesis matrix or operator (`signal = basis @ coefficients`), or
            for a 1-D signal "dct" or a wavelet's name. The prior and structure then describe the coefficients.
        decorrelate: With `Joint` and one matrix, solve on the principal axes of each problem's blocks.
            "auto" does so only where they correlate, and a unitary matrix (B, B) gives fixed axes as its columns.
        bands: A label for each entry. Each band gets a tuned prior of its own.
        check_every: Iterations between two host syncs when `tol` is positive. It changes no result.
        likelihood: How `y` arises from `A x`; by default through white Gaussian noise.
        normalize: The prior describes the problem with unit columns and measurements of unit power, so that no unit
            matters. Rows that an operator declares orthonormal are left so.
        real: `x` is real although the operator or `y` is complex.
        intercept: `y = A x + c + w`, with an unknown number `c` for each vector.
        noise_covariance: (M,) or (M, M), up to a factor. `noise_variance` is then the mean over the measurements.
        stop: "step" goes by `tol` alone. "error" also stops once the support has settled, and the entries of `x`
            move by less than 5% of their posterior standard deviations.
    """

    noise_variance: Tensor | None
    noise_covariance: Tensor | None
    axes: Tensor | None

    def __init__(
        self,
        operator: Any,
        prior: Prior | Denoiser | nn.Module | None,
        structure: Structure | None = None,
        *,
        max_iter: int = 100,
        tol: float = 1e-4,
        schedule: str = "paper",
        linear: str | Stage = "amp",
        damping: float = 0.0,
        noise_variance: Any = None,
        tune: Iterable[str] = (),
        basis: Any = None,
        decorrelate: Any = False,
        bands: Any = None,
        check_every: int = 1,
        likelihood: Likelihood | None = None,
        normalize: bool = False,
        real: bool = False,
        intercept: bool = False,
        noise_covariance: Any = None,
        stop: str = "step",
    ) -> None:
        super().__init__()
        self.max_iter = check_count(max_iter, "max_iter")
        self.tol = check_number(tol, "tol", least=0)
        if not self.tol:
            check_size(self.max_iter, "With tol=0, max_iter", "iterations")
        self.check_every = check_count(check_every, "check_every")
        self.stop = check_choice(stop, "stop", RULES)
        self.schedule = check_choice(schedule, "schedule", ("paper", "immediate"))
        self.tune = check_choices(tune, "tune", ("prior", "noise"))
        self.learned: tuple[str, ...] = ()
        self.activation_checkpointing = False
        self._compiled_advance: Callable[..., Any] | None = None

        self.operator = None if operator is None else own_operator(operator)
        self.basis = _own_basis(basis, self.operator)
        self.normalize = bool(normalize)
        self.real = bool(real)
        self.intercept = bool(intercept)
        self.decorrelate, axes = _decorrelation(decorrelate)
        covariance = None if noise_covariance is None else checked_covariance(noise_covariance)
        self.register_buffer("axes", axes)
        self.register_buffer("noise_variance", _own_noise(noise_variance))
        self.register_buffer("noise_covariance", covariance)

        prior = assembly.as_prior(prior)
        stage = assembly.build_stage(linear, prior)
        denoiser = assembly.build_denoiser(prior, structure, stage, self.schedule, self.tune, bands)
        tunes_noise = "noise" in self.tune
        layer = assembly.build_layer(stage, denoiser, likelihood, damping, tunes_noise, noise_variance is not None)
        self.linear = stage.name
        self.layers = nn.ModuleList([layer])
        self._check_combination()

        self.register_load_state_dict_post_hook(_prepare_after_loading)
        if self.operator is not None:
            self._follow_operator(self.operator)
            self._check_fit(self.operator)
            self._prepare_own()

    @property
    def prior(self) -> Any:
        """The first layer's prior, or the denoiser in its place."""
        return self.first_layer.prior

    @property
    def structure(self) -> Structure | None:
        """The first layer's structure."""
        return assembly.given_structure(self.first_layer)

    @property
    def likelihood(self) -> Likelihood | None:
        """The first layer's likelihood, unless it is the Gaussian one."""
        return None if isinstance(self.first_layer.likelihood, Gaussian) else self.first_layer.likelihood

    def forward(
        self, y: Any, operator: Any = None, *, noise_variance: Any = None, physics: Any = None, **others: Any
    ) -> Tensor:
        """The estimate (..., N). `operator` and `noise_variance` replace the solver's own for this call.

        With a deepinv `physics`, in place of the operator or by name, `y` and the estimate have its shapes. The other
        keywords that deepinv passes with it are ignored.
        """
        y, operator, image = _from_physics(y, operator if physics is None else physics)
        if others and image is None:
            name = next(iter(others))
            raise TypeError(f"The solver takes no argument {name!r}.{did_you_mean(name, ['noise_variance'])}")
        outcome, frame = self._run(y, operator, noise_variance, history=False)
        self._warn_of_divergence(outcome)
        x = frame.leave(outcome.estimate.x).x
        return x if image is None else x.unflatten(-1, image)

    def solve(
        self, y: Any, operator: Any = None, *, history: bool = False, noise_variance: Any = None, physics: Any = None
    ) -> Result:
        """The estimate, how sure it is, and why each problem stopped."""
        flat_y, flat_operator, image = _from_physics(y, operator if physics is None else physics)
        outcome, frame = self._run(flat_y, flat_operator, noise_variance, history)
        self._warn_of_divergence(outcome)
        result = self._result(outcome, frame)
        if image is None:
            return result
        came_flat = isinstance(operator, Operator | Prepared) and isinstance(y, Tensor) and y.shape == flat_y.shape
        return result if came_flat else self._with_images(result, image)

    def solve_quietly(self, y: Tensor, operator: Operator, noise_variance: Tensor | None) -> Result:
        """Without a warning, for a caller that looks at the status itself."""
        return self._result(*self._run(y, operator, noise_variance, history=False))

    def start(self, y: Any, operator: Any = None, *, noise_variance: Any = None) -> tuple[State, Problem]:
        """What a layer takes, to run it by hand: `state = solver.layers[0](state, problem)`."""
        return self.entering(y, operator, noise_variance)[:2]

    def prepare(self, operator: Any) -> Prepared:
        """The work on an operator, done once, to pass with each call in its place."""
        operator = as_operator(operator)
        return self.prepared_for(operator, operator.dtype or torch.get_default_dtype()).following(operator)

    def unfold(
        self, layers: int, learn: Iterable[str] = ("damping", "prior"), *, activation_checkpointing: bool = False
    ) -> Self:
        """A new solver of this fixed depth, each layer with its own trainable copy of what `learn` names.

        Args:
            layers: The depth.
            learn: Any of "damping", "prior", "noise" and "structure".
            activation_checkpointing: Recompute each layer in the backward pass, to train in less memory.
        """
        check_size(check_count(layers, "layers"), "layers", "layers")
        learn = check_choices(learn, "learn", LEARNABLE)
        # A matrix that requires a gradient belongs to the caller, so both solvers go on sharing it.
        net = copy.deepcopy(self, learned_tensors(self.operator) | learned_tensors(self.basis))
        net.learned = check_choices((*self.learned, *learn), "learn", LEARNABLE)
        net.layers = unfolded_layers(net.layer_sequence(len(net.layers)), layers, net.learned)
        net.max_iter = layers
        net.tol = 0.0
        net.activation_checkpointing = activation_checkpointing
        net._prepare_own()
        return net

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile in place with `torch.compile`: the whole network at fixed depth, else one iteration."""
        self._prepare_own()
        if self.tol == 0:
            super().compile(*args, **kwargs)
            return
        if not (args or kwargs) and all(tensor.is_cpu for tensor in self.buffers()):
            # On a CPU, Python between the kernels is much of a small problem's time; a C++ wrapper removes it.
            kwargs = {"options": {"cpp_wrapper": True}}
        self._compiled_advance = torch.compile(advance, *args, **kwargs)

    def arguments(self) -> dict[str, Any]:
        """Those of the constructor that make this solver, before any unfolding."""
        layer = self.first_layer
        tuning = layer.denoiser.tuning if isinstance(layer.denoiser, SparseDenoiser) else None
        bands = None if tuning is None else tuning.bands
        held_elsewhere = {
            "linear": layer.linear,
            "decorrelate": self.decorrelate if self.axes is None else self.axes,
            "damping": layer.stored_value("damping").start,
            "bands": None if bands is None else bands.labels,
        }
        names = [name for name in inspect.signature(BOSSAMP).parameters if name not in held_elsewhere]
        return {name: getattr(self, name) for name in names} | held_elsewhere

    def __repr__(self) -> str:
        is_unfolded = len(self.layers) > 1 or self.learned
        prior = self.prior or self.first_layer.denoiser
        sides = None if self.operator is None else self.operator.extra_repr()
        parts = [
            f"operator={sides}",
            type(prior).__name__ if is_unfolded else repr(prior),
            repr(self.structure),
            f"linear={self.linear!r}",
            f"schedule={self.schedule!r}",
        ]
        if self.tune:
            parts.append(f"tune={self.tune}")
        if is_unfolded:
            count = sum(parameter.numel() for parameter in self.parameters() if parameter.requires_grad)
            parts += [f"layers={len(self.layers)}", f"learn={self.learned}", f"parameters={count:,}"]
        else:
            parts += [self.first_layer.describe_value("damping"), f"max_iter={self.max_iter}", f"tol={self.tol:g}"]
        return f"{type(self).__name__}({', '.join(parts)})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _BUILT_INTO_LAYERS and "layers" in self.__dict__.get("_modules", ()):
            raise AttributeError(f"{name} is built into the layers. Make a new solver to change it.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled_advance": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        update_pickled(self.layers)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        for key in [key for key in state if key.startswith(prefix)]:
            state[prefix + current_key(key.removeprefix(prefix), self.first_layer)] = state.pop(key)
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._prepare_own()
        return self

    @property
    def first_layer(self) -> Layer:
        return next(iter(self.layers))  # type: ignore[return-value]

    def layer_sequence(self, depth: int) -> list[Layer]:
        """The layer of each iteration: the last one repeats."""
        layers: list[Any] = list(self.layers)
        return repeating_last(layers, depth)

    def _check_combination(self) -> None:
        denoiser = self.first_layer.denoiser
        if self.decorrelate and denoiser.problem_axes == 1:
            raise ValueError("decorrelate rotates the blocks of a Joint structure. Pass Joint(), or leave it out.")
        if self.real and denoiser.field == "complex":
            raise ValueError("real=True does not go with a complex prior.")
        if self.likelihood and self.decorrelate:
            raise ValueError("A likelihood reads each block as it is, but decorrelate mixes them. Leave out one.")

    def _follow_operator(self, operator: Operator) -> None:
        dtype = None if operator.dtype is None else real_type(operator.dtype)
        self.layers.to(operator.device, dtype)
        if self.basis is not None and operator.device not in (None, self.basis.device):
            self.basis = copy_of(self.basis).to(operator.device)
        for name, values in list(self.named_buffers(recurse=False)):
            setattr(self, name, moved(with_precision(values, dtype or values.dtype), operator.device))

    def _check_fit(self, operator: Operator) -> None:
        m = operator.shape[0]
        assembly.check_fit(self.first_layer, m, (self.basis or operator).shape[1])
        check_mixing(m, self.noise_covariance, self.intercept, self.likelihood)

    def _prepare_own(self) -> None:
        """Work on the operator now, so that a call need not, and a trace finds the factors as constants."""
        if self.operator is not None and not any(tensor.requires_grad for tensor in self.operator.held_tensors()):
            self.prepare(self.operator)

    def prepared_for(self, operator: Operator, given: torch.dtype, offered: Prepared | None = None) -> Prepared:
        """For a `y` of the `given` type."""
        layer, covariance = self.first_layer, self.noise_covariance
        if covariance is not None and covariance.is_complex():
            given = complex_type(given)
        field = "real" if self.real else layer.denoiser.field
        dtype, split = working_type(given, operator, field, self.basis)
        recipe = Recipe(
            layer.linear.prepare,
            layer.linear.preparation_key(),
            dtype,
            split,
            self.basis,
            unit_columns=self.normalize and layer.denoiser.is_entrywise,  # Other denoisers need neighbors in one unit.
            covariance=covariance,
            intercept=self.intercept,
            rough_energy=not layer.linear.needs_column_norms,
        )
        return prepared(operator, recipe, offered)

    def entering(self, y: Any, operator: Any, noise_variance: Any) -> tuple[State, Problem, Frame]:
        """The first state, the problem, and the way back."""
        layer = self.first_layer
        offered = operator if isinstance(operator, Prepared) else None
        y = as_tensor(y, "y", device=layer.stored_value("damping").start.device)
        operator = self._operator_of_call(operator, y)
        y = checked_y(y, operator, layer.denoiser.problem_axes)
        noise = self._noise_of_call(noise_variance)
        if self.tol:  # At fixed depth no value is looked at.
            check_entries(operator)
            layer.likelihood.check_values(y)
        self._check_fit(operator)
        with without_autocast(y.device):
            ready = self.prepared_for(operator, y.dtype, offered)
            typical = by_parts(layer.likelihood.typical, y) if self.likelihood else y
            frame = self._rotated_and_scaled(Frame.entering(typical, noise, ready), operator)
            return *start(layer, y, frame, ready, self.max_iter), frame

    def _operator_of_call(self, given: Any, y: Tensor) -> Operator:
        if isinstance(given, Prepared):
            return given.source
        if given is not None:
            return as_operator(given, y)
        if self.operator is None:
            raise ValueError("This solver has no operator of its own. Pass one: solver(y, operator).")
        return self.operator

    def _noise_of_call(self, given: Any) -> Tensor | None:
        if given is None:
            return self.noise_variance
        return checked_noise(given) if self.tol else as_tensor(given, "noise_variance")

    def _rotated_and_scaled(self, frame: Frame, operator: Operator) -> Frame:
        denoiser = self.first_layer.denoiser
        if self.decorrelate and is_one_for_all_blocks(operator):
            frame = frame.then(Rotated(frame.measured.y, self.decorrelate == "auto", self.axes))
        elif self.decorrelate is True:
            raise ValueError("decorrelate needs one matrix for all blocks of a problem. Leave it out.")
        if self.normalize:
            together = denoiser.blocks_share_unit and denoiser.problem_axes == 2
            frame = frame.then(UnitSize.of(frame.measured.y, together))
        return frame

    def _run(self, y: Any, operator: Any, noise_variance: Any, history: bool) -> tuple[Outcome, Frame]:
        state, problem, frame = self.entering(y, operator, noise_variance)
        execution = Execution(
            self.layer_sequence(len(self.layers)),
            self.max_iter,
            self.tol,
            self.stop,
            self.check_every,
            self.activation_checkpointing,
            self._compiled_advance,
        )
        outcome = execution.run(state, problem, history)
        if self.learned and torch.is_grad_enabled():
            outcome = self._touching_all_parameters(outcome)
        return outcome, frame

    def _touching_all_parameters(self, outcome: Outcome) -> Outcome:
        """Some of the last layer's values cannot reach x, yet DistributedDataParallel waits for a gradient of each."""
        firsts = [parameter.flatten()[:1].real for parameter in self.layers.parameters() if parameter.requires_grad]
        if not firsts:
            return outcome
        x = outcome.estimate.x + 0 * torch.cat(firsts).sum()
        return outcome._replace(estimate=outcome.estimate._replace(x=x))

    def _result(self, outcome: Outcome, frame: Frame) -> Result:
        return frame.result(outcome, self.linear, with_prior=self.first_layer.denoiser.is_tuned)

    def _with_images(self, result: Result, image: tuple[int, ...]) -> Result:
        """With deepinv's shapes."""
        names = ["x", "variance"]
        if self.basis is None:
            names.append("support_probability")
        if result.history is not None:
            names.append("history")
        images = {name: getattr(result, name).unflatten(-1, image) for name in names}
        return dataclasses.replace(result, grid=(), **images)

    def _warn_of_divergence(self, outcome: Outcome) -> None:
        if self.tol:
            remedy = f"Try {self.first_layer.linear.remedy}, or let ub.recover choose."
            warn_of_divergence(outcome, remedy, stacklevel=3)


def _own_basis(basis: Any, operator: Operator | None) -> Operator | None:
    if isinstance(basis, str):
        if operator is None:
            raise ValueError("Without an operator, a basis needs its shape: use DCTBasis or WaveletBasis.")
        basis = as_basis(basis, operator.shape[1])
    return None if basis is None else own_operator(basis)


def _own_noise(noise_variance: Any) -> Tensor | None:
    if noise_variance is None:
        return None
    return checked_noise(noise_variance).detach().to("cpu", torch.float64, copy=True)


def _decorrelation(decorrelate: Any) -> tuple[bool | str, Tensor | None]:
    """Whether to rotate the blocks, or "auto", and the fixed axes if there are any."""
    if getattr(decorrelate, "ndim", 0):
        return True, checked_axes(decorrelate)
    return "auto" if decorrelate == "auto" else bool(decorrelate), None


def _from_physics(y: Any, operator: Any) -> tuple[Any, Any, tuple[int, ...] | None]:
    """Flat measurements and an operator; with a deepinv physics, also the shape of its images."""
    is_prepared = isinstance(operator, Prepared)
    physics = as_physics(operator.source if is_prepared else operator, y)
    if physics is None:
        return y, operator, None
    is_flat = isinstance(y, Tensor) and y.shape[1:] == physics.shape[:1]
    if not is_flat:
        y = physics.flatten(y)
    return y, operator if is_prepared else physics, physics.image_shape


def _prepare_after_loading(solver: BOSSAMP, _: Any) -> None:
    solver._prepare_own()
