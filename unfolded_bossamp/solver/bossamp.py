"""The solver as a module."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._checks import check_choice, check_choices, check_count, check_number, did_you_mean
from .._limits import check_size
from .._tensors import as_tensor, by_parts, complex_type, moved, real_type, with_precision, without_autocast
from ..denoisers import Denoiser, SparseDenoiser
from ..likelihoods import Gaussian, Likelihood
from ..messages import Problem, State, Step
from ..operators import Operator, as_operator
from ..operators.base import is_one_for_all_blocks
from ..operators.bases import as_basis
from ..operators.physics import as_physics
from ..priors import Prior
from ..stages import Stage
from ..structures import Structure
from . import assembly
from .batches import map_leaves
from .borrowing import Borrower, copy_of, learned_tensors, own_operator
from .driver import Driver, advance, chunk_size
from .frame import Rotated, UnitSize
from .fused import FusedLayer, can_fuse, is_unwatched
from .inputs import (
    check_entries,
    check_mixing,
    checked_axes,
    checked_covariance,
    checked_noise,
    checked_y,
    working_type,
)
from .layer import LEARNABLE, Layer, current_name
from .ledger import Outcome
from .prepared import Prepared, Recipe, prepared
from .result import Result
from .running import Frame, warn_of_divergence
from .starting import start
from .stopping import RULES

_BUILT_IN = ("prior", "structure", "schedule", "linear", "likelihood", "damping", "tune", "bands")

# Entering compiled code costs more than a small problem's iteration, so it runs several at each entry.
_SMALL, _COMPILED_STRIDE = 2**12, 4


class BOSSAMP(Borrower):
    """Recovers `x` (..., N) from `y = A x + w` (..., M). With the defaults it is the paper's algorithm.

    Args:
        operator: A matrix (..., M, N), an operator, or None to pass one with each call. The solver keeps its
            own copy of a matrix, unless that requires a gradient.
        prior: What is known of each entry, or a `Denoiser` in place of prior and structure.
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
        prior: Prior | Denoiser,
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
        self.max_iter, self.tol = check_count(max_iter, "max_iter"), check_number(tol, "tol", least=0)
        self.check_every = check_count(check_every, "check_every")
        self.stop = check_choice(stop, "stop", RULES)
        self.schedule = check_choice(schedule, "schedule", ("paper", "immediate"))
        self.tune = check_choices(tune, "tune", ("prior", "noise"))
        self.learned: tuple[str, ...] = ()
        self.activation_checkpointing = False
        self._compiled_advance: Callable[..., Any] | None = None

        self.operator = None if operator is None else own_operator(operator)
        if isinstance(basis, str):
            if self.operator is None:
                raise ValueError("Without an operator, a basis needs its shape: use DCTBasis or WaveletBasis.")
            basis = as_basis(basis, self.operator.shape[1])
        self.basis = None if basis is None else own_operator(basis)
        self.register_buffer("axes", checked_axes(decorrelate) if getattr(decorrelate, "ndim", 0) else None)
        decorrelate = self.axes is not None or ("auto" if decorrelate == "auto" else bool(decorrelate))
        self.decorrelate, self.normalize = decorrelate, bool(normalize)
        self.real, self.intercept = bool(real), bool(intercept)
        noise = (
            None
            if noise_variance is None
            else checked_noise(noise_variance).detach().to("cpu", torch.float64, copy=True)
        )
        self.register_buffer("noise_variance", noise)
        self.register_buffer(
            "noise_covariance", None if noise_covariance is None else checked_covariance(noise_covariance)
        )
        stage = assembly.build_stage(linear, not isinstance(prior, Denoiser))
        denoiser = assembly.build_denoiser(prior, structure, stage, self.schedule, self.tune, bands)
        layer = assembly.build_layer(stage, denoiser, likelihood, damping, "noise" in self.tune, noise is not None)
        self.linear, self.layers = stage.name, nn.ModuleList([layer])
        if decorrelate and denoiser.problem_axes == 1:
            raise ValueError("decorrelate rotates the blocks of a Joint structure. Pass Joint(), or leave it out.")
        if real and denoiser.field == "complex":
            raise ValueError("real=True does not go with a complex prior.")
        if self.likelihood and decorrelate:
            raise ValueError("A likelihood reads each block as it is, but decorrelate mixes them. Leave out one.")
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
        return None if type(self.first_layer.likelihood) is Gaussian else self.first_layer.likelihood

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
        x = frame.leave(outcome.estimate.x).x
        return x if image is None else x.unflatten(-1, image)

    def solve(
        self, y: Any, operator: Any = None, *, history: bool = False, noise_variance: Any = None, physics: Any = None
    ) -> Result:
        """The estimate, how sure it is, and why each problem stopped."""
        given, was_operator = y, isinstance(operator, Operator | Prepared)
        y, operator, image = _from_physics(y, operator if physics is None else physics)
        outcome, frame = self._run(y, operator, noise_variance, history)
        result = frame.result(outcome, self.linear, "prior" in self.tune or self.first_layer.linear.is_own_prior)
        if image is None or (was_operator and getattr(given, "shape", None) == y.shape):
            return result
        names = ("x", "variance", *["support_probability"] * (self.basis is None), *["history"] * history)
        return dataclasses.replace(result, **{name: getattr(result, name).unflatten(-1, image) for name in names})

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
        net = copy.deepcopy(self, learned_tensors(self.operator))
        net.learned = check_choices((*self.learned, *learn), "learn", LEARNABLE)
        shared = {id(part): part for part in net.first_layer.denoiser.shared_parts()}
        net.layers = nn.ModuleList(copy.deepcopy(layer, dict(shared)) for layer in net.layer_sequence(layers))
        for layer in net.layer_sequence(layers):
            layer._learn(net.learned)
        net.max_iter, net.tol, net.activation_checkpointing = layers, 0.0, activation_checkpointing
        net._prepare_own()
        return net

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile in place with `torch.compile`: the whole network at fixed depth, else one iteration."""
        self._prepare_own()
        if self.tol == 0:
            super().compile(*args, **kwargs)
        else:
            # On a CPU, Python between the kernels is much of a small problem's time; a C++ wrapper removes it.
            on_cpu = all(tensor.device.type == "cpu" for tensor in self.buffers())
            defaults: dict[str, Any] = {"options": {"cpp_wrapper": True}} if on_cpu and not (args or kwargs) else {}
            self._compiled_advance = torch.compile(advance, *args, **kwargs, **defaults)

    def arguments(self) -> dict[str, Any]:
        """Those of the constructor that make this solver, before any unfolding."""
        layer, parameters = self.first_layer, inspect.signature(BOSSAMP).parameters
        tuning = getattr(layer.denoiser, "tuning", None)
        built_in = {
            "linear": layer.linear,
            "decorrelate": self.decorrelate if self.axes is None else self.axes,
            "damping": layer.stored_value("damping").start,
            "bands": tuning.bands.labels if tuning and tuning.bands else None,
        }
        return {name: getattr(self, name) for name in parameters if name not in built_in} | built_in

    def __repr__(self) -> str:
        operator = "operator=None" if self.operator is None else f"operator={self.operator.extra_repr()}"
        unfolded = len(self.layers) > 1 or self.learned
        parts = [operator, type(self.prior).__name__ if unfolded else repr(self.prior), repr(self.structure)]
        parts += [f"linear={self.linear!r}", f"schedule={self.schedule!r}"] + [f"tune={self.tune}"] * bool(self.tune)
        if unfolded:
            count = sum(parameter.numel() for parameter in self.parameters() if parameter.requires_grad)
            parts += [f"layers={len(self.layers)}", f"learn={self.learned}", f"parameters={count:,}"]
        else:
            parts += [self.first_layer.describe_value("damping"), f"max_iter={self.max_iter}", f"tol={self.tol:g}"]
        return f"{type(self).__name__}({', '.join(parts)})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _BUILT_IN and "layers" in self.__dict__.get("_modules", ()):
            raise AttributeError(f"{name} is built into the layers. Make a new solver to change it.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled_advance": None}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        for key in [key for key in state if key.startswith(prefix)]:
            state[prefix + current_name(key.removeprefix(prefix))] = state.pop(key)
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
        return layers[:depth] + layers[-1:] * (depth - len(layers))

    def _follow_operator(self, operator: Operator) -> None:
        dtype = None if operator.dtype is None else real_type(operator.dtype)
        self.layers.to(operator.device, dtype)
        if self.basis is not None and operator.device not in (None, self.basis.device):
            self.basis = copy_of(self.basis).to(operator.device)
        for name, values in list(self.named_buffers(recurse=False)):
            setattr(self, name, moved(with_precision(values, dtype or values.dtype), operator.device))

    def _check_fit(self, operator: Operator) -> None:
        assembly.check_fit(self.first_layer, m := operator.shape[0], (self.basis or operator).shape[1])
        check_mixing(m, self.noise_covariance, self.intercept, self.likelihood)

    def _prepare_own(self) -> None:
        """Work on the operator now, so that a call need not, and a trace finds the factors as constants."""
        if self.operator is not None and not any(tensor.requires_grad for tensor in self.operator.held_tensors()):
            self.prepare(self.operator)

    def prepared_for(self, operator: Operator, given: torch.dtype, offered: Prepared | None = None) -> Prepared:
        """For a `y` of the `given` type."""
        layer, covariance = self.first_layer, self.noise_covariance
        given = complex_type(given) if covariance is not None and covariance.is_complex() else given
        dtype, split = working_type(given, operator, "real" if self.real else layer.denoiser.field, self.basis)
        # Any denoiser but the paper's compares neighbors, which needs them in one unit.
        unit_columns = self.normalize and isinstance(layer.denoiser, SparseDenoiser)
        work = layer.linear.prepare, layer.linear.preparation_key()
        recipe = Recipe(*work, dtype, split, self.basis, unit_columns, covariance, self.intercept)
        return prepared(operator, recipe, offered)

    def entering(self, y: Any, operator: Any, noise_variance: Any) -> tuple[State, Problem, Frame]:
        """The first state, the problem, and the way back."""
        layer, offered = self.first_layer, operator if isinstance(operator, Prepared) else None
        if operator is None and self.operator is None:
            raise ValueError("This solver has no operator of its own. Pass one: solver(y, operator).")
        y = as_tensor(y, "y", device=layer.stored_value("damping").start.device)
        operator = offered.source if offered else as_operator(self.operator if operator is None else operator, y)
        y, noise = checked_y(y, operator, layer.denoiser.problem_axes), self.noise_variance
        if noise_variance is not None:
            noise = checked_noise(noise_variance) if self.tol else as_tensor(noise_variance, "noise_variance")
        if self.tol:  # At fixed depth no value is looked at.
            check_entries(operator)
            layer.likelihood.check_values(y)
        self._check_fit(operator)
        with without_autocast(y.device):
            ready = self.prepared_for(operator, y.dtype, offered)
            typical = by_parts(layer.likelihood.typical, y) if self.likelihood else y
            frame = self._framed(Frame.entering(typical, noise, ready), operator)
            return *start(layer, y, frame, ready, self.max_iter), frame

    def _framed(self, frame: Frame, operator: Operator) -> Frame:
        shared = is_one_for_all_blocks(operator)
        if self.decorrelate is True and not shared:
            raise ValueError("decorrelate needs one matrix for all blocks of a problem. Leave it out.")
        if self.decorrelate and shared:
            frame = frame.then(Rotated(frame.measured.y, self.decorrelate == "auto", self.axes))
        together = self.first_layer.linear.is_own_prior and self.first_layer.denoiser.problem_axes == 2
        return frame.then(UnitSize.of(frame.measured.y, together)) if self.normalize else frame

    def _run(self, y: Any, operator: Any, noise_variance: Any, history: bool) -> tuple[Outcome, Frame]:
        state, problem, frame = self.entering(y, operator, noise_variance)
        layer = self.first_layer
        steps: list[Step] = list(self.layer_sequence(self.max_iter))
        unwatched = len(self.layers) == 1 and is_unwatched(layer, problem)
        if fused := unwatched and can_fuse(layer, state, problem):
            steps = [FusedLayer(layer, problem)] * self.max_iter
        elif self.activation_checkpointing and torch.is_grad_enabled():
            steps = [partial(checkpoint, step, use_reentrant=False) for step in steps]
        axes = layer.denoiser.problem_axes
        workspace = (
            state.x.shape[-1] * (layer.denoiser.numbers_per_entry // 2) + layer.linear.workspace(problem.operator) // 8
        )
        small = (unwatched or self._compiled_advance is not None) and state.x.numel() <= _SMALL
        stride = max(self.check_every, _COMPILED_STRIDE) if self._compiled_advance and small else self.check_every
        go_on = partial(self._compiled_advance or advance, rule=RULES[self.stop])
        driver = Driver(steps, self.tol, axes, stride, history, go_on, layer.linear.finish)
        run = partial(driver.run, state, problem, chunk_size(state.x, problem.operator, axes, workspace))
        with without_autocast(problem.y.device):
            # Inference mode takes a tenth off each small operation. The copies are ordinary tensors again.
            inference = small and (fused or (unwatched and not torch.is_grad_enabled()))
            outcome = map_leaves(torch.clone, torch.inference_mode()(run)()) if inference else run()
        if (
            self.learned
            and torch.is_grad_enabled()
            and (learned := [p for p in self.layers.parameters() if p.requires_grad])
        ):
            # Some of the last layer's values cannot reach x, yet DistributedDataParallel waits for a gradient of each.
            nothing = 0 * torch.cat([parameter.flatten()[:1].real for parameter in learned]).sum()
            outcome = outcome._replace(estimate=outcome.estimate._replace(x=outcome.estimate.x + nothing))
        if self.tol:
            warn_of_divergence(outcome, f"Try {layer.linear.remedy}, or let ub.recover choose.", stacklevel=3)
        return outcome, frame


def _from_physics(y: Any, operator: Any) -> tuple[Any, Any, tuple[int, ...] | None]:
    """Flat measurements and an operator; with a deepinv physics, also the shape of its images."""
    physics = as_physics(operator.source if isinstance(operator, Prepared) else operator, y)
    if physics is None:
        return y, operator, None
    is_flat = isinstance(y, Tensor) and y.shape[1:] == physics.shape[:1]
    return (
        y if is_flat else physics.flatten(y),
        operator if isinstance(operator, Prepared) else physics,
        physics.image_shape,
    )


def _prepare_after_loading(solver: BOSSAMP, _: Any) -> None:
    solver._prepare_own()
